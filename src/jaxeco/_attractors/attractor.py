"""Verified attractors, as columns with a row for each."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from jaxeco._core.layout import Layout
from jaxeco._core.model import Model
from jaxeco._core.rows import distinct, matches
from jaxeco._core.shapes import Indices, MemberFlags, PerMember, PerState, States, StatesFlags
from jaxeco._engines.whole_arrays import is_large
from jaxeco._system.system import Seeds, System

KINDS = ("equilibrium", "cycle", "torus", "chaos")
_KINDS = np.array(list(KINDS))
_FAMILIES = {
    "equilibrium": "family of equilibria",
    "cycle": "family of cycles",
    "torus": "family of tori",
    "chaos": "family of chaotic attractors",
}
_MOST_NAMED, _MOST_SURVIVORS = 4, 12
# Figures are ties within these shares of their own size, and of their states' scales.
_TIE, _TIE_AT_ZERO = 1e-6, 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class Spread:
    """Where the starts that reach an attractor end, over all the user's states, tallies too."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Attractors:
    """States are in their own units unless said otherwise. Indexed by a number, it is one attractor."""

    point: Indices
    kind: np.ndarray
    # A point on it at phase 0 of any forcing, in working coordinates.
    z: States
    sign: States
    absent: StatesFlags
    mean: States
    low: States
    high: States
    # NaN for the states that are present.
    invasion: States
    lyapunov: PerMember
    lyapunov_error: PerMember
    period: PerMember
    n_peaks: States
    eigenvalues: np.ndarray
    multipliers: np.ndarray
    # For tori and chaos: the total time for which runs were followed on it and none left; and for
    # chaos, how many times the usual length that test had.
    tested_time: PerMember
    effort: PerMember
    # Whether it is a root of the rates; and whether on a switch.
    is_root: MemberFlags
    slides: MemberFlags
    is_stiff: MemberFlags
    # For a closed orbit, what shooting needs to find it again. The steps are 0 for any other.
    unit: States
    steps: PerMember
    # For a trap that only a very accurate run can hit, the steps of a few periods of such a run.
    careful_steps: PerMember
    # How fast each tally grows on it, on average.
    tally_rates: np.ndarray
    has_tally_rates: MemberFlags
    # For a family: its dimension. Objects or None: a `Spread`, also where a tally stops; and a few
    # starts from all over it, with their ends.
    continuum: Indices
    ends: Any
    starts: Any
    samples: Any

    @classmethod
    def of(cls, system: System, kind: Any, seeds: Seeds, **figures: Any) -> "Attractors":
        """What is not given does not apply to the kind."""
        count, each = len(seeds.z), np.full(system.size, np.nan)
        usual = dict.fromkeys(("mean", "low", "high", "invasion", "n_peaks", "unit"), each)
        usual |= dict.fromkeys(("eigenvalues", "multipliers"), each + 0j)
        usual |= dict.fromkeys(("lyapunov", "period", "tested_time", "effort"), np.array(np.nan))
        usual |= dict.fromkeys(("lyapunov_error", "steps", "careful_steps"), np.array(0.0))
        usual |= dict.fromkeys(("is_root", "slides", "has_tally_rates"), np.array(False))
        usual |= dict.fromkeys(("ends", "starts", "samples"), np.array(None))
        usual |= {"absent": each < 0, "continuum": np.array(0), "kind": _KINDS[0, ...]}
        usual |= {"tally_rates": np.full(len(system.space.tallies), np.nan)}
        columns = {k: np.empty((count, *own.shape), own.dtype) for k, own in usual.items()}
        for name, own in (usual | figures | {"kind": kind}).items():
            columns[name][:] = own
        place = {"point": seeds.point, "z": seeds.z, "sign": seeds.sign, "is_stiff": seeds.stiff}
        return cls(**columns, **{name: np.array(own) for name, own in place.items()})

    @classmethod
    def none(cls, system: System) -> "Attractors":
        return cls.of(system, "", system.seeds(np.zeros((0, system.size))))

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, rows: Any) -> Any:
        return Attractors(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Attractors") -> "Attractors":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Attractors(*map(np.concatenate, pairs))

    @property
    def anchors(self) -> Seeds:
        return Seeds(self.point, np.zeros(len(self)), self.z, self.sign, self.is_stiff)

    @property
    def is_aperiodic(self) -> MemberFlags:
        return self.tested_time > 0

    def descriptions(self, model: Model) -> np.ndarray:
        kinds = (self.kind[:, None] == _KINDS).T
        flags = np.column_stack([*kinds, self.continuum > 0, self.slides, self.absent])
        first, place = distinct(flags)
        return np.array([self[row].description(model) for row in first], str)[place]

    def description(self, model: Model) -> str:
        """Of one."""
        kind = str(self.kind)
        kind = _FAMILIES[kind] if self.continuum else "sliding " * bool(self.slides) + kind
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


def fixed_order(attractors: Attractors, scale: PerState) -> Indices:
    """By point, by kind, and then by means and ranges: an order that owes nothing to discovery."""
    i, j = matches(attractors.point, attractors.point)
    i, j = i[i < j], j[i < j]
    kind = (attractors.kind[:, None] == _KINDS).argmax(axis=1)
    mean, low, high = attractors.mean, attractors.low, attractors.high
    # Differences within the error of the figures are ties.
    noise = _TIE * (np.abs(mean[i]) + np.abs(mean[j])) + _TIE_AT_ZERO * scale
    share = np.where(attractors.is_aperiodic[i], 0.03, 1e-3)[:, None]
    noise = noise + share * np.maximum(high[i] - low[i], high[j] - low[j])
    gaps = (own[i] - own[j] for own in (mean, low, high))
    gaps = np.column_stack([kind[i] - kind[j], *(np.where(abs(k) > noise, k, 0) for k in gaps)])
    is_later = gaps[np.arange(len(i)), (gaps != 0).argmax(axis=1)] > 0
    behind = np.bincount(np.where(is_later, i, j), minlength=len(attractors))
    return np.lexsort((behind, attractors.point))
