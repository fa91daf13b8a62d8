"""Basins with noise: the probability of each outcome over the starts."""

import math
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import checks
from jaxeco._plots.attractors.attractor_colours import of_attractors
from jaxeco._plots.drawing import classes, style

_MOST_MAPS = 6
# An outcome that is nowhere as likely as this gets no map of its own.
_RARE = 0.05


def draw(
    result: xr.Dataset, ax: Axes | None, names: list[str], attractor: Any, **axes: Any
) -> Figure:
    view = classes.view_of(result, "unresolved", **axes)
    shown, settings = view.shown, style.settings_of(result)
    chances = [shown["probability"].isel(attractor=i) for i in range(len(names))]
    chances, names = [*chances, shown["unresolved"]], [*names, "unresolved"]
    order = np.argsort([-own.mean() for own in chances], kind="stable")
    order = [i for i in order if chances[i].max() > 0]
    if attractor is not None:
        labels = [str(own) for own in result["attractor"].values]
        order = [labels.index(checks.one_of("attractor", str(attractor), labels))]
    detail = f"{settings['noise']} noise to time {settings['t']:g}, {settings['replicates']:,} runs a start"
    detail += f", at {view.held}" * bool(view.held)
    if view.y is None and view.is_grid:
        figure, ax = style.figure_and_axes(ax, (7.4, 4.2))
        _curves(ax, view, chances, names, sorted(order))
        style.set_title(ax, result, detail)
        return figure
    chosen = [i for i in order if i == order[0] or chances[i].max() >= _RARE]
    chosen = sorted(chosen[: 1 if ax else _MOST_MAPS])
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows = math.ceil(len(chosen) / columns)
    if ax is None:
        figure = style.new_figure((max(3.7 * columns + 1, 6), 3.4 * rows + 0.7))
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(chosen))]
        left_out = len(order) - len(chosen)
        detail += f"; {left_out} rarer outcome{'s' * (left_out > 1)} not shown" * bool(left_out)
        title = textwrap.fill(style.title(result, detail), 40 * columns + 20)
        figure.suptitle(title, x=0.01, ha="left", fontsize="medium")
    else:
        figure, panels = style.figure_and_axes(ax)[0], [ax]
    pictures = []
    for panel, i in zip(panels, chosen, strict=True):
        pictures.append(
            classes.shade(panel, view, chances[i], cmap=style.SEQUENTIAL, vmin=0, vmax=1)
        )
        panel.set_title(style.plain(textwrap.fill(names[i], 40)), loc="left", fontsize="medium")
    figure.colorbar(pictures[0], ax=panels, label="probability", aspect=20 * rows)
    return figure


def _curves(ax: Axes, view: classes.View, chances: Any, names: list[str], order: list[int]) -> None:
    shown, lines = view.shown, []
    colours, across = [*of_attractors(shown).tolist(), style.UNRESOLVED], shown[view.x].values
    for i in order:
        lines += ax.plot(across, chances[i].values, ".-", color=colours[i])
        if i < shown.sizes["attractor"]:
            low, high = (
                shown[f"probability_{end}"].isel(attractor=i).values for end in ("low", "high")
            )
            ax.fill_between(across, low, high, color=colours[i], alpha=0.25, linewidth=0)
    style.set_x_axis(ax, shown, view.x)
    ax.set(ylabel="probability, with its 95% interval", ylim=(0, 1))
    style.legend(ax, lines, [names[i] for i in order])
