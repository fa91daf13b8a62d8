"""Periodic piecewise polynomials on a mesh over [0, 1], and how to choose the mesh."""

import functools
import math

import numpy as np
from numpy.polynomial import legendre

DEGREE = 6
# Values are kept at the first DEGREE of these Chebyshev-Lobatto nodes of each interval.
NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1, increasing=True))
_TO_SLOPE = 2 * np.arange(1, DEGREE + 1)[:, None] * _TO_POWERS[1:]


def _powers(places: np.ndarray, count: int) -> np.ndarray:
    return np.vander(2 * places.ravel() - 1, count, increasing=True).reshape(*places.shape, count)


def basis(places: np.ndarray) -> np.ndarray:
    """The value of each node's Lagrange polynomial at places within an interval."""
    return _powers(places, DEGREE + 1) @ _TO_POWERS


def basis_slope(places: np.ndarray) -> np.ndarray:
    return _powers(places, DEGREE) @ _TO_SLOPE


GAUSS = (legendre.leggauss(DEGREE)[0] + 1) / 2
GAUSS_WEIGHTS = legendre.leggauss(DEGREE)[1] / 2
RADAU = (np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real) + 1) / 2
AT_GAUSS, SLOPE_AT_GAUSS = basis(GAUSS), basis_slope(GAUSS)


class Mesh:
    """A function on it is an array of shape (intervals, DEGREE, components)."""

    may_be_doubled = True

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, self.widths, self.size = edges, np.diff(edges), len(edges) - 1

    @classmethod
    def uniform(cls, size: int) -> "Mesh":
        return cls(np.linspace(0, 1, size + 1))

    def doubled(self) -> "Mesh":
        return Mesh(np.append(self.edges[:-1] / 2, (1 + self.edges) / 2))

    def halved(self) -> "Mesh":
        edges = self.with_equal_halves().edges
        return Mesh(2 * edges[: len(edges) // 2 + 1])

    @functools.cached_property
    def halves_agree(self) -> bool:
        half = self.size // 2
        return self.size % 2 == 0 and np.allclose(self.widths[:half], self.widths[half:], 1e-9, 0)

    def with_equal_halves(self) -> "Mesh":
        """A mesh that repeats after half the period, and is everywhere as fine as this one."""
        edges = np.unique(np.append(2 * self.edges % 1, 1))
        middles = (edges[:-1] + edges[1:]) / 4 + [[0], [0.5]]
        widths = self.widths[np.searchsorted(self.edges, middles).clip(1, self.size) - 1].min(0)
        return _spread(edges, 0.5 / widths).doubled()

    def split(self, pieces: np.ndarray) -> "Mesh":
        counts = np.append(0, np.cumsum(pieces))
        return Mesh(np.interp(np.arange(counts[-1] + 1), counts, self.edges))

    def times(self, places: np.ndarray = NODES[:-1]) -> np.ndarray:
        return self.edges[:-1, None] + self.widths[:, None] * places

    @functools.cached_property
    def quadrature(self) -> np.ndarray:
        """The weight of each node in an integral over the period."""
        weights = self.widths[:, None] * _TO_LEGENDRE[0]
        weights[:, 0] += np.roll(weights[:, -1], 1)
        return weights[:, :-1]

    def evaluate(self, values: np.ndarray, times: np.ndarray, *, slope: bool = False) -> np.ndarray:
        times = times % 1
        index = np.minimum(np.searchsorted(self.edges, times, side="right") - 1, self.size - 1)
        places = (times - self.edges[index]) / self.widths[index]
        weights = basis_slope(places) / self.widths[index][..., None] if slope else basis(places)
        return (weights[..., None, :] @ closed(values)[index])[..., 0, :]

    def slope(self, values: np.ndarray) -> np.ndarray:
        return _SLOPE_AT_NODES @ closed(values) / self.widths[:, None, None]

    def errors(self, values: np.ndarray) -> np.ndarray:
        """For each interval, the size of the polynomial's last terms."""
        terms = np.abs(_TO_LEGENDRE[-2:] @ closed(values)).max(2)
        return np.maximum(terms[:, 1], 0.1 * terms[:, 0] ** (DEGREE / (DEGREE - 1)))

    def adapted(self, errors: np.ndarray, target: float, least: int) -> "Mesh":
        """A mesh on which every interval's error should be `target`."""
        density = (errors / target) ** (1 / DEGREE) / self.widths
        density = np.maximum(density, 0.6 * np.maximum(np.roll(density, 1), np.roll(density, -1)))
        return _spread(self.edges, np.maximum(density, least))


def _spread(edges: np.ndarray, density: np.ndarray) -> Mesh:
    """A mesh with `density` intervals to a unit of time between each two `edges`."""
    needed = np.append(0, np.cumsum(density * np.diff(edges)))
    steps = np.linspace(0, needed[-1], math.ceil(needed[-1] - 1e-9) + 1)
    return Mesh(np.interp(steps, needed, edges))


_SLOPE_AT_NODES = basis_slope(NODES[:-1])


def closed(values: np.ndarray) -> np.ndarray:
    """The values with each interval's right end, which is the next one's first node."""
    whole = np.empty((len(values), DEGREE + 1, values.shape[2]))
    whole[:, :-1], whole[:-1, -1], whole[-1, -1] = values, values[1:, 0], values[0, 0]
    return whole


def collocation_matrices(
    scaled_jacobians: np.ndarray, values: np.ndarray = AT_GAUSS, slopes: np.ndarray = SLOPE_AT_GAUSS
) -> np.ndarray:
    """For each interval, the matrix of v' = A v at the collocation points, by the nodes' values."""
    size, _, n, _ = scaled_jacobians.shape
    matrices = np.empty((size, DEGREE, n, DEGREE + 1, n))
    np.multiply(scaled_jacobians[:, :, :, None, :], -values[:, None, :, None], out=matrices)
    for component in range(n):
        matrices[:, :, component, :, component] += slopes
    return matrices.reshape(size, DEGREE * n, (DEGREE + 1) * n)
