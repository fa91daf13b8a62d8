"""A scan as a map: of its regimes, or of its periods."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxeco._core import InputError, checks
from jaxeco._plots.attractors.attractor_colours import of_kind, of_regimes
from jaxeco._plots.drawing import classes, style
from jaxeco._plots.drawing.colours import CYCLE_COLOURS, colours, cycle_look

_HATCH = "///"
_MOST_PEAKS = 8
_AT_REST, _NO_PEAKS = "#F4F0E0", "#C9B98F"


def regimes(ax: Axes, view: classes.View, is_refined: bool) -> None:
    regime = view.shown["regime"]
    found, index, counts = np.unique(
        regime.values.astype(str), return_inverse=True, return_counts=True
    )
    # A point with unresolved starts may hide another attractor, so its regime is not claimed.
    known = [
        i for i in np.argsort(-counts, kind="stable") if not str(found[i]).endswith("unresolved")
    ]
    place = np.full(len(found), -1)
    place[known] = np.arange(len(known))
    own = of_regimes([str(found[i]) for i in known], view.shown)
    classes.paint(ax, view, regime.copy(data=place[index].reshape(regime.shape)), own)

    is_hatched = _hatch(ax, view)
    edge: dict[str, Any] = {"edgecolor": style.INK, "linewidth": 0}
    hatches = (_HATCH * (is_hatched and " + " in found[i]) for i in known)
    handles = [Patch(facecolor=c, hatch=h, **edge) for c, h in zip(own, hatches, strict=True)]
    labels = [str(found[i]) for i in known]
    if len(known) < len(found):
        handles.append(Patch(color=style.UNRESOLVED))
        labels.append("some starts unresolved")
    detail = "regimes" + " (hatched: several attractors)" * is_hatched
    if is_refined:
        detail += f", {1 - view.shown['computed'].values.mean():.0%} inferred"
    style.set_title(ax, view.shown, detail, view.held)
    style.legend(ax, handles, labels, **style.BELOW)


def periods(ax: Axes, view: classes.View, state: str | None) -> None:
    """Each point by the attractor that most starts reach: there are often several."""
    shown = view.shown[
        [k for k in ("kind", "share", "unresolved", "n_periods", "n_peaks") if k in view.shown]
    ]
    first = shown.isel(attractor=shown["share"].fillna(-1).argmax("attractor").compute())
    if "n_periods" in first and not state:
        counts, detail = first["n_periods"], "the attractor that most starts reach"
        looks = [cycle_look(count) for count in range(1, len(CYCLE_COLOURS) + 2)]
    else:
        counts, state = _peaks(first, state)
        detail = f"peaks of {style.axis_label(first, state)} in a period"
        hues = [*CYCLE_COLOURS, *colours(11)[9:], style.PALETTE[6]]
        names = [*map(str, range(1, _MOST_PEAKS + 1)), f"{_MOST_PEAKS + 1} or more"]
        looks = [(own, f"{k} peak{'s' * (k != '1')}") for own, k in zip(hues, names, strict=True)]
    place = counts.clip(max=len(looks)).fillna(0).astype(int) - 1
    place = place.where(counts != 0, len(looks))
    looks.append((_NO_PEAKS, f"cycle with {state} absent or constant"))
    others = {"equilibrium": _AT_REST, "torus": of_kind("torus"), "chaos": of_kind("chaos")}
    for kind, colour in others.items():
        place = place.where(first["kind"] != kind, len(looks))
        looks.append((colour, kind))
    place = place.where(~(first["unresolved"] > 0), -1)
    classes.paint(ax, view, place, [colour for colour, _ in looks])
    looks.append((style.UNRESOLVED, "some starts unresolved"))
    used = [looks[i] for i in sorted(np.unique(place), key=lambda i: i % len(looks))]
    handles, labels = [Patch(color=colour) for colour, _ in used], [name for _, name in used]
    if _hatch(ax, view, "white"):
        handles.append(Patch(facecolor="0.4", edgecolor="white", linewidth=0, hatch=_HATCH))
        labels.append("other attractors too")
    style.set_title(ax, view.shown, detail, view.held)
    style.legend(ax, handles, labels, ncols=3, **style.BELOW)


def _peaks(first: xr.Dataset, state: str | None) -> tuple[xr.DataArray, str]:
    """By default those of the slowest state, which has the fewest; or of the last of those."""
    if "n_peaks" not in first:
        raise InputError("This scan was saved before peaks were counted. Run it again.")
    counts, states = first["n_peaks"], first["state"].values.tolist()
    if not state:
        rows = counts.transpose(..., "state").values.reshape(-1, len(states))
        rows = rows[:, moves := (rows > 0).any(axis=0)]
        totals = rows[(rows > 0).all(axis=1)].sum(axis=0)
        state = (
            str(np.compress(moves, states)[::-1][totals[::-1].argmin()])
            if moves.any()
            else states[0]
        )
    name = checks.one_of("state", state, states)
    return counts.sel(state=name, drop=True), name


def _hatch(ax: Axes, view: classes.View, colour: str = style.INK) -> bool:
    """Hatch the points of a grid that have several attractors, and say if there are any."""
    several = view.shown["n_attractors"] > 1
    if not (view.is_grid and several.any()):
        return False
    mask = several.transpose(view.y, view.x).values if view.y else several.values[None]
    across = style.cell_edges(view.shown[view.x])
    up = style.cell_edges(view.shown[view.y]) if view.y else [0, 1]
    cells = np.ma.masked_array(np.zeros(mask.shape), ~mask)
    look = {"hatch": _HATCH, "facecolor": "none", "edgecolor": colour, "linewidth": 0}
    ax.pcolor(across, up, cells, rasterized=True, **look)
    return True
