"""The coefficients of normal forms, in MatCont's conventions (Kuznetsov 2004, chapters 5 and 8).

The critical eigenvector has length 1 in the model's units. docs/bifurcations.md has the forms.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import contextlib
import math
from typing import NamedTuple

import numpy as np

from jaxeco._bifurcation.continuation import derivatives
from jaxeco._bifurcation.continuation.diagram import Special
from jaxeco._bifurcation.continuation.normal_form import CANCELLATION
from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes, eigenvalues

# A part of an eigenvector below this share of the largest, in the states' units, is rounding.
_NO_PART = 1e-7
_ANGLES = (
    2 * np.pi * np.arange(2 * derivatives.SERIES_ORDER + 2) / (2 * derivatives.SERIES_ORDER + 2)
)


class Fold(NamedTuple):
    """At a zero eigenvalue, ξ' = quadratic ξ² along `right`. The `others` are the other eigenvalues."""

    right: np.ndarray
    left: np.ndarray
    quadratic: float
    others: np.ndarray
    local: derivatives.Curvature


class Coefficients(NamedTuple):
    normal_a: float = np.nan
    normal_b: float = np.nan
    normal_c: float = np.nan
    l2: float = np.nan
    direction: str = ""


def _null_vectors(
    jacobian: np.ndarray, units: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The right one is of length 1, with its largest part positive."""
    scaled = (jacobian * units / units[:, None])[block][:, block]
    left, _, right = np.linalg.svd(np.nan_to_num(scaled))
    v, w = np.zeros((2, len(units)))
    v[block] = np.where(np.abs(right[-1]) > _NO_PART, right[-1], 0) * units[block]
    w[block] = left[:, -1] / units[block]
    return v / np.linalg.norm(v) * np.sign(v[np.abs(v).argmax()]), w


def fold_of(
    space: ParameterSlice, y: np.ndarray, at: np.ndarray, units: np.ndarray, block: np.ndarray
) -> Fold:
    """Among the states of `block`. If some that are absent take part, `right` leads to more of them."""
    jacobian = space.jet(y[None], at).jacobian[0]
    v, w = _null_vectors(jacobian, units, block)
    v = v * (np.sign((v / units)[(y == 0) & space.non_negative].sum()) or 1)
    w, local = w / (w @ v), space.curvature(y, at, v + 0j)
    terms = w[:, None] * local.bend.real * v / 2
    quadratic = terms.sum() * (abs(terms.sum()) > CANCELLATION * np.abs(terms).sum())
    values = eigenvalues(jacobian[block][:, block])
    others = space.state_space.own_modes(np.delete(values, np.abs(values).argmin()))
    return Fold(v, w, float(quadratic), others, local)


def _bordered(matrix: np.ndarray, v: np.ndarray, w: np.ndarray, side: np.ndarray) -> np.ndarray:
    """h with `matrix` h + s v = `side` and w · h = 0; and then s."""
    return np.linalg.solve(np.block([[matrix, v[:, None]], [w, 0]]), np.append(side, 0))


def _cubic(fold: Fold, block: np.ndarray) -> float:
    v, w, _, _, local = fold
    bend = local.bend.real[block][:, block]
    second = -_bordered(local.jacobian[block][:, block], v[block], w[block], bend @ v[block])[:-1]
    return float(w[block] @ (local.cubic.real[block] + 3 * bend @ second) / 6)


def _crossing_speed(fold: Fold, present: np.ndarray) -> float:
    """The slope of the zero eigenvalue by the parameter, along the branch with these states present."""
    local, shift = fold.local, np.zeros(len(present))
    face = local.jacobian[present][:, present]
    shift[present] = -np.linalg.solve(face, local.by_parameter[present, 0])
    return float(fold.left @ (local.bend_by_parameter[:, 0].real + local.bend.real @ shift))


def _double_zero(
    space: ParameterSlice, special: Special, units: np.ndarray, block: np.ndarray
) -> Coefficients:
    jacobian = space.jet(special.y[None], special.at).jacobian[0]
    whole, w = _null_vectors(jacobian, units, block)
    bend = space.curvature(special.y, special.at, whole + 0j).bend.real[block][:, block]
    jacobian, q0, p1 = jacobian[block][:, block], whole[block], w[block]
    q1 = _bordered(jacobian, p1, q0, q0)[:-1]
    p1 = p1 / (p1 @ q1)
    p0 = _bordered(jacobian.T, q0, q1, p1)[:-1]
    return Coefficients(float(p1 @ bend @ q0 / 2), float(p0 @ bend @ q0 + p1 @ bend @ q1))


def _second_lyapunov(space: ParameterSlice, special: Special) -> float:
    """The real part of c2 in z' = iωz + c1 z|z|² + c2 z|z|⁴, by the centre manifold's series."""
    problem, y, block = special.point.problem, special.y, special.branch.present
    omega, q = problem.frequency(special.point.x), problem.eigenvector(special.point.x)[block]
    q = q / np.linalg.norm(q)
    jacobian = space.jet(y[None], special.at).jacobian[0][block][:, block]
    identity = np.eye(len(q))
    p = np.linalg.svd(jacobian - 1j * omega * identity)[0][:, -1].conj()
    p, series, first = p / (p @ q), {(1, 0): q, (0, 1): q.conj()}, 0j
    for order in range(2, derivatives.SERIES_ORDER + 1):
        curves = np.zeros((len(_ANGLES), derivatives.SERIES_ORDER, len(y)))
        for (j, k), own in series.items():
            curves[:, j + k - 1, block] += (np.exp(1j * (j - k) * _ANGLES)[:, None] * own).real
        terms = derivatives.series(space.model._equations, y, curves, space.theta(special.at))
        for j in range(order, math.ceil(order / 2) - 1, -1):
            k = order - j
            side = np.exp(-1j * (j - k) * _ANGLES) @ terms[:, order - 1][:, block] / len(_ANGLES)
            if k and order > 3:
                side = side - ((j - 1) * first + (k - 1) * np.conj(first)) * series[j - 1, k - 1]
            shifted = 1j * omega * (j - k) * identity - jacobian
            if j == k + 1:
                *own, first = _bordered(shifted, q, p, side)
            else:
                own = np.linalg.solve(shifted, side)
            series[j, k], series[k, j] = np.array(own), np.conj(own)
    return float(np.real(first))


def coefficients_of(space: ParameterSlice, sizes: Sizes, special: Special) -> Coefficients:
    kind, y, present = special.kind, special.y, special.branch.present
    units = np.abs(y) + sizes.floors(present)
    with contextlib.suppress(np.linalg.LinAlgError):
        if kind == "bogdanov_takens":
            return _double_zero(space, special, units, present)
        if kind == "bautin":
            return Coefficients(l2=_second_lyapunov(space, special))
        if kind in ("fold", "snic"):
            return Coefficients(fold_of(space, y, special.at, units, present).quadratic)
        if kind in ("cusp", "pitchfork"):
            return Coefficients(
                normal_c=_cubic(fold_of(space, y, special.at, units, present), present)
            )
        if kind == "transcritical":
            is_absent = space.non_negative & (np.abs(y) < _NO_PART * units)
            fold = fold_of(
                space, np.where(is_absent, 0, y), special.at, units, np.ones_like(present)
            )
            if not fold.right[is_absent].any():
                return Coefficients(fold.quadratic)
            direction = {-1: "forward", 1: "backward"}.get(np.sign(fold.quadratic), "degenerate")
            return Coefficients(
                fold.quadratic, _crossing_speed(fold, ~is_absent), direction=direction
            )
    return Coefficients()
