"""The times that a model's tables cover."""

import math

import numpy as np

from jaxeco._core.model import Model
from jaxeco._symbolic import flatten, graph
from jaxeco._symbolic.evaluation import IN_NUMPY, bound, evaluate
from jaxeco._symbolic.lookups import without_notes
from jaxeco._symbolic.structure import analyse

# Times are sought this far from 0, by halving.
_FURTHEST, _HALVINGS = 2.0**60, 120


def time_span(model: Model) -> tuple[float, float] | None:
    """The times that all the tables which the rates read by the time cover; None if there is none.

    A table that is read by a remainder of the time repeats, and one that is read by a state is no
    forcing.
    """
    structure, reads = analyse(model._equations), []
    for node in graph.in_order(structure.noted):
        if node.op == "noted" and node.value.reach:
            reach = without_notes(list(node.value.reach))
            needs = graph.in_order(reach)
            repeats = any(n.op in ("fmod", "sin", "cos") for n in needs)
            if structure.t in needs and set(structure.x).isdisjoint(needs) and not repeats:
                reads += [] if flatten.unsupported(reach) else [reach]
    if not reads:
        return None
    ordered = graph.in_order(node for read in reads for node in read)
    params = bound(ordered, *structure.parameters_of(model))

    @np.errstate(all="ignore")
    def sides(t: np.ndarray) -> np.ndarray:
        """Whether each table's key is below (-1), within or above (1) it, each at its own time."""
        sides = []
        for read, own in zip(reads, t.T, strict=True):
            values = evaluate(graph.in_order(read), params | {structure.t: own}, IN_NUMPY)
            key, low, high = (values[node] for node in read)
            sides.append(1 * (key > high) - (key < low))
        return np.transpose(sides)

    below, above = (np.full((2, len(reads)), end) for end in (-_FURTHEST, _FURTHEST))
    before, after = sides(below), sides(above)
    for _ in range(_HALVINGS):
        middle = (below + above) / 2
        side = sides(middle)
        is_early = np.array([side[0] == before[0], side[1] != after[1]])
        below, above = np.where(is_early, middle, below), np.where(is_early, above, middle)
    first = np.where(before[0] != 0, above[0], -math.inf).max()
    last = np.where(after[1] != 0, below[1], math.inf).min()
    # Halving finds the edge of a row to within a rounding.
    first, last = (float(f"{round(end, 12):.14g}") + 0.0 for end in (first, last))
    return None if math.isinf(first) and math.isinf(last) else (first, last)
