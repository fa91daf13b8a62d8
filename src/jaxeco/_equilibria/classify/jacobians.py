"""The Jacobian at each root: whether it exists, what it is, and how far it can be trusted."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.sampling import irregular
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.find.faces import NUDGE
from jaxeco._equilibria.find.last_check import is_at_rest
from jaxeco._equilibria.find.newton import ROUNDING
from jaxeco._equilibria.find.roots import DELICATE, Roots
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse
from jaxeco._system.chart.space import Cases
from jaxeco._system.chart.totals import has_totals
from jaxeco._system.linear import rates_and_jacobian
from jaxeco._system.system import System

# Absent states are raised to these shares of their usual size, to see the limit from inside.
_CLOSE, _FAR = 1e-7, 1e-5
# And one that is under a root, to these.
_ROOT_LEVELS = 1e-30, 1e-250
# A root's totals must be right to this share of the states in them.
_TOTAL_ERROR = 1e-7
# A slope below this share of the eigenvalues' size cannot show a kink.
_FAINT = 1e-9
# With this many members for each entry of the Jacobian, a kernel for all four of them repays itself.
_WORTH_A_KERNEL = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Linearised:
    """A row for each root. `shifted` is the Jacobian at a point as far off as the root may be."""

    is_equilibrium: np.ndarray
    singular: np.ndarray
    jacobian: np.ndarray
    shifted: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Linearised":
        return Linearised(*(column[rows] for column in vars(self).values()))


def _rate_scale(jacobian: Any, xp: Any = np) -> Any:
    """A size for the eigenvalues that does not depend on the states' units."""
    return xp.sqrt(xp.abs(jacobian * xp.swapaxes(jacobian, -1, -2)).max(axis=(-1, -2)))


def _around(at: Callable[[Any], Any], xp: Any, x: Any, size: Any, absent: Any, error: Any) -> Any:
    """The Jacobian `at` a root and as far off as that may be, and whether it is continuous there."""
    shift = xp.where(absent, 0.0, size * (4 * error + 1e-12 * irregular(x.shape[-1:], "shift")))
    inward = xp.where(absent, _CLOSE * size * np.abs(irregular(x.shape[-1:], "inside")), -shift)
    own, shifted, close, far = (at(x + move) for move in (0, shift, inward, _FAR / _CLOSE * inward))
    # A continuous Jacobian changes less over a shorter distance.
    noise = (_FAINT * _rate_scale(own, xp)[..., None] / size)[..., None, :] * size[..., None]
    is_smooth = xp.abs(shifted - own) + xp.abs(close - own) <= 0.2 * xp.abs(far - own) + noise
    return own, shifted, (is_smooth & xp.isfinite(own)).all(axis=(-1, -2))


def _around_one(model: Model, *root: Any) -> Any:
    return _around(lambda y: rates_and_jacobian(model, y)[1], jnp, *root)


def linearise(system: System, cases: Cases, roots: Roots) -> Linearised:
    # With the roots side by side in memory, as kernels have them, NumPy's inner loops are long.
    x, own = np.asfortranarray(roots.x), cases[roots.member]
    share, size = roots.error / np.maximum(roots.condition, 1e-300), system.sizes(x)
    given = x, size, system.absent(x), np.multiply(roots.sensitivity, share[:, None], order="F")
    if system.space.members.size >= _WORTH_A_KERNEL * system.size**2 and not is_large(system.model):
        jacobian, shifted, is_smooth = system.engine.map(
            _around_one, system.model, own.varied, *given
        )
    else:
        with np.errstate(all="ignore"):
            jacobian, shifted, is_smooth = _around(
                lambda y: system.linearised(own.varied, y)[1], np, *given
            )
    sampled = sample(system.model, own.varied, x)
    is_equilibrium = is_at_rest(system, own.varied, x, sampled=sampled)
    if own.laws is not None:
        is_equilibrium &= has_totals(own.laws, x, _TOTAL_ERROR, system.floor)
    result = Linearised(is_equilibrium, np.zeros(len(x), bool), jacobian, shifted)
    if len(rough := np.flatnonzero(~is_smooth & is_equilibrium)):
        with np.errstate(all="ignore"):
            _examine(system, cases, roots[rough], result, rough)
    # Where births and deaths cancel, rounding must not give a state's own slope a sign.
    slopes, terms = np.einsum("rii->ri", jacobian), sampled[1]
    slopes[np.abs(slopes) * size < ROUNDING * terms] = 0
    return result


