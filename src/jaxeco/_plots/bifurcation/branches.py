"""Bifurcation diagrams: solid where stable, dashed where not, with labelled special points."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from jaxeco._core import InputError, checks
from jaxeco._plots.bifurcation.diagram_marks import MARKS, Key, mark_specials
from jaxeco._plots.drawing import style
from jaxeco._plots.drawing.colours import CYCLE_COLOURS, cycle_look

_CURVE_COLOURS = {"hopf": style.PALETTE[0], "fold": style.PALETTE[5]}
_DASHES = {-1: "-", 0: (0, (1, 1.5)), 1: (0, (4, 2))}


def draw(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    state: str | None = None,
    log: bool | None = None,
    labels: bool = True,
) -> Figure:
    """`state`, or "period", is on the vertical axis, whose scale `log` sets. `labels` names points."""
    params, states = list(json.loads(result.attrs["settings"])["params"]), style.states_of(result)
    if len(params) == 2 and state is not None:
        raise InputError("Curves in two parameters have no axis for a state. Leave out state=.")
    is_overlay = ax is not None and ax.has_data()
    if state is None and ax is not None and is_overlay:
        shown = ax.get_ylabel().removeprefix("peaks of ")
        state = next((k for k in states if style.axis_label(result, k) == shown), None)
    state = states[0] if state is None else checks.one_of("state", state, [*states, "period"])
    figure, ax = style.figure_and_axes(ax, (8.0, 4.6))
    if is_overlay and ax.get_xlabel() == style.axis_label(result, params[-1]):
        params.reverse()
    earlier = len(ax.lines)
    vertical, key = params[1] if len(params) == 2 else state, Key()
    lengths = result["branch_periods" if "branch_periods" in result else "branch_doublings"]
    for branch in np.argsort(lengths.values, kind="stable"):
        points = result.isel(point=result["point_branch"].values == branch, branch=branch)
        points = _without_asymptotes(points, params[0])
        if len(params) == 2:
            _draw_curve(ax, points, params, key)
        elif state != "period" or points["branch_kind"] == "cycle":
            _draw_branch(ax, points, params[0], state, key)
        _mark_unresolved_ends(ax, points, params[0], vertical, key)
    # A curve may have the colour of the region under it.
    for line in list(ax.lines)[earlier:] if is_overlay and len(params) == 2 else ():
        line.set_path_effects(
            [withStroke(linewidth=line.get_linewidth() + 1.6, foreground="white")]
        )
    if log is not None or not is_overlay:
        is_log = _spans_decades(result, vertical) if log is None else log
        ax.set_yscale("log", nonpositive="mask") if is_log else ax.set_yscale("linear")
    if not is_overlay:
        _frame(ax, result, params, vertical)
    top = f"{vertical}_max" if f"{vertical}_max" in result else vertical
    marked = result["special_point"].values
    places = np.column_stack([result[params[0]].values[marked], result[top].values[marked]])
    mark_specials(ax, result["special_kind"].values, places, key, labels)
    key.show(ax)
    return figure


def _frame(ax: Axes, result: xr.Dataset, params: list[str], vertical: str) -> None:
    ranges = json.loads(result.attrs["settings"])["params"]
    ax.set(xlabel=style.axis_label(result, params[0]), xlim=ranges[params[0]])
    ax.set(ylabel=style.axis_label(result, vertical))
    if len(params) == 2:
        ax.set_ylim(ranges[vertical])
    style.set_title(ax, result, "" if result["complete"] else "partly unresolved")
    if not result.sizes["branch"]:
        words = "No bifurcation curve" if len(params) == 2 else "No branch"
        ax.text(0.5, 0.5, f"{words} found", ha="center", transform=ax.transAxes)


def _spans_decades(result: xr.Dataset, name: str) -> bool:
    """Whether a linear axis would flatten whole branches that hold special points."""
    values, owners = result[name].values, result["point_branch"].values
    if name == "period":
        return bool((values > 20 * np.nanmin(values, initial=np.inf)).any())
    marked = values[np.isin(owners, result["special_branch"].values)]
    return bool(len(marked) and values.min() >= 0 and 0 < marked.max() < 1e-2 * values.max())


def _without_asymptotes(points: xr.Dataset, param: str) -> xr.Dataset:
    """Drop the far part of an unbounded branch, which would set the scale and show nothing."""
    x = points[param].values
    kept = np.ones(len(x), bool)
    for end, order in (("branch_start", slice(None)), ("branch_end", slice(None, None, -1))):
        if "state grows" in points[end].item() and np.ptp(x) > 0:
            kept[order] &= np.maximum.accumulate(np.abs(x[order] - x[order][0])) > 2e-3 * np.ptp(x)
    return points.isel(point=kept) if kept.any() else points


def _runs(signs: np.ndarray) -> Iterator[tuple[slice, int]]:
    """Stretches with one sign. A point with sign 0 takes its neighbour's, on each side."""
    sides = np.sign(np.nan_to_num(signs[:-1]) + np.nan_to_num(signs[1:]))
    if 0 < np.count_nonzero(sides == 0) < min(6, len(sides) / 2):
        # Only beside a bifurcation is the sign too small to tell.
        known = np.flatnonzero(sides)
        sides = sides[known[np.abs(known - np.arange(len(sides))[:, None]).argmin(1)]]
    starts = np.flatnonzero(np.diff(sides, prepend=np.nan) != 0)
    for first, last in zip(starts, [*starts[1:], len(sides)][: len(starts)], strict=True):
        yield slice(first, last + 1), int(sides[first])


