"""One member's equilibria in the plane of two states, with the flow and nullclines if known."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import checks
from jaxeco._plots.drawing import style

_BLUE, _ORANGE, _GREEN, _PINK, _, _RED, _ = style.PALETTE
_HOLLOW = {"markerfacecolor": "white"}
# A filled mark is stable.
MARKERS: dict[str, dict[str, Any]] = {
    "stable node": {"marker": "o", "color": _BLUE},
    "stable focus": {"marker": "D", "color": _GREEN},
    "saddle": {"marker": "s", "color": _ORANGE, **_HOLLOW},
    "unstable": {"marker": "o", "color": _RED, **_HOLLOW},
    "non-hyperbolic": {"marker": "^", "color": _PINK, **_HOLLOW},
    "non-hyperbolic, attracting": {"marker": "^", "color": _PINK},
    "sliding": {"marker": "p", "color": _RED, **_HOLLOW},
    "sliding, attracting": {"marker": "p", "color": _BLUE},
    "singular": {"marker": "x", "color": "#777777"},
}


def listed(result: xr.Dataset, attribute: str) -> list[str]:
    return json.loads(result.attrs.get(attribute, "[]"))


def kinds_of(result: xr.Dataset) -> np.ndarray:
    """The keys of `MARKERS`."""
    kinds = result["kind"].values
    attracts = np.isin(kinds, ("non-hyperbolic", "sliding")) & result["stable"].values
    return np.where(attracts, kinds.astype(object) + ", attracting", kinds)


def mark(ax: Axes, result: xr.Dataset, *place: Any, size: float = 8) -> dict[str, Any]:
    """Mark each equilibrium that has a place, and give a handle for each kind."""
    handles = {}
    for kind, look in MARKERS.items():
        if (here := (kinds_of(result) == kind) & np.isfinite(sum(place))).any():
            look = look | {"markersize": size, "markeredgewidth": 1.6, "linestyle": "none"}
            (handles[kind],) = ax.plot(
                *(own[here] for own in place), zorder=5, clip_on=False, **look
            )
    return handles


def draw(result: xr.Dataset, ax: Axes | None, x: str | None, y: str | None) -> Figure:
    states = style.states_of(result)
    x = checks.one_of("x", x or next((name for name in states if name != y), states[0]), states)
    others = [name for name in states if name != x]
    y = checks.one_of("y", y or others[0], others) if others or y else None
    figure, ax = style.figure_and_axes(ax, (7.4, 4.8))
    portrait = json.loads(result.attrs.get("portrait", "null"))
    across = result[x].values
    up = 0 * across if y is None else result[y].values
    handles: dict[str, Any] = {}
    if portrait and y is None:
        rates = np.array(portrait["flow"], float)
        ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
        low, high = portrait["window"][0]
        ax.plot(np.linspace(low, high, len(rates)), rates, color=style.INK)
        ax.set_xlim(portrait["window"][0])
    elif portrait:
        handles = flow(ax, portrait, states, flipped=x != states[0])

    detail = "phase portrait" if portrait else "equilibria"
    if portrait:
        inside = _within(across, ax.get_xlim()) & (y is None or _within(up, ax.get_ylim()))
        if beyond := int((np.isfinite(across) & ~inside).sum()):
            detail += f" (and {beyond} more far outside)"
        across = np.where(inside, across, np.nan)
    if not result["ok"]:
        detail += ": the search failed"
    elif result["continuum"].any():
        detail += "; one point stands for a continuum"
    handles |= mark(ax, result, across, up)
    ax.set_xlabel(style.axis_label(result, x))
    ax.set_ylabel(
        style.plain(f"rate of change of {x}") if y is None else style.axis_label(result, y)
    )
    style.set_title(ax, result, detail)
    style.legend(ax, list(handles.values()), list(handles), labelspacing=0.8)
    return figure


def _within(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return (values >= ends[0] - 1e-6 * (ends[1] - ends[0])) & (
        values <= ends[1] + 1e-6 * (ends[1] - ends[0])
    )


def flow(
    ax: Axes, portrait: dict[str, Any], states: list[str], flipped: bool, width: float = 1.8
) -> dict[str, Any]:
    order = [1, 0] if flipped else [0, 1]
    window = np.array(portrait["window"])[order]
    rates = np.array(portrait["flow"], float)[..., order]
    rates = np.ma.masked_invalid(rates.transpose(1, 0, 2) if flipped else rates)
    # Only the direction is drawn, and a rate that is huge beside a pole must not swamp the others.
    speed = np.ma.sqrt(((rates / np.diff(window)[:, 0]) ** 2).sum(axis=2))
    axes = [np.linspace(low, high, len(rates)) for low, high in window]
    look = {"color": "#C8C8C8", "linewidth": 0.7, "arrowsize": 0.8, "density": 1.1, "zorder": 1}
    ax.streamplot(axes[0], axes[1], rates[..., 0] / speed, rates[..., 1] / speed, **look)
    handles = {}
    looks = (("#56B4E9", "-"), (style.INK, "--"))
    for state, lines, (colour, dashes) in zip(states, portrait["nullclines"], looks, strict=True):
        for line in lines:
            points = np.array(line, float)[:, order].T
            (handles[f"{state} nullcline"],) = ax.plot(
                *points, color=colour, linestyle=dashes, linewidth=width, zorder=3, clip_on=False
            )
    ax.set(xlim=window[0], ylim=window[1])
    return handles
