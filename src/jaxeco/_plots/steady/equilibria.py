"""Equilibria as a picture: a portrait or a graph for one member, a diagram or a map for many."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxeco._core import InputError, checks
from jaxeco._equilibria import tabulate
from jaxeco._plots.drawing import classes, style
from jaxeco._plots.steady import equilibria_graph, equilibria_portrait

KINDS = ("auto", "map", "diagram", "portrait", "invasion")
_MOST_REGIONS = 18
_MOST_PANELS = 6
# What is not known is grey.
_GREYS = {tabulate.FAILED: style.UNRESOLVED, tabulate.UNDECIDED: "#777777"}
_PALE = {tabulate.NONE_FOUND: "#FFFFFF"}


def draw(
    result: xr.Dataset,
    ax: Axes | None,
    *,
    kind: str = "auto",
    x: str | None = None,
    y: str | None = None,
    colour: str = "regime",
) -> Figure:
    """`x` and `y` name the axes, and `colour` is what a map's regions show."""
    checks.one_of("kind", kind, KINDS)
    checks.one_of("colour", colour, ("regime", "n_stable", "n_equilibria"))
    result = result.squeeze([dim for dim, size in result["status"].sizes.items() if size == 1])
    dims, states = result["status"].dims, style.states_of(result)
    varied = [str(k) for k, v in result.coords.items() if v.ndim == 1 and v.dims[0] in dims]
    if kind in ("portrait", "invasion") and dims:
        raise InputError(f"kind={kind!r} draws one member. Select it with result.isel(...).")
    if kind in ("map", "diagram") and len(varied) < 1 + (kind == "map"):
        raise InputError(f"kind={kind!r} needs an ensemble that varies more parameters.")
    if not dims:
        signed = equilibria_portrait.listed(result, "signed")
        has_faces = len(states) > 2 and len(signed) < len(states) and x is None and y is None
        fits = result["n_equilibria"] <= equilibria_graph.MOST_EQUILIBRIA
        if kind == "invasion" or (kind == "auto" and has_faces and fits):
            return equilibria_graph.draw(result, ax)
        return equilibria_portrait.draw(result, ax, x, y)
    if not varied:
        raise InputError("No parameter varies in this ensemble. Draw one member: result.isel(...).")
    x = checks.one_of("x", x or next(name for name in varied if name != y), varied)
    if kind == "diagram" or len(varied) == 1 or y in states:
        return _diagram(result, ax, x, [checks.one_of("y", y, states)] if y else states)
    others = [name for name in varied if name != x]
    return _map(result, ax, x, checks.one_of("y", y or others[0], others), colour)


def _diagram(result: xr.Dataset, ax: Axes | None, x: str, states: list[str]) -> Figure:
    """Each equilibrium's states against one parameter."""
    if ax is None:
        states = states[:_MOST_PANELS]
        figure = style.new_figure((style.SIZE[0] + 1, max(style.SIZE[1], 1.6 * len(states))))
        panels = list(figure.subplots(len(states), sharex=True, squeeze=False)[:, 0])
    else:
        figure, panels = style.figure_and_axes(ax)[0], [ax]
    across = classes.spread(result[x], result["kind"]).reshape(result["kind"].shape)
    kinds = equilibria_portrait.kinds_of(result)
    failed = np.unique(classes.spread(result[x], result["ok"])[~result["ok"].values.ravel()])
    shown: dict[str, Any] = {}
    for panel, state in zip(panels, states, strict=False):
        if len(failed):
            edge = panel.get_xaxis_transform()
            shown[tabulate.FAILED] = panel.vlines(failed, 0, 1, style.UNRESOLVED, transform=edge)
        for kind, look in reversed(equilibria_portrait.MARKERS.items()):
            if (here := kinds == kind).any():
                size = float(np.clip(300 / result.sizes[result[x].dims[0]], 2.2, 6))
                look = look | {"markersize": size, "markeredgewidth": 0.8, "linestyle": "none"}
                points = across[here], result[state].values[here]
                (shown[kind],) = panel.plot(*points, rasterized=here.sum() > 5000, **look)
        panel.set_ylabel(style.axis_label(result, state).replace(" (", "\n(", 1))
    style.set_x_axis(panels[-1], result, x)
    style.set_title(panels[0], result, "equilibria")
    labels = list(shown)[::-1]
    style.legend(panels[0], [shown[label] for label in labels], labels, markerscale=1.5)
    return figure


def _regions(result: xr.Dataset, colour: str) -> tuple[xr.DataArray, list[str], list[str]]:
    """A number for each member, and for each number a name and a colour."""
    values = result[colour]
    if colour != "regime":
        noun = "stable" if colour == "n_stable" else "in all"
        values = (values.astype(str).astype(object) + f" {noun}").where(
            result["ok"], tabulate.FAILED
        )
    found, codes, counts = np.unique(
        values.values.astype(str), return_inverse=True, return_counts=True
    )
    special = _GREYS | _PALE
    common = [i for i in np.argsort(-counts, kind="stable") if found[i] not in special]
    kept = sorted(
        common[:_MOST_REGIONS], key=lambda i: (str(found[i]).startswith("no"), len(found[i]))
    )
    names, colours = [str(found[i]) for i in kept], style.colours(len(kept))
    number = np.full(len(found), len(kept))
    number[kept] = np.arange(len(kept))
    if len(common) > len(kept):
        names, colours = [*names, f"{len(common) - len(kept)} others"], [*colours, style.INK]
    for i in np.flatnonzero(np.isin(found, list(special))):
        number[i] = len(names)
        names, colours = [*names, str(found[i])], [*colours, special[found[i]]]
    return values.copy(data=number[codes].reshape(values.shape)), names, colours


def _map(result: xr.Dataset, ax: Axes | None, x: str, y: str, colour: str) -> Figure:
    """A parameter plane, coloured by which states are present in the stable equilibria."""
    dims = result["status"].dims
    is_grid = x in dims and y in dims
    if len(dims) > 2:
        hidden = next(dim for dim in dims if dim not in (x, y))
        raise InputError(
            f"A map has two axes, and this result also runs over {hidden}. "
            f"Choose a slice, as in result.isel({{{hidden!r}: 0}})."
        )
    figure, ax = style.figure_and_axes(ax, (7.6, 4.8))
    result = result.sortby([x, y]) if is_grid else result
    codes, names, colours = _regions(result, colour)
    classes.paint(ax, classes.View(result, x, y, is_grid, ""), codes, colours)
    ax.set_facecolor("#F4F4F4")
    style.set_title(ax, result, "stability map")
    patches = [Patch(facecolor=shade, edgecolor=style.INK, linewidth=0.4) for shade in colours]
    title = "present when stable" if colour == "regime" else "equilibria"
    style.legend(ax, patches, names, title=title, title_fontsize="small", alignment="left")
    return figure
