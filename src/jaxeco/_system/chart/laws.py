"""Weighted sums of the states that the rates leave unchanged, such as S + I + R.

They are found from the rates' values, so it does not matter how the equations are written. A sum is
conserved if, at points of every size, its rate is no more than the rounding in its own terms.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import MemberFlags, PerState, StateFlags, States, Vector
from jaxeco._core.varied import Varied, repeated
from jaxeco._symbolic import linear
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.terms import rates_and_terms, values_and_terms

# A sum's rate is rounding if it is below this share of its terms. A slower leak is not seen.
_ROUNDING = 1e-14
# Only states with a part in a direction this nearly conserved are examined.
_NEARLY = 1e-11
# A state whose part in a fitted sum is below this share of the largest has none.
_NO_PART = 1e-9
# Fitted weights are good to about this, and so are snapped to a round number that close.
_FIT_ERROR = 1e-12
# A parameter is multiplied by this, or set to it if it is 0, to see whether a law depends on it.
_OTHER_VALUE = 1.37
# With more states, to fit each against all that follow it takes minutes.
_MOST_FITTED_IN_TURN = 40
_CLEAR_PART = 1e-6
# A longer array is data, and is left as it is.
_LONGEST = 1024

# A time, and then the states.
Probes = Float[np.ndarray, "point 1+state"]


@dataclasses.dataclass(frozen=True)
class Law:
    """`weights` has 1 for the `leader`, the first state in it, and 0 for other laws' leaders.

    If they depend on the parameters, they are solved for anew from the rates at `points`.
    """

    leader: int
    weights: tuple[float, ...]
    points: tuple[tuple[float, ...], ...] = ()

    @property
    def others(self) -> np.ndarray:
        return np.flatnonzero(self.weights)[1:]

    def weights_in(self, model: Model) -> Vector:
        """The weights as a JAX function of the model's parameters."""
        if not self.points:
            return jnp.array(self.weights)
        rates = jnp.stack([model(t, jnp.array(x)) for t, *x in self.points])
        return solved_weights(rates, self.leader, self.others)

    def weights_of(self, model: Model, varied: Varied, count: int) -> States:
        weights = np.tile(self.weights, (count, 1))
        if self.points:
            rates = np.nan_to_num(_at_each(model, varied, count, np.array(self.points))[0])
            rates = rates / _or_one(np.abs(rates * self.weights).max(axis=2, keepdims=True))
            unit = weights[0, self.others]
            inverse = np.linalg.pinv(rates[..., self.others] * unit)
            weights[:, self.others] *= -(inverse @ rates[..., [self.leader]])[..., 0]
        return weights


def solved_weights(rates: Any, leader: int, others: np.ndarray) -> Vector:
    """The weights under which the rates at `len(others)` points sum to zero."""
    own = rates[:, others]
    unit = jax.lax.stop_gradient(jnp.abs(rates[:, leader, None]) + jnp.abs(own).min(1)[:, None])
    found = linear.solve(own / unit, -rates[:, leader] / unit[:, 0])
    return jnp.zeros(rates.shape[1]).at[leader].set(1.0).at[others].set(found)


def probe_points(model: Model, scale: PerState, signed: StateFlags) -> Probes:
    """Points of all sizes, so that no term of the rates is lost beside another at every one."""
    n = len(scale)
    count = n + 16
    spread = irregular((4 * count, n), "conserved")
    near = np.resize([0, -1, 0, 1], (n, count)).T * irregular((count, n), "near")
    together = np.repeat(np.resize([0, -1, 1, -3, 3, -6, 6], count)[:, None], n, axis=1)
    apart = np.cos(1e3 * irregular((2 * count, n), "sizes")) * np.repeat([3, 9], count)[:, None]
    x = (
        scale
        * 10.0 ** np.concatenate([near, together, apart])
        * np.where(signed, spread, 3**spread)
    )
    # Without a period, a leak may begin at any time.
    turns = irregular((4 * count,), "times")
    times = 10 ** (6 * np.cos(1e3 * turns)) if model.period is None else 2 * turns * model.period
    return np.column_stack([np.abs(times), x])


def usable_rates(model: Model, points: Probes) -> tuple[States, States]:
    """The rates and jumps with their terms, at those points where they are finite."""
    rates, terms = _at_each(model, {}, 1, points)
    return _usable(rates[0], terms[0])


