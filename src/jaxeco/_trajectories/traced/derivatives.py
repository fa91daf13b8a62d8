"""A trajectory's values as a function that JAX can differentiate twice, in either mode.

The rule for each order runs the trajectory once for each input that is being differentiated by, or
each pair. What JAX then sees is a product with that matrix, which it can transpose.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxeco._core import InputError
from jaxeco._core.jax_internals import strong_product
from jaxeco._engines.jets import Jets
from jaxeco._symbolic.surfaces import doubts_of_derivatives
from jaxeco._trajectories.traced.paths import Aim, Manner, Path, SolveInputs, paths


class _By(NamedTuple):
    """The inputs that a derivative is by."""

    params: tuple[str, ...]
    y0: bool
    t0: bool
    ts: bool

    @classmethod
    def of(cls, tangents: SolveInputs) -> "_By":
        def moves(tangent: Any) -> bool:
            return not isinstance(tangent, SymbolicZero) and tangent.size > 0

        return cls(
            tuple(k for k, own in tangents.params.items() if moves(own)), *map(moves, tangents[1:4])
        )

    def aims(self, jets: Jets, manner: Manner, given: SolveInputs) -> np.ndarray:
        """A row for each direction. Each output depends on its own time alone, so one serves them all."""
        firsts, rows = jets.firsts(manner.equations), []
        for name in self.params:
            rows += [Aim(firsts[name] + i, -1, 0, 0) for i in range(given.params[name].size)]
        rows += [Aim(-1, i, 0, 0) for i in range(given.y0.size * self.y0)]
        return np.array(rows + [Aim(-1, -1, 1, 0)] * self.t0 + [Aim(-1, -1, 0, 1)] * self.ts, int)

    def weights(self, tangents: SolveInputs, count: int) -> Any:
        """Over (direction, time, 1)."""
        own = [tangents.params[name] for name in self.params]
        own += [tangents.y0] * self.y0 + [tangents.t0] * self.t0
        rows = [jnp.broadcast_to(v.reshape(-1, 1), (v.size, count)) for v in own]
        return jnp.vstack(rows + [tangents.ts] * self.ts)[..., None]


def _jets(manner: Manner, *orders: _By) -> Jets:
    moved = {name for own in orders for name in own.params}
    jets = Jets(len(orders), tuple(k for k, _ in manner.equations.parameter_shapes if k in moved))
    for doubt in doubts_of_derivatives(manner.about.name, manner.equations, jets.moved, jets.order):
        warnings.warn(doubt, UserWarning, stacklevel=2)
    return jets


def _without_change(path: Path, values: Any) -> Path:
    return Path(values, *map(jnp.zeros_like, path[1:]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def path_of(manner: Manner, given: SolveInputs) -> Path:
    return jax.tree.map(lambda own: own[0], paths(manner, None, np.zeros((1, 4, 0), int), given)[0])


@functools.partial(path_of.defjvp, symbolic_zeros=True)
def _path_and_change(
    manner: Manner, primals: tuple[SolveInputs], tangents: tuple[SolveInputs]
) -> Any:
    (given,), by = primals, _By.of(tangents[0])
    if not any(by):
        return (path := path_of(manner, given)), _without_change(path, jnp.zeros_like(path.values))
    path, slopes = _with_slopes(manner, by, given)
    change = strong_product(slopes, by.weights(tangents[0], len(given.ts))).sum(axis=0)
    return path, _without_change(path, change)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_slopes(manner: Manner, by: _By, given: SolveInputs) -> tuple[Path, Any]:
    jets = _jets(manner, by)
    found, slopes = paths(manner, jets, by.aims(jets, manner, given)[..., None], given)
    # Each run has steps of its own, and one that has failed speaks for all.
    worst = found.status.argmax()
    return jax.tree.map(lambda own: own[worst], found), slopes


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
def _slopes_and_change(
    manner: Manner, by: _By, primals: tuple[SolveInputs], tangents: tuple[SolveInputs]
) -> Any:
    (given,), again = primals, _By.of(tangents[0])
    path, slopes = found = _with_slopes(manner, by, given)
    if not any(again):
        return found, jax.tree.map(jnp.zeros_like, found)
    weights = again.weights(tangents[0], len(given.ts))
    others = slopes if again == by else _with_slopes(manner, again, given)[1]
    change = strong_product(others, weights).sum(axis=0)
    turn = strong_product(_curvatures(manner, by, again, given), weights).sum(axis=1)
    return found, (_without_change(path, change), turn)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _curvatures(manner: Manner, by: _By, again: _By, given: SolveInputs) -> Any:
    jets = _jets(manner, by, again)
    first, second = (own.aims(jets, manner, given) for own in (by, again))
    pairs = np.indices((len(first), len(second))).reshape(2, -1)
    # A pair is the same in either order.
    pairs, place = np.unique(
        np.sort(pairs, axis=0) if by == again else pairs, axis=1, return_inverse=True
    )
    aims = np.stack([first[pairs[0]], second[pairs[1]]], axis=2)
    return paths(manner, jets, aims, given)[1][place.reshape(len(first), len(second))]


@_curvatures.defjvp
def _refused(*_: Any) -> Any:
    raise InputError("solve has first and second derivatives, and none of a higher order.")
