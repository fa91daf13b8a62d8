"""What is sought: the bounds, and the unit cube in which the search moves."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxeco._core import InputError, sampling
from jaxeco._core.ensemble import Ensemble, from_columns, named, sample, scaled_range
from jaxeco._core.entries import with_entries, with_start_parameters
from jaxeco._core.model import Model, entry_of, hint, layout_with
from jaxeco._engines.jets import Direction, Jets
from jaxeco._inference.fitting.priors import REACH, Prior

Points = Float[np.ndarray, "point unknown"]

MAX_UNKNOWNS = 100
# A range that begins at 0 is searched on a logarithmic scale over this ratio, and linearly below.
_RATIO_FROM_ZERO = 1e4
# The bend of a linear scale, and of the steepest logarithmic one.
_STRAIGHT, _STEEPEST = 1e-9, 200.0


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """A coordinate of the cube is linear in the logarithm where the bounds have one sign."""

    # As the user names them, and as parameters of the model that is run.
    names: tuple[str, ...]
    keys: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    bend: np.ndarray
    # Whether draws weigh equal ratios alike, and not equal differences.
    is_log: np.ndarray
    # The coordinates that have one are linear in its normal score.
    priors: dict[int, Prior] = dataclasses.field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def ensemble(self) -> Ensemble:
        """Members from all over it, from which a system takes its scales and signs."""
        if self.priors:
            # The far ends of a prior must count for the signs, but are no guide to the scales.
            points = self.evenly(self._sobol(np.arange(2**12), 0))
            points[1], points[2] = 0, 1
            return from_columns(self.columns(points))
        bounds = zip(self.low, self.high, strict=True)
        return sample(2**16, dict(zip(self.keys, bounds, strict=True)))

    def columns(self, points: Points) -> dict[str, np.ndarray]:
        return dict(zip(self.keys, self.values(points).T, strict=True))

    def directions(self, points: Points) -> tuple[Jets, Direction]:
        """Of a run for each point and coordinate in turn."""
        sizes = self.slopes(points).reshape(-1, 1)
        entries = np.arange(len(sizes))[:, None] % self.size + 0.0
        return Jets(1, self.keys), Direction(entries, sizes, 0 * sizes)

    def straight(self, where: np.ndarray) -> "Box":
        return dataclasses.replace(self, bend=np.where(where, _STRAIGHT, self.bend))

    def values(self, points: Points) -> Points:
        share = np.expm1(self.bend * points) / np.expm1(self.bend)
        values = np.where(points >= 1, self.high, self.low + (self.high - self.low) * share)
        for i, prior in self.priors.items():
            values[..., i] = prior.values(_score(points[..., i]))
        return values

    def slopes(self, points: Points) -> Points:
        """Of the values, by the coordinates."""
        slopes = (
            (self.high - self.low) * self.bend * np.exp(self.bend * points) / np.expm1(self.bend)
        )
        for i, prior in self.priors.items():
            slopes[..., i] = 2 * REACH * prior.slopes(_score(points[..., i]))
        return slopes

    def scores(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Over the priors, each one's normal score; and over (unknown, prior), the slopes of those."""
        own = list(self.priors)
        return _score(points[..., own]), 2 * REACH * np.eye(self.size)[:, own]

    def penalty(self, points: Points) -> np.ndarray:
        """What the priors add to a loss."""
        return (self.scores(points)[0] ** 2).sum(axis=-1) / 2

    def log_prior(self, points: Points) -> np.ndarray:
        """The density in the cube of values that are uniform within their bounds, or have a `penalty`."""
        plain = dataclasses.replace(self, priors={})
        logarithms = np.log(plain.slopes(points) / np.where(self.is_log, plain.values(points), 1))
        return np.delete(logarithms, list(self.priors), axis=-1).sum(axis=-1)

    def spread(self, first: int, count: int, seed: int) -> Points:
        """Sobol points. In every fourth, those with bounds of one sign are even in their values.

        Those with a prior follow it, but in every fourth reach far into its tails.
        """
        unit = self._sobol(indices := np.arange(first, first + count), seed)
        is_even = sampling.uniform(indices, seed, "scale")[:, None] < 0.25
        return np.where(
            is_even != np.isin(range(self.size), list(self.priors)), self.evenly(unit), unit
        )

    def _sobol(self, indices: np.ndarray, seed: int) -> Points:
        return np.stack([sampling.sobol(indices, i, seed) for i in range(self.size)], axis=1)

    def evenly(self, shares: Points) -> Points:
        """The points whose values are at these shares of their ranges, logarithms or priors."""
        even = np.where(self.is_log, shares, np.log1p(shares * np.expm1(self.bend)) / self.bend)
        for i in self.priors:
            even[..., i] = (special.ndtri(shares[..., i]) / REACH + 1) / 2
        return even.clip(0, 1)


def _score(coordinates: np.ndarray) -> np.ndarray:
    return REACH * (2 * coordinates - 1)


def boxed(model: Model, params: Any, verb: str = "fit") -> tuple[Model, Box]:
    """The model with each unknown as a scalar parameter of a middling value, and their box."""
    if not named(params, "params"):
        raise InputError(f'params is empty. Give what to {verb}, as in {{"beta": (0.1, 10)}}.')
    layout, ranges, priors = layout_with(model, params), {}, {}
    # An element's own bounds come last, and so replace its array's.
    for name in sorted(params, key=lambda name: name not in layout.arrays):
        if name not in (*model.params, *model.states, *layout.states) and not entry_of(model, name):
            meant = hint(model, name, (*model.params, *model.states))
            raise InputError(f"{model.name} has no state or parameter {name!r} to {verb}. {meant}")
        if np.isscalar(params[name]):
            raise InputError(
                f"The bounds of {name!r} must be (low, high), not {params[name]!r}. To hold it "
                "fixed, use model.with_params or model.with_start."
            )
        prior = params[name] if isinstance(params[name], Prior) else None
        ends = tuple(prior.values(np.array([-REACH, REACH]))) if prior else params[name]
        ranges |= dict.fromkeys(layout.elements(name), scaled_range(name, ends))
        priors |= dict.fromkeys(layout.elements(name), prior)
    names = tuple(dict.fromkeys(layout.flat(params)))
    if len(names) > MAX_UNKNOWNS:
        raise InputError(
            f"{verb} takes at most {MAX_UNKNOWNS} unknowns, and this has {len(names)}."
        )
    low, high = np.array([ranges[name][0] for name in names]).T
    bend, is_log = np.array(list(map(_bend, low, high))), np.array([ranges[k][1] for k in names])
    box = Box(
        names,
        names,
        low,
        high,
        bend,
        is_log,
        {i: priors[k] for i, k in enumerate(names) if priors[k]},
    )
    middles = dict(zip(names, box.values(np.full(len(names), 0.5)).tolist(), strict=True))
    starts = {name: middles.pop(name) for name in names if name in model.states}
    model, keys = with_start_parameters(with_entries(model, names).with_params(middles), starts)
    return model, dataclasses.replace(box, keys=tuple(keys.get(name, name) for name in names))


def _bend(low: float, high: float) -> float:
    if low < 0 < high:
        return _STRAIGHT
    near, far = sorted((abs(low), abs(high)))
    ratio = math.log(far) - math.log(near) if near else math.log(_RATIO_FROM_ZERO)
    # Mirrored, a steep scale would lose the digits of the values nearest to 0.
    steepest = _STEEPEST if high > 0 else math.log(_RATIO_FROM_ZERO)
    return math.copysign(min(max(ratio, _STRAIGHT), steepest), 1 if high > 0 else -1)