def laws_of(rates: States, terms: States) -> list[Law]:
    """The laws that these rates obey, in the order of their leaders."""
    n = rates.shape[1]
    if len(rates) < n + 4:
        return []
    if n > _MOST_FITTED_IN_TURN and (read := _read_off(rates, terms)) is not None:
        return read
    laws, followers = [], []
    for state in _suspects(rates, terms)[::-1].tolist():
        weights = fitted(rates, terms, state, followers)
        if weights is None:
            followers.append(state)
        else:
            laws.append(Law(state, tuple(weights.tolist())))
    return laws[::-1]


def _usable(rates: States, terms: States) -> tuple[States, States]:
    finite = (np.isfinite(rates) & np.isfinite(terms)).all(axis=1)
    return rates[finite], terms[finite]


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def _units(terms: States) -> PerState:
    """A usual size of each rate's terms."""
    logs = np.log(_or_one(terms))
    logs -= logs.mean(axis=1, keepdims=True) - logs.mean()
    return np.exp(np.median(logs, axis=0))


def _nearly_conserved(rates: States, terms: States) -> np.ndarray:
    """Orthonormal directions, in the rates' own units."""
    unit = _units(terms)
    scaled = rates / unit / _or_one((terms / unit).max(axis=1, keepdims=True))
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    return directions[sizes <= _NEARLY]


def _suspects(rates: States, terms: States) -> np.ndarray:
    return np.flatnonzero((np.abs(_nearly_conserved(rates, terms)) > _FIT_ERROR).any(axis=0))


def _read_off(rates: States, terms: States) -> list[Law] | None:
    """The same laws from the echelon form of those directions, each fitted among its own few
    states; or None if one does not hold."""
    rows, leaders = _nearly_conserved(rates, terms), []
    for state in range(rates.shape[1]):
        rest = np.abs(rows[len(leaders) :, state])
        if rest.max(initial=0) > _CLEAR_PART:
            top, best = len(leaders), len(leaders) + rest.argmax()
            rows[[top, best]] = rows[[best, top]]
            pivot = rows[top] / rows[top, state]
            rows = rows - np.outer(rows[:, state], pivot)
            rows[top], leaders = pivot, [*leaders, state]
    laws = []
    for leader, row in zip(leaders, rows, strict=False):
        own = np.union1d([leader], leader + np.flatnonzero(np.abs(row[leader:]) > _NO_PART))
        if (found := fitted(rates[:, own], terms[:, own], 0, range(1, len(own)))) is None:
            return None
        weights = np.zeros(rates.shape[1])
        weights[own] = found
        laws.append(Law(leader, tuple(weights.tolist())))
    return laws


def fitted(rates: States, terms: States, leader: int, others: Sequence[int]) -> PerState | None:
    """The law in which `leader` has weight 1, and only `others` have any more; or None."""
    weights = np.eye(rates.shape[1])[leader]
    if _holds(rates, terms, weights).all():
        return weights
    unit, kept = _units(terms), np.array(others, int)
    weights[kept] = unit[leader] / unit[kept]
    for _ in range(3):
        # Each point is weighted by the rounding in the sum that was last fitted.
        scaled = rates / _or_one(terms @ np.abs(weights))[:, None]
        lengths = _or_one(np.linalg.norm(scaled[:, kept], axis=0))
        parts = np.linalg.lstsq(scaled[:, kept] / lengths, -scaled[:, leader])[0]
        has_part = np.abs(parts) > _NO_PART * np.abs(parts).max(initial=0)
        weights[kept], kept = np.where(has_part, parts / lengths, 0), kept[has_part]
    tidy = np.array([float(f"{weight:.10g}") for weight in weights])
    tidy = np.where(np.abs(tidy - weights) <= _FIT_ERROR * np.abs(weights), tidy, weights)
    return next((w for w in (tidy, weights) if _holds(rates, terms, w).all()), None)


