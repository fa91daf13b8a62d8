"""Scans: the orbit diagram, basin shares against a parameter, and the map of regimes."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxeco._core import InputError, checks
from jaxeco._plots.attractors.attractor_colours import of_attractors, of_regimes
from jaxeco._plots.drawing import classes, style
from jaxeco._plots.drawing.colours import CYCLE_COLOURS, cycle_look

_HATCH = "///"


def draw(
    result: xr.Dataset,
    ax: Axes | None,
    *,
    kind: str | None = None,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
) -> Figure:
    """`kind` is "orbits" (of `state`) or "shares" along one parameter, or over `x` and `y`
    "regimes", or with forcing "periods"."""
    names = classes.varying(result, "regime")
    if not names:
        raise InputError("This scan has one point, so there is nothing to draw. Use jaxeco.basins.")
    is_line = len(names) == 1 and "peaks" in result
    maps = {"regimes": _regimes} | ({"periods": _periods} if "n_periods" in result else {})
    usual = "orbits" if is_line else list(maps)[-1]
    usual = "regimes" if _is_refined(result) else usual
    kind = checks.one_of("kind", kind or usual, ("orbits", "shares", *maps))
    if _is_refined(result) and kind != "regimes":
        raise InputError(f'kind="{kind}" needs every point\'s figures. Scan without refine=True.')
    figure, ax = style.figure_and_axes(ax, (6.4, 6.0) if kind in maps else (7.6, 4.6))
    if kind in maps:
        maps[kind](ax, result, x, y)
        return figure
    if len(names) > 1 or (kind == "orbits" and not is_line):
        raise InputError(f'kind="{kind}" needs a scan along one parameter. Use kind="regimes".')
    line = result.squeeze([d for d in result["regime"].dims if result.sizes[d] == 1]).sortby(
        names[0]
    )
    values = line[names[0]].values
    if kind == "orbits":
        states = style.states_of(result)
        _orbit_diagram(ax, line, values, checks.one_of("state", state or states[0], states))
    else:
        _shares(ax, line, values)
    style.set_x_axis(ax, line, names[0])
    return figure


def _is_refined(result: xr.Dataset) -> bool:
    return "computed" in result and result["computed"].dtype == bool


def _orbit_diagram(ax: Axes, line: xr.Dataset, values: np.ndarray, state: str) -> None:
    peaks, handles, labels = line["peaks"].sel(state=state).values, [], []
    for name, (colour, point, slot) in _layers(line).items():
        if name.startswith("family"):
            low, high = (line[f"{state}_{end}"].values[point, slot] for end in ("min", "max"))
            handles.append(ax.vlines(values[point], low, high, colour))
            ax.plot(np.tile(values[point], 2), np.append(low, high), "_", color=colour, ms=4)
            labels.append(f"{name}:\nthe span of the ends")
            continue
        size = 0.9 if name.startswith(("chaos", "torus")) else 2.5
        across, up = np.repeat(values[point], peaks.shape[-1]), peaks[point, slot].ravel()
        ax.plot(across, up, "o", color=colour, ms=size, mew=0, rasterized=True)
        handles.append(Line2D([], [], marker="o", linestyle="", color=colour))
        labels.append(name.replace(", ", ",\n", 1))
    if (is_open := line["unresolved"].values > 0).any():
        handles += style.rug(ax, values[is_open], colour="0.5")
        labels.append("some starts\nunresolved")
    ax.set_ylabel(f"peaks of {style.axis_label(line, state)}")
    style.set_title(ax, line, "orbit diagram")
    style.legend(ax, handles, labels)


def _layers(line: xr.Dataset) -> dict[str, tuple[str, list[int], list[int]]]:
    """The colour, points and slots of each description. A second of one description is numbered."""
    layers: dict[str, tuple[str, list[int], list[int]]] = {}
    colours = of_attractors(line)
    for i, descriptions in enumerate(line["description"].values):
        seen: Counter[str] = Counter()
        for slot in np.flatnonzero(descriptions != "").tolist():
            seen[name := str(descriptions[slot])] += 1
            name += f" ({seen[name]})" * (seen[name] > 1)
            _, points, slots = layers.setdefault(name, (str(colours[i, slot]), [], []))
            points.append(i)
            slots.append(slot)
    return layers


def _shares(ax: Axes, line: xr.Dataset, values: np.ndarray) -> None:
    layers, colours = {}, []
    for name, (colour, point, slot) in _layers(line).items():
        layers[name] = np.bincount(point, line["share"].values[point, slot], len(values))
        colours.append(colour)
    if line["unresolved"].any():
        layers["unresolved"], colours = line["unresolved"].values, [*colours, style.UNRESOLVED]
    edges, base, handles = style.cell_edges(values), np.zeros(len(values)), []
    for layer, colour in zip(layers.values(), colours, strict=True):
        handles.append(ax.stairs(base + layer, edges, baseline=base, fill=True, color=colour))
        base = base + layer
    ax.set(ylabel="share of the starts", ylim=(0, 1), xlim=edges[[0, -1]])
    style.set_title(ax, line, "basin shares")
    style.legend(ax, handles, list(layers))


def _regimes(ax: Axes, result: xr.Dataset, x: str | None, y: str | None) -> None:
    view = classes.view_of(result, "regime", x, y)
    regime = view.shown["regime"]
    found, index, counts = np.unique(
        regime.values.astype(str), return_inverse=True, return_counts=True
    )
    # A point with unresolved starts may hide another attractor, so its regime is not claimed.
    known = [
        i for i in np.argsort(-counts, kind="stable") if not str(found[i]).endswith("unresolved")
    ]
    place = np.full(len(found), -1)
    place[known] = np.arange(len(known))
    colours = of_regimes([str(found[i]) for i in known], view.shown)
    classes.paint(ax, view, regime.copy(data=place[index].reshape(regime.shape)), colours)

    is_hatched = _hatch(ax, view)
    edge: dict[str, Any] = {"edgecolor": style.INK, "linewidth": 0}
    hatches = (_HATCH * (is_hatched and " + " in found[i]) for i in known)
    handles = [Patch(facecolor=c, hatch=h, **edge) for c, h in zip(colours, hatches, strict=True)]
    labels = [str(found[i]) for i in known]
    if len(known) < len(found):
        handles.append(Patch(color=style.UNRESOLVED))
        labels.append("some starts unresolved")
    detail = "regimes" + " (hatched: several attractors)" * is_hatched
    if _is_refined(result):
        detail += f", {1 - view.shown['computed'].values.mean():.0%} inferred"
    style.set_title(ax, result, detail, view.held)
    style.legend(ax, handles, labels, **style.BELOW)


def _periods(ax: Axes, result: xr.Dataset, x: str | None, y: str | None) -> None:
    """Each point by the attractor that most starts reach: forced models often have several."""
    view = classes.view_of(result, "regime", x, y)
    first = view.shown.isel(attractor=view.shown["share"].fillna(-1).argmax("attractor").compute())
    others = {"equilibrium": "#F4F0E0", "torus": "#7B5EA7", "chaos": style.INK}
    looks = [cycle_look(count) for count in range(1, len(CYCLE_COLOURS) + 2)]
    place = first["n_periods"].clip(max=len(looks)).fillna(0).astype(int) - 1
    for kind, colour in others.items():
        place = place.where(first["kind"] != kind, len(looks))
        looks.append((colour, kind))
    place = place.where(~(first["unresolved"] > 0), -1)
    classes.paint(ax, view, place, [colour for colour, _ in looks])
    looks.append((style.UNRESOLVED, "some starts unresolved"))
    used = [looks[i] for i in sorted(np.unique(place), key=lambda i: i % len(looks))]
    handles, labels = [Patch(color=colour) for colour, _ in used], [name for _, name in used]
    if _hatch(ax, view, "white"):
        handles.append(Patch(facecolor="0.4", edgecolor="white", linewidth=0, hatch=_HATCH))
        labels.append("other attractors too")
    detail = "the attractor that most starts reach"
    style.set_title(ax, result, detail, view.held)
    style.legend(ax, handles, labels, ncols=2, **style.BELOW)


def _hatch(ax: Axes, view: classes.View, colour: str = style.INK) -> bool:
    """Hatch the points of a grid that have several attractors, and say if there are any."""
    several = view.shown["n_attractors"] > 1
    if not (view.is_grid and several.any()):
        return False
    mask = several.transpose(view.y, view.x).values if view.y else several.values[None]
    across = style.cell_edges(view.shown[view.x])
    up = style.cell_edges(view.shown[view.y]) if view.y else [0, 1]
    cells = np.ma.masked_array(np.zeros(mask.shape), ~mask)
    look = {"hatch": _HATCH, "facecolor": "none", "edgecolor": colour, "linewidth": 0}
    ax.pcolor(across, up, cells, rasterized=True, **look)
    return True
