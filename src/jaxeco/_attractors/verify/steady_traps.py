"""A stable equilibrium as an attractor, with an ellipsoid round it that is shown to contract."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.verify.capture import Trapped, reach_own_traps
from jaxeco._attractors.verify.steady import Rests
from jaxeco._core.model import Model
from jaxeco._core.varied import picked, rows_of, shared
from jaxeco._engines import coordinates
from jaxeco._engines.breaks.events import EventWatch
from jaxeco._engines.contract import select
from jaxeco._engines.watchers.traps import Traps
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.classify import attraction
from jaxeco._equilibria.classify.spectrum import Spectrum
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.system import Seeds, System

_DIRECTIONS_PER_STATE, _MOST_DIRECTIONS = 96, 8192
_SMALLEST_TRAP, _LARGEST_TRAP = 1e-7, 4.0
# Demanding a share of the linear decay, and not merely some, makes any failure wide enough to be
# sampled: a smooth rate cannot come near zero in a narrow band.
_DECAY_SHARE = 0.25
_SHELL_RATIO = 1.15
# A ray's samples are that ratio apart far out, and near the centre this distance, or at most this
# ratio. Each ray starts at a distance of its own, so that together they leave no gap.
_STRIDE, _WIDEST_RATIO = 0.01, 2.5
_ONE_SCOUT_IN = 7
# A focus is weak if it decays by less than this a radian.
_WEAK = 0.2
# Its trap is widened if each point has this many starts.
_CROWD = 1000
_SHELLS_AT_ONCE, _MOST_SHELLS = 8, 48
_RAYS_AT_ONCE = 2**18
# With more states, the products that give a ray are left to the host's matrix routines.
_MOST_SHAPED_IN_A_LANE = 12


class _Shapes(NamedTuple):
    """Each root in working coordinates, their units, and in those its quadratic Lyapunov function."""

    z: Any
    sign: Any
    step: Any
    form: Any
    # That of the form's triangle, which takes a sphere to the ellipsoid.
    inverse: Any
    is_one_sided: Any


class _Directions(NamedTuple):
    """Rays are spread evenly in the coordinates, where the decay is even; or `is_shaped`, evenly over
    the ellipsoid. The second kind crowds along the slow directions, where trouble starts."""

    even: Any
    is_shaped: Any
    # Half of the rays lie in the face itself, where runs spend their time.
    is_within: Any
    # The distance of the first sample.
    first: Any


def verified(system: System, point: np.ndarray, roots: Rests) -> Trapped:
    """Each stable root as an attractor, if a neighbourhood of it can be shown to contract."""
    z, sign = coordinates.to_working(roots.x, system.logged)
    absent = (roots.x == 0) & system.can_vanish
    # A signed population's logarithm grows with its size.
    step = np.where(system.logged & ~absent, 1, roots.unit)
    forms = _lyapunov_forms(roots.jacobian)
    upper = np.swapaxes(np.linalg.cholesky(forms), 1, 2)
    shapes = _Shapes(z, sign, step, forms, np.linalg.inv(upper), absent & system.populations)
    levels = _contracting_levels(system, point, shapes)
    leading = roots.eigenvalues[:, 0]
    weak = np.flatnonzero((levels > 0) & (-np.real(leading) < _WEAK * np.abs(np.imag(leading))))
    for i in weak if len(weak) and _repays_wider_traps(system) else ():
        seed = Seeds.of(z[[i]], sign[[i]], point[[i]])
        rays = _aim(_directions(system.size), _one(shapes, int(i)), np)[0]
        levels[i] = _widened(system, seed, upper[i] / step[i], rays, levels[i], leading[i])
    # Rays cover a sphere less well as its dimension rises.
    levels *= min(0.9, 2 / np.sqrt(system.size))
    return _attractors(
        system, point, roots.x, roots.eigenvalues, roots.invasion, upper / step[:, None, :], levels
    )


def _repays_wider_traps(system: System) -> bool:
    factors, states = system.space.members.ensemble._factors, set(system.model.states)
    starts = math.prod(own.size for own in factors if own.bounds().keys() & states)
    return starts >= _CROWD and not is_large(system.model)


def shown_by_runs(system: System, point: np.ndarray, roots: Rests) -> Trapped:
    """Each neutral root as an attractor, if runs from all round it approach it."""
    x = roots.x
    radius = attraction.attracting_radius(system, system.parameters(point), x, system.populations)
    step = np.where(system.logged & (x != 0), 1, attraction.units(system, x))
    # Rounding alone gives the eigenvalues on the axis a real part.
    values = roots.eigenvalues
    is_on_axis = np.abs(np.real(values)) <= np.abs(np.real(values)).min(axis=1, keepdims=True)
    values = np.where(is_on_axis, 1j * np.imag(values), values)
    return _attractors(
        system, point, x, values, roots.invasion, np.eye(system.size) / step[:, None, :], radius / 2
    )


def on_switches(system: System, point: np.ndarray, x: np.ndarray, found: Spectrum) -> Trapped:
    """Each rest point on a switch as an attractor, if runs from all round it approach it."""
    switch = (np.ones(len(x), bool), found.eigenvalues)
    radius = attraction.attracting_radius(
        system, system.parameters(point), x, system.populations, switch
    )
    step = np.where(system.logged & (x != 0), 1, attraction.units(system, x))
    matrices = np.eye(system.size) / step[:, None, :]
    spectra = found.eigenvalues, found.invasion_rate
    trapped = _attractors(system, point, x, *spectra, matrices, radius / 2)
    trapped.attractors.slides[:] = True
    return trapped


def _attractors(
    system: System,
    point: np.ndarray,
    x: np.ndarray,
    eigenvalues: np.ndarray,
    invasion: np.ndarray,
    matrices: np.ndarray,
    levels: np.ndarray,
) -> Trapped:
    space, rows = system.space, np.flatnonzero(levels > 0)
    own = space.own_modes(eigenvalues)
    attractors = Attractors.of(
        system, "equilibrium", system.seeds(x, point), absent=(x == 0) & space.can_be_absent,
        mean=x, low=x, high=x, invasion=invasion, n_peaks=0, is_root=True,
        lyapunov=np.real(own).max(axis=1, initial=-np.inf), eigenvalues=space.with_totals(own, 0.0),
    )  # fmt: skip
    return Trapped.of(attractors[rows], matrices[rows] / levels[rows, None, None])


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


@functools.cache
def _directions(n: int) -> _Directions:
    count = min(_DIRECTIONS_PER_STATE * n, _MOST_DIRECTIONS) // 2
    normal = np.random.default_rng(0).normal(size=(count, n))
    even = np.concatenate([normal, np.eye(n), -np.eye(n)])
    order = np.arange(2 * len(even))
    first = _SMALLEST_TRAP * _WIDEST_RATIO ** -np.random.default_rng(0).random(len(order))
    return _Directions(np.vstack([even, even]), order >= len(even), order % 2 == 1, first)


def _rays(own: _Directions, inverse: Any, is_one_sided: Any, xp: Any) -> Any:
    """Of unit length, from one direction or from rows of them."""
    ray = xp.where(own.is_shaped[..., None], (inverse @ own.even.T).T, own.even)
    ray = xp.where(is_one_sided, xp.abs(ray), ray)
    within = xp.where(is_one_sided, 0.0, ray)
    ray = xp.where((own.is_within & (within != 0).any(axis=-1))[..., None], within, ray)
    return ray * (1 / xp.sqrt((ray * ray).sum(axis=-1, keepdims=True)))


def _contracting_levels(system: System, point: np.ndarray, shapes: _Shapes) -> np.ndarray:
    """The largest |upper @ d| within which that norm falls along every ray, or 0."""
    directions, count = _directions(system.size), len(point)
    levels, order = np.full(count, np.inf), np.arange(len(directions.first))
    walk = _Outwards(tuple(system.logged.tolist()))
    # A few rays go first, and the others need not pass the level that those allow.
    for rays in (order[::_ONE_SCOUT_IN], order[order % _ONE_SCOUT_IN > 0]):
        for part in np.array_split(np.arange(count), -(-count * len(rays) // _RAYS_AT_ONCE) or 1):
            root, ray = part.repeat(len(rays)), np.tile(rays, len(part))
            own, (shape, level) = picked(directions, ray), picked((shapes, levels), root)
            if system.size > _MOST_SHAPED_IN_A_LANE:
                aims = [_aim(select(directions, rays), _one(shapes, i), np) for i in part]
                own, shape = tuple(map(np.concatenate, zip(*aims, strict=True))), shape[:2]
            varied = rows_of(system.parameters(point), root)
            carry = shared(0, len(root)), picked(directions.first, ray)
            reach, _ = system.engine.iterate(walk, system.model, varied, carry, shape, own, level)
            levels[part] = np.minimum(levels[part], reach.reshape(-1, len(rays)).min(axis=1))
    return levels


def _one(shapes: _Shapes, row: int) -> _Shapes:
    return _Shapes(*(own[row] for own in shapes))


def _aim(own: _Directions, shape: _Shapes, xp: Any) -> tuple[Any, Any, Any]:
    """In working coordinates, the ray and the form's gradient along it; and its length by the form."""
    ray = _rays(own, shape.inverse, shape.is_one_sided, xp)
    pull = (shape.form @ ray.T).T
    return ray * shape.step, pull / shape.step, xp.sqrt((pull * ray).sum(axis=-1))


