"""Is a run near an equilibrium, and of what kind is that?"""

from typing import NamedTuple

import numpy as np

from jaxeco._core.status import Reason
from jaxeco._equilibria.classify.census import classify
from jaxeco._equilibria.classify.jacobians import linearise
from jaxeco._equilibria.classify.spectrum import NON_HYPERBOLIC, SINGULAR, STABLE_FOCUS
from jaxeco._equilibria.find.refine import refine
from jaxeco._system.system import ABSENT_UNIT, Dynamics, Seeds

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


def find_roots(dynamics: Dynamics, seeds: Seeds) -> Rests:
    frame, space, start = dynamics.frame, dynamics.space, dynamics.states(seeds.z, seeds.sign)
    roots, is_root = refine(frame, dynamics.cases, seeds.point, start)
    linear, x = linearise(frame, dynamics.cases, roots), roots.x
    is_root &= linear.is_equilibrium & ~((x < 0) & dynamics.populations).any(axis=1)
    found, absent = classify(frame, x, linear, 0), frame.absent(x)
    size = np.where(
        dynamics.can_vanish & ~absent, x, np.maximum(np.abs(x) * ~space.angles, frame.centre)
    )
    unit = np.where(absent, ABSENT_UNIT * frame.centre, size)
    gap = np.where(is_root, np.abs(space.wrapped(start - x) / size).max(axis=1), np.inf)

    decays = is_root & (found.kind <= STABLE_FOCUS)
    is_faint = decays & (
        -np.real(found.eigenvalues[:, 0]) < _FAINT * np.abs(found.eigenvalues).max(axis=1)
    )
    is_stable = decays & ~is_faint
    is_neutral = is_root & (found.kind == NON_HYPERBOLIC) & (found.growing == 0)
    # A rare species that can grow will take the run away again, however long that takes.
    rare = absent & ~dynamics.exactly_absent(seeds)
    is_invaded = (rare & (found.invasion_rate > 0)).any(axis=1) & (found.growing > 0)
    is_recovering = (rare & dynamics.driver.logged & (dynamics.rates(seeds) > 0)).any(axis=1)
    verdict = np.select(
        [
            ~(gap < ON_IT) | is_recovering,
            found.kind == SINGULAR,
            is_invaded | is_stable,
            is_neutral | is_faint,
        ],
        [Reason.NOT_RUN, Reason.SINGULAR, Reason.NOT_RUN, Reason.NEUTRAL],
        Reason.UNSTABLE,
    )
    jacobian = linear.jacobian * unit[:, None, :] / unit[:, :, None]
    spectrum = jacobian, found.eigenvalues, found.invasion_rate
    return Rests(
        space.reduced(x),
        unit,
        *spectrum,
        is_stable,
        is_neutral,
        is_root & (found.kind == SINGULAR),
        gap,
        verdict,
    )
