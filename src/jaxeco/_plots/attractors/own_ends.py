"""Where each start itself ends, when that depends on the start."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxeco._core import InputError, checks
from jaxeco._core.results import tallies_of
from jaxeco._plots.drawing import classes, style

# Ends that differ by less than this share of their size are one value.
_SAME = 1e-7


def states_with_ends(result: xr.Dataset) -> list[str]:
    names = [*style.states_of(result), *tallies_of(result)]
    return [name for name in names if f"{name}_end" in result and "continuum" in result]


def draw(ax: Axes, result: xr.Dataset, state: str | None, x: str | None, y: str | None) -> None:
    """By default the first state whose end differs between the starts of one attractor."""
    if not (names := states_with_ends(result)):
        raise InputError('Every start of an attractor has the same end here. Use kind="map".')

    def varies(name: str) -> bool:
        low, high = result[f"{name}_min"], result[f"{name}_max"]
        return bool((high - low > _SAME * abs(high)).any())

    state = checks.one_of("state", state or next(filter(varies, names), names[0]), names)
    view = classes.view_of(result, "label", x, y)
    ends, label = view.shown[f"{state}_end"], f"final {style.axis_label(result, state)}"
    if view.y:
        ax.figure.colorbar(classes.shade(ax, view, ends, cmap=style.shades()), ax=ax, label=label)
    else:
        across, is_lost = view.shown[view.x].values, np.isnan(ends.values)
        ax.plot(across, ends.values, ".", color=style.PALETTE[0], rasterized=len(across) > 5000)
        style.rug(ax, across[is_lost])
        style.set_x_axis(ax, view.shown, view.x)
        ax.set_ylabel(label)
    if ends.isnull().any():
        style.legend(ax, [Patch(color=style.UNRESOLVED)], ["no end found"], **style.BELOW)
    style.set_title(ax, result, "where each start ends", view.held)
