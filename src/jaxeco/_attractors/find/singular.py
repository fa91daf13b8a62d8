"""A point with no Jacobian as an attractor, such as the origin of a ratio-dependent model.

Runs may leave such a point in some directions however near they start, so no neighbourhood of it
need contract. Its trap is instead so small that to reach it is to have arrived.
"""

import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.find.catalogue import Catalogue, first_at_each_point
from jaxeco._attractors.verify import steady
from jaxeco._attractors.verify.capture import Trapped, reach_own_traps
from jaxeco._core.sampling import irregular
from jaxeco._engines.contract import select
from jaxeco._equilibria.find.faces import NUDGE
from jaxeco._symbolic.structure import analyse
from jaxeco._system.system import Seeds, System

# The share of its scale at which a population has arrived; and that for one which is held to a
# relative tolerance no further.
_ARRIVED, _LOST = 1e-140, 1e-35
# The run must be one of many: this many, started this far from it, must all arrive too.
_COPIES, _KICK = 16, 1e-3
_TRIED_AT_A_POINT = 4
_STEPS, _RTOL = 2**14, 1e-8


def candidates(system: System, ends: Seeds) -> np.ndarray:
    """The runs in which a population is all but gone, if the model can be singular there."""
    if not analyse(system.space.model._equations).may_be_singular:
        return np.zeros(0, int)
    x = np.abs(system.states(ends.z, ends.sign))
    return np.flatnonzero((system.can_vanish & (x < _LOST * system.scales)).any(axis=1))


def discover(catalogue: Catalogue, starts: Seeds, ends: Seeds) -> None:
    """Add the singular points that these runs, and others from all round their starts, arrive at."""
    system = catalogue.system
    roots = steady.find_roots(system, ends)
    is_open = roots.is_singular & (roots.gap < steady.ON_IT)
    if system.is_periodic:
        is_open &= ~roots.x.any(axis=1)
    # A start that lacks nothing shows best whether the point draws in more than a face.
    rows = np.flatnonzero(is_open)
    rows = rows[np.argsort(system.exactly_absent(starts.take(rows)).sum(axis=1), kind="stable")]
    for _ in range(_TRIED_AT_A_POINT):
        rows = rows[catalogue.lacks_root(ends.point[rows], roots.x[rows], roots.unit[rows])]
        if not len(rows):
            return
        wave = first_at_each_point(ends.point, rows)
        found = _attractors(system, ends.point[wave], roots.x[wave], roots.unit[wave])
        copies, traps = (
            _around(system, starts.take(wave)),
            select(found.traps, np.arange(len(wave)).repeat(_COPIES)),
        )
        arrive = (
            reach_own_traps(system, copies, traps, _STEPS, _RTOL).reshape(-1, _COPIES).all(axis=1)
        )
        holds = _holds_the_rest(system, ends.point[wave], roots.x[wave])
        catalogue.add_trapped(found.take(arrive & holds))
        rows = rows[~np.isin(rows, wave)]


def _attractors(system: System, point: np.ndarray, x: np.ndarray, unit: np.ndarray) -> Trapped:
    n, structure = system.size, analyse(system.space.model._equations)
    absent = (x == 0) & system.can_vanish
    depth = np.where(structure.keep_sign | np.array(structure.rooted), _ARRIVED, _LOST)
    radius = np.where(
        absent, depth * system.scales, steady.ON_IT * np.where(system.logged, 1, unit)
    )
    attractors = Attractors.of(
        system, "equilibrium", system.seeds(x, point), absent=absent, mean=x, low=x, high=x,
        eigenvalues=complex(np.nan, np.nan), n_peaks=0, is_root=True,
        # float32 cannot hold the trap, and so leaves it to a careful run.
        careful_steps=2,
    )  # fmt: skip
    return Trapped.of(attractors, np.eye(n) / radius[:, None])


def _around(system: System, starts: Seeds) -> Seeds:
    """Copies of each start, moved a little, and with a few of any population that it lacks."""
    seeds = starts.repeat(_COPIES)
    noise = np.tile(irregular((_COPIES, system.size), "around"), (len(starts.z), 1))
    lacking = system.exactly_absent(seeds)
    size = np.where(system.logged, 1, np.where(system.populations, seeds.z, system.scales))
    return system.displaced(
        seeds, _KICK * np.where(lacking, system.scales * np.abs(noise), size * noise)
    )


def _holds_the_rest(system: System, point: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether the states that remain are stable among themselves."""
    absent = system.absent(x)
    jacobian = system.linearised(system.parameters(point), x + absent * NUDGE * system.centre)[1]
    own = np.where(absent[:, :, None] | absent[:, None, :], -np.eye(system.size), jacobian)
    values = np.linalg.eigvals(np.nan_to_num(own, nan=1.0, posinf=1.0, neginf=1.0))
    return np.isfinite(own).all(axis=(1, 2)) & (values.real.max(axis=1) < 0)
