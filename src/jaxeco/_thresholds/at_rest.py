"""A threshold at one equilibrium, in JAX, with derivatives that follow the residents' movement."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model
from jaxeco._core.sampling import irregular
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.invasion.groups import INSIDE
from jaxeco._equilibria.invasion.infections import ADVICE
from jaxeco._equilibria.invasion.reproduction import NIL, is_sound
from jaxeco._equilibria.invasion.split import Split
from jaxeco._symbolic.terms import rates_and_terms

# A slope below this share of its rate's terms is their rounding.
_CANCELLED = 1e-14


class Place(NamedTuple):
    """A resident state, a size for each state, which are absent, lead a law, or are tallies."""

    x: Any
    size: Any
    absent: Any
    leads: Any
    is_tally: Any
    # The start that fixes the conserved totals.
    start: Any

    @classmethod
    def of(cls, region: Region, x: np.ndarray) -> "Place":
        space = region.space
        return Place(
            x=space.with_tallies(x, 0.0),
            size=space.with_tallies(np.where(x == 0, region.centre, np.abs(x)), 1.0),
            absent=space.with_tallies(region.absent(x), True),
            leads=space.with_tallies(
                np.isin(range(len(x)), [law.leader for law in space.laws]), False
            ),
            is_tally=space.is_tally,
            start=space.with_tallies(np.asarray(space.origin, float), 0.0),
        )

    @classmethod
    def nowhere(cls, n: int) -> "Place":
        none = np.zeros(n, bool)
        return cls(np.full(n, np.nan), np.ones(n), none, none, none, np.ones(n))


def value_at(
    model: Model, place: Place, point: Any, invaders: tuple[int, ...], split: Split | None
) -> jax.Array:
    """With a `split`, the reproduction number; and else the invasion rate."""
    x, bare = _resident(model, place, point), Model(model.params, model._equations)
    if not split:
        return _rate(bare, x, invaders)
    number, new, transitions = _number(bare, x, split)
    value, new, transitions = jax.lax.stop_gradient((number, new, transitions))
    if not is_traced(value) and np.isnan(value):
        f, v = (f" = {np.array(m).tolist()}" * (len(m) <= 6) for m in (new, transitions))
        raise InputError(
            f"The new infections F{f} and the transitions V{v} "
            "give no reproduction number: F may not be negative, "
            f"and without it the infected must die out. {ADVICE} Or use jaxeco.invasion_rate."
        )
    return number


@jax.jit(static_argnums=2)
def _number(model: Model, x: Any, split: Split) -> tuple[Any, Any, Any]:
    new, transitions = split(model, x)
    stays = jnp.linalg.inv(transitions)
    sound = is_sound(new, transitions, stays, jnp) & jnp.isfinite(x).all()
    number = _leading_eigenvalue(new @ stays)
    number = jnp.where(number < NIL, 0.0, number)
    return number * jnp.where(sound, 1.0, jnp.nan), new, transitions


@jax.jit(static_argnums=2)
def _rate(model: Model, x: Any, invaders: tuple[int, ...]) -> jax.Array:
    block = model.jacobian(0.0, x)[np.ix_(invaders, invaders)]
    # The last term passes on the NaN of a resident that was not found.
    return _leading_eigenvalue(block) + 0 * x.sum()


def _leading_eigenvalue(matrix: Any) -> jax.Array:
    """The eigenvalue farthest to the right, which is real if no off-diagonal entry is negative.

    It is differentiated as a root of the eigenvalue equation, which, unlike `eigvals`, has second
    derivatives and needs only this eigenvalue to be simple.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eig(jnp.nan_to_num(fixed))
    leading = jnp.argmax(values.real)
    vector = vectors[:, leading].real

    def residual(z: Any, of: Any = matrix) -> Any:
        return jnp.append(of @ z[:-1] - z[-1] * z[:-1], vector @ z[:-1])

    root = jnp.append(vector, values[leading].real)
    inverse = jnp.linalg.inv(jax.jacfwd(residual)(root, fixed))
    return _implicit(residual, root, inverse)[-1]


