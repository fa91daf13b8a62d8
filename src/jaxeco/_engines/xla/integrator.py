"""One adaptive step of one member, taken by a diffrax solver or by RODAS."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._engines import coordinates, jets
from jaxeco._engines.breaks.sliding import SurfaceWatch
from jaxeco._engines.contract import Task
from jaxeco._engines.loop import turn
from jaxeco._engines.steppers import rosenbrock
from jaxeco._engines.steppers.adaptive import Carry, Controller, Fixed, Trial
from jaxeco._engines.tangents import OFF_ZERO, tangent_rates
from jaxeco._symbolic.structure import analyse

# With more states, an array for each costs more in compiling than it gains.
_MOST_APART = 12
_SOLVERS = {"tsit5": diffrax.Tsit5, "dopri8": diffrax.Dopri8}


def solver_for(method: Any) -> Any:
    return _SOLVERS[method]() if isinstance(method, str) else method


@dataclasses.dataclass(frozen=True)
class Integrator:
    task: Task
    logged: tuple[bool, ...]

    def __call__(self, model: Model, times: Any, carry: Carry, fixed: Any) -> Any:
        solver = None if self.task.method == "implicit" else solver_for(self.task.method)
        order = (
            solver.error_order(diffrax.ODETerm(lambda t, z, _: z)) if solver else rosenbrock.ORDER
        )
        next_time = times[carry.cursor.astype(np.int32)] if self.task.timed else 0.0
        stepper = _DiffraxStepper(self.task, self.logged, order, carry.t.dtype.name, solver=solver)
        return turn(stepper, model, carry, Fixed(*fixed, next_time=next_time))


@dataclasses.dataclass(frozen=True)
class _DiffraxStepper(Controller):
    # None for RODAS.
    solver: Any = None

    def step(self, model: Model, run: Carry, given: Fixed, horizon: Any) -> Any:
        (sign, limits, *_), solver = given, self.solver
        rates = functools.partial(self._rates, model, run.switching, given)
        term = diffrax.ODETerm(lambda t, z, _: rates(t, z))
        dt, end = super().step(model, run, given, horizon)
        is_small = len(run.z) == len(sign) <= _MOST_APART and not run.switching
        if solver is None:
            z, error = _rosenbrock_step(jax.jit(rates, static_argnums=2), run, dt)
            k = term.vf(end, z, None)
        elif isinstance(solver, diffrax.Tsit5 | diffrax.Dopri8) and not is_small:
            z, error, k = _carrying_step(
                solver, lambda t, z: term.vf(t, z, None), run.t, dt, end, run.z, run.k
            )
        elif isinstance(solver, diffrax.Tsit5 | diffrax.Dopri8):
            z, error, k = _lanes_last(solver, self.logged)(
                model, sign, run.t, dt, end, run.z, run.k
            )
        else:
            allowed = self.tolerance(run.z, run.z, dt, limits)
            z, error = _general_step(solver, term, run, dt, end, allowed)
            k = term.vf(end, z, None)
        error = jnp.where(jnp.isfinite(k), error, jnp.nan)
        return dt, end, Trial(z, k, coordinates.states(z[: len(sign)], sign, self.logged), error)

    def _rates(
        self,
        model: Model,
        switching: Any,
        given: Fixed,
        t: Any,
        z: Any,
        is_for_slopes: bool = False,
    ) -> jax.Array:
        sign, limits, *_ = given
        n, count, is_logged = len(sign), self.task.tangents, np.array(self.logged)
        x = coordinates.states(z[:n], sign, self.logged)
        absent, rooted = is_logged & (sign == 0), np.array(analyse(model._equations).rooted)
        off_zero = jnp.where(rooted & (x == 0), OFF_ZERO, x) if rooted.any() else x
        x = off_zero if is_for_slopes else x

        def growth_at(state: Any) -> jax.Array:
            if switching:
                return SurfaceWatch(model, 0.0).rates(switching.pieces, t, state)
            return coordinates.growth(model, t, state, sign, self.logged)

        def both_rates(own: Model, time: Any, state: Any) -> tuple[Any, Any]:
            if not switching:
                return coordinates.growth(own, time, state, sign, self.logged), own(time, state)
            growth = SurfaceWatch(own, 0.0).rates(switching.pieces, time, state)
            return growth, state * growth

        if self.task.jets:
            more = jets.rates(self.task.jets, both_rates, model, given.data, t, x, absent, z)
            return jnp.concatenate([jnp.where(absent, 0, growth_at(x)), more])
        if not count:
            return jnp.where(absent, 0, growth_at(x))
        growth, linearised = jax.linearize(growth_at, off_zero)
        growth = growth if x is off_zero else growth_at(x)

        def image(vector: Any) -> jax.Array:
            # An absent species is perturbed in its own units, having no logarithm.
            shift = vector * limits.unit
            change = linearised(jnp.where(is_logged & ~absent, x, 1) * shift)
            invading = jnp.where(shift == 0, 0, growth * shift)
            return jnp.where(absent, invading, change) * (limits.mask / limits.unit)

        vectors = z[n:-count].reshape(count, n)
        turning, stretching = tangent_rates(list(vectors), list(jax.vmap(image)(vectors)))
        return jnp.concatenate([jnp.where(absent, 0, growth), *turning, jnp.stack(stretching)])


class _ScaledTerm(diffrax.ODETerm):
    """Each lane's step as one from 0 to 1, so that all lanes take the same one."""

    dt: Any

    def contr(self, t0: Any, t1: Any, **_: Any) -> Any:
        return (t1 - t0) * self.dt

    def prod(self, vf: Any, control: Any) -> Any:
        return jax.tree.map(lambda rate: rate * control, vf)


