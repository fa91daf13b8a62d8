"""The special points of a bifurcation diagram, and its legend."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from jaxeco._plots.drawing import style

# The label (MatCont's, where it has one), marker and name. Earlier kinds are labelled first.
MARKS = {
    "bogdanov_takens": ("BT", "s", "Bogdanov-Takens"),
    "bautin": ("GH", "o", "Bautin"),
    "cusp": ("CP", "^", "cusp"),
    "zero_hopf": ("ZH", "D", "zero-Hopf"),
    "double_hopf": ("HH", "h", "double Hopf"),
    "hopf_transcritical": ("HT", "p", "Hopf and transcritical"),
    "hopf_merge": ("M", ".", "two Hopf points merge"),
    "hopf": ("H", "o", "Hopf"),
    "fold": ("LP", "^", "fold"),
    "transcritical": ("TC", "s", "transcritical"),
    "pitchfork": ("PF", "p", "pitchfork"),
    "branch_point": ("BP", "P", "branch point"),
    "boundary_equilibrium": ("BE", ">", "boundary equilibrium"),
    "grazing": ("GR", "8", "grazing"),
    "resonance": ("R", "v", "resonance"),
    "homoclinic": ("Hom", "D", "homoclinic loop"),
    "heteroclinic": ("Het", "D", "heteroclinic loop"),
    "snic": ("SNIC", "<", "saddle-node on a cycle"),
    "torus": ("NS", "*", "torus"),
    "period_doubling": ("PD", "d", "period doubling"),
    "cycle_fold": ("LPC", "v", "fold of cycles"),
    "cycle_transcritical": ("TCC", "X", "invasion of a cycle"),
    "cycle_branch_point": ("BPC", "h", "branch point of cycles"),
}


class Key:
    """A legend's entries, each once."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[int, Artist]] = {}
        self._colours: dict[str, str] = {}

    def add(self, words: str, handle: Artist, group: int = 0) -> None:
        self._entries.setdefault(words, (group, handle))

    def colour_for(self, name: str) -> str:
        """A colour of its own for each name, none of them those of fold and Hopf curves."""
        spare = [
            c for i, c in enumerate(style.colours(len(self._colours) + 5)) if i not in (0, 5, 6)
        ]
        return self._colours.setdefault(name, spare[len(self._colours)])

    def show(self, ax: Axes) -> None:
        """Entries that the axes have already, such as a scan's, are kept."""
        entries = []
        if (old := ax.get_legend()) is not None:
            pairs = zip(old.legend_handles, old.get_texts(), strict=True)
            entries = [(handle, text.get_text()) for handle, text in pairs if handle is not None]
        own = sorted(self._entries.items(), key=lambda item: item[1][0])
        entries += [(handle, words) for words, (_, handle) in own]
        style.legend(ax, [handle for handle, _ in entries], [words for _, words in entries])


def mark_specials(
    ax: Axes, kinds: Sequence[str] | np.ndarray, places: np.ndarray, key: Key, labels: bool
) -> None:
    """A marker for every point, and a label wherever there is room for one."""
    ax.autoscale_view()
    taken = np.zeros((0, 2))
    for kind, (label, marker, name) in MARKS.items():
        own = places[(np.asarray(kinds) == kind) & np.isfinite(places).all(axis=1)]
        if not len(own):
            continue
        size = 4 if len(own) > 8 else 5.5
        look = {"marker": marker, "markersize": size, "markerfacecolor": "white", "linestyle": ""}
        look |= {"color": style.INK, "markeredgewidth": 0.9}
        ax.add_line(Line2D(*own.T, zorder=5, **look))
        key.add(f"{label}: {name}", Line2D([], [], **look), 2)
        for place in own if labels else ():
            shown = ax.transAxes.inverted().transform(ax.transData.transform(place))
            if np.isfinite(shown).all() and not (np.abs(taken - shown) < (0.06, 0.05)).all(1).any():
                taken = np.vstack([taken, shown])
                ax.annotate(
                    label,
                    tuple(place),
                    (3, 4),
                    textcoords="offset points",
                    fontsize="x-small",
                    color=style.INK,
                    zorder=6,
                    path_effects=[withStroke(linewidth=2, foreground="white")],
                )
