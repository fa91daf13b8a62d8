"""A stable cycle as an attractor, with a patch of its section that the return map contracts."""

import numpy as np

from jaxeco._attractors.attractor import Attractor, Trap
from jaxeco._attractors.verify.cycles import Stability
from jaxeco._attractors.verify.steady_traps import stein_sum
from jaxeco._system.orbits import follow, with_circular_means
from jaxeco._system.returns.return_map import ClosedOrbits
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import System

_RTOL, _ROUGHEST = 1e-10, 1e-7
# The error allowed in a step, as a share of the fall that a return must show.
_ERROR_SHARE = 1e-4
_DIRECTIONS_PER_STATE = 6
# An ordinary run locates its crossings too roughly to hit a trap narrower than this.
_NARROW = 2e-3
_LARGEST, _SMALLEST = 0.1, 1e-7
# A radius is accepted when it and the next, a third of it, both contract.
_RATIO = 3
_DECAY_SHARE = 0.25
_MEAN_SAMPLES = 512


def verified(system: System, cycles: ClosedOrbits, stability: Stability) -> list[Attractor | None]:
    seeds, unit, space = cycles.seeds, cycles.unit, system.space
    forms = stein_sum(
        return_map(system).full_jacobians(cycles, _RTOL),
        np.eye(system.size) + np.zeros_like(cycles.jacobian),
    )
    upper = np.swapaxes(np.linalg.cholesky(forms), 1, 2)
    levels = _contracting_levels(system, cycles, upper)
    low, high = system.extremes(cycles.low, cycles.high, seeds.sign)
    careful = np.where(levels / np.linalg.norm(upper, axis=(1, 2)) < _NARROW, cycles.steps / 3, 0)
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
    found: list[Attractor | None] = []
    for i, period in enumerate(cycles.period):
        own = space.own_modes(
            stability.multipliers[i], np.exp(-space.pull * period) if space.laws else 0
        )
        leading = np.log(np.abs(own).max(initial=0)) / period
        attractor = Attractor(
            "equilibrium" if is_still[i] else "cycle",
            seeds.z[i], seeds.sign[i], cycles.absent[i] & system.populations,
            *((x[i], x[i], x[i]) if is_still[i] else (mean[i], low[i], high[i])),
            stability.invasion[i],
            lyapunov=np.nanmax([leading, *stability.invasion[i]]),
            period=np.nan if is_still[i] else period,
            multipliers=space.with_totals(own, 1.0),
            is_stiff=seeds.stiff[i], shot=(cycles.absent[i], unit[i], period, cycles.steps[i]),
            trap=Trap(seeds.z[i], upper[i] / unit[i] / levels[i], cycles.normal[i], careful[i]),
        )  # fmt: skip
        found.append(attractor if levels[i] > 0 else None)
    return found


def _contracting_levels(system: System, cycles: ClosedOrbits, upper: np.ndarray) -> np.ndarray:
    count, n = cycles.seeds.z.shape
    half = np.random.default_rng(0).normal(size=(_DIRECTIONS_PER_STATE * n // 2, n))
    rays = np.concatenate([half, -half]) @ np.linalg.inv(upper).mT
    normal = (cycles.normal * cycles.unit)[:, None, :]
    rays = rays - normal * (rays * normal).sum(axis=2, keepdims=True)
    rays = np.where((cycles.absent & system.populations)[:, None, :], np.abs(rays), rays)
    # One state that is an angle leaves no room beside its cycle.
    is_whole_space = n == return_map(system).shifts
    rays /= np.linalg.norm(rays @ upper.mT, axis=2, keepdims=True)
    level = _LARGEST / np.linalg.norm(rays, axis=2).max(axis=1)
    if is_whole_space:
        return np.ones(count)
    levels, passed, rows = np.zeros(count), np.zeros(count, int), np.arange(count)
    for _ in range(round(np.log(_LARGEST / _SMALLEST) / np.log(_RATIO))):
        contracts = _contracts(
            system, cycles.take(rows), rays[rows] * level[rows, None, None], upper[rows]
        )
        passed[rows] = np.where(contracts, passed[rows] + 1, 0)
        # The trap is half the outermost shell, to allow for the gaps between the rays.
        levels[rows] = np.where(passed[rows] == 2, level[rows] * _RATIO / 2, 0)
        level, rows = level / _RATIO, rows[passed[rows] < 2]
        if not len(rows):
            break
    return levels


def _contracts(
    system: System, cycles: ClosedOrbits, offsets: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Whether the Lyapunov function falls over one return from every offset, given in units."""
    # The fall to be shown is a share of the offset, which the form magnifies.
    least = np.linalg.norm(offsets, axis=2).min(axis=1) / np.square(upper).sum(axis=(1, 2))
    rtol = np.clip(_ERROR_SHARE * least * cycles.unit.min(axis=1).clip(max=1), _RTOL, _ROUGHEST)
    returned, is_ok = return_map(system).apply(cycles, offsets, rtol)
    before, after = (np.square(d @ upper.mT).sum(axis=2) for d in (offsets, returned))
    # To first order the fall is |offset|².
    falls = before - after >= _DECAY_SHARE * np.square(offsets).sum(axis=2)
    return (falls & is_ok).all(axis=1)
