"""What all plots share: the figure, colours, labels and legends.

Pass every piece of a user's text through `plain`; `axis_label`, `set_title` and `legend` do so.
"""

import io
import json
import re
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, cast

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.registry import BackendFilter, backend_registry
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from jaxeco._core.clashes import aliases_of
from jaxeco._core.layout import Layout
from jaxeco._plots.drawing.colours import INK as INK
from jaxeco._plots.drawing.colours import PALETTE as PALETTE
from jaxeco._plots.drawing.colours import UNRESOLVED as UNRESOLVED
from jaxeco._plots.drawing.colours import colours as colours

_WIDEST_LABEL = 80
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"
SIZE = (6.4, 4.4)
# Where a legend of long names goes.
BELOW: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, -0.14), "borderaxespad": 0}


class _Figure(Figure):
    def add_subplot(self, *place: Any, **options: Any) -> Any:
        ax = super().add_subplot(*place, **options)
        if ax.name == "rectilinear":
            ax.spines[["top", "right"]].set_visible(False)
        return ax

    def _repr_png_(self) -> bytes:
        """Shows the figure in a notebook, even one that has not imported pyplot."""
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()

    def savefig(self, fname: Any, **options: Any) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        if matplotlib.rcParams["savefig.dpi"] == "figure":
            options.setdefault("dpi", 200)
        # Text stays searchable and editable; journals refuse the default Type 3 fonts.
        with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)


_LONGEST_TITLE = 40


def new_figure(size: tuple[float, float] = SIZE) -> Figure:
    """An empty figure. pyplot holds it only if `pyplot.show()` could open a window for it."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    windowed = backend_registry.list_builtin(BackendFilter.INTERACTIVE)
    if pyplot and pyplot.get_backend().lower() in windowed:
        return pyplot.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    figure = _Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def figure_and_axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> tuple[Figure, Axes]:
    """The user's axes with their figure, or else new ones."""
    ax = ax or new_figure(size).add_subplot()
    return cast(Figure, ax.get_figure(root=True)), ax


def shades(name: str = SEQUENTIAL) -> Colormap:
    return matplotlib.colormaps[name].with_extremes(bad=UNRESOLVED)


def rug(ax: Axes, places: np.ndarray, marker: str = "|", colour: str = UNRESOLVED) -> list[Any]:
    """Marks along the foot of the axes, for members that have no height."""
    foot = np.full(len(places), 0.02)
    return ax.plot(places, foot, marker, color=colour, transform=ax.get_xaxis_transform())


def set_x_axis(ax: Axes, result: xr.Dataset, name: str) -> None:
    ax.set(
        xlabel=axis_label(result, name), xscale="log" if is_log_spaced(result[name]) else "linear"
    )


def plain(text: object) -> str:
    """Text that Matplotlib shows as it is, and never reads as mathematics."""
    # Control characters have no glyph, and are not allowed in an SVG file.
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f]", " ", str(text)).replace("$", r"\$")


def states_of(result: xr.Dataset) -> list[str]:
    return json.loads(result.attrs.get("states", "[]"))


def settings_of(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs.get("settings", "{}"))


def state_started_by(result: xr.Dataset, name: str) -> str | None:
    """The state whose start the coordinate `name` is: `R_0`, or `R_0_` if the model has an `R_0`."""
    state = name.rstrip("_").removesuffix("_0")
    is_own = name in result.data_vars or f"{name}_" in result.coords
    is_state = state in states_of(result) or state in Layout.of_result(result).flat(
        states_of(result)
    )
    is_start = state != name.rstrip("_") and is_state and not is_own
    return state if is_start else None


def axis_label(result: xr.Dataset, name: object) -> str:
    """A state, a parameter or a start (`<state>_0`) in the model's own words."""
    name = str(name)
    meanings = json.loads(result.attrs.get("meanings", "{}"))
    state = state_started_by(result, name)
    symbol = state or name
    shown = {alias: own for own, alias in aliases_of(result).items()}.get(symbol, symbol)
    label = f"initial {shown}" if state else "time" if name == "t" else shown
    meaning = shortened(meanings.get(symbol, ""), 80)
    said = f": {meaning}" if "(" in meaning else f" ({meaning})"
    return plain(label + said * bool(meaning))


def model_name(result: xr.Dataset) -> str:
    """A published model's is often a whole title, of which the start is kept."""
    name = result.attrs.get("model", "")
    name = name.partition(" - ")[0] if len(name) > _LONGEST_TITLE else name
    return shortened(name, _LONGEST_TITLE) + result.attrs.get("remark", "")


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def title(result: xr.Dataset, *details: str) -> str:
    """The model's name, then those of the details that are not empty."""
    return plain(", ".join(filter(None, (model_name(result), *details))))


def set_title(ax: Axes, result: xr.Dataset, *details: str) -> None:
    ax.set_title(title(result, *details), loc="left", fontsize="medium")


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> None:
    """A legend beside the axes, where it hides no data, unless `loc` is given."""
    if not handles:
        return
    if "loc" not in options:
        options = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0} | options
    options = {"frameon": False, "fontsize": "small", "ncols": -(-len(handles) // 20)} | options
    # Set afterwards, because Matplotlib drops a label that starts with an underscore.
    box = ax.legend(handles, ["-"] * len(handles), **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        words = plain(str(label).replace(r"\$", "$"))
        text.set_text(
            words
            if "\n" in words or len(words) <= _WIDEST_LABEL
            else textwrap.fill(words, _WIDEST_LABEL)
        )


def is_log_spaced(values: Any) -> bool:
    """Whether grid values have a constant ratio, and so belong on a logarithmic axis."""
    values = np.asarray(values, float)
    if values.size < 3 or not (np.isfinite(values) & (values > 0)).all():
        return False
    steps = np.diff(np.log(values))
    return bool(np.allclose(steps, steps[0], rtol=1e-6, atol=0) and abs(steps.sum()) > 1)


def cell_edges(values: Any) -> np.ndarray:
    """The edges of cells centred on sorted grid values, for `pcolormesh`."""
    values = np.asarray(values, float)
    if is_log_spaced(values):
        return np.exp(_edges(np.log(values)))
    return _edges(values) if values.size > 1 else values[0] + np.array([-0.5, 0.5])


def _edges(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
