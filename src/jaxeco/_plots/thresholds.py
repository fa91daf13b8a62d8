"""A reproduction number or an invasion rate over an ensemble, with the line where it is critical."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from jaxeco._plots import classes, style

_CRITICAL = {"reproduction_number": 1, "invasion_rate": 0}


def draw(
    result: xr.Dataset, ax: Axes | None, *, x: str | None = None, y: str | None = None
) -> Figure:
    """Against one parameter, or as a map over `x` and `y`."""
    name = next(name for name in _CRITICAL if name in result)
    if not classes.varying(result, name):
        raise ValueError("This threshold is one number, so there is nothing to draw.")
    view, critical, label = (
        classes.view_of(result, name, x, y),
        _CRITICAL[name],
        name.replace("_", " "),
    )
    values, (figure, ax) = view.shown[name], style.figure_and_axes(ax)
    style.set_title(ax, result, view.held)
    if view.y is None:
        across = view.shown[view.x].broadcast_like(values).values.ravel()
        ax.axhline(critical, color=style.UNRESOLVED, linewidth=1)
        ax.plot(across, values.values.ravel(), "-" if view.is_grid else ".", color=style.PALETTE[0])
        ax.set(xlabel=style.axis_label(result, view.x), ylabel=label)
        ax.set_xscale("log" if style.is_log_spaced(across) else "linear")
        return figure
    finite = values.values[np.isfinite(values.values)]
    low, high = finite.min(initial=critical - 1e-9), finite.max(initial=critical + 1e-9)
    colours = colormaps[style.DIVERGING].with_extremes(bad=style.UNRESOLVED)
    drawn = classes.shade(ax, view, values, cmap=colours, norm=TwoSlopeNorm(critical, low, high))
    bar = figure.colorbar(drawn, ax=ax, label=label)
    bar.ax.set_yscale("linear")
    if view.is_grid and len(finite) and finite.min() < critical < finite.max():
        cells = values.transpose(view.y, view.x).values
        line = ax.contour(
            view.shown[view.x], view.shown[view.y], cells, [critical], colors=style.INK
        )
        bar.add_lines(line)
    return figure
