"""The two compiled programs behind every bifurcation analysis of a model.

Both take all parameters as data, so one compilation serves every parameter, range and number of
points. The linear algebra around them is small, and runs on the host.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._bifurcation.continuation import kernels
from jaxeco._core.array_functions import values_of
from jaxeco._core.equations import Equations
from jaxeco._core.model import Model, layout_with
from jaxeco._core.params import Params
from jaxeco._engines.whole_arrays import MOST_SCALAR_STATES
from jaxeco._system.chart.pinning import origin_name
from jaxeco._system.chart.space import StateSpace

# With more parameters than this, derivatives by each are too many to take forwards.
MANY_PARAMETERS = 64
# The second Lyapunov coefficient takes the fifth derivatives.
SERIES_ORDER = 5


@functools.lru_cache(maxsize=16)
def parameter_labels(equations: Equations) -> list[str]:
    """A name for each entry of the parameter vector: `K`, or `a[0,1]` within an array."""
    names = dict(equations.parameter_shapes)
    return [
        # A scalar that stands in for an entry has the same name, and is the one that is meant.
        (own := f"{name}[{','.join(map(str, index))}]") + " " * (own in names) if shape else name
        for name, shape in equations.parameter_shapes
        for index in np.ndindex(shape)
    ]


def parameter_places(equations: Equations) -> dict[str, slice]:
    """Where each parameter's entries are in that vector."""
    names = dict(equations.parameter_shapes)
    ends = list(itertools.accumulate(map(math.prod, names.values()), initial=0))
    return dict(zip(names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))


def parameter_names(model: Model) -> list[str | None]:
    """As users know those entries; None for one that a scalar stands in for."""
    layout = layout_with(model, model.params)
    return [
        None if element != name and element in model.params else element
        for name in model.params
        for element in layout.elements(name)
    ]


def parameter_vector(model: Model, xp: Any = np) -> Any:
    names = [name for name, _ in model._equations.parameter_shapes]
    return xp.concatenate([xp.ravel(model.params[name]) for name in names])


def parameters(equations: Equations, theta: Any) -> Params:
    places = parameter_places(equations)
    return Params({k: theta[places[k]].reshape(shape) for k, shape in equations.parameter_shapes})


def rates(equations: Equations, y: Any, theta: Any) -> jax.Array:
    """The rates at state `y` and parameter vector `theta`."""
    return Model(parameters(equations, theta), equations)(0.0, y)


def with_own_totals(space: StateSpace, theta: Any) -> Any:
    """The pinned model's vector, in which each start that follows from the parameters does so."""
    model, places = space.members.model, parameter_places(space.pinned._equations)
    tied = {origin_name(k): own for k, own in model._about.start if k in space.members.tied}
    starts = {name: own for name, own in tied.items() if name in places}
    for name, value in values_of(starts, parameters(model._equations, theta)).items():
        theta = theta.at[places[name]].set(value)
    return theta


def along(function: Callable[[Any], Any], direction: Any) -> Callable[[Any], Any]:
    """The derivative of `function` in a fixed direction."""
    return lambda y: jax.jvp(function, (y,), (direction,))[1]


def _first_order(equations: Equations, row: jax.Array) -> jax.Array:
    n = len(equations.states)
    y, (theta, direction) = row[:n], jnp.split(row[n:], 2)
    value, slope = jax.jvp(lambda p: rates(equations, y, p), (theta,), (direction,))
    return jnp.column_stack([jax.jacfwd(lambda x: rates(equations, x, theta))(y), slope, value])


def _higher_order(moved: tuple[int, ...] | None, equations: Equations, row: jax.Array) -> jax.Array:
    n = len(equations.states)
    y, parts, theta = row[:n], row[n : 3 * n].reshape(2, n), row[3 * n :]

    def value_and_images(x: Any, p: Any) -> jax.Array:
        def field(state: Any) -> jax.Array:
            return rates(equations, state, p)

        return jnp.vstack([field(x), jax.vmap(lambda v: along(field, v)(x))(parts)])

    def third(u: Any, v: Any) -> jax.Array:
        return along(along(along(lambda x: rates(equations, x, theta), u), u), v)(y)

    # Apart, so that a parameter with no derivative spoils only the parameters' columns.
    by_state = jax.jacfwd(value_and_images, 0)(y, theta)
    places = np.arange(len(theta)) if moved is None else np.array(moved, int)
    by_parameter = jax.jacfwd(lambda own: value_and_images(y, theta.at[places].set(own)))(
        theta[places]
    )
    cubic = jax.vmap(jax.vmap(third, (None, 0)), (0, None))(parts, parts).sum(0)
    last = jnp.vstack([rates(equations, y, theta), cubic])
    return jnp.concatenate([by_state, by_parameter, last[..., None]], axis=-1)


def _weighted_slopes(equations: Equations, row: jax.Array) -> jax.Array:
    n = len(equations.states)
    (y, a, b, *weights), theta = row[: 6 * n].reshape(6, n), row[6 * n :]

    def sums(p: Any) -> jax.Array:
        value, image = jax.linearize(lambda x: rates(equations, x, p), y)
        return jnp.stack([weights[0] @ value, weights[1] @ image(a), weights[2] @ image(b)])

    return jax.jacrev(sums)(theta)


