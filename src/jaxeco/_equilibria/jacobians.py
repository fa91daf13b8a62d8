"""The Jacobian at each root: whether it exists, what it is, and how far it can be trusted."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._equilibria.faces import NUDGE
from jaxeco._equilibria.newton import irregular, rates_and_jacobian
from jaxeco._equilibria.region import Cases, Region
from jaxeco._equilibria.roots import DELICATE, Roots

# Absent states are raised to these shares of their usual size, to see the limit from inside.
_CLOSE, _FAR = 1e-7, 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Linearised:
    """A row for each root. `shifted` is the Jacobian at a point as far off as the root may be."""

    is_equilibrium: np.ndarray
    singular: np.ndarray
    jacobian: np.ndarray
    shifted: np.ndarray


def _rate_scale(jacobian: Any, xp: Any) -> Any:
    """A size for the eigenvalues that does not depend on the states' units."""
    return xp.sqrt(xp.abs(jacobian * xp.swapaxes(jacobian, -1, -2)).max(axis=(-1, -2)))


def _inspect(model: Model, x: Any, shift: Any, size: Any, absent: Any) -> tuple[Any, ...]:
    """The Jacobian at `x` and `x + shift`, whether the rates vanish, and whether all is smooth."""
    rates, jacobian = rates_and_jacobian(model, x)
    shifted = rates_and_jacobian(model, x + shift)[1]
    inward = jnp.where(absent, _CLOSE * size * np.abs(irregular(x.shape, "inside")), -shift)
    close, far = (rates_and_jacobian(model, x + reach * inward)[1] for reach in (1, _FAR / _CLOSE))
    # A continuous Jacobian changes less over a shorter distance.
    change = jnp.abs(shifted - jacobian) + jnp.abs(close - jacobian)
    noise = 1e-9 * _rate_scale(jacobian, jnp) * size[:, None] * (1 / size)
    smooth = (change <= 0.2 * jnp.abs(far - jacobian) + noise).all()
    terms = jnp.where(absent, 0.0, jnp.abs(jacobian) * size).sum(axis=1)
    vanish = (jnp.abs(rates) <= 1e-8 * terms) | (jnp.abs(rates) <= 1e-14 * size)
    vanish = jnp.where(absent, jnp.abs(rates) <= 1e-11 * terms, vanish)
    return rates, jacobian, shifted, vanish.all(), smooth & jnp.isfinite(jacobian.sum())


def linearise(region: Region, cases: Cases, roots: Roots) -> Linearised:
    x, varied = roots.x, cases[roots.member].varied
    absent = (x == 0) & ~region.signed
    size = np.where(absent, region.centre, np.abs(x) + region.floor)
    weakest = roots.sensitivity * (roots.error / np.maximum(roots.condition, 1e-300))[:, None]
    shift = np.where(absent, 0.0, size * (4 * weakest + 1e-12 * irregular(x.shape[1:], "shift")))
    rates, jacobian, shifted, vanish, smooth = region.engine.map(
        _inspect, region.model, varied, x, shift, size, absent
    )
    result = Linearised(vanish, np.zeros(len(x), bool), jacobian, shifted)
    rough = np.flatnonzero(~smooth)
    if len(rough):
        with np.errstate(all="ignore"):
            _examine(region, cases, roots[rough], rates[rough], result, rough)
    _drop_vanishing(region, roots, result)
    if cases.laws is not None:
        laws = cases.laws[roots.member]
        terms = laws[:, :, :-1] * x[:, None, :]
        shortfall = np.abs(terms.sum(axis=2) - laws[:, :, -1])
        scale = (np.abs(laws[:, :, :-1]) * np.where(absent, 0, size)[:, None, :]).sum(axis=2)
        result.is_equilibrium[(shortfall > 1e-7 * scale).any(axis=1)] = False
    return result