def _holds(rates: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Whether the sum is conserved at each point, as it is taken to be where it is undefined."""
    with np.errstate(all="ignore"):
        leak, size = (rates * weights).sum(axis=-1), (terms * np.abs(weights)).sum(axis=-1)
        return ~(np.abs(leak) > _ROUNDING * size)


def _at_each(model: Model, varied: Varied, count: int, points: Probes) -> list[np.ndarray]:
    """The rates and their terms, as (member, point, state). Each jump follows, as further points."""
    each = repeated(varied, len(points))
    tiled = np.tile(points, (count, 1))
    sizers = rates_and_terms, *(_Jump(jump.effect) for jump in (*model.events, *model.pulses))
    parts = [sample(model, each, tiled[:, 1:], tiled[:, 0], sizer) for sizer in sizers]
    return [
        np.concatenate([values.reshape(count, len(points), -1) for values in own], axis=1)
        for own in zip(*parts, strict=True)
    ]


@dataclasses.dataclass(frozen=True)
class _Jump:
    """How far an effect moves each state, and the size of the terms in that."""

    effect: Any

    def __call__(self, model: Model, t: Any, x: Any) -> tuple[Any, Any]:
        def moves(model: Model, t: Any, x: Any) -> Any:
            new = changed_states(model, self.effect, t, x)
            return jnp.stack([new[i] - own if i in new else 0 * own for i, own in enumerate(x)])

        return values_and_terms(moves, Model(model.params, model._equations), t, x)


def obeyed(law: Law, model: Model, varied: Varied, count: int, points: Probes) -> MemberFlags:
    """Whether each of `count` members, with these parameters, has the law."""
    weights = law.weights_of(model, varied, count)[:, None]
    rates, terms = _at_each(model, varied, count, points)
    # Weights that are solved for from few points are less exact than fitted ones.
    return np.asarray(_holds(rates, terms * (1e3 if law.points else 1), weights).all(axis=1))


def across_parameters(
    laws: Sequence[Law], model: Model, points: Probes
) -> list[tuple[Law, set[str]]]:
    """Each law, with `points` if its weights move with a parameter; and those that break it."""
    moves, breakers = np.zeros(len(laws), bool), [set() for _ in laws]
    names = [name for name, value in model.params.items() if laws and value.size <= _LONGEST]
    varied = {k: np.repeat(model.params[k][None], len(names), axis=0) for k in names}
    for row, name in enumerate(names):
        value = model.params[name]
        factors = _OTHER_VALUE ** np.abs(irregular(value.shape, name))
        varied[name][row] = np.where(value == 0, 1, value) * factors
    rates, terms = _at_each(model, varied, len(names), points) if names else ([], [])
    for name, *both in zip(names, rates, terms, strict=True):
        own = _usable(*both)
        for i, law in enumerate(laws):
            if _holds(*own, np.array(law.weights)).all():
                continue
            if fitted(*own, law.leader, law.others.tolist()) is None:
                breakers[i].add(name)
            else:
                moves[i] = True
    return [
        (_with_points(law, model, points) if moves[i] else law, breakers[i])
        for i, law in enumerate(laws)
    ]


def _with_points(law: Law, model: Model, points: Probes) -> Law:
    """The law with the points from which its weights are best solved for, by pivoted Gram-Schmidt."""
    rates, terms = sample(model, {}, points[:, 1:], points[:, 0])
    with np.errstate(all="ignore"):
        rows = (rates * law.weights)[:, law.others] / (terms @ np.abs(law.weights))[:, None]
    rows, chosen = np.where(np.isfinite(rows), rows, 0), []
    # Points of a usual size come first, and are the likeliest to suit other parameters.
    rows *= np.geomspace(1, 1e-3, len(rows))[:, None]
    for _ in law.others:
        chosen.append(int(np.linalg.norm(rows, axis=1).argmax()))
        best = rows[chosen[-1]]
        rows = rows - np.outer(rows @ best, best) / _or_one(best @ best)
    return dataclasses.replace(law, points=tuple(map(tuple, points[chosen].tolist())))


def formula(weights: PerState, states: Sequence[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if size == '1' else f'{size} '}{state}"
        for weight, state in zip(weights, states, strict=True)
        if (size := f"{abs(weight):.6g}") != "0"
    ]
    return " ".join(terms).removeprefix("+ ")


def plainest(laws: Sequence[Law]) -> Float[np.ndarray, "law law"]:
    """How to combine laws for a reader: S + I + 6 D and R - 5 D add up to S + I + R + D."""
    rows, combinations = np.array([law.weights for law in laws]), np.eye(len(laws))
    shares_states = (rows != 0) @ (rows != 0).T
    for _ in range(len(laws).bit_length()):
        shares_states = shares_states @ shares_states
    for i, linked in enumerate(shares_states):
        if linked.argmax() == i and np.allclose(
            rows[linked].sum(axis=0)[rows[linked].any(axis=0)], 1
        ):
            combinations[i] = linked
    return combinations
