"""Lyapunov exponents over an ensemble."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._plots.drawing import classes, style

_LABEL = "largest Lyapunov exponent"


def draw(
    result: xr.Dataset, ax: Axes | None, *, x: str | None = None, y: str | None = None
) -> Figure:
    """Against one coordinate with twice the standard error, or as a map of each over `x` and `y`."""
    name = "spectrum" if "spectrum" in result else "lyapunov"
    if not classes.varying(result, "lyapunov"):
        figure, ax = style.figure_and_axes(ax)
        values, errors = result[name].values.ravel(), result[f"{name}_error"].values.ravel()
        _with_errors(ax, np.arange(1, len(values) + 1), values, errors, style.PALETTE[0])
        ax.set(xlabel="rank", ylabel="Lyapunov exponent", xticks=np.arange(1, len(values) + 1))
        style.set_title(ax, result)
        return figure
    view, count = classes.view_of(result, "lyapunov", x, y), result.sizes.get("exponent", 1)
    labels = [f"Lyapunov exponent {i + 1}" for i in range(count)] if count > 1 else [_LABEL]
    shown = [view.shown.isel(exponent=i, missing_dims="ignore", drop=True) for i in range(count)]
    if view.y:
        # Axes of the user's own hold the largest.
        columns = min(count, 3)
        rows = -(-count // columns)
        figure = (
            style.figure_and_axes(ax)[0]
            if ax
            else style.new_figure((1.8 + 4.6 * columns, 4.4 * rows))
        )
        panels = [ax] if ax else [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        for panel, own, label in zip(panels, shown, labels, strict=False):
            classes.diverge(panel, view, own[name], 0, label)
        style.set_title(panels[0], result, view.held)
        return figure
    figure, ax = style.figure_and_axes(ax)
    handles = []
    for own, colour in zip(shown, style.colours(count), strict=True):
        columns = (classes.spread(own[k], own[name]) for k in (view.x, name, f"{name}_error"))
        handles.append(_with_errors(ax, *columns, colour=colour))
    style.set_x_axis(ax, view.shown, view.x)
    ax.set_ylabel("Lyapunov exponents" if count > 1 else _LABEL)
    if count > 1:
        has_collapsed = bool((view.shown[name] == -np.inf).any())
        style.legend(
            ax,
            handles,
            [f"exponent {i + 1}" for i in range(count)],
            title="▾ is −∞" * has_collapsed,
        )
    style.set_title(ax, result, view.held)
    return figure


def _with_errors(
    ax: Axes, across: np.ndarray, values: np.ndarray, errors: np.ndarray, colour: str
) -> Any:
    ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
    drawn = ax.errorbar(
        across, values, 2 * errors, fmt="o", markersize=3, linewidth=0.8, color=colour
    )
    if (is_collapsed := values == -np.inf).any():
        style.legend(ax, style.rug(ax, across[is_collapsed], "v", colour), ["−∞"], loc="best")
    return drawn
