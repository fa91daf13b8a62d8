"""Hopf points: where they lie in the range, or how they move across an ensemble."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import checks
from jaxeco._plots.drawing import style

_LOOKS: dict[str, dict[str, Any]] = {
    "supercritical": {"marker": "o", "color": style.PALETTE[0]},
    "subcritical": {"marker": "^", "color": style.PALETTE[5]},
    "degenerate": {"marker": "s", "color": style.PALETTE[2]},
}


def draw(
    result: xr.Dataset, ax: Axes | None = None, *, state: str | None = None, by: str | None = None
) -> Figure:
    """The parameter against the period, a `state`, or for an ensemble the parameter `by`."""
    ((name, bounds),) = json.loads(result.attrs["settings"])["params"].items()
    varied = [str(k) for k, v in result.coords.items() if v.ndim and k != "parameter"]
    if state is not None:
        vertical = checks.one_of("state", state, style.states_of(result))
    elif by is not None:
        vertical = checks.one_of("ensemble parameter", by, varied)
    else:
        vertical = varied[0] if varied else None
    is_overlay = ax is not None and ax.has_data()
    figure, ax = style.figure_and_axes(ax)
    height = 2 * np.pi / result["omega"] if vertical is None else result[vertical]
    x, y, kind = (
        a.values.ravel() for a in xr.broadcast(result[name], height, result["criticality"])
    )
    count = np.count_nonzero(kind != "")
    handles = {}
    for word, look in _LOOKS.items():
        if (rows := kind == word).any():
            size = 7 if count < 20 else 4 if count < 500 else 1.5
            handles[word] = ax.plot(
                x[rows], y[rows], linestyle="", markersize=size, rasterized=count > 5000, **look
            )[0]
    if vertical in varied and not result["complete"].all():
        levels, complete = xr.broadcast(result[vertical], result["complete"])
        left = levels.values[~complete.values]
        handles["search incomplete"] = ax.hlines(left, *bounds, color=style.UNRESOLVED, zorder=0)
    if count <= 8:
        for place in zip(x[kind != ""], y[kind != ""], strict=True):
            text = f"{place[0]:.6g}"
            ax.annotate(text, place, (6, 5), textcoords="offset points", fontsize="small")
    if not count:
        ax.text(0.5, 0.5, "No Hopf point found", ha="center", transform=ax.transAxes)
    if not is_overlay:
        words = "period at onset" if vertical is None else style.axis_label(result, vertical)
        ax.set(xlabel=style.axis_label(result, name), ylabel=words, xlim=bounds)
        ax.margins(y=0.1)
        is_complete = result["complete"].all()
        style.set_title(ax, result, "Hopf points" + ("" if is_complete else ", partly unresolved"))
    style.legend(ax, list(handles.values()), list(handles), markerscale=1 if count < 500 else 4)
    return figure