def _line(ax: Axes, x: Any, y: Any, key: Key, words: str, **look: Any) -> None:
    ax.add_line(Line2D(x, y, zorder=3, **look))
    key.add(words, Line2D([], [], **look), 3 if "marker" in look else 0)


def _cycle_look(points: xr.Dataset) -> tuple[str, str]:
    """A colour and a name for each number of doublings, or of periods of the forcing."""
    if "branch_periods" not in points:
        doublings = points["branch_doublings"].item()
        name = f"cycle, period ×{2**doublings}" if doublings else "cycle (least and greatest)"
        return CYCLE_COLOURS[doublings % len(CYCLE_COLOURS)], name
    colour, name = cycle_look(periods := points["branch_periods"].item())
    return colour, name + " (least and greatest)" * (periods == 1)


def _draw_branch(ax: Axes, points: xr.Dataset, param: str, state: str, key: Key) -> None:
    absent = points["branch_absent"].item()
    if points["branch_kind"].item() == "cycle":
        heights, (colour, name) = (f"{state}_min", f"{state}_max"), _cycle_look(points)
        if heights[0] not in points:
            heights, name = (state,), name.split(" (")[0]
    else:
        heights, colour, name = (state,), style.INK, "equilibrium"
    if absent:
        name = f"{name.split(' (')[0]}, a species absent"
    width = 0.7 if absent else 1.6
    key.add(name, Line2D([], [], color=colour, linewidth=width))
    for rows, side in _runs(np.sign(points["leading_exponent"].values)):
        word = ("stable", "neutral", "unstable")[side + 1]
        look = {"linestyle": _DASHES[side], "linewidth": width * (1 if side < 0 else 0.8)}
        key.add(word, Line2D([], [], color=style.INK, linestyle=_DASHES[side], linewidth=1.1), 1)
        for height in heights:
            x, y = points[param].values[rows], points[height].values[rows]
            ax.add_line(Line2D(x, y, zorder=3, color=colour, **look))


def _draw_curve(ax: Axes, points: xr.Dataset, params: list[str], key: Key) -> None:
    kind, absent = points["branch_kind"].item(), points["branch_absent"].item()
    x, y = (points[name].values for name in params)
    where = f", {absent} absent" if absent else ""
    if (periods := int(points.get("branch_periods", 1))) > 1:
        where = f", {periods} periods{where}"
    elif doublings := points["branch_doublings"].item():
        where = f", period ×{2**doublings}{where}"
    colour = _CURVE_COLOURS.get(kind, style.INK)
    if where or kind not in (*_CURVE_COLOURS, "transcritical"):
        colour = key.colour_for(kind + where)
    if kind != "hopf":
        width = 2.6 if kind == "snic" else 1.4
        _line(ax, x, y, key, MARKS[kind][2] + where, color=colour, linewidth=width)
        return
    for rows, side in _runs(np.sign(points["l1"].values)):
        word, dashes = ("supercritical", "degenerate", "subcritical")[side + 1], _DASHES[side]
        words = f"{word} Hopf{where}"
        _line(ax, x[rows], y[rows], key, words, color=colour, linestyle=dashes, linewidth=1.6)


def _mark_unresolved_ends(ax: Axes, points: xr.Dataset, x: str, y: str, key: Key) -> None:
    y = f"{y}_max" if f"{y}_max" in points else y
    for end, row in (("branch_start", 0), ("branch_end", -1)):
        why = points[end].item()
        if why.startswith("unresolved"):
            look = {"marker": "X", "color": style.UNRESOLVED, "markersize": 8}
            words = "unresolved end"
        elif "period grows" in why:
            look, words = {"marker": "|", "color": style.INK, "markersize": 8}, why
        else:
            continue
        _line(
            ax, points[x].values[[row]], points[y].values[[row]], key, words, linestyle="", **look
        )
