"""Is a run near an equilibrium? Newton's method, the eigenvalues, and a trap if it is stable."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._attractors.attractor import Attractor, Trap
from jaxeco._attractors.groups import invasion_groups
from jaxeco._attractors.space import ABSENT_UNIT, Seeds, Space
from jaxeco._core.model import Model
from jaxeco._core.status import Reason
from jaxeco._engines import coordinates

_NEWTON_STEPS = 100
# A real part below this fraction of the Jacobian's size cannot be told from zero.
_ROUNDING = 1e-13
# A run this close to an equilibrium, in relative terms, is on it within the solver's error.
_ON_IT = 1e-4
_DIRECTIONS_PER_STATE = 96
_SMALLEST_TRAP, _LARGEST_TRAP = 1e-7, 4.0
# Demanding a share of the linear decay, and not merely some, makes any failure wide enough to be
# sampled: a smooth rate cannot come near zero in a narrow band.
_DECAY_SHARE = 0.25


class Roots(NamedTuple):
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


def find_roots(space: Space, seeds: Seeds) -> Roots:
    driver, start = space.driver, space.states(seeds.z, seeds.sign)
    x, converged = _newton(space, seeds.point, start)
    converged &= ~((x < 0) & space.populations).any(axis=1)
    absent = (x == 0) & space.can_vanish
    is_relative = (driver.logged | space.populations) & ~absent
    size = np.where(is_relative, x, np.where(space.angles, 1, driver.scales))
    unit = np.where(absent, ABSENT_UNIT * driver.scales, size)

    rates, jacobian = space.map(_linearised, seeds.point, x)
    jacobian = jacobian * unit[:, None, :] / unit[:, :, None]
    is_smooth = converged & np.isfinite(jacobian).all(axis=(1, 2))
    jacobian[~is_smooth] = 0
    # A guarded 0/0 has a finite Jacobian that is not a derivative.
    nudge = 1e-7 * (1.5 + np.cos(np.arange(space.size)))
    change = (space.map(_linearised, seeds.point, x + nudge * unit)[0] - rates) / unit
    allowed = 1e-2 * np.abs(jacobian) @ nudge + 1e-3 * np.abs(change).max(axis=1, keepdims=True)
    is_smooth &= (np.abs(change - jacobian @ nudge) <= allowed + 1e-12).all(axis=1)

    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    eigenvalues = np.take_along_axis(eigenvalues, np.argsort(-eigenvalues.real, axis=1), axis=1)
    leading = eigenvalues[:, 0].real
    rounding = _ROUNDING * np.abs(jacobian).max(axis=(1, 2))
    is_on_it = converged & (np.abs(space.wrapped(start - x) / size) < _ON_IT).all(axis=1)
    # A rare species that can grow will take the run away again, however long that takes.
    rare = absent & ~space.exactly_absent(seeds)
    block = jacobian * (rare[:, :, None] & rare[:, None, :])
    is_invaded = np.linalg.eigvals(block).real.max(axis=1) > rounding
    verdict = np.select(
        [~is_on_it, ~is_smooth, is_invaded | (leading < -rounding), leading > rounding],
        [Reason.NOT_RUN, Reason.SINGULAR, Reason.NOT_RUN, Reason.UNSTABLE],
        Reason.NEUTRAL,
    )
    is_stable = is_smooth & (leading < -rounding)
    return Roots(space.reduced(x), unit, jacobian, eigenvalues, is_stable, is_on_it, verdict)


def _newton(space: Space, point: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales, x = space.driver.scales, np.array(start)
    converged, rows = np.zeros(len(x), bool), np.arange(len(x))
    floor = np.where(space.can_vanish, 1e-24, 1e-14) * scales
    for _ in range(_NEWTON_STEPS):
        rates, jacobian = space.map(_linearised, point[rows], x[rows])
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


def verified(space: Space, point: np.ndarray, roots: Roots) -> list[Attractor | None]:
    """Each stable root as an attractor, if a neighbourhood of it can be shown to contract."""
    z, sign = coordinates.to_working(roots.x, space.driver.logged)
    absent = (roots.x == 0) & space.can_vanish
    # A signed population's logarithm grows with its size.
    step = np.where(space.driver.logged & ~absent, 1, roots.unit)
    forms = _lyapunov_forms(roots.jacobian)
    upper = np.swapaxes(np.linalg.cholesky(forms), 1, 2)
    levels = _contracting_levels(space, point, roots, (z, sign, step), upper)
    found: list[Attractor | None] = []
    for i, x in enumerate(roots.x):
        invasion = np.full(len(x), np.nan)
        for group in invasion_groups(roots.jacobian[i], absent[i]):
            invasion[group] = np.linalg.eigvals(roots.jacobian[i][np.ix_(group, group)]).real.max()
        attractor = Attractor(
            "equilibrium", z[i], sign[i], absent[i] & space.populations, x, x, x, invasion,
            lyapunov=roots.eigenvalues[i, 0].real, eigenvalues=roots.eigenvalues[i],
            trap=Trap(z[i], upper[i] / step[i] / levels[i]),
        )  # fmt: skip
        found.append(attractor if levels[i] > 0 else None)
    return found


def _lyapunov_forms(jacobians: np.ndarray) -> np.ndarray:
    """P with JᵀP + PJ = -I, by Smith's doubling on the Cayley transform, which suits a batch."""
    speeds = np.abs(np.linalg.eigvals(jacobians))
    shift = np.sqrt(speeds.min(axis=1) * speeds.max(axis=1))[:, None, None]
    identity = np.eye(jacobians.shape[1])
    inverse = np.linalg.inv(shift * identity - jacobians)
    return stein_sum(inverse @ (shift * identity + jacobians), 2 * shift * inverse.mT @ inverse)