def _examine(
    region: Region,
    cases: Cases,
    roots: Roots,
    rates: np.ndarray,
    into: Linearised,
    rows: np.ndarray,
) -> None:
    """Take the limit of the Jacobian from two directions. It exists if they agree."""
    x, varied, n = roots.x, cases[roots.member].varied, roots.x.shape[1]
    absent = (x == 0) & ~region.signed
    size = np.where(absent, region.centre, np.abs(x) + region.floor)
    step = np.clip(10 * roots.error, 1e-11, 1e-5)[:, None]
    tilt = np.linspace(-1, 1, n)

    def at(side: int, raised: Any, moved: Any) -> tuple[np.ndarray, np.ndarray]:
        heading = side * np.abs(irregular((n,), f"side {side}")) * irregular((n,), "heading")
        point = np.where(absent, raised * size, x + moved * heading * size)
        return region.engine.map(_inspect, region.model, varied, point, 0 * x, size, absent)[:2]

    # Absent states stand in very different ratios on the two sides, whatever their units.
    (rates_a, a), (rates_b, b) = (at(s, NUDGE * 1e6 ** (s * tilt), step) for s in (1, -1))
    far_a, far_b = (at(s, 1e14 * NUDGE * 1e6 ** (s * tilt), 1e3 * step)[1] for s in (1, -1))
    units = size[:, :, None] / size[:, None, :]
    noise = 1e-8 * np.maximum(_rate_scale(a, np), _rate_scale(b, np))[:, None, None] * units
    gap = np.abs(a - b)
    agree = (gap <= 0.5 * np.abs(far_a - far_b)) | (gap <= 1e-6 * np.abs(a) + noise)
    singular = ~(agree & np.isfinite(gap)).all(axis=(1, 2))

    # A guard such as 0 / (0 + 1e-12) makes a Jacobian that holds only within the guard. Outside
    # it the ratio's own shows, which depends on the direction and not on the distance.
    (near_a, out_a), (near_b, out_b) = (
        [at(s, level * 3 ** (s * tilt), 0)[1] for level in (_CLOSE, _FAR)] for s in (1, -1)
    )
    gap = np.abs(near_a - near_b)
    steady = np.abs(near_a - out_a) + np.abs(near_b - out_b) < 0.1 * gap
    singular |= (steady & (gap > noise)).any(axis=(1, 2))

    # Where a guard or a clamp at zero hides the derivative, the limit from inside is the one.
    own = into.jacobian[rows]
    approached = np.abs(a - own) <= np.maximum(0.5 * np.abs(far_a - own), 1e-7 * np.abs(a) + noise)
    approached &= np.isfinite(own) & np.isfinite(into.shifted[rows])
    limit = np.where(np.abs(a) < 1e-2 * np.abs(far_a), 0.0, a)
    into.jacobian[rows] = np.where(approached, own, limit)
    into.shifted[rows] = np.where(approached, into.shifted[rows], np.where(limit == 0, 0.0, b))
    into.singular[rows] = singular

    # Rates that are 0/0 vanish if their limit does.
    terms = np.nansum(np.where(absent[:, None, :], 0, np.abs(a) * size[:, None, :]), axis=2)
    allowance = 100 * step * terms + 1e-13 * size
    in_the_limit = np.maximum(np.abs(rates_a), np.abs(rates_b)) <= allowance
    exactly = np.where(absent, rates == 0, np.abs(rates) <= allowance)
    vanish = np.where(np.isnan(rates), in_the_limit, exactly).all(axis=1)
    into.is_equilibrium[rows] = vanish | (into.is_equilibrium[rows] & np.isfinite(own).all((1, 2)))


def _drop_vanishing(region: Region, roots: Roots, result: Linearised) -> None:
    """At a threshold, rounding can leave a state at 1e-16: that root is the one on the face."""
    rows = np.flatnonzero(roots.condition > DELICATE)
    with np.errstate(all="ignore"):
        terms = np.abs(result.jacobian[rows]) * (np.abs(roots.x[rows]) + region.floor)[:, None, :]
        share = terms / terms.sum(axis=2, keepdims=True)
    lost = ((share > 0) & (share < 1e-11) & ~np.eye(len(region.centre), dtype=bool)).any(axis=1)
    loose = (np.abs(roots.sensitivity[rows]) > 1e8) & ~region.signed
    result.is_equilibrium[rows[(lost & loose).any(axis=1)]] = False
