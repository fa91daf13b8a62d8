"""A reproduction number or an invasion rate over an ensemble, with the line where it is critical."""

import json
import warnings

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError
from jaxeco._plots.drawing import classes, style, time_axis

_CRITICAL = {"reproduction_number": 1, "invasion_rate": 0}
_MOST_LINES = 8


def draw(
    result: xr.Dataset, ax: Axes | None, *, x: str | None = None, y: str | None = None
) -> Figure:
    """Against one parameter, or as a map over `x` and `y`. Over a fit's draws, their distribution."""
    name = next(name for name in _CRITICAL if name in result)
    if "t" in result[name].dims and x is None and y is None:
        return _along_runs(result, ax)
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


def _along_runs(result: xr.Dataset, ax: Axes | None) -> Figure:
    """A few runs each have a line; more, their median and band."""
    numbers, (figure, ax) = result["reproduction_number"], style.figure_and_axes(ax)
    rows = numbers.transpose(..., "t").values.reshape(-1, numbers.sizes["t"])
    times, detail = time_axis.places(result, result["t"]), ""
    ax.axhline(1, color=style.UNRESOLVED, linewidth=1)
    if len(rows) > _MOST_LINES:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            low, middle, high = np.nanquantile(rows, [0.025, 0.5, 0.975], axis=0)
        ax.fill_between(times, low, high, color=style.PALETTE[0], alpha=0.25, linewidth=0)
        rows, detail = middle[None], f"median and 95% of {len(rows):,} runs"
    lines = [
        ax.plot(times, row, color=c)[0]
        for row, c in zip(rows, style.colours(len(rows)), strict=True)
    ]
    if len(rows) > 1:
        one = numbers.isel(t=0, drop=True)
        varied = {k: v.broadcast_like(one).values.ravel() for k, v in one.coords.items() if v.ndim}
        labels = [
            ", ".join(f"{k} = {v[i]:.4g}" for k, v in varied.items()) for i in range(len(rows))
        ]
        style.legend(ax, lines, labels)
    time_axis.label(ax, result)
    ax.set(ylabel="reproduction number R(t)", ylim=(0, None))
    style.set_title(ax, result, detail)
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
