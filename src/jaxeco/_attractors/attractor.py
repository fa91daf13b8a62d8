"""A verified attractor, and the region in which runs are captured by it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._core.layout import Layout
from jaxeco._core.model import Model
from jaxeco._engines.whole_arrays import is_large

KINDS = ("equilibrium", "cycle", "torus", "chaos")
_FAMILIES = {
    "equilibrium": "family of equilibria",
    "cycle": "family of cycles",
    "torus": "family of tori",
    "chaos": "family of chaotic attractors",
}
MOST_IN_A_TRIANGLE = 40
_MOST_NAMED, _MOST_SURVIVORS = 4, 12
# Figures are ties within these shares of their own size, and of their states' scales.
_TIE, _TIE_AT_ZERO = 1e-6, 1e-12


_triangle = functools.cache(np.triu_indices)


@dataclasses.dataclass(frozen=True, eq=False)
class Trap:
    """The ellipsoid |matrix @ (c - centre)| < 1, where c is log |x| for present logged states and x
    for the rest. A cycle's lies in the section through its centre, and holds only at a crossing."""

    centre: np.ndarray
    # Upper triangular.
    matrix: np.ndarray
    # None for an equilibrium; zeros where the section is the forcing's phase 0.
    normal: np.ndarray | None = None
    # For a trap that only a very accurate run can hit, the steps of a few periods of such a run.
    careful_steps: float = 0

    @functools.cached_property
    def packed(self) -> np.ndarray:
        """The triangle, row by row. Round an equilibrium of many states, to test that would cost as
        much as a step, so it is the diagonal of an upright ellipsoid that lies within."""
        if self.normal is not None or len(self.matrix) <= MOST_IN_A_TRIANGLE:
            return self.matrix[_triangle(len(self.matrix))]
        lengths = np.linalg.norm(self.matrix, axis=0)
        return lengths * np.linalg.norm(self.matrix / lengths, 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Spread:
    """Where the starts that reach an attractor end, over all the user's states, tallies too."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(eq=False)
class Attractor:
    """Arrays have an entry for each state, in the states' own units unless said otherwise."""

    kind: str
    # A point on it at phase 0 of any forcing, in working coordinates.
    z: np.ndarray
    sign: np.ndarray
    absent: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    # NaN for the states that are present.
    invasion: np.ndarray
    lyapunov: float
    lyapunov_error: float = 0.0
    period: float = math.nan
    eigenvalues: np.ndarray | None = None
    multipliers: np.ndarray | None = None
    # For tori and chaos: the total time for which runs were followed on it and none left.
    tested_time: float = math.nan
    is_stiff: bool = False
    # Whether it is a rest point on a switch.
    slides: bool = False
    trap: Trap | None = None
    # For tori and chaos, an `clouds.Cloud`.
    cloud: Any = None
    # How fast each tally grows on it, on average.
    tally_rates: np.ndarray | None = None
    # For a family, or where a tally stops.
    ends: Spread | None = None
    # For a family: its dimension, and a few starts from all over it with their ends.
    continuum: int = 0
    starts: np.ndarray | None = None
    samples: np.ndarray | None = None
    # For a closed orbit, what shooting needs to find it again: `absent`, `unit`, `period` and `steps`.
    shot: tuple[Any, ...] = ()

    def description(self, model: Model) -> str:
        kind = _FAMILIES[self.kind] if self.continuum else "sliding " * self.slides + self.kind
        gone = tuple(self.absent.tolist())
        return _described(kind, gone, model.states, model._about.layout, is_large(model))


@functools.lru_cache(maxsize=1024)
def _described(
    kind: str, gone: tuple[bool, ...], states: tuple[str, ...], layout: Layout, has_many: bool
) -> str:
    absent = list(itertools.compress(states, gone))
    if len(absent) == len(states):
        return "all extinct"
    if len(named := layout.gathered(absent)) <= _MOST_NAMED:
        return f"{kind}, {_listed(named)} extinct" if absent else kind
    # In a community, it is the survivors that tell one attractor from another.
    left = layout.gathered(name for name in states if name not in absent)
    is_told = (layout or has_many) and 0 < len(left) <= _MOST_SURVIVORS
    survivors = f"; {_listed(left)} left" if is_told else ""
    return f"{kind}, {len(absent)} of {len(states)} extinct{survivors}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def fixed_order(attractors: Sequence[Attractor], scale: np.ndarray) -> list[int]:
    """Indices by kind, then by means and ranges: an order that owes nothing to discovery."""

    def compare(i: int, j: int) -> int:
        a, b = attractors[i], attractors[j]
        if a.kind != b.kind:
            return KINDS.index(a.kind) - KINDS.index(b.kind)
        # Differences within the error of the figures are ties.
        noise = _TIE * (np.abs(a.mean) + np.abs(b.mean)) + _TIE_AT_ZERO * scale
        noise = noise + (0.03 if a.cloud else 1e-3) * np.maximum(a.high - a.low, b.high - b.low)
        for gaps in (a.mean - b.mean, a.low - b.low, a.high - b.high):
            if (is_clear := np.abs(gaps) > noise).any():
                return int(np.sign(gaps[is_clear][0]))
        return 0

    return sorted(range(len(attractors)), key=functools.cmp_to_key(compare))