def _carrying_step(solver: Any, field: Any, t: Any, dt: Any, end: Any, z: Any, k: Any) -> Any:
    """The end, the error and the rates of a solver whose state is (is first step, rates)."""
    term = _ScaledTerm(lambda share, y, _: field(jnp.where(share < 1, t + share * dt, end), y), dt)
    first, last = np.array([0, 1], dt.dtype)
    z, error, _, state, _ = solver.step(term, first, last, z, None, (jnp.array(False), k), False)
    return z, error, state[1]


def _lanes_last(solver: Any, logged: tuple[bool, ...]) -> Callable[..., Any]:
    """`_carrying_step`, which under `vmap` keeps each state as an array of its own over the lanes.

    `vmap` would put the lanes first, and leave XLA short rows of states, which it does not vectorise.
    """

    def apart(rates: Any, sign: Any, t: Any, dt: Any, end: Any, z: Any, k: Any) -> Any:
        def field(t: Any, z: Any) -> tuple[Any, ...]:
            rows = list(zip(z, sign, logged, strict=True))
            x = [coordinates.from_logarithm(v, s) if log else v for v, s, log in rows]
            raised = [
                coordinates.lifted(v, s) if log else v
                for v, (_, s, log) in zip(x, rows, strict=True)
            ]
            own, of_raised = rates(t, x), rates(t, raised)
            return tuple(
                jnp.where(s == 0, 0, of_raised[i] / raised[i]) if log else own[i]
                for i, (_, s, log) in enumerate(rows)
            )

        return tuple(map(jnp.stack, _carrying_step(solver, field, t, dt, end, tuple(z), tuple(k))))

    def listed(model: Model, t: Any, x: Any) -> Any:
        return jnp.unstack(model(t, jnp.stack(x)))

    @jax.custom_batching.custom_vmap
    def step(model: Model, *arrays: Any) -> Any:
        return apart(functools.partial(listed, model), *arrays)

    @step.def_vmap
    def in_lanes(lanes: int, is_own: Any, model: Model, *arrays: Any) -> Any:
        each = jax.vmap(listed, (jax.tree.map(lambda own: 0 if own else None, is_own[0]), 0, 0))
        columns = (
            v.T if own else jnp.broadcast_to(v[..., None], (*v.shape, lanes))
            for v, own in zip(arrays, is_own[1:], strict=True)
        )
        return tuple(v.T for v in apart(functools.partial(each, model), *columns)), (True,) * 3

    return step


def _rosenbrock_step(rates: Any, carry: Carry, dt: Any) -> tuple[Any, Any]:
    drift, jacobian = jax.jacfwd(lambda t, z: rates(t, z, True), (0, 1))(carry.t, carry.z)
    inverse = _inverted(jnp.eye(len(carry.z)) - rosenbrock.GAMMA * dt * jacobian)
    end, error = rosenbrock.step(
        rates, lambda v: jnp.sum(inverse * v, axis=1), drift, carry.t, dt, carry.z, carry.k
    )
    return jnp.where(dt > 0, end, carry.z), jnp.where(dt > 0, error, 0)


def _inverted(matrix: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination in elementwise operations, which batch well on every device."""
    n = len(matrix)

    def eliminate(i: Any, rows: Any) -> Any:
        pivot_row = rows[i] / rows[i, i]
        return jnp.where(
            jnp.arange(n)[:, None] == i, pivot_row, rows - rows[:, i, None] * pivot_row
        )

    return jax.lax.fori_loop(0, n, eliminate, jnp.hstack([matrix, jnp.eye(n)]))[:, n:]


def _general_step(solver: Any, term: Any, carry: Carry, dt: Any, end: Any, allowed: Any) -> Any:
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        # The stages are solved for as rates, so their tolerance is the step's divided by its size.
        tolerances = jnp.zeros(()), allowed / jnp.where(dt > 0, dt, 1), _root_mean_square
        finder = solver.root_finder
        finder = eqx.tree_at(lambda f: (f.rtol, f.atol, f.norm), finder, tolerances)
        solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    state = solver.init(term, carry.t, end, carry.z, None)
    z, error, _, _, result = solver.step(term, carry.t, end, carry.z, None, state, False)
    error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
    return jnp.where(dt > 0, z, carry.z), jnp.where(dt > 0, error, 0)


def _root_mean_square(x: Any) -> jax.Array:
    return jnp.sqrt(
        jnp.mean(jnp.square(jnp.concatenate([jnp.ravel(v) for v in jax.tree.leaves(x)])))
    )