def _examine(
    system: System, cases: Cases, roots: Roots, into: Linearised, rows: np.ndarray
) -> None:
    """Take the limit of the Jacobian from two directions. It exists if they agree."""
    x, varied, n = roots.x, cases[roots.member].varied, roots.x.shape[1]
    absent, size = system.absent(x), system.sizes(x)
    step = np.clip(10 * roots.error, 1e-11, 1e-5)[:, None]
    tilt = np.linspace(-1, 1, n)

    def at(side: int, raised: Any, moved: Any) -> np.ndarray:
        heading = side * np.abs(irregular((n,), f"side {side}")) * irregular((n,), "heading")
        point = np.where(absent, raised * size, x + moved * heading * size)
        return system.linearised(varied, point)[1]

    # Absent states stand in very different ratios on the two sides, whatever their units.
    a, b = (at(s, NUDGE * 1e6 ** (s * tilt), step) for s in (1, -1))
    far_a, far_b = (at(s, 1e14 * NUDGE * 1e6 ** (s * tilt), 1e3 * step) for s in (1, -1))
    units = size[:, :, None] / size[:, None, :]
    noise = 1e-8 * np.maximum(_rate_scale(a), _rate_scale(b))[:, None, None] * units
    gap = np.abs(a - b)
    agree = (gap <= 0.5 * np.abs(far_a - far_b)) | (gap <= 1e-6 * np.abs(a) + noise)
    singular = ~(agree & np.isfinite(gap)).all(axis=(1, 2))

    # A guard such as 0 / (0 + 1e-12) makes a Jacobian that holds only within the guard. Outside
    # it the ratio's own shows, which depends on the direction and not on the distance.
    (near_a, out_a), (near_b, out_b) = (
        [at(s, level * 3 ** (s * tilt), 0) for level in (_CLOSE, _FAR)] for s in (1, -1)
    )
    gap = np.abs(near_a - near_b)
    steady = np.abs(near_a - out_a) + np.abs(near_b - out_b) < 0.1 * gap
    singular |= (steady & (gap > noise)).any(axis=(1, 2))

    # The slope of y * sqrt(x) has no limit, though it is small wherever x and y are alike.
    for i in np.flatnonzero((absent & analyse(system.model._equations).rooted).any(axis=0)):
        rare, rarer = (
            at(1, np.where(np.arange(n) == i, level, _CLOSE), 0) for level in _ROOT_LEVELS
        )
        singular |= absent[:, i] & (np.abs(rarer) > 10 * np.abs(rare) + noise).any(axis=(1, 2))

    # Where a guard or a clamp at zero hides the derivative, the limit from inside is the one.
    own = into.jacobian[rows]
    approached = np.abs(a - own) <= np.maximum(0.5 * np.abs(far_a - own), 1e-7 * np.abs(a) + noise)
    approached &= np.isfinite(own) & np.isfinite(into.shifted[rows])
    limit = np.where(np.abs(a) < 1e-2 * np.abs(far_a), 0.0, a)
    into.jacobian[rows] = np.where(approached, own, limit)
    into.shifted[rows] = np.where(approached, into.shifted[rows], np.where(limit == 0, 0.0, b))
    into.singular[rows] = singular


def drop_vanishing(system: System, roots: Roots, result: Linearised) -> None:
    """At a threshold, rounding can leave a state at 1e-16: that root is the one on the face."""
    rows = np.flatnonzero(roots.condition > DELICATE)
    with np.errstate(all="ignore"):
        terms = np.abs(result.jacobian[rows]) * (np.abs(roots.x[rows]) + system.floor)[:, None, :]
        share = terms / terms.sum(axis=2, keepdims=True)
    lost = ((share > 0) & (share < 1e-11) & ~np.eye(len(system.centre), dtype=bool)).any(axis=1)
    loose = (np.abs(roots.sensitivity[rows]) > 1e8) & ~system.signed
    result.is_equilibrium[rows[(lost & loose).any(axis=1)]] = False
