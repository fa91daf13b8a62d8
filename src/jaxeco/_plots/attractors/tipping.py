"""The smallest shock that tips each attractor."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._plots.attractors.attractor_colours import of_attractors
from jaxeco._plots.attractors.basins import attractor_names
from jaxeco._plots.drawing import style


def draw(result: xr.Dataset, ax: Axes | None) -> Figure:
    names, sizes = attractor_names(result), result["shock_size"].values
    figure, ax = style.figure_and_axes(ax, (6.4, 1.4 + 0.6 * max(1, len(names))))
    bars = ax.barh(range(len(names)), np.nan_to_num(sizes), color=of_attractors(result).tolist())
    reasons = ["no threshold" if name.startswith("family") else "none found" for name in names]
    words = [
        f"{size:.4g}" if np.isfinite(size) else why
        for size, why in zip(sizes, reasons, strict=True)
    ]
    ax.bar_label(bars, words, padding=3)
    ax.set_yticks(range(len(names)), [style.plain(name) for name in names])
    ax.invert_yaxis()
    ax.margins(x=0.15)
    ax.set_xlabel("smallest shock that tips it")
    style.set_title(ax, result)
    return figure
