"""How one column of data scatters about the model: likelihoods, with their own scale fitted."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float
from scipy import special

Data = Float[np.ndarray, " value"]
Means = Float[np.ndarray, "point value"]
Scales = Float[np.ndarray, "point #value"]
# From each point's mean at one time, new observations there.
Scatter = Callable[[Float[np.ndarray, " point"]], Float[np.ndarray, "repeat point"]]

DISTRIBUTIONS = ("normal", "lognormal", "poisson", "negative_binomial", "binomial")

# No deviation is fitted below this share of the values, or exact data would be fitted to the solver's error.
LEAST_DEVIATION = 1e-6
# The negative binomial's size. At the upper end it is Poisson's distribution.
_SIZES = math.log(1e-3), math.log(1e7)
_TINY, _NEGLIGIBLE_COUNT = 1e-300, 1e-12
# A share may pass 0 or 1 by this much, which is the solver's error.
_OVERSHOOT = 1e-6
# NumPy draws no larger counts. Here their scatter is below a part in 10^8.
_LARGEST_COUNT = 1e17


class Errors(Protocol):
    """Any mean at which the data are impossible gives a loss that is not finite."""

    @property
    def has_scale(self) -> bool: ...

    def take(self, rows: Any) -> "Errors":
        """For some of the values."""
        ...

    def faults(self, y: Data) -> list[tuple[np.ndarray, str]]:
        """The values that it cannot give, and why; with a place for the number tested."""
        ...

    def levelled(self, y: Any) -> tuple[Any, Any]:
        """On the scale on which the scatter is even; and the slope of that."""
        ...

    def scale(self, y: Data, mean: Means) -> Scales:
        """The most likely one."""
        ...

    def loss(self, y: Data, mean: Means, scale: Scales) -> Float[np.ndarray, " point"]:
        """Minus the log-likelihood."""
        ...

    def whitened(self, y: Data, mean: Means, scale: Scales) -> tuple[Means, Means]:
        """`r` and `w`, such that the loss has the slope `r * w` by a mean, and the curvature `w**2`."""
        ...

    def residuals(self, y: Data, mean: Means, scale: Scales) -> Means:
        """In standard deviations."""
        ...

    def scatter(self, y: Data, mean: Means, given: float, repeats: int, random: Any) -> Scatter:
        """With a fitted scale as uncertain as the data leave it. `given` is the new observations'
        standard error, or their number tested."""
        ...


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian:
    is_log: bool
    # The standard errors, if they are known.
    known: Data | None = None

    @property
    def has_scale(self) -> bool:
        return self.known is None

    def take(self, rows: Any) -> "Gaussian":
        return self if self.known is None else Gaussian(self.is_log, self.known[rows])

    def faults(self, y: Data) -> list[tuple[np.ndarray, str]]:
        problem = (
            "is not positive, and so has no logarithm for log-normal errors. For counts, use "
            '"poisson" or "negative_binomial" errors; or mark it as missing.'
        )
        return [(y <= 0, problem)] if self.is_log else []

    def levelled(self, y: Any) -> tuple[Any, Any]:
        return (np.log(y), 1 / y) if self.is_log else (y, np.ones_like(y))

    def _misses(self, y: Data, mean: Means) -> Means:
        return np.log(y / mean) if self.is_log else y - mean

    def least_scale(self, y: Data) -> float:
        return LEAST_DEVIATION * (1.0 if self.is_log else float(np.sqrt(np.mean(y**2))) or 1.0)

    def scale(self, y: Data, mean: Means) -> Scales:
        if self.known is not None:
            return np.broadcast_to(self.known, mean.shape)
        squares = np.mean(self._misses(y, mean) ** 2, axis=1, keepdims=True)
        return np.sqrt(squares + self.least_scale(y) ** 2)

    def loss(self, y: Data, mean: Means, scale: Scales) -> np.ndarray:
        jacobian = np.log(y).sum() if self.is_log else 0.0
        if self.known is not None:
            squares = (self.residuals(y, mean, scale) ** 2).sum(axis=1)
            return (squares + np.log(2 * math.pi * self.known**2).sum()) / 2 + jacobian
        return len(y) * (np.log(scale[:, 0]) + (math.log(2 * math.pi) + 1) / 2) + jacobian

    def whitened(self, y: Data, mean: Means, scale: Scales) -> tuple[Means, Means]:
        return -self.residuals(y, mean, scale), self.levelled(mean)[1] / scale

    def residuals(self, y: Data, mean: Means, scale: Scales) -> Means:
        return self._misses(y, mean) / scale

    def scatter(self, y: Data, mean: Means, given: float, repeats: int, random: Any) -> Scatter:
        # Evenly spread chances, which leave far less noise in a quantile than random ones.
        offsets = (random.permutation(len(mean)) + 0.5) / len(mean)
        chances = (np.arange(repeats)[:, None] + offsets) / repeats
        if self.has_scale:
            # With a prior of 1/σ, the errors at one point of the box are Student's.
            errors = special.stdtrit(len(y), chances) * self.scale(y, mean)[:, 0]
        else:
            errors = special.ndtri(chances) * given
        return (lambda own: own * np.exp(errors)) if self.is_log else (lambda own: own + errors)


@dataclasses.dataclass(frozen=True)
class Counts:
    """Poisson's; or with a scale, the negative binomial of variance mean + mean**2 / scale."""

    has_scale: bool

    def take(self, rows: Any) -> "Counts":
        return self

    def faults(self, y: Data) -> list[tuple[np.ndarray, str]]:
        other = 'For other measurements, use "normal" or "lognormal" errors.'
        return [
            (y < 0, "is a negative count. Correct it, or mark it as missing."),
            (np.abs(y - np.rint(y)) > 1e-9 * y, f"is not a whole number, as a count is. {other}"),
        ]

    def levelled(self, y: Any) -> tuple[Any, Any]:
        # Anscombe's (1948) root.
        root = np.sqrt(y + 3 / 8)
        return 2 * root, 1 / root

    def scale(self, y: Data, mean: Means) -> Scales:
        return _best_size(y, mean) if self.has_scale else np.full((len(mean), 1), np.inf)

    def loss(self, y: Data, mean: Means, scale: Scales) -> np.ndarray:
        mean = np.where(mean < 0, np.nan, mean)
        if not self.has_scale:
            # From the loss of a perfect fit, so that large counts lose no digits.
            perfect = (special.gammaln(y + 1) + y - special.xlogy(y, y)).sum()
            return special.kl_div(y, mean).sum(axis=1) + perfect
        ways = special.betaln(scale, y + 1) + np.log(y + scale)
        return (
            ways + scale * np.log1p(mean / scale) - special.xlogy(y, mean / (mean + scale))
        ).sum(1)

    def whitened(self, y: Data, mean: Means, scale: Scales) -> tuple[Means, Means]:
        mean = np.maximum(mean, np.where(y > 0, _TINY, _NEGLIGIBLE_COUNT))
        # Between Fisher's information and the observed one: either alone vanishes far from the data.
        spread = np.sqrt((mean + y) / 2 / (1 + mean / scale))
        return (mean - y) / (1 + mean / scale) / spread, spread / mean

    def residuals(self, y: Data, mean: Means, scale: Scales) -> Means:
        return (y - mean) / np.sqrt(np.maximum(mean * (1 + mean / scale), _TINY))

    def scatter(self, y: Data, mean: Means, given: float, repeats: int, random: Any) -> Scatter:
        shape = repeats, len(mean)
        size = self._drawn_sizes(y, mean, repeats, random) if self.has_scale else None

        def new(own: np.ndarray) -> np.ndarray:
            rate = own if size is None else own * random.gamma(size) / size
            return random.poisson(rate.clip(0, _LARGEST_COUNT), shape).astype(float)

        return new

    def _drawn_sizes(self, y: Data, mean: Means, repeats: int, random: Any) -> np.ndarray:
        """From each point's posterior, on a grid. The prior is uniform in 1 / (1 + √size)."""
        best = np.log(np.median(self.scale(y, mean[:64])))
        near = best + np.linspace(-12, 12, 33) / math.sqrt(len(y))
        grid = np.unique(np.append(near.clip(*_SIZES), np.linspace(*_SIZES, 33)))
        losses = np.array([self.loss(y, mean, np.exp([[own]])) for own in grid])
        weights = np.log(np.gradient(grid) / np.cosh(grid / 4) ** 2)[:, None] - losses
        below = special.softmax(weights, axis=0).cumsum(axis=0)[:-1]
        return np.exp(grid[(random.uniform(size=(repeats, 1, len(mean))) > below).sum(axis=1)])


