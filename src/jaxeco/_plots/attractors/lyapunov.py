"""Lyapunov exponents over an ensemble."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._plots.drawing import classes, style

_LABEL = "largest Lyapunov exponent"


def draw(
    result: xr.Dataset, ax: Axes | None, *, x: str | None = None, y: str | None = None
) -> Figure:
    """Against one coordinate with twice the standard error, or as a map over `x` and `y`."""
    figure, ax = style.figure_and_axes(ax)
    style.set_title(ax, result)
    if not classes.varying(result, "lyapunov"):
        name = "spectrum" if "spectrum" in result else "lyapunov"
        values, errors = result[name].values.ravel(), result[f"{name}_error"].values.ravel()
        _with_errors(ax, np.arange(1, len(values) + 1), values, errors)
        ax.set(xlabel="rank", ylabel="Lyapunov exponent", xticks=np.arange(1, len(values) + 1))
        return figure
    view = classes.view_of(result, "lyapunov", x, y)
    exponent = view.shown["lyapunov"]
    if view.y:
        classes.diverge(ax, view, exponent, 0, _LABEL)
    else:
        names = view.x, "lyapunov", "lyapunov_error"
        _with_errors(ax, *(classes.spread(view.shown[name], exponent) for name in names))
        style.set_x_axis(ax, view.shown, view.x)
        ax.set_ylabel(_LABEL)
    return figure


def _with_errors(ax: Axes, across: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
    ax.errorbar(
        across, values, 2 * errors, fmt="o", markersize=3, linewidth=0.8, color=style.PALETTE[0]
    )
    if (is_collapsed := values == -np.inf).any():
        style.legend(
            ax, style.rug(ax, across[is_collapsed], "v", style.PALETTE[0]), ["−∞"], loc="best"
        )
