"""Is a run near an equilibrium? Newton's method and the eigenvalues."""

from typing import Any, NamedTuple

import numpy as np

from jaxeco._attractors.dynamics import ABSENT_UNIT, Dynamics, Seeds
from jaxeco._core.model import Model
from jaxeco._core.status import Reason

_NEWTON_STEPS = 100
# A real part below this fraction of the Jacobian's size cannot be told from zero.
_ROUNDING = 1e-13
# A run this close to an equilibrium, in relative terms, is on it within the solver's error.
_ON_IT = 1e-4


class Rests(NamedTuple):
    """The equilibria that seeds lead Newton's method to. Jacobians are in `unit`s."""

    x: np.ndarray
    unit: np.ndarray
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    is_stable: np.ndarray
    # Whether the seed is on the equilibrium, and if it will stay there why that is no attractor.
    is_on_it: np.ndarray
    verdict: np.ndarray


def _linearised(model: Model, x: Any) -> tuple[Any, Any]:
    return model(0.0, x), model.jacobian(0.0, x)


def find_roots(dynamics: Dynamics, seeds: Seeds) -> Rests:
    driver, start = dynamics.driver, dynamics.states(seeds.z, seeds.sign)
    x, converged = _newton(dynamics, seeds.point, start)
    converged &= ~((x < 0) & dynamics.populations).any(axis=1)
    absent = (x == 0) & dynamics.can_vanish
    is_relative = (driver.logged | dynamics.populations) & ~absent
    size = np.where(is_relative, x, np.where(dynamics.angles, 1, driver.scales))
    unit = np.where(absent, ABSENT_UNIT * driver.scales, size)

    rates, jacobian = dynamics.map(_linearised, seeds.point, x)
    jacobian = jacobian * unit[:, None, :] / unit[:, :, None]
    is_smooth = converged & np.isfinite(jacobian).all(axis=(1, 2))
    jacobian[~is_smooth] = 0
    # A guarded 0/0 has a finite Jacobian that is not a derivative.
    nudge = 1e-7 * (1.5 + np.cos(np.arange(dynamics.size)))
    change = (dynamics.map(_linearised, seeds.point, x + nudge * unit)[0] - rates) / unit
    allowed = 1e-2 * np.abs(jacobian) @ nudge + 1e-3 * np.abs(change).max(axis=1, keepdims=True)
    is_smooth &= (np.abs(change - jacobian @ nudge) <= allowed + 1e-12).all(axis=1)

    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    eigenvalues = np.take_along_axis(eigenvalues, np.argsort(-eigenvalues.real, axis=1), axis=1)
    leading = np.real(eigenvalues[:, 0])
    rounding = _ROUNDING * np.abs(jacobian).max(axis=(1, 2))
    is_on_it = converged & (np.abs(dynamics.wrapped(start - x) / size) < _ON_IT).all(axis=1)
    # A rare species that can grow will take the run away again, however long that takes.
    rare = absent & ~dynamics.exactly_absent(seeds)
    block = jacobian * (rare[:, :, None] & rare[:, None, :])
    is_invaded = np.linalg.eigvals(block).real.max(axis=1) > rounding
    is_recovering = (rare & driver.logged & (dynamics.rates(seeds) > 0)).any(axis=1)
    verdict = np.select(
        [
            ~is_on_it | is_recovering,
            ~is_smooth,
            is_invaded | (leading < -rounding),
            leading > rounding,
        ],
        [Reason.NOT_RUN, Reason.SINGULAR, Reason.NOT_RUN, Reason.UNSTABLE],
        Reason.NEUTRAL,
    )
    is_stable = is_smooth & (leading < -rounding)
    return Rests(dynamics.reduced(x), unit, jacobian, eigenvalues, is_stable, is_on_it, verdict)


def _newton(
    dynamics: Dynamics, point: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    scales, x = dynamics.driver.scales, np.array(start)
    converged, rows = np.zeros(len(x), bool), np.arange(len(x))
    floor = np.where(dynamics.can_vanish, 1e-24, 1e-14) * scales
    for _ in range(_NEWTON_STEPS):
        rates, jacobian = dynamics.map(_linearised, point[rows], x[rows])
        # The origin is as far as a ratio-dependent collapse can be followed.
        is_finite = np.isfinite(rates).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        converged[rows[~is_finite]] = (x[rows[~is_finite]] == 0).any(axis=1)
        rows, rates, jacobian = rows[is_finite], rates[is_finite], jacobian[is_finite]
        if not len(rows):
            break
        step, is_consistent = solved(jacobian * scales / scales[:, None], -rates / scales)
        step *= scales
        new = x[rows] + step
        # A state that is tiny and still changing by its own size is on its way to exactly zero.
        is_vanishing = (np.abs(new) < 1e-12 * scales) & (np.abs(step) > 1e-3 * np.abs(new))
        x[rows] = new = np.where(is_vanishing | (np.abs(new) < 1e-24 * scales), 0, new)
        is_done = (np.abs(step) <= 1e-9 * np.abs(new) + floor).all(axis=1)
        converged[rows[is_done & is_consistent]] = True
        rows = rows[~is_done & (np.abs(new) < 1e30 * scales).all(axis=1)]
    return np.where(converged[:, None], x, start), converged


def solved(matrices: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solutions, by least squares where a matrix is singular, and whether each is a true one."""
    lengths = np.abs(matrices).max(axis=2)
    lengths[lengths == 0] = 1
    matrices, right = matrices / lengths[..., None], right / lengths
    is_regular = np.linalg.slogdet(matrices)[1] > np.log(1e-13)
    x = np.empty_like(right)
    x[is_regular] = np.linalg.solve(matrices[is_regular], right[is_regular, :, None])[..., 0]
    inverses = np.linalg.pinv(matrices[~is_regular], rcond=1e-14)
    x[~is_regular] = (inverses @ right[~is_regular, :, None])[..., 0]
    left_over = np.abs((matrices @ x[..., None])[..., 0] - right).max(axis=1)
    return x, is_regular | (left_over < 1e-13)