@dataclasses.dataclass(frozen=True, eq=False)
class Binomial:
    """A mean is the number that is expected among the `trials`."""

    trials: Data
    has_scale: bool = False

    def take(self, rows: Any) -> "Binomial":
        return Binomial(self.trials[rows])

    def faults(self, y: Data) -> list[tuple[np.ndarray, str]]:
        too_many = "is more than the {:g} that were tested. Correct one, or mark it as missing."
        is_share = np.abs(y - np.rint(y)) > 1e-9 * y
        share = (
            "is not a whole number. Binomial errors take the count of positives, not their share."
        )
        return [(is_share, share), *Counts(False).faults(y), (y > self.trials, too_many)]

    def _possible(self, mean: Means) -> Means:
        is_possible = np.abs(mean / self.trials - 0.5) <= 0.5 + _OVERSHOOT
        return np.where(is_possible, np.clip(mean, 0, self.trials), np.nan)

    def levelled(self, y: Any) -> tuple[Any, Any]:
        # Anscombe's (1948) angle.
        share = (self._possible(y) + 3 / 8) / (whole := self.trials + 3 / 4)
        return 2 * np.arcsin(np.sqrt(share)), 1 / (whole * np.sqrt(share * (1 - share)))

    def scale(self, y: Data, mean: Means) -> Scales:
        return np.ones((len(mean), 1))

    def loss(self, y: Data, mean: Means, scale: Scales) -> np.ndarray:
        n, mean = self.trials, self._possible(mean)
        ways = -np.log1p(n) - special.betaln(y + 1, n - y + 1)
        perfect = -(ways + special.xlogy(y, y / n) + special.xlogy(n - y, 1 - y / n)).sum()
        return (special.kl_div(y, mean) + special.kl_div(n - y, n - mean)).sum(axis=1) + perfect

    def whitened(self, y: Data, mean: Means, scale: Scales) -> tuple[Means, Means]:
        # The loss is that of two Poisson counts: the positives, and the negatives.
        n, counts, mean = self.trials, Counts(False), self._possible(mean)
        (r, w), (s, v) = (
            counts.whitened(*own, np.inf * scale) for own in ((y, mean), (n - y, n - mean))
        )
        return (r * w - s * v) / np.hypot(w, v), np.hypot(w, v)

    def residuals(self, y: Data, mean: Means, scale: Scales) -> Means:
        mean = self._possible(mean)
        return (y - mean) / np.sqrt(np.maximum(mean * (1 - mean / self.trials), _TINY))

    def scatter(self, y: Data, mean: Means, given: float, repeats: int, random: Any) -> Scatter:
        def new(own: np.ndarray) -> np.ndarray:
            return random.binomial(int(given), (own / given).clip(0, 1), (repeats, len(own))) + 0.0

        return new


