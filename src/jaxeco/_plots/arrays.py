"""A model's arrays in pictures: element by element along their dimension, or added up."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxeco._core.layout import Layout
from jaxeco._core.results import outputs_of, to_json
from jaxeco._plots.drawing import style
from jaxeco._plots.steady import equilibria_portrait

_MOST_LINES, _MOST_PANELS, _MOST_PROFILES, _MOST_TICKS = 7, 8, 7, 16


def present(result: xr.Dataset, name: str) -> list[str]:
    return [k for k in Layout.of_result(result).elements(name) if k in result.variables]


def declared(result: xr.Dataset, names: Sequence[str]) -> list[str]:
    """These states or outputs, each element as its array."""
    layout = Layout.of_result(result)
    return list(dict.fromkeys(_owner(layout, name) for name in names))


def totalled(result: xr.Dataset) -> xr.Dataset:
    """With the sum over each array as a state or an output in the place of its elements."""
    layout, states, outputs = Layout.of_result(result), style.states_of(result), outputs_of(result)
    meanings, found, sums = json.loads(result.attrs.get("meanings", "{}")), result.variables, {}
    for name in (k for k in declared(result, [*states, *outputs]) if k in layout.arrays):
        meanings[name] = ", ".join(filter(None, [meanings.get(name), "in all"]))
        # No sum of extremes is an extreme, but those serve only to choose the axes.
        for pattern in ("{}", "{}_end", "{}_min", "{}_max"):
            if parts := [
                found[k] for k in map(pattern.format, layout.elements(name)) if k in found
            ]:
                sums[pattern.format(name)] = parts[0].dims, sum(part.values for part in parts)
    if "orbit" in result:
        owner = np.array([_owner(layout, name) for name in result["state"].values])
        names = declared(result, states)
        orbit = np.stack(
            [result["orbit"].values[..., owner == name].sum(axis=-1) for name in names], -1
        )
        sums["orbit"] = result["orbit"].dims, orbit
        result = result.drop_dims("state").assign_coords(state=names)
    lists = {
        "states": declared(result, states),
        "outputs": declared(result, outputs),
        "meanings": meanings,
    }
    return result.assign(sums).assign_attrs({key: to_json(value) for key, value in lists.items()})


def _owner(layout: Layout, name: str) -> str:
    return name.partition("[")[0] if name.partition("[")[0] in layout.arrays else name


def time_series(result: xr.Dataset, ax: Axes | None, names: list[str], log: bool) -> Figure:
    """One run: for each array a line for each element, or with many a picture over time."""
    figure, axes = _panels(result, ax, names, "" if result["ok"].all() else "the run failed")
    times = result["t"].values
    for panel, name in zip(axes, names, strict=False):
        elements = present(result, name)
        values = np.array([result.variables[k].values.ravel() for k in elements])
        if len(elements) <= _MOST_LINES:
            panel.set_prop_cycle(color=style.colours(len(elements)))
            lines = panel.plot(times, values.T)
            panel.set(
                ylabel=style.axis_label(result, name),
                yscale="log" if log and (values > 0).any() else "linear",
            )
            if len(elements) > 1:
                title = style.plain(_dimension(result, name))
                style.legend(panel, lines, _labels(elements), title=title, title_fontsize="small")
            continue
        norm = "log" if log and (values > 0).any() else "linear"
        look: dict[str, Any] = {"cmap": style.shades(), "norm": norm}
        drawn = panel.pcolormesh(times, np.arange(len(elements)), values, rasterized=True, **look)
        figure.colorbar(drawn, ax=panel, label=style.axis_label(result, name), pad=0.02)
        _ticks(panel.yaxis, elements, 6)
        panel.set_ylabel(style.plain(_dimension(result, name)))
    axes[-1].set(xlabel=style.axis_label(result, "t"), xlim=(times.min(), times.max()))
    return figure


def profiles(result: xr.Dataset, ax: Axes | None, names: list[str]) -> Figure:
    """One member's equilibria, the stable ones first, along the dimension of each array."""
    count = int((result["kind"] != "").sum())
    order = np.argsort(~result["stable"].values[:count], kind="stable")[:_MOST_PROFILES]
    detail = "equilibria" if count == len(order) else f"{len(order)} of {count:,} equilibria"
    figure, axes = _panels(
        result, ax, names, detail if result["ok"] else "the search failed", False
    )
    kinds = equilibria_portrait.kinds_of(result)
    for panel, name in zip(axes, names, strict=False):
        elements, lines = present(result, name), []
        values = np.array([result.variables[k].values for k in elements])
        for i, colour in zip(order, style.colours(len(order)), strict=True):
            look = equilibria_portrait.MARKERS[str(kinds[i])] | {"color": colour, "linewidth": 0.6}
            lines += panel.plot(values[:, i], markersize=5 if len(elements) < 40 else 3, **look)
        _ticks(panel.xaxis, elements, _MOST_TICKS)
        panel.set(
            xlabel=style.plain(_dimension(result, name)), ylabel=style.axis_label(result, name)
        )
        if panel is axes[0]:
            style.legend(panel, lines, [f"E{i + 1}: {kinds[i]}" for i in order])
    return figure


def _panels(
    result: xr.Dataset, ax: Axes | None, names: list[str], detail: str, is_shared: bool = True
) -> tuple[Figure, list[Axes]]:
    if ax is not None or len(names) == 1:
        figure, ax = style.figure_and_axes(ax, (7.6, 4.4))
        axes = [ax]
    else:
        count = min(len(names), _MOST_PANELS)
        figure = style.new_figure((7.6, 0.8 + (1.8 if is_shared else 2.1) * count))
        axes = list(figure.subplots(count, sharex=is_shared))
    some = f"{len(axes)} of {len(names)} states" if len(axes) < len(names) else ""
    style.set_title(axes[0], result, detail, some)
    return figure, axes


def _dimension(result: xr.Dataset, name: str) -> str:
    return ", ".join(Layout.of_result(result).arrays.get(name, ()))


def _labels(elements: list[str]) -> list[str]:
    return [name.partition("[")[2][:-1] for name in elements]


def _ticks(axis: Any, elements: list[str], most: int) -> None:
    labels = _labels(elements)
    most = min(most, 70 // (1 + max(map(len, labels))))
    places = [
        int(i) for i in MaxNLocator(max(most, 2), integer=True).tick_values(0, len(labels) - 1)
    ]
    places = [i for i in dict.fromkeys(places) if 0 <= i < len(labels)]
    axis.set_ticks(places, [style.plain(labels[i]) for i in places])
