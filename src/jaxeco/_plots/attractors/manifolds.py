"""A phase portrait in two or three dimensions."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxeco._core import InputError, checks
from jaxeco._plots.drawing import style
from jaxeco._plots.steady import equilibria_portrait

_BLUE, _, _GREEN, _, _, _RED, _ = style.PALETTE
_CURVES = {"stable": _BLUE, "unstable": _RED}
# The share of a colour that is left in a basin's shade.
_PALE = 0.2


def draw(
    result: xr.Dataset, ax: Axes | None = None, *, states: Sequence[str] | None = None
) -> Figure:
    """`states` names two or three axes."""
    known = style.states_of(result)
    names = [checks.one_of("state", name, known) for name in states or known[:3]]
    if not 2 <= len(set(names)) == len(names) <= 3:
        raise InputError(
            "A portrait needs two or three different states. For one, plot equilibria."
        )
    if ax is None and len(names) == 3:
        ax = style.new_figure((8.8, 5.2)).add_subplot(projection="3d")
    figure, ax = style.figure_and_axes(ax, (7.8, 4.8))
    names, portrait = names[: 2 + (ax.name == "3d")], json.loads(result.attrs["portrait"])
    window = np.array(portrait["window"])[[known.index(name) for name in names]]
    handles: dict[str, Any] = {}
    if "flow" in portrait:
        handles |= _shade(ax, result, window, names[0] != known[0]) if "basin" in result else {}
        handles |= equilibria_portrait.flow(ax, portrait, known, names[0] != known[0], width=1)
    turns = np.isin(names, json.loads(result.attrs["angles"]))

    def line(y: np.ndarray, words: str, **look: Any) -> None:
        (handles[words],) = ax.plot(*_visible(y, window, turns).T, zorder=4, **look)

    points = np.column_stack([result[name] for name in names])
    for number, kind in enumerate(result["curve_kind"].values):
        y = points[result["point_curve"].values == number]
        line(y, f"{kind} manifold", color=_CURVES[kind], linewidth=1.3 if len(y) < 5000 else 0.4)
    profiles = np.stack([result[f"{name}_profile"] for name in names], axis=-1)
    for y, is_stable in zip(profiles, result["cycle_stable"].values, strict=True):
        words, dashes = ("stable cycle", "-") if is_stable else ("unstable cycle", (0, (3, 1.5)))
        line(y, words, color=_GREEN, linewidth=2.2, linestyle=dashes)
    rests = np.column_stack([result[f"special_{name}"] for name in names])
    rests[~_is_within(rests, window, 1e-6)] = np.nan
    kinds = xr.Dataset({key: result[f"special_{key}"] for key in ("kind", "stable")})
    handles |= equilibria_portrait.mark(ax, kinds, *rests.T)
    for own in ax.lines:
        own.set_in_layout(False)  # In three dimensions, it has no place until it is drawn.
    for axis, name, ends in zip("xyz", names, window, strict=False):
        ax.set(**{f"{axis}label": style.axis_label(result, name), f"{axis}lim": ends})
    style.set_title(ax, result, "phase portrait", "" if result["complete"] else "partly unresolved")
    place = {"loc": "upper left", "bbox_to_anchor": (1.12, 1)} if ax.name == "3d" else {}
    style.legend(ax, list(handles.values()), list(handles), labelspacing=0.7, **place)
    return figure


def _is_within(y: np.ndarray, window: np.ndarray, slack: float) -> np.ndarray:
    return (np.abs(y - window.mean(axis=1)) <= (0.5 + slack) * np.ptp(window, axis=1)).all(axis=1)


def _visible(y: np.ndarray, window: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """With gaps where an angle comes round, and beyond the window, where 3D axes would still draw."""
    y = np.where(turns, (y - window[:, 0]) % (2 * np.pi) + window[:, 0], y)
    jumps = np.flatnonzero((np.abs(np.diff(y, axis=0)) * turns > np.pi).any(axis=1))
    if len(window) == 3:
        y = np.where(_is_within(y, window, 0.02)[:, None], y, np.nan)
    return np.insert(y, jumps + 1, np.nan, axis=0)


def _shade(ax: Axes, result: xr.Dataset, window: np.ndarray, is_flipped: bool) -> dict[str, Any]:
    labels, names = result["basin"].values, result["description"].values.tolist()
    if len(shown := np.unique(labels)) < 2:
        return {}
    shades = [1 - _PALE * (1 - np.array(to_rgb(own))) for own in style.colours(len(names))]
    shades = [np.array(to_rgb("#E4E4E4")), *shades]
    ax.imshow(
        (labels.T if is_flipped else labels) + 1, ListedColormap(shades), vmin=-0.5,
        vmax=len(shades) - 0.5, extent=tuple(window.ravel()), origin="lower", aspect="auto",
        interpolation="nearest", zorder=0,
    )  # fmt: skip
    words = [f"to {k}" + f" ({i + 1})" * (names.count(k) > 1) for i, k in enumerate(names)]
    return {["unresolved", *words][i]: Patch(facecolor=tuple(shades[i])) for i in shown + 1}