def _series(equations: Equations, row: jax.Array) -> jax.Array:
    n = len(equations.states)
    curve, theta = row[: (SERIES_ORDER + 1) * n].reshape(-1, n), row[(SERIES_ORDER + 1) * n :]

    def highest(s: Any) -> Any:
        return rates(equations, functools.reduce(lambda a, b: a * s + b, curve[::-1]), theta), ()

    def deeper(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def slope(s: Any) -> Any:
            value, change, lower = jax.jvp(function, (s,), (jnp.ones_like(s),), has_aux=True)
            return change, (*lower, value)

        return slope

    last, (_, *lower) = functools.reduce(lambda f, _: deeper(f), range(SERIES_ORDER), highest)(0.0)
    return jnp.stack([own / math.factorial(k) for k, own in enumerate([*lower, last], 1)])


@dataclasses.dataclass(frozen=True)
class _Blocked:
    compiled: Callable[[np.ndarray], Any]
    size: int

    def __call__(self, count: int, *columns: np.ndarray) -> np.ndarray:
        blocks = max(1, -(-count // self.size))
        rows = np.ones((blocks * self.size, sum(column.shape[-1] for column in columns)))
        at = 0
        for column in columns:
            rows[:count, at : at + column.shape[-1]] = column
            at += column.shape[-1]
        if blocks == 1:
            return np.asarray(self.compiled(rows))[:count]
        results = [self.compiled(block) for block in rows.reshape(blocks, self.size, -1)]
        return np.concatenate([np.asarray(result) for result in results])[:count]


@functools.lru_cache(maxsize=128)
def _program(function: Callable[..., Any], equations: Equations, size: int) -> _Blocked:
    compiled = jax.jit(jax.vmap(functools.partial(function, equations)))
    # These calls are many and tiny, so a GPU would only add latency.
    host = jax.devices("cpu")[0] if jax.default_backend() != "cpu" else None
    return _Blocked((lambda rows: compiled(jax.device_put(rows, host))) if host else compiled, size)


@functools.lru_cache(maxsize=128)
def _first_order_program(equations: Equations, shared: bool) -> kernels.Evaluate:
    n = len(equations.states)
    size = 128 if n <= 8 else 32 if n <= MOST_SCALAR_STATES else 1 if shared else 8
    return kernels.first_order(equations, shared) or _program(_first_order, equations, size)


@functools.lru_cache(maxsize=128)
def _higher_order_program(equations: Equations, moved: tuple[int, ...] | None) -> kernels.Evaluate:
    return (moved is None and kernels.higher_order(equations)) or _program(
        functools.partial(_higher_order, moved),
        equations,
        8 if len(equations.states) <= MOST_SCALAR_STATES else 1,
    )


class Jet(NamedTuple):
    """The rates at several points, and their derivatives by the states and in one direction."""

    rates: np.ndarray
    jacobian: np.ndarray
    slope: np.ndarray


class Curvature(NamedTuple):
    """Derivatives at several points, where the vector q = a + ib is given.

    With B and C the second and third derivatives by the states, `bend` is the matrix B(q, ·),
    `bend_by_parameter` is the derivative of Jq by each parameter, and `cubic` is C(q, q, conj q).
    """

    rates: np.ndarray
    jacobian: np.ndarray
    by_parameter: np.ndarray
    bend: np.ndarray
    bend_by_parameter: np.ndarray
    cubic: np.ndarray


def jet(equations: Equations, y: np.ndarray, theta: np.ndarray, direction: np.ndarray) -> Jet:
    count, n = y.shape
    out = _first_order_program(equations, theta.ndim == 1)(count, y, theta, direction)
    return Jet(out[..., n + 1], out[..., :n], out[..., n])


def curvature(
    equations: Equations, y: np.ndarray, theta: np.ndarray, q: np.ndarray, moved: np.ndarray
) -> Curvature:
    """Those by the parameters are by the ones where `moved` holds."""
    (count, n), places = y.shape, np.flatnonzero(moved)
    are_many = len(moved) > MANY_PARAMETERS
    program = _higher_order_program(equations, tuple(places.tolist()) if are_many else None)
    columns = slice(n, -1) if are_many else n + places
    out = program(count, y, q.real, q.imag, theta)
    spoiled = ~np.isfinite(out).all((1, 2, 3))
    if spoiled.any():
        # Automatic differentiation gives 0 * inf for the third derivative of x**2.0 at x = 0.
        again = program(count, np.where(y == 0, 1e-40, y), q.real, q.imag, theta)
        out = np.where(np.isfinite(out), out, again)
    real, image = out[:, 0], out[:, 1] + 1j * out[:, 2]
    first = real[..., -1], real[..., :n], real[..., columns]
    return Curvature(*first, image[..., :n], image[..., columns], image[..., -1])


def weighted_slopes(
    equations: Equations, y: np.ndarray, theta: np.ndarray, q: np.ndarray, *weights: np.ndarray
) -> np.ndarray:
    """By every parameter, of three weighted sums: of the rates, of Re Jq and of Im Jq."""
    return _program(_weighted_slopes, equations, 1)(len(y), y, q.real, q.imag, *weights, theta)


def series(
    equations: Equations, y: np.ndarray, curves: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """The rates' Taylor coefficients along curves from `y`. Both are over (curve, power from 1, state)."""
    return _program(_series, equations, len(curves))(
        len(curves), y, curves.reshape(len(curves), -1), theta
    )
