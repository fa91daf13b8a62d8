"""A class for each member, drawn over the ensemble: a map on a grid, and else a scatter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from jaxeco._core import checks
from jaxeco._plots.drawing import style

# More than a page can show is skipped, so that a store on disk is never read whole.
_MOST_CELLS_ACROSS = 2048
_MOST_DOTS = 50_000
# More cells are drawn far sooner as an image, if they are all of one size.
_MOST_IN_A_MESH = 100_000


class View(NamedTuple):
    """The part of a result that is shown, the coordinates on the axes, and what was held fixed."""

    shown: xr.Dataset
    x: str
    y: str | None
    is_grid: bool
    held: str


def varying(result: xr.Dataset, like: str) -> list[str]:
    """The coordinates that differ between the members, in the order of the dimensions."""
    dims = [dim for dim in result[like].dims if result.sizes[dim] > 1]
    return [str(k) for dim in dims for k, values in result.coords.items() if values.dims == (dim,)]


def view_of(result: xr.Dataset, like: str, x: str | None, y: str | None) -> View:
    """A grid of more than two dimensions is cut through its middle; a sample is projected."""
    names = varying(result, like)
    asked = [
        checks.one_of(axis, f"{name}_0" if f"{name}_0" in names else name, names) if name else None
        for axis, name in (("x", x), ("y", y))
    ]
    spare = (name for name in names if name not in asked)
    x, y = (name or next(spare, None) for name in asked)
    assert x is not None
    used = {result[name].dims[0] for name in (x, y) if name}
    is_grid = all(name in result.dims for name in (x, y) if name)
    dims = result[like].dims
    middle = {
        d: result.sizes[d] // 2 for d in dims if d not in used and (is_grid or d in result.coords)
    }
    shown = result.isel(middle)
    held = ", ".join(f"{d} = {shown[d].item():g}" for d in middle if d in shown.coords)
    most = _MOST_CELLS_ACROSS if is_grid else round(_MOST_DOTS ** (1 / shown[like].ndim))
    shown = shown.isel({d: slice(None, None, -(-shown.sizes[d] // most)) for d in shown[like].dims})
    for name in (x, y) if is_grid else ():
        if name and (np.diff(shown[name].values) < 0).any():
            shown = shown.sortby(name)
    return View(shown, x, y, is_grid, held)


def paint(ax: Axes, view: View, classes: xr.DataArray, colours: Sequence[str]) -> None:
    """Colour each member by its class, an index into `colours`; -1 is unresolved."""
    colour_map = ListedColormap([style.UNRESOLVED, *colours])
    shade(ax, view, classes, cmap=colour_map, vmin=-1.5, vmax=len(colours) - 0.5)


def shade(ax: Axes, view: View, values: xr.DataArray, **scale: Any) -> ScalarMappable:
    """Colour each member by its value, on Matplotlib's `scale`."""
    shown, x, y = view.shown, view.x, view.y
    if view.is_grid:
        cells = values.transpose(y, x).values if y else values.values[None]
        edges = style.cell_edges(shown[x]), style.cell_edges(shown[y]) if y else [0, 1]
        is_even = all(np.allclose(np.diff(own), own[1] - own[0], atol=0) for own in edges)
        if is_even and cells.size > _MOST_IN_A_MESH:
            extent = edges[0][0], edges[0][-1], edges[1][0], edges[1][-1]
            look: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            picture = ax.imshow(cells, extent=extent, interpolation_stage="data", **look, **scale)
        else:
            picture = ax.pcolormesh(*edges, cells, rasterized=True, **scale)
    else:
        across, up = (spread(shown[name], values) for name in (x, y or x))
        size = float(np.clip(40_000 / values.size, 1, 25))
        heights = up if y else np.full(len(across), 0.5)
        look = {"linewidths": 0, "plotnonfinite": True, "rasterized": True} | scale
        picture = ax.scatter(across, heights, size, values.values.ravel(), **look)
    for axis, name in zip("xy", filter(None, (x, y)), strict=False):
        spacing = "log" if _is_logarithmic(shown[name].values, view.is_grid) else "linear"
        ax.set(**{f"{axis}label": style.axis_label(shown, name), f"{axis}scale": spacing})
    if not y:
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    return picture


def diverge(ax: Axes, view: View, values: xr.DataArray, centre: float, label: str) -> Colorbar:
    """Colour each member by how far it is to either side of `centre`. -inf is not unresolved."""
    finite = values.values[np.isfinite(values.values)]
    low, high = finite.min(initial=centre - 1e-9), finite.max(initial=centre + 1e-9)
    scale = {"cmap": style.shades(style.DIVERGING), "norm": TwoSlopeNorm(centre, low, high)}
    bar = ax.figure.colorbar(shade(ax, view, values.clip(min=low), **scale), ax=ax, label=label)
    if min(centre - low, high - centre) > 2e-9:
        # Each side has half of the bar, however small its range, and so needs ticks of its own.
        ticks = np.concatenate(
            [MaxNLocator(3).tick_values(*own) for own in ((low, centre), (centre, high))]
        )
        ticks = np.unique(np.append(ticks[(low <= ticks) & (ticks <= high)], centre).round(14))
        bar.set_ticks(ticks.tolist(), labels=[f"{own + 0.0:g}".replace("-", "−") for own in ticks])
    else:
        bar.ax.set_yscale("linear")
    return bar


def spread(values: xr.DataArray, like: xr.DataArray) -> np.ndarray:
    """One for each of the values of `like`, in their flat order."""
    return values.variable.set_dims(like.sizes).values.ravel()


def _is_logarithmic(values: np.ndarray, is_grid: bool) -> bool:
    if is_grid:
        return style.is_log_spaced(values)
    return bool(np.nanmin(values) > 0 and np.nanmedian(values) < 0.1 * np.nanmax(values))
