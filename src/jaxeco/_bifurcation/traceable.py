"""A Hopf point as a function of the parameters, in pure JAX."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco._bifurcation import batched, request
from jaxeco._bifurcation.continuation import derivatives
from jaxeco._bifurcation.continuation.slices import system_over
from jaxeco._core import InputError, checks, sampling
from jaxeco._core.entries import with_entries
from jaxeco._core.equations import Equations
from jaxeco._core.folding import unfolded
from jaxeco._core.jax_internals import is_traced, outside_traces
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.traits import AUTONOMOUS

STARTS = 384
Field = Callable[[Any, Any], Any]


class HopfPoint(NamedTuple):
    """`value` is the parameter's. If `ok` is False the rest, and their derivatives, are NaN."""

    value: jax.Array
    state: jax.Array
    omega: jax.Array
    ok: jax.Array


def hopf_point(
    model: Model, params: Mapping[str, tuple[float, float]], *, index: int = 0, start: Any = None
) -> HopfPoint:
    """One Hopf point in a range, in a form that works under `jax.grad`, `jit` and `vmap`.

    From many starts at once, the search follows the gradient of a complex pair's real part along
    the equilibrium. Newton's method then solves the bordered system, and the solution is
    differentiated implicitly, to any order. Unlike `hopf` it does not follow whole branches, so it
    can miss a point that only a narrow set of starts leads to: pass `start` to be sure of which.

    Args:
        model: An autonomous model, whose parameters may be traced.
        params: One parameter and its range, which must be plain numbers.
        index: Which of the points found, counted from the low end of the range.
        start: A point of `hopf`'s result, or a mapping with the parameter and every state. Only
            this start is then tried, which is far quicker.
    """
    model = with_entries(require_model(model), params if isinstance(params, Mapping) else ())
    ((name, bounds),) = request.checked_ranges(model, params, "hopf_point", 1).items()
    index, space = checks.count("index", index, 0), _space(model, name, bounds)
    states, signed = space.model.states, space.signed
    ranges = np.where(np.isnan(space.ranges) & signed, [[-1], [1]] * space.scale, space.ranges).T
    if start is None:
        starts = _spread(space, ranges, bounds)
    elif index:
        raise InputError("start picks the point already. Leave out index or start.")
    else:
        starts = _given(unfolded(start), (*states, name))
    floors = np.where(signed, 0.05 * np.ptp(ranges, axis=1), 0.0)
    column = derivatives.parameter_labels(model._equations).index(name)
    whole = jnp.full(len(model.states), jnp.nan)
    if space.size - len(space.laws) < 2:
        return HopfPoint(whole[0], whole, whole[0], jnp.array(False))
    own = derivatives.parameter_vector(model, jnp)
    theta = jnp.append(own, derivatives.parameter_vector(space.pinned)[len(own) :])
    theta = derivatives.with_own_totals(space, theta)
    found = _locate(space.pinned._equations, column, index, theta, starts, floors, np.array(bounds))
    return found._replace(state=whole.at[np.flatnonzero(~space.is_tally)].set(found.state))


def _space(model: Model, name: str, bounds: tuple[float, float]) -> StateSpace:
    """Where a parameter's value cannot be seen, the totals are those that hold for any value."""
    values = {k: lax.stop_gradient(v) if is_traced(v) else v for k, v in model.params.items()}
    seen = {
        k: np.exp(sampling.irregular(v.shape, k) / 2) if is_traced(v) else np.asarray(v)
        for k, v in values.items()
    }
    with outside_traces():
        members = bind(model.with_params(seen), None, parameters_only=True)
        return system_over(members, {name: bounds}, "hopf_point", AUTONOMOUS, "auto", "cpu").space


def _given(start: Any, names: tuple[str, ...]) -> jax.Array:
    if missing := [k for k in names if not isinstance(start, Mapping) or k not in start]:
        raise InputError(f"start needs a value for {', '.join(missing)}, as a point of hopf has.")
    values = [jnp.ravel(jnp.asarray(getattr(start[k], "values", start[k]), float)) for k in names]
    if any(value.size != 1 for value in values):
        raise InputError("start must be one point. Choose it with result.isel(point=0).")
    return jnp.concatenate(values)[None]


