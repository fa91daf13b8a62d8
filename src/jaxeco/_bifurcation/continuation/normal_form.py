"""Newton's method on the bordered system of a Hopf point, and its normal form, for many at once."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from jaxeco._bifurcation.continuation.derivatives import (
    MANY_PARAMETERS,
    Curvature,
    curvature,
    weighted_slopes,
)
from jaxeco._core.equations import Equations
from jaxeco._system.eigenvalues import eigenvalues

# A sum that is smaller than this share of its terms is taken for rounding.
CANCELLATION = 1e-11


@dataclasses.dataclass
class HopfPoints:
    """Arrays over points. `q` is the eigenvector of unit length for the eigenvalue i omega."""

    y: np.ndarray
    theta: np.ndarray
    omega: np.ndarray
    q: np.ndarray
    l1: np.ndarray
    l1_is_zero: np.ndarray
    gradient: np.ndarray  # of the pair's real part by each parameter, along the equilibrium
    transversality: np.ndarray
    others_stable: np.ndarray
    converged: np.ndarray

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, rows: Any) -> "HopfPoints":
        return HopfPoints(**{name: column[rows] for name, column in vars(self).items()})

    @property
    def criticality(self) -> np.ndarray:
        degenerate = self.l1_is_zero | (self.transversality == 0) | ~np.isfinite(self.l1)
        sided = np.where(self.l1 < 0, "supercritical", "subcritical")
        return np.where(degenerate, "degenerate", sided)


def joined(parts: list[HopfPoints], states: int = 0, parameters: int = 0) -> HopfPoints:
    """All the points. The sizes give the shapes if there are none."""
    if not parts:
        y, theta = np.zeros((0, states)), np.zeros((0, parameters))
        number, flag = np.zeros(0), np.zeros(0, bool)
        return HopfPoints(y, theta, number, y + 0j, number, flag, theta, number, flag, flag)
    return HopfPoints(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solves with scaled rows. A singular matrix gives NaN, and the others go on."""
    sizes = functools.reduce(np.maximum, np.abs(np.moveaxis(matrices, -1, 0)))[..., None]
    matrices, sides = matrices / sizes, sides[..., None] / sizes
    try:
        return np.linalg.solve(matrices, sides)[..., 0]
    except np.linalg.LinAlgError:
        solutions = np.full(sides.shape, np.nan, np.result_type(matrices, sides))
        for row, (matrix, side) in enumerate(zip(matrices, sides, strict=True)):
            with contextlib.suppress(np.linalg.LinAlgError):
                solutions[row] = np.linalg.solve(matrix, side)
        return solutions[..., 0]


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def right_vector(jacobian: np.ndarray, omega: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The eigenvector q of unit length for the eigenvalue nearest i omega."""
    start = np.exp(1j * np.sqrt(np.arange(2.0, jacobian.shape[-1] + 2)))
    q = solve_each(_shifted(jacobian, omega, scale), np.broadcast_to(start, scale.shape)) * scale
    return q / np.linalg.norm(q, axis=1, keepdims=True)


def left_vector(jacobian: np.ndarray, omega: np.ndarray, scale: np.ndarray, q: np.ndarray) -> Any:
    """The left eigenvector p that goes with `q`, with p · q = 1."""
    p = solve_each(_shifted(jacobian, omega, scale).swapaxes(1, 2), q.conj() / scale) / scale
    return p / (p * q).sum(1, keepdims=True)


def _shifted(jacobian: np.ndarray, omega: np.ndarray, scale: np.ndarray) -> np.ndarray:
    # One step of inverse iteration from a shift this close is exact to rounding.
    shifted = (jacobian * scale[:, None, :] / scale[:, :, None]).astype(complex)
    np.einsum("rii->ri", shifted)[:] -= ((1j + 1e-14) * omega)[:, None]
    return shifted


def first_lyapunov(
    local: Curvature, q: np.ndarray, p: np.ndarray, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Re(G21)/2 as in MatCont (Kuznetsov 2004, section 5.4), and the size of its terms."""
    doubled = 2j * omega[:, None, None] * np.eye(q.shape[1]) - local.jacobian
    mean = -solve_each(local.jacobian, apply(local.bend, q.conj()).real)
    harmonic = solve_each(doubled, apply(local.bend, q))
    terms = local.cubic + 2 * apply(local.bend, mean) + apply(local.bend.conj(), harmonic)
    sizes = np.abs(local.cubic) + apply(np.abs(local.bend), 2 * np.abs(mean) + np.abs(harmonic))
    return (p * terms).sum(1).real / 2, (np.abs(p) * sizes).sum(1) / 2


def refine(
    equations: Equations,
    y: np.ndarray,
    theta: np.ndarray,
    direction: np.ndarray,
    omega: np.ndarray,
    q: np.ndarray,
    scale: np.ndarray,
) -> HopfPoints:
    """Solve f = 0, Jq = i omega q for y, q, omega and a move of the parameters in `direction`.

    `direction` has the length of a typical move, and `scale` holds the size of each state. A state
    that is exactly zero, and whose rate is, stays so. No point's result depends on the others.
    """
    count, n = y.shape
    y, theta, omega, q = y.copy(), theta.copy(), omega.copy(), q.astype(complex)
    converged, active = np.zeros(count, bool), np.arange(count)
    for _ in range(12):
        if not len(active):
            break
        size = scale[active]
        q[active] /= np.linalg.norm(q[active] / size, axis=1, keepdims=True)
        local = curvature(equations, y[active], theta[active], q[active], direction != 0)
        update = _newton_update(local, direction, omega[active], q[active], size)
        update[:, :n][(y[active] == 0) & (local.rates == 0) & (np.abs(update[:, :n]) < 1e-13)] = 0
        length = np.abs(update).max(1)
        update[~(length < 1)] = 0
        y[active] += update[:, :n] * size
        q[active] += (update[:, n : 2 * n] + 1j * update[:, 2 * n : 3 * n]) * size
        omega[active] *= 1 + update[:, -2]
        theta[active] += update[:, -1:] * direction
        converged[active] = length < 1e-8
        active = active[(length >= 1e-8) & (length < 1)]
    return describe(equations, y, theta, direction, omega, q, scale, converged)


def describe(
    equations: Equations,
    y: np.ndarray,
    theta: np.ndarray,
    direction: np.ndarray,
    omega: np.ndarray,
    q: np.ndarray,
    scale: np.ndarray,
    converged: np.ndarray,
) -> HopfPoints:
    """The normal form and the derivatives of points that are already located."""
    q = q / np.linalg.norm(q, axis=1, keepdims=True)
    moved = direction != 0
    forwards = moved | (len(moved) <= MANY_PARAMETERS)
    local = curvature(equations, y, theta, q, forwards)
    p = left_vector(local.jacobian, omega, scale, q)
    l1, l1_terms = first_lyapunov(local, q, p, omega)
    # The eigenvalue moves with a parameter directly, and through the equilibrium.
    pull = solve_each(local.jacobian.swapaxes(1, 2), (p[:, :, None] * local.bend).sum(1).real)
    terms = p[:, :, None] * local.bend_by_parameter, pull[:, :, None] * local.by_parameter
    gradient, sizes = np.zeros(theta.shape), np.zeros(theta.shape)
    if not forwards.all():
        parts = weighted_slopes(equations, y, theta, q, -pull, p.real, -p.imag)
        gradient, sizes = parts.sum(1), np.abs(parts).sum(1)
    gradient[:, forwards] = (terms[0].real - terms[1]).sum(1)
    sizes[:, forwards] = (np.abs(terms[0]) + np.abs(terms[1])).sum(1)
    gradient[np.abs(gradient) < CANCELLATION * sizes] = 0
    transversality = (gradient[:, moved] * direction[moved]).sum(1)
    values = eigenvalues(np.nan_to_num(local.jacobian, posinf=0, neginf=0))
    critical = np.abs(np.abs(values.imag) - omega[:, None]) + np.abs(values.real)
    others = np.take_along_axis(values, np.argsort(critical, axis=1)[:, 2:], axis=1)
    return HopfPoints(
        y=y,
        theta=theta,
        omega=omega,
        q=q,
        l1=l1,
        l1_is_zero=np.abs(l1) <= CANCELLATION * l1_terms,
        gradient=gradient,
        transversality=transversality,
        others_stable=np.asarray((others.real < 0).all(1)),
        converged=converged,
    )


def _newton_update(
    local: Curvature, direction: np.ndarray, omega: np.ndarray, q: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """The update of (y, Re q, Im q, omega, parameter), each relative to its size."""
    count, n = q.shape
    moved = direction != 0
    shifted = (local.jacobian - 1j * omega[:, None, None] * np.eye(n)) * scale[:, None, :]
    # The last row fixes the length and the phase of q.
    eigen = np.zeros((count, n + 1, 3 * n + 2), complex)
    eigen[:, :n, :n] = local.bend * scale[:, None, :]
    eigen[:, :n, n : 2 * n], eigen[:, n, n : 2 * n] = shifted, q.conj() / scale
    eigen[:, :, 2 * n : 3 * n] = 1j * eigen[:, :, n : 2 * n]
    eigen[:, :n, -2] = -1j * omega[:, None] * q
    eigen[:, :n, -1] = apply(local.bend_by_parameter, direction[moved])
    matrix = np.zeros((count, 3 * n + 2, 3 * n + 2))
    matrix[:, :n, :n] = local.jacobian * scale[:, None, :]
    matrix[:, :n, -1] = apply(local.by_parameter, direction[moved])
    matrix[:, n : 2 * n + 1], matrix[:, 2 * n + 1 :] = eigen.real, eigen.imag
    miss, zero = apply(shifted, q / scale), np.zeros((count, 1))
    return -solve_each(matrix, np.hstack([local.rates, miss.real, zero, miss.imag, zero]))
