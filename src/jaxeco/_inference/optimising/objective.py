"""Figures as a loss for the search, in which a broken bound is a penalty."""

import dataclasses

import numpy as np

from jaxeco._inference.fitting.box import Box, Points
from jaxeco._inference.fitting.descent import Quadratic
from jaxeco._inference.optimising.figures import Payoffs

# The loss of a middling point over that of the best; and that of missing a level by its own size.
SPREAD, _PENALTY = 10.0, 1e3
# A bound is kept if it is missed by less than this share of its level.
KEPT = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class Penalised:
    figures: Payoffs
    # For the aim and each bound: the figure that counts as 0, and the change that counts as 1.
    origins: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, figures: Payoffs, seen: np.ndarray) -> "Penalised":
        """`seen` has figures from all over the box, none of them NaN."""
        top = seen[:, 0].max()
        origins = np.array([top, *(own.sign * own.level for own in figures.bounds)])
        gaps = top - seen[:, 0]
        # Most of the box may be level with the best, or level with the worst.
        spread = np.median(gaps[gaps > 1e-6 * abs(top)]) if gaps.max() > 1e-6 * abs(top) else 0
        sizes = np.abs(seen[:, 1:]).reshape(len(seen), -1, figures.stretches).mean(axis=(0, 2))
        units = np.append(
            (spread or abs(top)) / SPREAD, np.where(origins[1:], np.abs(origins[1:]), sizes)
        )
        return cls(figures, origins, np.where(units > 0, units, 1))

    def for_figures(self, figures: Payoffs) -> "Penalised":
        return dataclasses.replace(self, figures=figures)

    def _each(self, values: np.ndarray) -> np.ndarray:
        return np.append(values[:1], values[1:].repeat(self.figures.stretches))

    @property
    def box(self) -> Box:
        return self.figures.box

    def scores(self, points: Points) -> np.ndarray:
        """The figures on their scales. A bound's is negative where it is broken."""
        if not len(points):
            return np.zeros((0, len(self._each(self.units))))
        return self.scaled(self.figures.values(points))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self._each(self.origins)) / self._each(self.units)

    def slopes(self, points: Points) -> np.ndarray:
        found = self.figures.slopes(points) / self._each(self.units)
        return np.nan_to_num(found, posinf=0, neginf=0).clip(-1e100, 1e100)

    def loss(self, points: Points) -> np.ndarray:
        return loss_of(self.scores(points))

    def quadratic(self, points: Points) -> Quadratic:
        slopes = self.slopes(points)
        if not self.figures.bounds:
            return Quadratic(-slopes[..., 0], None)
        missed = np.minimum(self.scores(points)[:, 1:], 0)
        pull = 2 * _PENALTY * np.einsum("pif,pf->pi", slopes[..., 1:], missed)
        return Quadratic(pull - slopes[..., 0], None)

    def stages(self) -> list["Penalised"]:
        return [self]

    def is_plausible(self, points: Points) -> bool:
        return True


def loss_of(scores: np.ndarray) -> np.ndarray:
    loss = _PENALTY * (np.minimum(scores[:, 1:], 0) ** 2).sum(axis=1) - scores[:, 0]
    return np.where(np.isfinite(loss), loss, np.inf)


def strict_loss(scores: np.ndarray) -> np.ndarray:
    """Infinite where a bound is broken."""
    is_allowed = np.isfinite(scores[:, 0]) & (scores[:, 1:] >= -KEPT).all(axis=1)
    return np.where(is_allowed, -scores[:, 0], np.inf)
