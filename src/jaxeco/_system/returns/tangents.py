"""The linearised flow along orbits: its matrix, and the growth rates of absent species."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxeco._core.rows import groups_of
from jaxeco._core.shapes import Jacobians, States
from jaxeco._system.linear import invasion_groups
from jaxeco._system.orbits import Orbit, Perturbations, follow
from jaxeco._system.system import Seeds, System


class FlowMatrices(NamedTuple):
    """Orbits, and the derivative of the flow along each: unit columns, and the logs of their lengths."""

    orbit: Orbit
    columns: Jacobians
    lengths: States

    @property
    def matrices(self) -> Jacobians:
        """Kept finite."""
        return np.nan_to_num(self.columns * np.exp(np.minimum(self.lengths, 100))[:, None, :])


def flow_matrices(
    system: System,
    seeds: Seeds,
    duration: np.ndarray,
    steps: ArrayLike,
    rtol: ArrayLike,
    unit: np.ndarray,
    mask: np.ndarray,
    method: str = "tsit5",
) -> FlowMatrices:
    """The derivatives are in `unit`s.

    Each column is a run of its own, so one compiled program serves every size. `mask[i, j]` has the
    states in which column j may spread; a column that is not in its own mask is skipped, as zero.
    """
    count, n = seeds.z.shape
    is_wanted = np.diagonal(mask, axis1=1, axis2=2).copy()
    is_run = is_wanted.copy()
    is_run[:, 0] |= ~is_run.any(axis=1)
    owner, column = np.nonzero(is_run)
    orbits = follow(
        system,
        seeds.take(owner),
        np.broadcast_to(steps, count)[owner],
        np.asarray(rtol)[owner] if np.ndim(rtol) else rtol,
        duration[owner],
        tangents=Perturbations(np.eye(n)[column, None, :], unit[owner], mask[owner, column]),
        method=method,
    )
    columns, lengths = np.zeros((count, n, n)), np.zeros((count, n))
    columns[owner, :, column] = orbits.vectors[:, 0] * is_wanted[owner, column, None]
    lengths[owner, column] = orbits.growth[:, 0]
    first = np.searchsorted(owner, np.arange(count))
    orbit = orbits.take(first)._replace(ok=np.logical_and.reduceat(orbits.ok, first))
    return FlowMatrices(orbit, columns, lengths)


def invasion_rates(
    system: System,
    seeds: Seeds,
    absent: np.ndarray,
    duration: np.ndarray,
    steps: ArrayLike,
    rtol: float,
    method: str = "tsit5",
) -> tuple[np.ndarray, np.ndarray]:
    """Each absent state's mean growth rate when rare, with its group; and the groups' multipliers.

    Both are NaN for a state that is present. A rate that cannot be computed is infinite.
    """
    count, n = absent.shape
    rates, multipliers = np.full((count, n), np.nan), np.full((count, n), np.nan, complex)
    rows = np.flatnonzero(absent.any(axis=1))
    if not len(rows):
        return rates, multipliers
    seeds, absent = seeds.take(rows), absent[rows]
    run = duration[rows], np.broadcast_to(steps, count)[rows], rtol
    unit = np.broadcast_to(system.scales, absent.shape)
    # A logged state's rate is a multiple of itself, so only the others can form groups.
    linked = absent & ~system.logged
    mask, groups = absent[:, :, None] & np.eye(n, dtype=bool), []
    if len(several := np.flatnonzero(linked.sum(axis=1) > 1)):
        within = linked[:, :, None] & linked[:, None, :]
        coupling = flow_matrices(system, seeds, *run, unit, within, method).columns[several] != 0
        patterns = np.hstack([absent[several], coupling.reshape(len(several), -1)])
        for alike in groups_of(patterns):
            found = invasion_groups(coupling[alike[0]], absent[several[alike[0]]])
            groups += [(several[alike], own) for own in found if len(own) > 1]
    for own, group in groups:
        mask[np.ix_(own, group, group)] = True
    orbit, columns, lengths = flow_matrices(system, seeds, *run, unit, mask, method)
    values = np.diagonal(columns, axis1=1, axis2=2).astype(complex)
    radius = np.abs(values)
    for own, group in groups:
        at = np.ix_(own := own[orbit.ok[own]], group)
        longest = lengths[at].max(axis=1, keepdims=True)
        blocks = columns[np.ix_(own, group, group)] * np.exp(lengths[at] - longest)[:, None]
        values[at], lengths[at] = np.linalg.eigvals(blocks), longest
        radius[at] = np.abs(values[at]).max(axis=1, keepdims=True)
    is_known = absent & orbit.ok[:, None]
    growth = (lengths + np.log(np.where(is_known, radius, 1))) / duration[rows, None]
    rates[rows] = np.select([is_known, absent], [growth, np.inf], np.nan)
    multipliers[rows] = np.where(is_known, values * np.exp(np.minimum(lengths, 700)), np.nan)
    return rates, multipliers
