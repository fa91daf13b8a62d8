"""The state space: each state's scale and sign, the conserved totals, and the tallies."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from jaxeco._core import InputError
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.results import to_json
from jaxeco._core.shapes import Indices, Laws, PerState, StateFlags, States
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines.coordinates import TURN
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse, is_forced, never_negative
from jaxeco._system.chart import pinning, tallies
from jaxeco._system.chart.clocks import never_negative_at_any_time
from jaxeco._system.chart.laws import Law, formula, plainest, probe_points
from jaxeco._system.chart.scales import state_scales, usual_speed
from jaxeco._system.poles import Divisors, divisors_of

# A rate is zero if it is below this share of its terms. Newton's method leaves about 1e-15.
ZERO_RATE = 1e-9
# The pull on a total, as a share of the states' usual speed: felt, but not stiff. It is not round,
# so that it is no eigenvalue of the model's own.
_PULL_SHARE = 0.1373
MOST_TOTALS_NOTED = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Cases:
    """Some members of an ensemble: their parameters, and their conservation laws if any."""

    count: int
    varied: Varied
    laws: Laws | None

    def __getitem__(self, rows: Indices) -> "Cases":
        laws = None if self.laws is None else self.laws[rows]
        return Cases(len(rows), rows_of(self.varied, rows), laws)


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """Where the members of an ensemble live. Made by `build.state_space`, or `whole_space`.

    `members.model` is the user's, and `model` is without the tallies. Arrays are over the states
    of `model` unless they say otherwise.
    """

    members: Members
    model: Model
    scale: PerState
    # Over the user's states.
    is_tally: StateFlags
    laws: tuple[Law, ...] = ()
    # The start whose totals are meant, unless a member has its own.
    origin: PerState | None = None
    # The parameters that are at 0, or at another special value, on which all this rests.
    zeros: frozenset[str] = frozenset()
    fragile: frozenset[str] = frozenset()
    may_start_before_zero: bool = False

    @property
    def size(self) -> int:
        return len(self.scale)

    @functools.cached_property
    def ranges(self) -> Float[np.ndarray, "2 state"]:
        """The low and the high end of each state's range, or NaN."""
        ranges = self.model.ranges
        return np.array([ranges.get(name, (math.nan,) * 2) for name in self.model.states]).T

    @functools.cached_property
    def angles(self) -> StateFlags:
        return np.isin(self.model.states, self.model.angles)

    @functools.cached_property
    def signed(self) -> StateFlags:
        """The states of either sign: by their range, or if they have none by their start or their file."""
        starts = np.array([self.model.start.get(name, 0) for name in self.model.states])
        is_said = np.isin(self.model.states, self.model._about.signed) | (starts < 0)
        return (self.ranges[0] < 0) | (np.isnan(self.ranges[0]) & is_said) | self.angles

    @functools.cached_property
    def non_negative(self) -> StateFlags:
        """The states that provably cannot fall below zero, if they all start at or above it."""
        proof = never_negative_at_any_time if self.may_start_before_zero else never_negative
        starts = {name: (value, value) for name, value in self.members.fixed_start.items()}
        starts = {
            k: own
            for k, own in (starts | self.members.bounds).items()
            if k not in self.members.tied
        }
        return proof(self.model, starts | self.members.bounds)

    @functools.cached_property
    def divisors(self) -> Divisors:
        return divisors_of(self.model, self.members.bounds, self.non_negative)

    @functools.cached_property
    def populations(self) -> StateFlags:
        """The states that no member can have below zero, and whose ranges do not go there."""
        members = self.members
        lowest = members.fixed_start | {name: low for name, (low, _) in members.bounds.items()}
        above = ~self.signed & [not lowest.get(name, 0) < 0 for name in self.model.states]
        is_bounded = self.non_negative & above[self.non_negative].all()
        return is_bounded | (above & analyse(self.model._equations).logged)

    @functools.cached_property
    def can_be_absent(self) -> StateFlags:
        """The states that are said to be extinct at 0: by the equations, or by their range."""
        return self.populations | ((self.ranges[0] >= 0) & ~self.angles)

    def wrapped(self, difference: States) -> States:
        """A difference of states, with angles brought within half a turn."""
        if not self.angles.any():
            return difference
        return np.where(self.angles, difference - TURN * np.round(difference / TURN), difference)

    def reduced(self, x: States) -> States:
        """States with their angles within half a turn of the middle of their ranges."""
        if not self.angles.any():
            return x
        middle = np.nan_to_num(self.ranges.mean(axis=0))
        return np.where(self.angles, middle + self.wrapped(x - middle), x)

    def over(self, members: Members) -> "StateSpace":
        """The same space for other members, which must be among those that it was made for."""
        return dataclasses.replace(self, members=members)

    @functools.cached_property
    def whole(self) -> "StateSpace":
        return whole_space(self.members)

    # Conserved totals.

    def cases(self, varied: Varied, count: int) -> Cases:
        """Members with these parameters. Those of `origins` among them fix their totals."""
        if not self.laws:
            return Cases(count, varied, None)
        assert self.origin is not None
        own = any(name in self.model.params for name in varied)
        members = (varied, count) if own else ({}, 1)
        weights = np.stack([law.weights_of(self.model, *members) for law in self.laws], axis=1)
        weights = plainest(self.laws) @ weights
        totals = sum(
            weights[:, :, i] * np.reshape(varied.get(pinning.origin_name(name), value), (-1, 1))
            for i, (name, value) in enumerate(zip(self.model.states, self.origin, strict=True))
            if any(law.weights[i] for law in self.laws)
        )
        laws = np.empty((count, len(self.laws), self.size + 1))
        laws[:, :, :-1], laws[:, :, -1] = weights, totals
        return Cases(count, varied, laws)

    def cases_of(self, indices: Indices) -> Cases:
        return self.cases(self.varied_of(indices), len(indices))

    def varied_of(self, indices: Indices) -> dict[str, np.ndarray]:
        """What differs between these members: parameters, and starts that are in a total."""
        columns, params = self.members.columns(indices), self.pinned.params
        columns |= self.members.tied_starts(columns) if self.laws else {}
        named = {
            k if k in self.model.params else pinning.origin_name(k): v for k, v in columns.items()
        }
        return {name: column for name, column in named.items() if name in params}

    @functools.cached_property
    def total_setters(self) -> frozenset[str]:
        """The parameters from which the start, and so a conserved total, follows."""
        counted = [self.model.states[i] for i in pinning.counted_states(self.laws)]
        return frozenset().union(*(self.members.tied.get(name, ()) for name in counted))

    def require_fixed_totals(self, varied: Iterable[str]) -> None:
        if moving := sorted(self.total_setters.intersection(varied)):
            raise InputError(
                f"{moving[0]} sets the start of {self.model.name}, and so a conserved total, which "
                "this analysis holds fixed. To keep today's total, use "
                "model.with_start(model.start). equilibria and scan follow the total."
            )

    def origins(self, x: States) -> dict[str, np.ndarray]:
        """The parameters of `pinned` that hold each member to the totals of its row of `x`."""
        names = map(pinning.origin_name, self.model.states)
        return {k: column for k, column in zip(names, x.T, strict=True) if k in self.pinned.params}

    @functools.cached_property
    def pinned(self) -> Model:
        """`model` with its totals made to attract; see `pinning`."""
        if not self.laws:
            return self.model
        assert self.origin is not None
        # A state of either sign may pass through zero, and so must all those of a total of zero.
        weights = np.array([law.weights for law in self.laws])
        is_empty = weights[~(weights * self.origin).any(axis=1)].any(axis=0)
        # Powers of 16, so that a slightly different scale does not compile the model again.
        floors = np.where(self.signed | is_empty, 16 ** np.round(np.log2(self.scale) / 4), 0)
        return pinning.pinned(self.model, self.laws, floors, self.origin, self.pull)

    @functools.cached_property
    def speed(self) -> float:
        """A usual rate of change, per unit of time."""
        return usual_speed(self.model, probe_points(self.model, self.scale, self.signed)[:5])

    @property
    def pull(self) -> float:
        """The rate at which `pinned` returns to its totals."""
        return _PULL_SHARE * self.speed

    def own_modes(
        self, values: Inexact[np.ndarray, "*member mode"], pulled: Any = None
    ) -> Inexact[np.ndarray, "*member mode-law"]:
        """Eigenvalues of `pinned`, in their order, less one for each total.

        For other values, such as multipliers, `pulled` is what the pull makes of them.
        """
        if not self.laws:
            return values
        gaps = np.abs(values - (-self.pull if pulled is None else pulled))
        kept = np.sort(np.argsort(gaps, axis=-1, kind="stable")[..., len(self.laws) :], axis=-1)
        return np.take_along_axis(values, kept, axis=-1)

    def with_totals(self, own: np.ndarray, neutral: float) -> np.ndarray:
        """`own_modes`, and after them the `neutral` value of each total."""
        if not self.laws:
            return own
        return np.concatenate([own, np.full((*own.shape[:-1], len(self.laws)), neutral)], axis=-1)

    def total_notes(self) -> list[str]:
        """Each total, with its value unless that moves with a parameter that the members vary."""
        laws, states = self.cases({}, 1).laws, self.model.states
        if laws is not None and len(self.laws) > MOST_TOTALS_NOTED:
            first = formula(laws[0, 0, :-1], states)
            return [
                f"{first} and {len(self.laws) - 1} more totals are conserved, and this result is for "
                "the start's."
            ]
        varying = self.members.bounds.keys() - set(states)
        moves = varying and (any(law.points for law in self.laws) or varying & self.total_setters)
        return [
            f"A weighted sum of {', '.join(np.compress(row[:-1], states))} is conserved, and this "
            "result is for its value at the start."
            if moves
            else f"{formula(row[:-1], states)} is conserved, and this result is for a total of "
            f"{row[-1] + 0.0:.6g}."
            for row in (() if laws is None else laws[0])
        ]

    # Tallies.

    @property
    def tallies(self) -> tuple[str, ...]:
        states = self.members.model.states
        return tuple(name for name, tally in zip(states, self.is_tally, strict=True) if tally)

    @property
    def rate_names(self) -> tuple[str, ...]:
        """The variables of a result that hold the tallies' rates."""
        model = self.members.model
        taken = {*model.states, *model.params, "invasion_rate"}
        # A model may well have both `catch` and `catch_rate`.
        return tuple(f"{k}_rate" + "_" * (f"{k}_rate" in taken) for k in self.tallies)

    @property
    def attrs(self) -> dict[str, str]:
        """What a result records: the variable that holds each tally's rate, if there is a tally."""
        names = dict(zip(self.tallies, self.rate_names, strict=True))
        return {"tallies": to_json(names)} if names else {}

    def tally_notes(self) -> list[str]:
        return [
            f"No rate depends on {name}, so it is a tally: it has no steady value of its own, and "
            f"`{rate}` is how fast it grows."
            for name, rate in zip(self.tallies, self.rate_names, strict=True)
        ]

    def places(self, indices: Sequence[int]) -> list[int]:
        """Where these of the user's states, which are no tallies, are among those of `model`."""
        return (np.cumsum(~self.is_tally) - 1)[list(indices)].tolist()

    def without_tallies(self, x: Float[np.ndarray, "*member every_state"]) -> States:
        return x[..., ~self.is_tally] if self.is_tally.any() else x

    def with_tallies(self, x: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """An array whose last axis is over the states, with `fill` in the tallies' places."""
        if not self.is_tally.any():
            return x
        whole = np.full((*x.shape[:-1], len(self.is_tally)), fill, x.dtype)
        whole[..., ~self.is_tally] = x
        return whole

    @functools.cached_property
    def has_own_rate(self) -> StateFlags:
        """Over the tallies: whether its rate depends only on where the other states are."""
        reads = tallies.reads(self.members.model, self.zeros)[self.is_tally]
        repeats = is_forced(self.model._equations) and self.model.period is not None
        return np.asarray(~reads[:, np.append(self.is_tally, not repeats)].any(axis=1))

    def tally_rates(
        self, varied: Varied, x: States, t: Any = 0.0
    ) -> Float[np.ndarray, "member tally"]:
        """How fast each tally grows at `x`: exactly 0 if that is rounding, and NaN if unknown."""
        if not self.is_tally.any():
            return np.zeros((len(x), 0))
        rates, terms = sample(self.members.model, varied, self.with_tallies(x, 0.0), t)
        rates = np.where(np.abs(rates) <= ZERO_RATE * terms, 0.0, rates)[:, self.is_tally]
        return np.where(
            self.has_own_rate & np.isfinite(x).all(axis=1, keepdims=True), rates, np.nan
        )

    def named(self, x: np.ndarray, pattern: str = "{}") -> Mapping[str, np.ndarray]:
        """A variable for each of the user's states, from the last axis of `x`. Tallies are NaN."""
        columns = np.moveaxis(self.with_tallies(x), -1, 0)
        return dict(zip(map(pattern.format, self.members.model.states), columns, strict=True))

    def named_rates(self, rates: np.ndarray) -> Mapping[str, np.ndarray]:
        return dict(zip(self.rate_names, np.moveaxis(rates, -1, 0), strict=True))


def whole_space(members: Members, may_start_before_zero: bool = False) -> StateSpace:
    """The space of the model as it is written, for running it: no totals, and no tallies."""
    model = members.model
    parts = state_scales(members, model), np.zeros(len(model.states), bool)
    return StateSpace(members, model, *parts, may_start_before_zero=may_start_before_zero)
