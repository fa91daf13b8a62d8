"""Statistics of columns of values, from all at once or from blocks in turn. NaN is no value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

USUAL_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
# Later blocks are counted between this many of the first one's values, most closely in its tails.
_EDGES = 513


def names(quantiles: Sequence[float]) -> list[str]:
    return ["mean", "sd", "zero", "min", *(f"{100 * q:.10g}%" for q in quantiles), "max"]


class Moments(NamedTuple):
    runs: np.ndarray
    mean: np.ndarray
    # Of the distances from the mean.
    squares: np.ndarray
    zeros: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, values: np.ndarray) -> "Moments":
        """Over the last axis."""
        is_value = ~np.isnan(values)
        count = is_value.sum(axis=-1)
        mean = np.where(is_value, values, 0).sum(axis=-1) / np.maximum(count, 1)
        squares = (np.where(is_value, values - mean[..., None], 0) ** 2).sum(axis=-1)
        ends = (own.reduce(values, axis=-1) for own in (np.fmin, np.fmax))
        return cls(count, mean, squares, (values == 0).sum(axis=-1), *ends)

    def joined(self, other: "Moments") -> "Moments":
        """By the formula of Chan, Golub and LeVeque (1983)."""
        count, gap = self.runs + other.runs, other.mean - self.mean
        share = other.runs / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.runs * share
        ends = np.fmin(self.least, other.least), np.fmax(self.most, other.most)
        return Moments(count, self.mean + gap * share, squares, self.zeros + other.zeros, *ends)

    @np.errstate(all="ignore")
    def table(self, quantiles: np.ndarray) -> np.ndarray:
        """In the order of `names`, on the last axis."""
        count = np.where(self.runs > 0, self.runs, np.nan)
        first = self.mean + 0 * count, np.sqrt(self.squares / (count - 1)), self.zeros / count
        return np.concatenate(
            [np.stack([*first, self.least], -1), quantiles, self.most[..., None]], -1
        )


def _ranks(count: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    """From 0. A quantile is the least value that has that share at or below it."""
    return np.maximum(np.ceil(count[..., None] * np.array(quantiles) - 1e-9) - 1, 0).astype(int)


def exactly(values: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    moments, ordered = Moments.of(values), np.sort(values, axis=-1)
    return moments.table(np.take_along_axis(ordered, _ranks(moments.runs, quantiles), axis=-1))


class Histogram(NamedTuple):
    """For each column, how many values are below each of its edges, and how many at or below."""

    moments: Moments
    counts: list[np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray, edges: list[np.ndarray]) -> "Histogram":
        pairs = zip(np.sort(values, axis=-1), edges, strict=True)
        counts = [
            np.stack([own.searchsorted(at), own.searchsorted(at, "right")], 1) for own, at in pairs
        ]
        return cls(Moments.of(values), counts)

    def joined(self, other: "Histogram") -> "Histogram":
        return Histogram(
            self.moments.joined(other.moments), list(map(np.add, self.counts, other.counts))
        )

    def table(self, edges: list[np.ndarray], quantiles: Sequence[float]) -> np.ndarray:
        count, _, _, _, least, most = self.moments
        found = [
            np.interp(ranks + 0.5, [0, *own.ravel(), n], [low, *np.repeat(at, 2), high])
            for ranks, own, at, n, low, high in zip(
                _ranks(count, quantiles), self.counts, edges, count, least, most, strict=True
            )
        ]
        return self.moments.table(np.array(found))


def edges_of(values: np.ndarray) -> list[np.ndarray]:
    shares = (1 - np.cos(np.linspace(0, np.pi, _EDGES))) / 2
    columns = (np.sort(own[~np.isnan(own)]) for own in values)
    return [
        np.unique(own[(shares * (len(own) - 1)).astype(int)]) if len(own) else own
        for own in columns
    ]