def _resident(model: Model, place: Place, point: Any) -> Any:
    """The resident state, just inside its face, as a differentiable function of the parameters."""
    x = place.x
    if is_traced((model.params, point)):
        if point is None:
            # A total may follow from the parameters, as it does from N in a start of S = N - 1.
            follows = {name for name, own in model._about.start if callable(own)}
            tied = {name: value for name, value in model.start.items() if name in follows}
            point = [tied.get(name, place.start[i]) for i, name in enumerate(model.states)]
        start = jnp.array(point, float)
        may_conserve = is_traced(place) or bool(place.leads.any())
        x = _followed(Model(model.params, model._equations), place, start, may_conserve)
    return x + place.absent * INSIDE * place.size


def _implicit(residual: Any, root: Any, inverse: Any) -> Any:
    """`root`, with the derivatives (to the third) of a solution of `residual(z) = 0`.

    Each step with the fixed `inverse` of the residual's Jacobian makes one more order exact.
    """
    inverse = jax.lax.stop_gradient(jnp.where(jnp.isfinite(inverse), inverse, 0.0))
    for _ in range(3):
        left = residual(root)
        root = root - inverse @ (left - jax.lax.stop_gradient(left))
    return root


def _laws(model: Model, size: Any, leads: Any, is_tally: Any) -> Any:
    """The conservation laws for states in units of `size`, as functions of the parameters."""
    n = len(size)
    points = size * 1.5 ** irregular((2 * n + 4, n), "laws")
    rates = jnp.where(is_tally, 0.0, jax.vmap(lambda y: model(0.0, y))(points) / size)
    unit = jax.lax.stop_gradient(jnp.abs(rates).max(axis=0))
    unit = jnp.where(unit > 0, unit, 1.0)
    gram = (rates / unit).T @ (rates / unit)
    # Each leader's rate is a fixed combination of the other states' rates.
    apart = leads | is_tally
    among_others = jnp.where(apart | apart[:, None], jnp.eye(n), gram)
    weights = jnp.linalg.solve(among_others, jnp.where(leads & ~leads[:, None], gram, 0.0))
    return (jnp.diag(leads * 1.0) - weights).T / unit


@jax.jit(static_argnames="may_conserve")
def _followed(model: Model, place: Place, start: Any, may_conserve: bool) -> Any:
    """The state with its derivatives. Absent states stay so, and totals are those of `start`."""
    x, size, absent, leads, is_tally, _ = place

    def residual(z: Any) -> Any:
        rates = model(0.0, jnp.where(absent, INSIDE, z) * size)
        if not may_conserve:
            return jnp.where(absent, z, rates)
        totals = _laws(
            jax.tree.map(lambda v: only_if(leads.any(), v), model), size, leads, is_tally
        )
        totals = jnp.where(leads[:, None], totals, 0.0) @ (z - start / size)
        return jnp.concatenate([jnp.where(absent, z, rates), totals])

    slopes = jax.lax.stop_gradient(jax.jacfwd(residual)(x / size))
    scale = jnp.abs(slopes).max(axis=1)
    # A rate whose terms cancel wherever it is, as births and deaths may, has slopes of mere rounding.
    terms = rates_and_terms(jax.lax.stop_gradient(model), 0.0, jnp.where(absent, INSIDE * size, x))[
        1
    ]
    least = jnp.zeros_like(scale).at[: len(x)].set(jnp.where(absent, 0.0, _CANCELLED * terms))
    scale = jnp.where(scale > jnp.maximum(least, 1e-40), scale, jnp.inf)
    # On a continuum the pseudo-inverse keeps the point from moving along it.
    inverse = jnp.linalg.pinv(slopes / scale[:, None], rtol=1e-12) / scale
    return _implicit(residual, x / size, inverse) * size


def only_if(wanted: Any, value: Any) -> Any:
    """`value`, through which a derivative passes only if `wanted`."""
    return jnp.where(wanted, value, jax.lax.stop_gradient(value))
