"""The states at one time, against what varies between the members."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Patch

from jaxeco._plots.drawing import style
from jaxeco._plots.drawing.member_axes import (
    Panels,
    by_member,
    is_log_scaled,
    label,
    set_scale,
    some_of,
    varied,
)

MAX_POINTS = 100_000


def draw(result: xr.Dataset, panels: Panels, log: bool) -> str:
    """Curves over one varied name, maps over two, histograms over more; says at what time."""
    across = varied(result)
    for ax, names in panels:
        if not result.dims:
            _dots(result, ax, names, log)
        elif len(across) == 1:
            _curves(result, ax, names, across[0], log)
        elif len(across) == 2:
            _map(result, ax, names[0], across, log)
        else:
            _histograms(result, ax, names, log)
    when = f"at time {float(result['t']):g}" if "t" in result.coords else "at the end"
    stopped = "t_stop" in result and bool(result["t_stop"].notnull().any())
    size = result[panels[0][1][0]].size
    is_thinned = size > MAX_POINTS and len(across) in (1, 2) and len(result.dims) != 2
    thinned = f", {MAX_POINTS:,} of {size:,} members" * is_thinned
    return when + " or at the threshold" * stopped + thinned


def _points(result: xr.Dataset, name: str) -> np.ndarray:
    values = by_member(result, name)
    return values[some_of(len(values), MAX_POINTS)]


def _dots(result: xr.Dataset, ax: Axes, names: list[str], log: bool) -> None:
    values = [float(result[name]) for name in names]
    ax.plot(values, range(len(names)), "o", color=style.PALETTE[0])
    ax.set_yticks(range(len(names)), [label(result, name) for name in names])
    ax.set(xlabel="value", ylabel="state", ylim=(len(names) - 0.5, -0.5))
    set_scale(ax, "x", log, values)


def _curves(result: xr.Dataset, ax: Axes, names: list[str], across: str, log: bool) -> None:
    # Points, not a line, which would draw values between two basins that no run ends at.
    x = _points(result, across)
    values = [_points(result, name) for name in names]
    look: dict[str, Any] = {"markersize": 6 if len(x) < 100 else 2, "rasterized": len(x) > 5000}
    handles = [
        ax.plot(x, y, ".", color=colour, **look)[0]
        for y, colour in zip(values, style.colours(len(names)), strict=True)
    ]
    set_scale(ax, "x", is_log_scaled(result, across), x)
    set_scale(ax, "y", log, values)
    ax.set(xlabel=label(result, across), ylabel="state" if names[1:] else label(result, names[0]))
    if names[1:]:
        style.legend(ax, handles, [label(result, name, 28) for name in names])
    if "ok" in result and (failed := ~_points(result, "ok")).any():
        style.rug(ax, x[failed])


def _map(result: xr.Dataset, ax: Axes, name: str, across: list[str], log: bool) -> None:
    colours = style.shades()
    shades = result[name]
    norm = Normalize()
    if log and (shades > 0).any():
        # Zero takes the lowest colour, since grey means that there is no value.
        shades, norm = shades.clip(float(shades.where(shades > 0).min())), LogNorm()
    if all(axis in result.dims for axis in across):
        shades = shades.sortby(across).transpose(*reversed(across))
        x, y = (style.cell_edges(shades[axis].values) for axis in across)
        picture = ax.pcolormesh(x, y, shades.values, cmap=colours, norm=norm, rasterized=True)
    else:
        x, y = (_points(result, axis) for axis in across)
        c = _points(result.assign({name: shades}), name)
        size = float(np.clip(20_000 / len(x), 1, 30))
        look: dict[str, Any] = {"linewidths": 0, "plotnonfinite": True, "rasterized": True}
        picture = ax.scatter(x, y, size, c, cmap=colours, norm=norm, **look)
    for axis, coordinate, values in zip("xy", across, (x, y), strict=True):
        set_scale(ax, axis, is_log_scaled(result, coordinate), values)
    ax.set(xlabel=label(result, across[0]), ylabel=label(result, across[1]))
    ax.figure.colorbar(picture, ax=ax, label=label(result, name))
    if shades.isnull().any():
        meaning = "not reached" if name == "t_stop" else "no value"
        grey = Patch(color=style.UNRESOLVED)
        style.legend(ax, [grey], [meaning], loc="upper right", frameon=True)


def _histograms(result: xr.Dataset, ax: Axes, names: list[str], log: bool) -> None:
    handles = []
    for name, colour in zip(names, style.colours(len(names)), strict=True):
        values = by_member(result, name)
        values = values[np.isfinite(values) & ((values > 0) | (not log))]
        scaled = np.log10(values) if log else values
        low, high = (scaled.min(), scaled.max()) if scaled.size else (0.0, 1.0)
        # Runs that end on one equilibrium differ only by rounding, too little to divide into bins.
        margin = max(1e-3 * max(abs(low), abs(high)) - (high - low), 0.0) or float(low == high)
        counts, edges = np.histogram(scaled, 40, (low - margin, high + margin))
        edges = 10**edges if log else edges
        handles.append(ax.stairs(counts, edges, color=colour, fill=not names[1:]))
    set_scale(ax, "x", log, 1)
    ax.set(xlabel="state" if names[1:] else label(result, names[0]), ylabel="members")
    if "ok" in result and (failed := int((~result["ok"]).sum())):
        ax.set_ylabel(f"members, without {failed:,} that failed")
    if names[1:]:
        style.legend(ax, handles, [label(result, name, 28) for name in names])
