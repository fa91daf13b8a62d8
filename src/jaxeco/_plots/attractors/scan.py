"""Scans: which figure suits one; the orbit diagram, and basin shares against a parameter."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeco._core import InputError, checks
from jaxeco._plots.attractors import regime_maps
from jaxeco._plots.attractors.attractor_colours import of_attractors
from jaxeco._plots.drawing import classes, style

_ORDINALS = ("second", "third", "fourth", "fifth", "sixth")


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
    "regimes" or "periods": those of any forcing, or the peaks of `state`."""
    names = classes.varying(result, "regime")
    if not names:
        raise InputError("This scan has one point, so there is nothing to draw. Use jaxeco.basins.")
    is_line = len(names) == 1 and "peaks" in result
    usual = "orbits" if is_line else "periods" if state or "n_periods" in result else "regimes"
    usual = "regimes" if _is_refined(result) else usual
    kind = checks.one_of("kind", kind or usual, ("orbits", "shares", "regimes", "periods"))
    if _is_refined(result) and kind != "regimes":
        raise InputError(f'kind="{kind}" needs every point\'s figures. Scan without refine=True.')
    if kind in ("regimes", "periods"):
        figure, ax = style.figure_and_axes(ax, (6.4, 6.0))
        view = classes.view_of(result, "regime", x, y)
        if kind == "regimes":
            regime_maps.regimes(ax, view, _is_refined(result))
        else:
            regime_maps.periods(ax, view, state)
        return figure
    figure, ax = style.figure_and_axes(ax, (7.6, 4.6))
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
    width = ax.bbox.width * 72 / ax.figure.dpi / len(values)
    for name, (colour, point, slot) in _layers(line).items():
        if "family of" in name:
            low, high = (line[f"{state}_{end}"].values[point, slot] for end in ("min", "max"))
            handles.append(ax.vlines(values[point], low, high, colour))
            ax.plot(np.tile(values[point], 2), np.append(low, high), "_", color=colour, ms=4)
            labels.append(f"{name}:\nthe span of the ends")
            continue
        across, up = np.repeat(values[point], peaks.shape[-1]), peaks[point, slot].ravel()
        # Dashes as wide as the columns leave no stripes between them.
        look: dict[str, Any] = {"marker": "o", "ms": np.clip(width, 1.2, 3), "mew": 0}
        if line["kind"].values[point[0], slot[0]] in ("chaos", "torus"):
            look = {"marker": "_", "ms": np.clip(width, 0.5, 5), "mew": 0.35}
        ax.plot(across, up, linestyle="", color=colour, rasterized=True, **look)
        handles.append(Line2D([], [], marker="o", linestyle="", color=colour))
        labels.append(name.replace(", ", ",\n", 1))
    if (is_open := line["unresolved"].values > 0).any():
        handles += style.rug(ax, values[is_open], colour="0.5")
        labels.append("some starts\nunresolved")
    ax.set_ylabel(f"peaks of {style.axis_label(line, state)}")
    style.set_title(ax, line, "orbit diagram")
    style.legend(ax, handles, labels)


def _layers(line: xr.Dataset) -> dict[str, tuple[str, list[int], list[int]]]:
    """The colour, points and slots of each description. A second of one description says so."""
    layers: dict[str, tuple[str, list[int], list[int]]] = {}
    colours = of_attractors(line)
    for i, descriptions in enumerate(line["description"].values):
        seen: Counter[str] = Counter()
        for slot in np.flatnonzero(descriptions != "").tolist():
            seen[name := str(descriptions[slot])] += 1
            if (count := seen[name]) > 1:
                # "cycle (2)" would read as a period.
                word = _ORDINALS[count - 2] if count - 2 < len(_ORDINALS) else f"{count}th"
                name = f"{word} {name.replace('chaos', 'chaotic attractor')}"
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
