"""Is a run near an equilibrium, and of what kind is that?"""

from typing import NamedTuple

import numpy as np

from jaxeco._core.status import Reason
from jaxeco._equilibria.classify.census import classify
from jaxeco._equilibria.classify.jacobians import linearise
from jaxeco._equilibria.classify.spectrum import NON_HYPERBOLIC, SINGULAR, STABLE_FOCUS
from jaxeco._equilibria.find.refine import refine
from jaxeco._system.system import ABSENT_UNIT, Seeds, System

# A run this close to an equilibrium, in relative terms, is on it within the solver's error.
ON_IT = 1e-4
# A decay below this share of the fastest rate is lost in the rounding of a trap's quadratic form.
_FAINT = 1e-12
# The reason of a run that rests on a continuum, until its own end is known. No result has it.
RESTING = 100


class Rests(NamedTuple):
    """The equilibria that seeds lead Newton's method to. Jacobians are in `unit`s."""

    x: np.ndarray
    unit: np.ndarray
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    invasion: np.ndarray
    is_stable: np.ndarray
    # Whether no direction grows, and some do not decay.
    is_neutral: np.ndarray
    is_singular: np.ndarray
    # The seed's relative distance, which is infinite if it led to no equilibrium.
    gap: np.ndarray
    # If the seed will stay on the equilibrium, why that is no attractor.
    verdict: np.ndarray

    def take(self, rows: np.ndarray) -> "Rests":
        return Rests(*(values[rows] for values in self))


def find_roots(system: System, seeds: Seeds) -> Rests:
    space, start = system.space, system.states(seeds.z, seeds.sign)
    roots, is_root = refine(system, system.cases, seeds.point, start)
    linear, x = linearise(system, system.cases, roots), roots.x
    is_root &= linear.is_equilibrium & ~((x < 0) & system.populations).any(axis=1)
    found, absent = classify(system, x, linear, 0), system.absent(x)
    size = np.where(
        system.can_vanish & ~absent, x, np.maximum(np.abs(x) * ~space.angles, system.centre)
    )
    unit = np.where(absent, ABSENT_UNIT * system.centre, size)
    gap = np.where(is_root, np.abs(space.wrapped(start - x) / size).max(axis=1), np.inf)

    decays = is_root & (found.kind <= STABLE_FOCUS)
    is_faint = decays & (
        -np.real(found.eigenvalues[:, 0]) < _FAINT * np.abs(found.eigenvalues).max(axis=1)
    )
    is_stable = decays & ~is_faint
    is_neutral = is_root & (found.kind == NON_HYPERBOLIC) & (found.growing == 0)
    # A rare species that can grow will take the run away again, however long that takes.
    rare = absent & ~system.exactly_absent(seeds)
    is_invaded = (rare & (found.invasion_rate > 0)).any(axis=1) & (found.growing > 0)
    is_recovering = (rare & system.logged & (system.rates(seeds) > 0)).any(axis=1)
    verdict = np.where(is_neutral | is_faint, Reason.NEUTRAL, Reason.UNSTABLE)
    verdict[is_invaded | is_stable] = Reason.NOT_RUN
    verdict[found.kind == SINGULAR] = Reason.SINGULAR
    verdict[~(gap < ON_IT) | is_recovering] = Reason.NOT_RUN
    jacobian = linear.jacobian * unit[:, None, :] / unit[:, :, None]
    spectrum = jacobian, found.eigenvalues, found.invasion_rate
    is_singular = is_root & (found.kind == SINGULAR)
    return Rests(
        space.reduced(x), unit, *spectrum, is_stable, is_neutral, is_singular, gap, verdict
    )
