"""What a reproduction leaves behind: pictures, and a table of claims."""

import io

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours, which survive colour blindness.
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#E69F00", "#009E73", "#CC79A7"


class Record:
    def __init__(self, paper, folder):
        self.paper, self.folder, self.rows = paper, folder, []

    def claim(self, where, what, printed, ours, agrees):
        self.rows.append((where, what, printed, ours, "agrees" if agrees else "**differs**"))

    def same(self, where, what, printed, ours):
        """A claim in words, which ours must repeat."""
        self.claim(where, what, printed, ours, printed == ours)

    def number(self, where, what, printed, ours):
        """`printed` is numbers as text. Ours agree within a unit of the last digit, and 2%."""
        texts, ours = printed.split(", "), np.atleast_1d(ours)
        places = [len(text.partition(".")[2]) for text in texts]
        agrees = all(
            abs(float(text) - value) <= min(10.0**-place, 0.02 * abs(value))
            for text, value, place in zip(texts, ours, places, strict=True)
        )
        digits = [min(place + 2, 10) for place in places]
        shown = ", ".join(f"{value:.{n}f}" for value, n in zip(ours, digits, strict=True))
        self.claim(where, what, printed, shown, agrees)

    def addition(self, where, what, ours):
        """A finding on which the paper is silent."""
        self.rows.append((where, what, "", ours, "adds"))

    def table(self):
        header = ("Where", "What", "The paper", "jaxeco", "Verdict")
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * 5, *self.rows))

    def save(self, figure, name):
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=100)
        # A palette makes the files a third of the size.
        small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        small.save(self.folder / f"{self.paper}_{name}.png", optimize=True)


def panels(rows, columns, size, **options):
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, subplot_kw=options).ravel()


def title(ax, text):
    ax.set_title(text, loc="left", fontsize="medium")


def label_space(ax, x, y, z):
    """Name the axes of a three-dimensional panel, and leave room for the names."""
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), (x, y, z), strict=True):
        axis.set_label_text(name, fontsize="small")
    ax.tick_params(labelsize="x-small", pad=0)
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.85)


def one_legend(figure, columns):
    """Gather the panels' legends, or their labelled lines, into one below them."""
    entries = {}
    for ax in figure.axes:
        if box := ax.get_legend():
            texts = [text.get_text() for text in box.get_texts()]
            entries |= zip(texts, box.legend_handles, strict=True)
            box.remove()
        else:
            handles, texts = ax.get_legend_handles_labels()
            entries |= zip(texts, handles, strict=True)
    options = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
    figure.legend(entries.values(), entries.keys(), ncols=columns, **options)


def mark_equilibria(ax, found, states):
    for stable, face in ((True, "black"), (False, "white")):
        own = found.isel(equilibrium=found["stable"].values == stable)
        if own.sizes["equilibrium"]:
            label = "stable equilibrium" if stable else "unstable equilibrium"
            points = (own[state].values for state in states)
            ax.plot(*points, "o", color="black", mfc=face, ms=6, label=label, zorder=10)


def with_only(found, states, present):
    """The equilibria at which exactly the states `present` are not zero."""
    matches = [(found[state].values != 0) == (state in present) for state in states]
    return found.isel(equilibrium=np.all(matches, axis=0))


def stability(points):
    return " and ".join("stable" if s else "unstable" for s in points["stable"].values) or "none"


def outcomes(basins):
    """The attractors in words, and any starts that reached none."""
    words = [str(text) for text in basins["description"].values]
    if left := int((basins["label"] < 0).sum()):
        words.append(f"{left} of {basins['label'].size} starts unresolved")
    return "; ".join(words)
