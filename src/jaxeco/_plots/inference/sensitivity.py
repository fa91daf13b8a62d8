"""Sensitivity indices with their intervals: as bars, or along one more dimension such as the time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError, checks
from jaxeco._plots.drawing import style

_LABELS = {
    "prcc": "partial rank correlation",
    "first": "first-order Sobol index",
    "total": "total Sobol index",
}
_MOST_BARS, _MOST_LINES = 30, 10


def draw(result: xr.Dataset, ax: Axes | None, *, kind: str | None = None) -> Figure:
    """The parameters that matter most, by one `kind` of index or by all."""
    known = [name for name in _LABELS if name in result]
    kinds = known if kind is None else [checks.one_of("kind", kind, known)]
    result = result.squeeze([d for d in result["prcc"].dims[1:] if result.sizes[d] == 1])
    if len(others := [str(dim) for dim in result["prcc"].dims[1:]]) > 1:
        raise InputError(
            f"These indices are over {', '.join(others)}. Select all but one with .sel."
        )
    weights = np.abs(result[kinds[-1]].fillna(0).values).reshape(result.sizes["parameter"], -1)
    order = np.argsort(-weights.max(axis=1), kind="stable")
    shown = result.isel(parameter=order[: _MOST_LINES if others else _MOST_BARS])
    # The two Sobol indices share a panel of bars.
    panels = [[k] for k in kinds] if others or len(kinds) == 1 else [kinds[:1], kinds[1:]]
    if ax is None:
        height = 4.0 if others else 1.6 + 0.35 * shown.sizes["parameter"]
        figure = style.new_figure((2.4 + 3.8 * len(panels), height))
        axes = list(figure.subplots(1, len(panels), squeeze=False, sharey=not others)[0])
    else:
        figure, axes, panels = style.figure_and_axes(ax)[0], [ax], panels[-1:]
    for own, names in zip(axes, panels, strict=True):
        if others:
            _lines(own, shown, names[0], others[0], has_legend=own is axes[-1])
        else:
            _bars(own, shown, names)
    details = [f"sensitivity of {style.shortened(result.attrs['variable'], 40)}"]
    if hidden := len(order) - shown.sizes["parameter"]:
        details.append(f"{hidden} lesser parameters not shown")
    if failed := result.sizes["failed_member"]:
        details.append(f"{failed:,} members failed")
    style.set_title(axes[0], result, *details)
    return figure


def _bars(ax: Axes, result: xr.Dataset, kinds: list[str]) -> None:
    places, thickness, bars = np.arange(result.sizes["parameter"]), 0.8 / len(kinds), []
    for i, kind in enumerate(kinds):
        middles = places + (i - (len(kinds) - 1) / 2) * thickness
        colour = style.PALETTE[list(_LABELS).index(kind)]
        bars.append(ax.barh(middles, result[kind], thickness, color=colour)[0])
        ax.hlines(middles, result[f"{kind}_low"], result[f"{kind}_high"], color=style.INK)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set_yticks(places, [style.axis_label(result, name) for name in result["parameter"].values])
    ax.set_ylim(len(places) - 0.4, -0.6)
    ax.set_xlabel(_LABELS[kinds[0]] if len(kinds) == 1 else "share of the variance")
    if kinds == ["prcc"]:
        ax.set_xlim(-1, 1)
    if len(kinds) > 1:
        style.legend(ax, bars, ["alone (first)", "in all (total)"])


def _lines(ax: Axes, result: xr.Dataset, kind: str, dim: str, has_legend: bool) -> None:
    names, along, lines = result["parameter"].values.tolist(), result[dim].values, []
    is_number = along.dtype.kind in "fiu"
    along = along if is_number else list(map(style.plain, along))
    for name, colour in zip(names, style.colours(len(names)), strict=True):
        own = result.sel(parameter=name)
        lines += ax.plot(along, own[kind], "-" if is_number else "o-", color=colour)
        ends = own[f"{kind}_low"].values, own[f"{kind}_high"].values
        ax.fill_between(along, *ends, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
    ax.set(xlabel=style.axis_label(result, dim), ylabel=_LABELS[kind])
    if has_legend:
        style.legend(ax, lines, [style.axis_label(result, name) for name in names])
