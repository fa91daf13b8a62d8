"""The change in each parameter that leads to the nearest Hopf point."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._plots.drawing import style


def draw(result: xr.Dataset, ax: Axes | None = None) -> Figure:
    """A bar for each parameter, the largest change first."""
    figure, ax = style.figure_and_axes(ax, (7.5, 1.6 + 0.32 * result.sizes["parameter"]))
    result = result.isel(parameter=np.argsort(np.abs(result["relative_change"].values)))
    names = [style.axis_label(result, name) for name in result["parameter"].values]
    percent = 100 * np.nan_to_num(result["relative_change"].values)
    bars = ax.barh(range(len(names)), percent, 0.6, color=style.PALETTE[0])
    ax.set_yticks(range(len(names)), names, fontsize="small")
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set(xlabel="change needed (%)", ylabel="parameter")
    if not result["found"]:
        style.set_title(ax, result, "no Hopf point found within the bounds")
        return figure
    rows = zip(*(result[k].values for k in ("current", "nearest", "at_bound")), strict=True)
    texts = [f"{old:.4g} → {new:.4g}{' (bound)' if held else ''}" for old, new, held in rows]
    ax.bar_label(bars, texts, padding=3, fontsize="x-small")
    ax.use_sticky_edges = False
    ax.margins(x=0.45)
    style.set_title(ax, result, f"nearest Hopf point: {100 * result['distance'].item():.3g}% away")
    return figure