def errors_named(distribution: str, given: Data) -> Errors:
    """`given` has the number tested or the standard error of each value, or else NaN."""
    if distribution == "binomial":
        return Binomial(given)
    if distribution in ("normal", "lognormal"):
        return Gaussian(distribution == "lognormal", given if np.isfinite(given).any() else None)
    return Counts(has_scale=distribution == "negative_binomial")


def _best_size(y: Data, mean: Means) -> Scales:
    from scipy.optimize.elementwise import find_root

    counts, repeats = np.unique(y, return_counts=True)

    def score(logarithm: np.ndarray, rows: np.ndarray) -> np.ndarray:
        size, own = np.exp(logarithm)[:, None], mean[rows.astype(int)]
        of_counts = (special.digamma(counts + size) - special.digamma(size)) @ repeats
        slope = of_counts + ((own - y) / (own + size) - np.log1p(own / size)).sum(axis=1)
        # Without these factors it would be all but zero over most of the bracket.
        return np.arcsinh(slope * size[:, 0] * (1 + size[:, 0] / (1 + y.mean())))

    found = find_root(score, _SIZES, args=(np.arange(len(mean)),), tolerances={"xatol": 1e-6})
    end = np.where(found.f_bracket[0] > 0, _SIZES[1], _SIZES[0])
    return np.exp(np.where(found.success, found.x, end))[:, None]