def _spread(space: StateSpace, ranges: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Starts across the range and the states' sizes, half of them with some states absent."""
    rows, model, signed = np.arange(STARTS), space.model, space.signed

    def draws(stream: str) -> np.ndarray:
        return np.column_stack([sampling.uniform(rows, 0, stream + k) for k in model.states])

    (low, high), place, size = ranges.T, draws("place"), sampling.uniform(rows, 0, "size")[:, None]
    usual = np.array([model.start.get(state, 0) for state in model.states])
    usual = np.where(usual == 0, space.scale, usual)
    any_size = usual * 10 ** (8 * size - 3.5 + 2 * place - 1)
    y = np.where(
        np.isnan(high) | ((rows % 3 == 0)[:, None] & ~signed), any_size, low + (high - low) * place
    )
    absent = (draws("absent") < 0.35) & ~signed & (rows % 2 == 0)[:, None]
    shares = (rows + 0.5) / STARTS
    values = bounds[0] + shares * (bounds[1] - bounds[0])
    if bounds[0] > 0:
        values = np.where(rows % 5 < 2, bounds[0] * (bounds[1] / bounds[0]) ** shares, values)
    return np.column_stack([np.where(absent, 0.0, y), values])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _locate(
    equations: Equations, column: int, index: int, theta: Any, starts: Any, floors: Any, bounds: Any
) -> HopfPoint:
    def field_of(others: Any) -> Field:
        return lambda y, value: derivatives.rates(equations, y, others.at[column].set(value))

    n, width = len(equations.states), bounds[1] - bounds[0]
    search = functools.partial(_descend, field_of(lax.stop_gradient(theta)), floors, bounds)
    y, value, omega, q, found = jax.vmap(search)(lax.stop_gradient(starts))

    def drop_lowest(_: Any, left: Any) -> Any:
        return jnp.where(left > left.min() + 1e-7 * width, left, jnp.inf)

    left = lax.fori_loop(0, index, drop_lowest, jnp.where(found, value, jnp.inf))
    y, value, omega, q, ok = (part[left.argmin()] for part in (y, value, omega, q, left < jnp.inf))

    field, unit = field_of(theta), jnp.where(y == 0, floors + (floors == 0), jnp.abs(y) + floors)
    q = q / unit / jnp.linalg.norm(q / unit)

    def bordered(x: Any) -> Any:
        state, a, b = x[: 3 * n].reshape(3, n)
        rates, image = jax.linearize(lambda s: field(s * unit, x[-1] * width) / unit / omega, state)
        held = jnp.array([q.real @ a + q.imag @ b - 1, q.real @ b - q.imag @ a])
        return jnp.concatenate([rates, image(a) + x[-2] * b, image(b) - x[-2] * a, held])

    def newton(function: Any, x: Any) -> Any:
        def step(_: Any, x: Any) -> Any:
            return x - batched.solve(jax.jacfwd(function)(x), function(x))

        return lax.fori_loop(0, 2, step, x)

    def tangent_solve(function: Any, side: Any) -> Any:
        return batched.solve(jax.jacfwd(function)(side), jnp.eye(len(side))) @ side

    guess = jnp.concatenate([y / unit, q.real, q.imag, jnp.array([1.0, value / width])])
    x = lax.custom_root(bordered, guess, newton, tangent_solve)
    ok &= jnp.abs(x - guess).max() < 1e-4
    x = x * jnp.where(ok, 1.0, jnp.nan)
    state = x[:n] * unit * ((y != 0) | (floors > 0))
    return HopfPoint(x[-1] * width, state, x[-2] * omega, ok)


def _descend(field: Field, floors: Any, bounds: Any, start: Any) -> tuple[Any, ...]:
    """From one start to an equilibrium, and along it to where a complex pair's real part is 0."""
    n, width = len(floors), bounds[1] - bounds[0]
    signed = floors > 0
    present = (start[:n] != 0) | signed

    def moves(y: Any, value: Any) -> tuple[Any, Any, Any]:
        """Newton's step for the per-capita rates, the equilibrium's slope, and the Jacobian."""
        rates, (jacobian, slope) = field(y, value), jax.jacfwd(field, (0, 1))(y, value)
        matrix = jacobian - jnp.diag(jnp.where(signed | ~present, 0, rates / y))
        matrix = jnp.where(present[:, None] & present, matrix, jnp.eye(n))
        steps = -batched.solve(matrix, jnp.stack([rates, slope], 1) * present[:, None])
        return steps[:, 0], steps[:, 1], jacobian

    def damped(y: Any, step: Any) -> Any:
        reach = 10 * floors + jnp.abs(y)
        return y + jnp.clip(
            step, jnp.where(signed, -reach, -0.9 * y), jnp.where(signed, reach, 30 * y)
        )

    def descend(_: Any, carry: Any) -> Any:
        y, value, last_omega, _, _ = carry
        step, slope, jacobian = moves(y, value)
        growth, omega, q, p = _nearest_pair(jnp.where(jnp.isfinite(jacobian).all(), jacobian, 0.0))
        change = jax.jvp(jax.jacfwd(field), (y, value), (slope, jnp.ones(())))[1]
        gradient = (p @ change @ q).real
        error = jnp.abs(step / jnp.where(present, jnp.abs(y) + floors, 1)).max()
        wanted = -growth / gradient
        # Only near the branch does the real part say where to go.
        move = jnp.where((omega > 0) & (error < 0.1), jnp.nan_to_num(wanted), 0.0)
        limit = jnp.minimum(
            0.1 * width, 0.3 / jnp.abs(slope / (jnp.abs(y) + floors + ~present)).max()
        )
        moved = jnp.clip(value + jnp.clip(move, -limit, limit), *bounds)
        found = (error < 1e-8) & (jnp.abs(wanted) < 1e-8 * width)
        found &= (jnp.abs(omega - last_omega) < 1e-6 * omega) & (jnp.abs(growth) < 1e-7 * omega)
        # At a centre the gradient is rounding; off a face the absent states have rates.
        found &= (jnp.abs(gradient) * width > 1e-11 * omega) & (
            present | (field(y, value) == 0)
        ).all()
        return damped(y, step + slope * (moved - value)), moved, omega, q, found

    y = lax.fori_loop(0, 25, lambda _, y: damped(y, moves(y, start[n])[0]), start[:n])
    first = y, start[n], jnp.zeros(()), jnp.zeros(n, complex), jnp.array(False)
    return lax.fori_loop(0, 24, descend, first)


def _nearest_pair(jacobian: Any) -> tuple[Any, ...]:
    """The complex pair nearest the axis: its two parts, and right and left vectors with p · q = 1."""
    values, n = batched.eigenvalues(jacobian), len(jacobian)
    value = values[jnp.where(values.imag > 0, jnp.abs(values.real) / values.imag, jnp.inf).argmin()]
    # One step of inverse iteration from a shift this close is exact to rounding.
    inverse = batched.solve(jacobian - value * (1 + 1e-13) * np.eye(n), jnp.eye(n))
    q = inverse @ np.exp(1j * np.sqrt(np.arange(2.0, n + 2)))
    q = q / jnp.linalg.norm(q)
    p = q.conj() @ inverse
    return value.real, value.imag, q, p / (p @ q)
