"""A stable cycle as an attractor, with a patch of its section that the return map contracts.

The patch is an ellipsoid of the shape that small kicks at every return would fill. So it is long in
the directions in which runs come in slowly, and nowhere thinner than its `level`.
"""

from typing import NamedTuple

import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.verify.capture import Trapped
from jaxeco._attractors.verify.cycles import Stability
from jaxeco._attractors.verify.steady_traps import stein_sum
from jaxeco._core.rows import flagged
from jaxeco._core.shapes import Jacobians, MemberFlags, PerMember, States
from jaxeco._engines.contract import select
from jaxeco._system.orbits import follow, with_circular_means
from jaxeco._system.returns.return_map import ClosedOrbits
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import System

_RTOL, _ROUGHEST = 1e-10, 1e-7
# The error allowed in a step, as a share of the fall that a return must show.
_ERROR_SHARE = 1e-4
_DIRECTIONS_PER_STATE = 4
# An ordinary run locates its crossings too roughly to hit a trap narrower than this.
_NARROW = 2e-3
# In units, a trap reaches no further than this; or for an absent species, this.
_LARGEST, _LARGEST_ABSENT, _SMALLEST = 0.2, 10, 1e-7
# A radius is accepted when it and the next, a third of it, both contract.
_RATIO, _SCOUTED = 3, 4
_DECAY_SHARE = 0.25
# A run that is within this share of its shell after one return has nothing more to show.
_WELL_INSIDE = 0.1
_MEAN_SAMPLES = 512


class _Patches(NamedTuple):
    """In units: each return map's Jacobian, and the triangle whose norm it is to lessen."""

    cycles: ClosedOrbits
    maps: Jacobians
    upper: Jacobians
    # Its least singular value.
    weakest: PerMember


def verified(
    system: System, cycles: ClosedOrbits, stability: Stability
) -> tuple[np.ndarray, Trapped]:
    """The rows that have a trap, and those as attractors."""
    seeds, unit, space = cycles.seeds, cycles.unit, system.space
    maps = return_map(system).full_jacobians(cycles, _RTOL)
    axes = np.linalg.cholesky(stein_sum(maps.mT, np.eye(system.size) + 0 * maps)[:, ::-1, ::-1])
    axes = axes[:, ::-1, ::-1]
    upper = np.linalg.inv(axes)
    directions, lengths, _ = np.linalg.svd(axes)
    patches = _Patches(cycles, maps, upper, 1 / lengths[:, 0])
    levels = _contracting_levels(system, patches, axes, directions[:, :, 0])
    low, high = system.extremes(cycles.low, cycles.high, seeds.sign)
    careful = np.where(levels < _NARROW, cycles.steps / 3, 0)
    mean = cycles.mean
    if system.angles.any():
        every = np.ceil(cycles.steps / (4 * _MEAN_SAMPLES))
        orbit = follow(
            system, seeds, cycles.steps, _RTOL, cycles.period, rows=_MEAN_SAMPLES, every=every
        )
        mean = with_circular_means(
            system, mean, cycles.high - cycles.low, orbit.points, orbit.step_sizes
        )
    # Under forcing, an equilibrium is found as an orbit that does not move.
    is_still = ((cycles.high - cycles.low) / unit).max(axis=1) < 1e-5
    x = system.space.reduced(system.states(seeds.z, seeds.sign))
    pulled = np.exp(-space.pull * cycles.period)[:, None] if space.laws else 0
    own = space.own_modes(stability.multipliers, pulled)
    leading = np.log(np.abs(own).max(axis=1, initial=0)) / cycles.period
    mean, low, high = (np.where(is_still[:, None], x, values) for values in (mean, low, high))
    attractors = Attractors.of(
        system, np.where(is_still, "equilibrium", "cycle"), seeds,
        absent=cycles.absent & system.populations, mean=mean, low=low, high=high,
        invasion=stability.invasion, lyapunov=np.fmax(leading, np.fmax.reduce(stability.invasion, 1)),
        period=np.where(is_still, np.nan, cycles.period), n_peaks=cycles.n_peaks,
        multipliers=space.with_totals(own, 1.0), unit=unit, steps=cycles.steps, careful_steps=careful,
    )  # fmt: skip
    rows = np.flatnonzero(levels > 0)
    matrices = upper[rows] / unit[rows, None] / levels[rows, None, None]
    return rows, Trapped.of(attractors[rows], matrices, cycles.normal[rows])


