"""A reproduction number or an invasion rate over an ensemble, with the line where it is critical."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError
from jaxeco._plots.drawing import classes, style

_CRITICAL = {"reproduction_number": 1, "invasion_rate": 0}


def draw(
    result: xr.Dataset, ax: Axes | None, *, x: str | None = None, y: str | None = None
) -> Figure:
    """Against one parameter, or as a map over `x` and `y`. Over a fit's draws, their distribution."""
    name = next(name for name in _CRITICAL if name in result)
    origins = [factor.get("from") for factor in json.loads(result.attrs.get("ensemble", "[]"))]
    if origins == ["fit"] and x is None and y is None:
        return _distribution(result, ax, name)
    if not classes.varying(result, name):
        raise InputError("This threshold is one number, so there is nothing to draw.")
    view = classes.view_of(result, name, x, y)
    critical, label = _CRITICAL[name], name.replace("_", " ")
    values, (figure, ax) = view.shown[name], style.figure_and_axes(ax)
    style.set_title(ax, result, view.held)
    if view.y is None:
        across = classes.spread(view.shown[view.x], values)
        ax.axhline(critical, color=style.UNRESOLVED, linewidth=1)
        ax.plot(across, values.values.ravel(), "-" if view.is_grid else ".", color=style.PALETTE[0])
        style.set_x_axis(ax, view.shown, view.x)
        ax.set_ylabel(label)
        return figure
    bar = classes.diverge(ax, view, values, critical, label)
    if view.is_grid and (values < critical).any() and (values > critical).any():
        cells = values.transpose(view.y, view.x).values
        line = ax.contour(
            view.shown[view.x], view.shown[view.y], cells, [critical], colors=style.INK
        )
        bar.add_lines(line)
    return figure


def _distribution(result: xr.Dataset, ax: Axes | None, name: str) -> Figure:
    values = result[name].values[np.isfinite(result[name].values)]
    if not len(values):
        raise InputError("No draw has this threshold, so there is nothing to draw.")
    figure, ax = style.figure_and_axes(ax)
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
    ax.hist(values, 40, color=style.PALETTE[0])
    ax.axvspan(low, high, color=style.UNRESOLVED, alpha=0.25, linewidth=0, zorder=0)
    if values.min() < _CRITICAL[name] < values.max():
        ax.axvline(_CRITICAL[name], color=style.INK, linewidth=1)
    ax.set(xlabel=name.replace("_", " "), ylabel="draws")
    missing = f", {lost:,} have none" if (lost := result[name].size - len(values)) else ""
    style.set_title(ax, result, f"median {middle:.3g}, 95% from {low:.3g} to {high:.3g}{missing}")
    return figure
