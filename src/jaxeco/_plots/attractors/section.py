"""Sections: the points themselves, the return map of a state, and an orbit diagram."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError, checks
from jaxeco._plots.drawing import classes, style


def draw(
    result: xr.Dataset,
    ax: Axes | None,
    *,
    kind: str | None = None,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
) -> Figure:
    """`kind` is "section" (over `x` and `y`), "return" (of `state`), or along one parameter "orbits"."""
    states, peak = style.states_of(result), style.settings_of(result).get("peak")
    names = [k for k in classes.varying(result, "status") if not style.state_started_by(result, k)]
    is_map = (peak or state or len(states) == 1) and not (x or y)
    usual = "orbits" if len(names) == 1 and not (x or y) else "return" if is_map else "section"
    kind = checks.one_of("kind", kind or usual, ("section", "return", "orbits"))
    if (state and kind == "section") or ((x or y) and kind != "section"):
        raise InputError(
            'x= and y= are the axes of kind="section", and state= is for the other kinds.'
        )
    # A state that the section holds still shows nothing.
    moving = sorted(states, key=lambda name: not _spread(result[name].values) > 1e-5)
    state = checks.one_of("state", state or (peak if peak in states else moving[0]), states)
    figure, ax = style.figure_and_axes(ax, (7.6, 4.6) if kind == "orbits" else (5.6, 5.2))
    values, label = result[state], style.axis_label(result, state)
    if kind == "orbits":
        if len(names) != 1:
            raise InputError('kind="orbits" needs an ensemble along one parameter.')
        _dots(ax, classes.spread(result[names[0]], values), values.values)
        style.set_x_axis(ax, result, names[0])
        ax.set_ylabel(f"peaks of {label}" if state == peak else f"{label} on the section")
    elif kind == "return":
        own = values.transpose(..., "crossing").values
        _dots(ax, own[..., :-1], own[..., 1:])
        ends = min(*ax.get_xlim(), *ax.get_ylim()), max(*ax.get_xlim(), *ax.get_ylim())
        ax.plot(ends, ends, color=style.UNRESOLVED, linewidth=0.8, zorder=0)
        word = "peak" if state == peak else "crossing"
        ax.set(xlabel=f"{label} at one {word}", ylabel=f"{label} at the next", xlim=ends, ylim=ends)
    else:
        spare = (name for name in moving if name not in (x, y))
        x, y = (checks.one_of("state", k or next(spare, state), states) for k in (x, y))
        _dots(ax, result[x].values, result[y].values)
        ax.set(xlabel=style.axis_label(result, x), ylabel=style.axis_label(result, y))
    short = int((~result["ok"]).sum())
    title = {"orbits": "orbit diagram", "return": "return map", "section": "Poincaré section"}[kind]
    style.set_title(ax, result, title, f"{short:,} of the runs ended early" * bool(short))
    return figure


def _spread(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.ptp(values) / max(np.abs(values).max(), 1)) if values.size else 0.0


def _dots(ax: Axes, across: Any, up: Any) -> None:
    """The fewer places there are, the larger the dots."""
    across, up = np.ravel(across), np.ravel(up)
    places = len(np.unique(np.stack([across[:20_000], up[:20_000]]).astype(np.float16), axis=1).T)
    size = float(np.clip(120 / np.sqrt(max(places, len(across) / 10, 1)), 0.5, 5))
    ax.plot(across, up, "o", color=style.INK, ms=size, mew=0, rasterized=True)
