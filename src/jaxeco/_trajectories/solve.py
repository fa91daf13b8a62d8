"""One trajectory, traceable and differentiable."""

import warnings
from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import as_floats, grid
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model, require_model, state_vector
from jaxeco._engines import coordinates
from jaxeco._engines.xla.integrator import solver_for
from jaxeco._symbolic.structure import analyse, never_negative
from jaxeco._system.chart.clocks import never_negative_at_any_time
from jaxeco._system.chart.space import StateSpace, whole_space
from jaxeco._system.traits import RATES_ALONE, require
from jaxeco._trajectories import clock, settings

# The default absolute tolerance, as a share of each state's scale.
_ABSOLUTE_SHARE = 1e-12


def solve(
    model: Model,
    y0: Any,
    ts: Any,
    *,
    t0: Any = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: Any = "tsit5",
    max_steps: int = 100_000,
    **options: Any,
) -> diffrax.Solution:
    """Integrate one start from the time `t0` with diffrax. It works under `jit`, `vmap` and `grad`.

    A state whose rate is `x * g` is integrated as log(x / x0), so it keeps its sign and its relative
    accuracy, and the derivative by a start of exactly 0 is still right.

    Args:
        model: The model.
        y0: The start, in the states' order or by name.
        ts: Increasing times at which to record, or one end time.
        t0: When the run starts; by default at 0.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed in states that are not logged: by default 1e-12 of each
            one's scale.
        solver: "tsit5", "dopri8", "implicit" (Kvaerno5) for a stiff model, or an adaptive diffrax solver.
        max_steps: The budget of steps.
        options: `adjoint` and `throw`, which go to `diffrax.diffeqsolve`. With `throw=False` a
            failure is given in the solution's `result` and not raised.

    Returns:
        A `diffrax.Solution` whose `ys` has shape (times, states).
    """
    # Its parameters may be traced, so nothing can be learnt of its totals or scales.
    ones = np.ones(len(require_model(model).states))
    require(StateSpace(Members(model, grid({})), model, ones, ones < 0), "solve", RATES_ALONE)
    for name in options:
        checks.one_of("option", name, ("adjoint", "throw"))
    start = t0 if is_traced(t0) else clock.start_time(t0)
    if not is_traced(ts):
        ts = clock.output_times(ts, -np.inf if is_traced(t0) else start)
        for note in clock.far_from_zero(ts) if t0 is None else ():
            warnings.warn(note, UserWarning, stacklevel=2)
    may_be_early = is_traced(t0) or start < 0
    method, _ = settings.method(solver)
    if method == "taylor":
        raise InputError('solver="taylor" is for jaxeco.simulate. Use "dopri8" here.')
    if not is_traced(y0):
        for value in y0.values() if isinstance(y0, Mapping) else jax.tree.leaves(y0):
            as_floats("y0", value)
    rtol, y0 = settings.relative_tolerance(rtol, "float64", 0), state_vector(model, y0)
    tolerances = rtol, _ABSOLUTE_SHARE if atol is None else settings.absolute_tolerance(atol)
    # Recent cards would otherwise multiply float32 matrices with 10 bits of precision.
    with jax.default_matmul_precision("highest"):
        return _solve(
            Model(jax.tree.map(jnp.asarray, model.params), model._equations),
            y0,
            _scales(model, y0) if atol is None else jnp.ones_like(y0),
            jnp.asarray(start, float),
            jnp.atleast_1d(jnp.asarray(ts, float)),
            np.array(tolerances),
            diffrax.Kvaerno5()
            if method == "implicit"
            else solver_for("tsit5" if method == "auto" else method),
            checks.count("max_steps", max_steps),
            (never_negative_at_any_time if may_be_early else never_negative)(model),
            options,
        )


def _scales(model: Model, y0: Any) -> Any:
    """Each state's scale. Traced values cannot be balanced, so the start then stands in."""
    params, start = jax.lax.stop_gradient((model.params, y0))
    if not is_traced((params, start)):
        fixed = model.with_params(jax.tree.map(np.asarray, params))
        members = bind(fixed, dict(zip(model.states, np.asarray(start).tolist(), strict=True)))
        return jnp.asarray(whole_space(members).scale, start.dtype)
    ranges = np.array([np.abs(model.ranges.get(name, 0)).max() for name in model.states])
    sizes = jnp.where(ranges > 0, ranges, jnp.abs(start))
    return jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))


@eqx.filter_jit
def _solve(
    model: Model,
    y0: Any,
    scales: Any,
    t0: Any,
    ts: Any,
    tolerances: Any,
    solver: Any,
    max_steps: int,
    bounded: np.ndarray,
    options: dict[str, Any],
) -> diffrax.Solution:
    structure = analyse(model._equations)
    logged, is_logged = structure.logged, np.array(structure.logged)
    rtol, atol = tolerances

    def rates(t: Any, z: Any, args: Any) -> jax.Array:
        own, start = args
        return coordinates.growth(own, t, coordinates.states(z, start, logged), start, logged)

    # The controller takes one absolute tolerance, so logarithms are scaled to make it a relative one.
    unit = jnp.where(is_logged, jnp.maximum(atol, 1e-30) / rtol, 1 / scales)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, args: unit * rates(t, u / unit, args)),
        solver,
        t0,
        ts[-1],
        None,
        jnp.where(is_logged, 0, y0 * unit),
        args=(model, y0),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(
            rtol=rtol,
            atol=jnp.maximum(atol, 1e-30),
            dtmax=None
            if structure.uses_time is False
            else jax.lax.stop_gradient(ts[-1] - t0) / 100,
        ),
        max_steps=max_steps,
        **options,
    )
    assert solution.ys is not None
    ys = jax.vmap(lambda u: coordinates.states(u / unit, y0, logged))(solution.ys)
    # Only error can have taken a population below zero. Removing it leaves the derivative alone.
    is_low = bounded & jnp.all(~bounded | (y0 >= 0)) & (ys < 0)
    ys = ys - jax.lax.stop_gradient(jnp.where(is_low, ys, 0))
    ys = jnp.where(jnp.isfinite(solution.ys), ys, jnp.nan)
    return eqx.tree_at(lambda s: s.ys, solution, ys)