def _contracting_levels(
    system: System, patches: _Patches, axes: Jacobians, longest: States
) -> np.ndarray:
    (cycles, _, upper, _), (count, n) = patches, axes.shape[:2]
    # One state that is an angle leaves no room beside its cycle.
    if n == return_map(system).shifts:
        return np.ones(count)
    half = np.random.default_rng(0).normal(size=(_DIRECTIONS_PER_STATE * n // 2, n)) @ axes.mT
    # The longest axis is the likeliest to fail, and so goes first, on several shells.
    longest = longest[:, None] + 1e-3 * half[:, :1] / np.abs(half).max((1, 2))[:, None, None]
    rays = np.stack([own := np.concatenate([longest, half], axis=1), -own], axis=2).reshape(
        count, -1, n
    )
    normal = (cycles.normal * cycles.unit)[:, None, :]
    rays = rays - normal * (rays * normal).sum(axis=2, keepdims=True)
    is_one_sided = (cycles.absent & system.populations)[:, None, :]
    # A ray that would take a species below zero is turned round, or else folded.
    rays *= np.where((rays * is_one_sided).sum(axis=2, keepdims=True) < 0, -1, 1)
    rays = np.where(is_one_sided, np.abs(rays), rays)
    rays /= np.linalg.norm(rays @ upper.mT, axis=2, keepdims=True)
    furthest = np.where(cycles.absent, _LARGEST_ABSENT, _LARGEST)
    level = (furthest / np.linalg.norm(axes, axis=2)).min(axis=1)
    levels, rows, least, scouts = (
        np.zeros(count),
        np.arange(count),
        level * _SMALLEST / _LARGEST,
        rays[:, :2],
    )

    def contract(rows: np.ndarray, own: np.ndarray, shells: int) -> np.ndarray:
        """Over (row, shell), inwards from `level`."""
        radii, each = level[rows, None] / _RATIO ** np.arange(shells), rows.repeat(shells)
        return _contracts(system, select(patches, each), own[each], radii.ravel()).reshape(
            -1, shells
        )

    while len(rows := rows[level[rows] > least[rows]]):
        pairs = (own := contract(rows, scouts, _SCOUTED))[:, 1:] & own[:, :-1]
        level[rows] /= _RATIO ** np.where(pairs.any(axis=1), pairs.argmax(axis=1), _SCOUTED - 1)
        own = contract(hopeful := rows[pairs.any(axis=1)], rays, 2)
        # The trap is half the outer shell, to allow for the gaps between the rays.
        levels[hopeful] = np.where(own.all(axis=1), level[hopeful] / 2, 0)
        level[hopeful] /= np.where(own[:, 1], _RATIO, _RATIO**2)
        rows = rows[levels[rows] == 0]
    return levels


def _contracts(
    system: System, patches: _Patches, rays: np.ndarray, level: PerMember
) -> MemberFlags:
    """Whether the norm falls over two returns from each ray's end.

    The first brings a run onto the slow directions, where the fall is least and few rays lie.
    """
    rows, offsets = np.arange(len(level)), rays * level[:, None, None]
    # The fall to be shown is a share of the offset, which is the less the weaker the cycle.
    rtol = _ERROR_SHARE * level * patches.weakest * patches.cycles.unit.min(axis=1).clip(max=1)
    for _ in range(2):
        if not len(rows):
            break
        cycles, maps, upper, _ = select(patches, rows)
        returned, is_ok = return_map(system).apply(
            cycles, offsets, rtol[rows].clip(_RTOL, _ROUGHEST)
        )
        before, after, linear = (
            np.square(own @ upper.mT).sum(axis=2) for own in (offsets, returned, offsets @ maps.mT)
        )
        is_inside = before < np.square(_WELL_INSIDE * level[rows, None])
        falls = (is_inside | (is_ok & (before - after >= _DECAY_SHARE * (before - linear)))).all(
            axis=1
        )
        rows, offsets = rows[falls], returned[falls]
    return flagged(len(level), rows)
