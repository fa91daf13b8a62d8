"""The invasion graph: which community can follow which (after Hofbauer and Schreiber 2022)."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from jaxeco._core import InputError
from jaxeco._plots.drawing import style
from jaxeco._plots.steady.equilibria_portrait import listed, mark

MOST_EQUILIBRIA = 300
_MOST_IN_A_ROW = 9


def presence(result: xr.Dataset) -> np.ndarray:
    signed = listed(result, "signed")
    return np.stack([(result[k].values != 0) | (k in signed) for k in style.states_of(result)], 1)


def transitions(result: xr.Dataset) -> list[tuple[int, int, int]]:
    """Each `(source, target, groups that arrive)`.

    Every state that arrives can invade the source, and none that is lost can invade the target.
    A state that others feed, and that never invades by itself, just comes along with them.
    """
    present, states = presence(result), style.states_of(result)
    rate, group = result["invasion_rate"].values, result["invasion_group"].values
    grouped = (group >= 0) & ((group[:, :, None] == group[:, None, :]).sum(axis=2) > 1)
    follows = np.isin(states, listed(result, "fed")) & ~((rate > 0) | grouped).any(axis=0)
    edges = []
    for source in range(len(present)):
        arrives, lost = present & ~present[source] & ~follows, present[source] & ~present
        possible = (~arrives | (rate[source] > 0)).all(axis=1) & (~lost | (rate < 0)).all(axis=1)
        for target in np.flatnonzero(possible & arrives.any(axis=1)):
            edges.append((source, int(target), len(set(group[source, arrives[target]]))))
    return edges


def _residents(states: np.ndarray, present: np.ndarray, width: int) -> str:
    text = " + ".join(states[present]) or "all absent"
    if len(text) > 2 * width and present.sum() > len(states) / 2:
        text = f"all but {', '.join(states[~present])}".removesuffix(" but ")
    return "\n".join(textwrap.wrap(text, width, max_lines=4, placeholder=" …"))


def draw(result: xr.Dataset, ax: Axes | None) -> Figure:
    result = result.isel(equilibrium=np.flatnonzero(result["kind"].values != ""))
    if result.sizes["equilibrium"] > MOST_EQUILIBRIA:
        raise InputError(
            f"An invasion graph shows at most {MOST_EQUILIBRIA} equilibria. Narrow the search "
            "with present=[...] or absent=[...]."
        )
    present, states = presence(result), np.array(style.states_of(result))
    _, up, widths = np.unique(present.sum(axis=1), return_inverse=True, return_counts=True)
    widest = widths.max(initial=1)
    place = np.array([(up[:i] == row).sum() for i, row in enumerate(up)])
    across = (place + 0.5) / widths[up]
    size = (min(4.6 + 1.3 * widest, 16), min(2 + 0.9 * len(widths), 11))
    figure, ax = style.figure_and_axes(ax, size)
    crowded = widest > _MOST_IN_A_ROW

    edges = transitions(result)
    # In a large graph the arrows for several invaders at once would hide the rest.
    edges = [edge for edge in edges if edge[2] == 1 or len(present) <= 16]
    for source, target, arriving in edges:
        step = up[target] - up[source]
        arrow = FancyArrowPatch(
            (across[source], up[source]),
            (across[target], up[target]),
            arrowstyle="-|>",
            mutation_scale=7 if crowded else 13,
            connectionstyle=f"arc3,rad={0 if step == 1 else 0.08 if crowded else 0.22}",
            color=style.INK if arriving == 1 else "#888888",
            linestyle="-" if arriving == 1 else (0, (3, 2)),
            linewidth=0.4 if crowded else 1.1,
            shrinkA=9,
            shrinkB=9,
            clip_on=False,
        )
        ax.add_patch(arrow)
    handles = mark(ax, result, across, up.astype(float), size=7 if crowded else 11)
    for i, row in enumerate(present):
        if not crowded or result["stable"][i]:
            ax.annotate(
                style.plain(_residents(states, row, max(12, 36 // int(widths[up[i]])))),
                (across[i], up[i]),
                xytext=(11, 0),
                textcoords="offset points",
                va="center",
                fontsize="small",
                zorder=6,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1},
            )
    if any(edge[2] == 1 for edge in edges):
        handles["one invader"] = Line2D([], [], color=style.INK)
    if any(edge[2] > 1 for edge in edges):
        handles["several at once"] = Line2D([], [], color="#888888", linestyle=(0, (3, 2)))
    ax.set(xlim=(0, 1.1), ylim=(-0.4, max(len(widths), 1) - 0.6), xticks=[])
    ax.set_yticks(range(len(widths)), map(str, np.unique(present.sum(axis=1))))
    ax.set_ylabel("states present")
    ax.spines["bottom"].set_visible(False)
    style.set_title(ax, result, "invasion graph" if result["ok"] else "the search failed")
    style.legend(ax, list(handles.values()), list(handles), markerscale=0.7, labelspacing=0.8)
    return figure