def stein_sum(maps: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """P with P - AᵀPA = Q, for contracting maps A."""
    for _ in range(64):
        forms, maps = forms + maps.mT @ forms @ maps, maps @ maps
        if np.abs(maps).max(initial=0) < 1e-12:
            break
    forms = (forms + forms.mT) / 2
    # Rounding must not cost a very thin ellipsoid its definiteness.
    return forms + 1e-13 * forms * np.eye(forms.shape[1])


def _contracting_levels(
    space: Space, point: np.ndarray, roots: Roots, frame: tuple[Any, Any, Any], upper: np.ndarray
) -> np.ndarray:
    """The largest |upper @ d| within which that norm falls along every sampled ray, or 0."""
    (z, sign, step), n = frame, space.size
    # Rays spread evenly over the ellipsoid, and evenly in the coordinates, where the decay is even:
    # the second kind crowds along the slow directions, where trouble starts.
    normal = np.random.default_rng(0).normal(size=(_DIRECTIONS_PER_STATE * n // 2, n))
    even = np.concatenate([normal, np.eye(n), -np.eye(n)])
    rays = np.concatenate(
        [np.broadcast_to(even, (len(z), *even.shape)), even @ np.linalg.inv(upper).mT], axis=1
    )
    is_one_sided = ((roots.x == 0) & space.populations)[:, None, :]
    # Half of the rays lie in the face itself, where runs spend their time.
    folded = np.abs(rays) * (np.arange(rays.shape[1]) % 2 == 0)[:, None]
    folded = np.where(is_one_sided, folded, rays)
    rays = np.where(folded.any(axis=2, keepdims=True), folded, np.abs(rays))
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    pulls = rays @ upper.mT @ upper
    count = rays.shape[1]

    def per_ray(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, count, axis=0)

    driver = space.driver
    reach, _ = driver.engine.iterate(
        _Outwards(tuple(driver.logged.tolist())),
        driver.model,
        space.parameters(per_ray(point)),
        (np.zeros(len(z) * count), np.full(len(z) * count, _SMALLEST_TRAP)),
        per_ray(z),
        per_ray(sign),
        (rays * step[:, None, :]).reshape(-1, n),
        (pulls / step[:, None, :]).reshape(-1, n),
    )
    levels = reach.reshape(len(z), count) * np.sqrt((pulls * rays).sum(axis=2))
    # Rays cover a sphere less well as its dimension rises.
    return levels.min(axis=1) * min(0.9, 2 / np.sqrt(n))


@dataclasses.dataclass(frozen=True)
class _Outwards:
    """Walks along a ray for as long as the quadratic Lyapunov function falls there."""

    logged: tuple[bool, ...]

    def __call__(
        self, model: Model, carry: Any, centre: Any, sign: Any, ray: Any, pull: Any
    ) -> Any:
        reach, distance = carry
        is_log = np.array(self.logged) & (sign != 0)
        c = centre + distance * ray
        x = jnp.where(is_log, sign * jnp.exp(jnp.where(is_log, c, 0)), c)
        rates = model(0.0, x) / jnp.where(is_log, x, 1)
        # To first order the left side is -distance / 2.
        falls = jnp.sum(pull * rates) <= -_DECAY_SHARE * distance / 2
        further = distance * jnp.where(distance < 1e-3, 2, 1.15)
        return (jnp.where(falls, distance, reach), further), ~falls | (further > _LARGEST_TRAP)
