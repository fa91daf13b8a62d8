"""Runs whose steps collapse because a population reaches zero, where it then stays."""

import numpy as np

from jaxeco._core.shapes import StatesFlags
from jaxeco._engines.contract import Runs, Task
from jaxeco._engines.jets import Changes
from jaxeco._symbolic.sampler import sample
from jaxeco._system.system import Seeds, System

# A population is about to vanish if it would within this many roundings of the time, and is below
# this share of its scale.
_MOMENT, _FEW = 1e5, 1e-2
# Its loss per head must also grow by this factor when it is made this much rarer.
_STEEPER, _RARER = 1.001, 1e-3
# The unit of a tangent towards a population that has gone, in which it moves nothing else.
GONE_UNIT = 1e-100


def vanishing(system: System, runs: Seeds) -> StatesFlags:
    """For runs whose steps have collapsed, the populations that are at their end."""
    precision, logged = np.finfo(system.engine.attrs["precision"]), system.logged
    z, x = runs.z, system.states(runs.z, runs.sign)
    is_population = np.where(logged, runs.sign != 0, system.space.non_negative & (x > 0))

    def losses(z: np.ndarray) -> np.ndarray:
        return -system.rates(runs._replace(z=z)) / np.where(logged, 1, z)

    loss = losses(z)
    is_sudden = is_population & (np.abs(x) < _FEW * system.scales)
    is_sudden &= loss * _MOMENT * float(precision.eps) * np.abs(runs.t)[:, None] > 1
    if is_sudden.any():
        rarer = np.where(logged, z + np.log(_RARER), z * _RARER)
        for i in np.flatnonzero(is_sudden.any(axis=0)):
            alone = np.where(np.arange(len(logged)) == i, rarer, z)
            is_sudden[:, i] &= ~(losses(alone)[:, i] <= _STEEPER * loss[:, i])

    # Populations that fall together leave the range of floats, and their ratio with it.
    is_deep = is_population & logged & (z < np.log(precision.tiny) / 1.1)
    if is_deep.any():
        least_deep = np.where(is_deep, z, -np.inf).max(axis=1, keepdims=True)
        is_deep &= losses(np.where(is_deep, z - least_deep + np.log(precision.tiny) / 3, z)) > 0
        rates = sample(
            system.model, system.parameters(runs.point), np.where(is_deep, 0.0, x), runs.t
        )[0]
        is_deep &= np.isnan(rates).any(axis=1, keepdims=True)
    return is_sudden | is_deep


def without(
    runs: Runs, rows: np.ndarray, gone: StatesFlags, logged: np.ndarray, task: Task
) -> Runs:
    """The runs with those populations at zero, with no change and no tangent vector towards them."""
    n, sign = len(logged), np.array(runs.sign)
    sign[rows] = np.where(gone & logged, 0.0, sign[rows])
    count, own = task.tangents, runs.z[rows]
    if task.jets:
        changes = Changes.within(own, n)
        kept = np.pad(~gone, ((0, 0), (0, 1)), constant_values=True)[:, None]
        own = changes._replace(parts=changes.parts * kept).after(own, np)
    own[:, : n * (count + 1)] *= np.tile(~gone, count + 1)
    vectors = own[:, n : n * (count + 1)].reshape(len(rows), count, n)
    # A vector that pointed nowhere else has collapsed, and is kept from being zero.
    vectors = np.where(vectors.any(axis=2, keepdims=True), vectors, ~gone[:, None])
    if count > 1:
        vectors = np.linalg.qr(vectors.mT)[0].mT
    own[:, n : n * (count + 1)] = vectors.reshape(len(rows), -1)
    runs.z[rows], runs.h[rows] = own, 0
    return runs._replace(sign=sign)
