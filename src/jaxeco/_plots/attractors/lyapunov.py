"""Lyapunov exponents over an ensemble."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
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
    across, up = (
        view.shown[k].broadcast_like(exponent).transpose(*exponent.dims).values
        for k in (view.x, view.y or view.x)
    )
    ax.set_xlabel(style.axis_label(result, view.x))
    if view.y is None:
        _with_errors(
            ax, across.ravel(), exponent.values.ravel(), view.shown["lyapunov_error"].values.ravel()
        )
        ax.set_ylabel(_LABEL)
        return figure
    finite = exponent.values[np.isfinite(exponent.values)]
    # A run that slides to rest has the exponent -inf, and is not unresolved.
    exponent = exponent.clip(min=finite.min(initial=-1e-9))
    look = {
        "cmap": colormaps[style.DIVERGING].with_extremes(bad=style.UNRESOLVED),
        "norm": TwoSlopeNorm(0, finite.min(initial=-1e-9), finite.max(initial=1e-9)),
        "rasterized": True,
    }
    if view.is_grid:
        edges = (style.cell_edges(view.shown[name]) for name in (view.x, view.y))
        drawn = ax.pcolormesh(*edges, exponent.transpose(view.y, view.x).values, **look)
    else:
        drawn = ax.scatter(across, up, 12, exponent.values, plotnonfinite=True, **look)
    figure.colorbar(drawn, ax=ax, label=_LABEL)
    ax.set_ylabel(style.axis_label(result, view.y))
    return figure


def _with_errors(ax: Axes, across: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
    ax.errorbar(
        across, values, 2 * errors, fmt="o", markersize=3, linewidth=0.8, color=style.PALETTE[0]
    )
    if (is_collapsed := values == -np.inf).any():
        floor = np.full(is_collapsed.sum(), 0.02)
        look = {"color": style.PALETTE[0], "transform": ax.get_xaxis_transform()}
        style.legend(ax, ax.plot(across[is_collapsed], floor, "v", **look), ["−∞"], loc="best")
