"""The benchmark problems, written once in a form that every peer can take."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import jaxeco as je


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    name: str
    # rates(y, library), where the library has `sin`.
    rates: Callable
    box: dict
    t_end: float
    stiff: bool = False
    # The same rates in array operations, where that is how a user would write them.
    array_rates: Callable | None = None

    @functools.cached_property
    def model(self):
        return je.model(lambda t, y, p: self.jax_rates(y), states=self.box, name=self.name)

    def jax_rates(self, y):
        return self.array_rates(y) if self.array_rates else jnp.stack(self.rates(y, jnp))

    def starts(self, count):
        """The first rows are the same for every count."""
        low, high = np.transpose(list(self.box.values()))
        return low + (high - low) * np.random.default_rng(0).random((count, len(low)))


def _hsieh(y, _):
    s, i, p1, p2 = y
    healthy, infected = s / (1 + 0.01 * s), i / (1 + 0.402 * i)
    return (
        2 * s * (1 - (s + i) / 490) - 0.002 * i * s - 0.1 * healthy * (p1 + p2),
        0.002 * i * s - 0.5 * infected * (p1 + p2) - 0.4 * i,
        0.015 * healthy * p1 - p1 - 0.1 * infected * p1,
        0.1 * infected * p1 - 0.5 * p2,
    )


def _braza(y, _):
    s, i, y = y
    hunting = y / (i + 0.002 * s + 0.002)
    return (
        s * (1 - s - i) - 0.92 * s * i - 0.0002 * s * hunting,
        -0.2 * i + 0.92 * s * i - 0.4 * i * hunting,
        0.12 * y * (1 - y / (i + 0.002 * s)),
    )


def _lorenz(y, _):
    x, y, z = y
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def _pendulum(y, library):
    return y[1], -0.1 * y[1] + 0.5 - library.sin(y[0])


def _robertson(y, _):
    a, b, c = y
    return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b


_RNG = np.random.default_rng(0)
_GROWTH, _COMPETITION = _RNG.uniform(0.5, 1.5, 20), np.eye(20) + _RNG.uniform(0, 0.3, (20, 20))


def _competition(y, library):
    add = getattr(library, "sum", sum)
    pressures = (add([a * x for a, x in zip(row, y, strict=True)]) for row in _COMPETITION.tolist())
    return [r * x * (1 - p) for r, x, p in zip(_GROWTH.tolist(), y, pressures, strict=True)]


_REST = math.asin(0.5)
HSIEH = Problem(
    "Hsieh case 8", _hsieh, {"S": (1, 500), "I": (1, 300), "P1": (1, 60), "P2": (0.01, 10)}, 100
)
PENDULUM = Problem(
    "Driven pendulum",
    _pendulum,
    {"theta": (_REST - math.pi, _REST + math.pi), "omega": (-10, 10)},
    200,
)
PROBLEMS = {
    "hsieh": HSIEH,
    "braza": Problem("Braza's chaos", _braza, dict.fromkeys("siy", (0.05, 0.6)), 200),
    "lorenz": Problem("Lorenz", _lorenz, {"x": (-20, 20), "y": (-20, 20), "z": (0, 50)}, 10),
    "pendulum": PENDULUM,
    "competition": Problem(
        "Lotka-Volterra, 20 species",
        _competition,
        {f"x{i}": (0.01, 1) for i in range(20)},
        50,
        array_rates=lambda y: _GROWTH * y * (1 - _COMPETITION @ y),
    ),
    "robertson": Problem(
        "Robertson", _robertson, {"a": (0.5, 1), "b": (0, 1e-5), "c": (0, 0.1)}, 40, stiff=True
    ),
}
