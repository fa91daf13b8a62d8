"""How well points of the box fit the data: the loss, and its quadratic model."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxeco._inference.fitting.box import Box, Points
from jaxeco._inference.fitting.descent import Quadratic
from jaxeco._inference.fitting.errors import Data, Errors, Means
from jaxeco._inference.fitting.predictions import Predictions

_NUMBERS_AT_ONCE = 2**23
# The first stretch of the data has at least so many values for each unknown.
_FIRST_STRETCH = 1.5
# A fit that leaves more of the data's variance may be a wide, poor optimum that draws many starts, such
# as a flat line through an oscillation.
_UNEXPLAINED = 0.2


def _tame(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0).clip(-1e100, 1e100)


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """The loss is minus the log-likelihood, with each column's own scale at its best; and the penalty
    of any priors."""

    predictions: Predictions
    data: tuple[Data, ...]
    errors: tuple[Errors, ...]

    @property
    def box(self) -> Box:
        return self.predictions.solvers.box

    def columns(self, means: Means) -> Iterator[tuple[Errors, Data, Means]]:
        """Whatever follows the columns' values is passed over."""
        cuts = np.cumsum([len(y) for y in self.data])
        return zip(self.errors, self.data, np.split(means, cuts, axis=1)[:-1], strict=True)

    def _scores(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        return self.box.scores(points)

    def _chunks(self, points: Points, width: int) -> list[Points]:
        step = max(1, _NUMBERS_AT_ONCE // (width * sum(map(len, self.data))))
        return [points[first : first + step] for first in range(0, len(points), step)]

    def loss(self, points: Points) -> np.ndarray:
        """Infinite where the model fails, or cannot have given the data."""
        found = [self.loss_of(self.predictions.means(own)) for own in self._chunks(points, 4)]
        losses = (
            np.concatenate([np.zeros(0), *found]) + (self._scores(points)[0] ** 2).sum(axis=1) / 2
        )
        return np.where(np.isfinite(losses), losses, np.inf)

    def loss_of(self, means: Means) -> np.ndarray:
        return np.sum(
            [e.loss(y, own, e.scale(y, own)) for e, y, own in self.columns(means)], axis=0
        )

    def _whitened(self, means: Means) -> list[tuple[Means, Means]]:
        return [e.whitened(y, own, e.scale(y, own)) for e, y, own in self.columns(means)]

    def design(self, points: Points) -> tuple[Means, Float[np.ndarray, "point unknown value"]]:
        """The residuals and their slopes, of the least squares that the loss resembles here."""
        jets = self.predictions.jets(points)
        parts = zip(*self._whitened(jets[:, 0]), strict=True)
        residuals, weights = (np.concatenate(own, axis=1) for own in parts)
        slopes = jets[:, 1:] * weights[:, None]
        scores, steps = self._scores(points)
        if steps.size:
            residuals = np.hstack([residuals, scores])
            slopes = np.dstack([slopes, np.broadcast_to(steps, (len(points), *steps.shape))])
        # Their squares must not overflow.
        return _tame(residuals), _tame(slopes)

    def quadratic(self, points: Points) -> Quadratic:
        """With Gauss and Newton's curvature."""
        designs = map(self.design, self._chunks(points, points.shape[1]))
        parts = [(np.einsum("piv,pv->pi", a, r), a @ a.mT) for r, a in designs]
        return Quadratic(*(np.concatenate(own) for own in zip(*parts, strict=True)))

    def stages(self) -> list["Rough"]:
        """For shares of the data that double, up to the whole."""
        least = _FIRST_STRETCH * max(self.box.size, 3)
        halvings = math.floor(math.log2(max(sum(map(len, self.data)) / least, 1)))
        return [self.roughly(0.5**k) for k in range(min(halvings, 7), -1, -1)]

    def is_plausible(self, points: Points) -> bool:
        return self.roughly().unexplained(points) <= _UNEXPLAINED

    def roughly(self, share: float = 1.0) -> "Rough":
        """For the earliest `share` of the values."""
        readings = self.predictions.readings
        last = np.quantile(np.concatenate([own.times for own in readings]), share, method="higher")
        kept = [own.times <= last for own in readings]
        early = tuple(own[rows] for own, rows in zip(readings, kept, strict=True))
        levelled = [e.levelled(y)[0] for e, y in zip(self.errors, self.data, strict=True)]
        return Rough(
            dataclasses.replace(self.predictions, readings=early),
            tuple(y[rows] for y, rows in zip(self.data, kept, strict=True)),
            tuple(e.take(rows) for e, rows in zip(self.errors, kept, strict=True)),
            tuple(float(y.std()) or float(np.abs(y).max()) or 1.0 for y in levelled),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Rough(Likelihood):
    """Least squares of the levelled values, with each column weighed by its spread.

    A fitted scale would let the search give up on one column for the sake of another.
    """

    spreads: tuple[float, ...]

    def _scores(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """None, since this loss has no scale on which to weigh a prior."""
        return points[:, :0], np.zeros((self.box.size, 0))

    @functools.cached_property
    def _levelled(self) -> list[Data]:
        return [e.levelled(y)[0] for e, y in zip(self.errors, self.data, strict=True)]

    def _whitened(self, means: Means) -> list[tuple[Means, Means]]:
        found = (errors.levelled(own) for errors, _, own in self.columns(means))
        return [
            ((level - y) / spread, slope / spread)
            for (level, slope), y, spread in zip(found, self._levelled, self.spreads, strict=True)
        ]

    def loss_of(self, means: Means) -> np.ndarray:
        return np.sum([(r * r).sum(axis=1) / 2 for r, _ in self._whitened(means)], axis=0)

    def unexplained(self, points: Points) -> float:
        """The least share of the variance that one of them leaves, averaged over the values."""
        return 2 * float(self.loss(points).min(initial=np.inf)) / sum(map(len, self.data))