def _widened(
    system: System,
    centre: Seeds,
    matrix: np.ndarray,
    rays: np.ndarray,
    level: float,
    eigenvalue: complex,
) -> float:
    """A higher level for a weak focus, round which the norm falls from turn to turn but not steadily.

    Every run from a shell must reach a lower level within a turn and a half, and so by induction
    the centre. The time is short, so runs that fail have neighbours that fail, which the rays find.
    """
    duration = 3 * np.pi / abs(eigenvalue.imag)
    lower = 1 - _DECAY_SHARE * (1 - np.exp(eigenvalue.real * duration))
    rays = rays / np.linalg.norm(rays @ matrix.T, axis=1, keepdims=True)
    for _ in range(_MOST_SHELLS // _SHELLS_AT_ONCE):
        shells = level * _SHELL_RATIO ** np.arange(1, _SHELLS_AT_ONCE + 1)
        offsets = (shells[:, None, None] * rays).reshape(-1, system.size)
        seeds = system.displaced(centre.repeat(len(offsets)), offsets)
        packed = (
            matrix[np.triu_indices(system.size)] / (lower * np.repeat(shells, len(rays)))[:, None]
        )
        own = centre.repeat(len(offsets))
        traps = Traps(own.z, own.sign, packed, 0 * own.z, np.zeros(len(offsets)))
        arrive = reach_own_traps(system, seeds, traps, 512, 1e-7, duration)
        contracts = arrive.reshape(len(shells), -1).all(axis=1)
        level = float(np.append(level, shells)[np.append(contracts, False).argmin()])
        if not contracts.all():
            break
    return level


@dataclasses.dataclass(frozen=True)
class _Outwards:
    """Walks along a ray for as long as the quadratic Lyapunov function falls there."""

    logged: tuple[bool, ...]

    def __call__(self, model: Model, carry: Any, shape: Any, aim: Any, level: Any) -> Any:
        (reach, distance), (centre, sign) = carry, shape[:2]
        ray, pull, length = _aim(aim, shape, jnp) if isinstance(aim, _Directions) else aim
        furthest = jnp.minimum(level / length, _LARGEST_TRAP / _SHELL_RATIO)
        is_log = np.array(self.logged) & (sign != 0)
        c = centre + distance * ray
        x = jnp.where(is_log, sign * jnp.exp(jnp.where(is_log, c, 0)), c)
        rates = model(0.0, x) / jnp.where(is_log, x, 1)
        # To first order the left side is -distance / 2.
        falls = jnp.sum(pull * rates) <= -_DECAY_SHARE * distance / 2
        if triggers(model._equations).comparisons:
            # No event may lie in wait within a trap.
            margins = EventWatch(model, self.logged, 0.0).margins
            home = jnp.where(is_log, sign * jnp.exp(jnp.where(is_log, centre, 0)), centre)
            falls &= jnp.all((margins(0.0, x) > 0) == (margins(0.0, home) > 0))
        further = jnp.clip(distance + _STRIDE, distance * _SHELL_RATIO, distance * _WIDEST_RATIO)
        return (jnp.where(falls, distance * length, reach), further), ~falls | (
            distance >= furthest
        )
