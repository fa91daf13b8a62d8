"""One trajectory, traceable and differentiable."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import as_floats
from jaxeco._core.equations import About
from jaxeco._core.events import Pulse
from jaxeco._core.jax_internals import is_traced, outside_traces
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model, state_vector
from jaxeco._core.status import Status
from jaxeco._engines.engine import choose_engine
from jaxeco._symbolic.structure import never_negative
from jaxeco._system.chart.clocks import never_negative_at_any_time
from jaxeco._system.chart.space import whole_space
from jaxeco._trajectories import clock, settings
from jaxeco._trajectories.traced import adjoint
from jaxeco._trajectories.traced.derivatives import path_of
from jaxeco._trajectories.traced.paths import Manner, SolveInputs
from jaxeco._trajectories.traced.schedule import with_interventions

_RESULTS = {
    Status.STOPPED: diffrax.RESULTS.event_occurred,
    Status.BAD_START: diffrax.RESULTS.nonfinite,
    Status.BLOW_UP: diffrax.RESULTS.nonfinite,
    Status.STEP_TOO_SMALL: diffrax.RESULTS.dt_min_reached,
    Status.MAX_STEPS: diffrax.RESULTS.max_steps_reached,
    Status.ENDLESS_EVENTS: diffrax.RESULTS.max_steps_reached,
}


def solve(
    model: Model,
    y0: Any,
    ts: Any,
    *,
    t0: Any = None,
    rtol: float = 1e-8,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int = 100_000,
    jumps: Sequence[float] = (),
    pulses: Pulse | Sequence[Pulse] = (),
    stop_below: Mapping[Any, Any] | None = None,
    stop_above: Mapping[Any, Any] | None = None,
    engine: str = "auto",
    **options: Any,
) -> diffrax.Solution:
    """The run that `simulate` gives from one start, as a function that JAX can transform.

    It works under `jit` and `vmap`, and has first and second derivatives in both modes: by the
    parameters, the start, the times, the thresholds, and a pulse's times and what its effect reads.
    They allow for the moment of each switch, event and stop. One that does not exist is NaN.

    Args:
        model: The model.
        y0: The start, in the states' order or by name.
        ts: Increasing times at which to record, or one end time.
        t0: When the run starts; by default at 0.
        rtol: The relative error allowed in a step, of the run and of its derivatives.
        atol: As in `simulate`.
        solver: As in `simulate`, but for "taylor".
        max_steps: The budget of steps.
        jumps: As in `simulate`.
        pulses: As in `simulate`.
        stop_below: As in `simulate`.
        stop_above: As in `simulate`.
        engine: "auto", "fused" (on a CPU, in float64) or "diffrax".
        options: With `throw=False` a failure is given in the solution's `result` and not raised.
            With an `adjoint` of diffrax's, a model with smooth rates is differentiated by that.

    Returns:
        A `diffrax.Solution` whose `ys` has shape (times, states). In a run that stops, each later
        row of `ts` and `ys` is that of the stop. In one that fails, they are infinite and NaN.
    """
    for name in options:
        checks.one_of("option", name, ("adjoint", "throw"))
    start = t0 if is_traced(t0) else clock.start_time(t0)
    earliest = -np.inf if is_traced(t0) else start
    if not is_traced(ts):
        ts = clock.output_times(ts, earliest)
        for note in clock.far_from_zero(ts) if t0 is None else ():
            warnings.warn(note, UserWarning, stacklevel=2)
    method, obstacle = settings.method(solver)
    if method == "taylor":
        raise InputError('solver="taylor" is for jaxeco.simulate. Use "dopri8" here.')
    if not is_traced(y0):
        for value in y0.values() if isinstance(y0, Mapping) else jax.tree.leaves(y0):
            as_floats("y0", value)
    y0 = state_vector(require_model(model), y0).astype(float)
    scales = _scales(model, y0)
    model = with_interventions(model, earliest, jumps, pulses, stop_below, stop_above)
    rtol = settings.relative_tolerance(rtol, "float64", 0)
    manner = Manner(
        model._equations,
        dataclasses.replace(
            About(), name=model.name, ranges=model._about.ranges, signed=model._about.signed
        ),
        method,
        rtol if y0.dtype == np.float64 else max(rtol, 1e-6),
        None if atol is None else settings.absolute_tolerance(atol),
        checks.count("max_steps", max_steps),
        tuple((never_negative_at_any_time if earliest < 0 else never_negative)(model).tolist()),
        _is_fused(model, engine, obstacle),
    )
    given = model.params, y0, start, jnp.atleast_1d(jnp.asarray(ts, float)), scales
    given = SolveInputs(*jax.tree.map(lambda own: jnp.asarray(own, float), given))
    if adjoint.is_better(model, options):
        # Recent cards would otherwise multiply float32 matrices with 10 bits of precision.
        with jax.default_matmul_precision("highest"):
            return adjoint.solved(manner, given, options)
    return _solved(manner, given, bool(options.get("throw", True)))


def _is_fused(model: Model, engine: str, obstacle: str | None) -> bool:
    placed = jax.config.jax_default_device or jax.default_backend()  # type: ignore
    if getattr(placed, "platform", placed) != "cpu" or jnp.result_type(float) != np.float64:
        obstacle = obstacle or "within a program of JAX's, it runs only on a CPU and in float64"
    with outside_traces():
        attrs = choose_engine(model, engine, "cpu", obstacle=obstacle).attrs
    return attrs["engine"] == "fused" and "engine_target" not in attrs


def _scales(model: Model, y0: Any) -> Any:
    """Each state's scale. Traced values cannot be balanced, so the start then stands in."""
    params, start = jax.lax.stop_gradient((model.params, y0))
    if not is_traced((params, start)) and np.isfinite(start).all():
        fixed = model.with_params(jax.tree.map(np.asarray, params))
        members = bind(fixed, dict(zip(model.states, np.asarray(start).tolist(), strict=True)))
        return jnp.asarray(whole_space(members).scale, start.dtype)
    ranges = np.array([np.abs(model.ranges.get(name, 0)).max() for name in model.states])
    sizes = jnp.where(ranges > 0, ranges, jnp.abs(start))
    return jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1))


@eqx.filter_jit
def _solved(manner: Manner, given: SolveInputs, throws: bool) -> diffrax.Solution:
    values, status, *counts = path_of(manner, given)
    result = diffrax.RESULTS.successful
    for code, own in _RESULTS.items():
        result = diffrax.RESULTS.where(status == code, own, result)
    if throws:
        failures = [code for code in _RESULTS if code != Status.STOPPED]
        which = jnp.argmax(status == np.array(failures))
        messages = [f"solve failed. {code.message}" for code in failures]
        values = eqx.branched_error_if(values, status > Status.STOPPED, which, messages)
    accepted, rejected = (own.astype(int) for own in counts)
    stats = {"num_accepted_steps": accepted, "num_rejected_steps": rejected}
    return diffrax.Solution(
        t0=given.t0,
        t1=given.ts[-1],
        ts=jnp.where(jnp.isnan(values[:, -1]), jnp.inf, values[:, -1]),
        ys=values[:, :-1],
        interpolation=None,
        stats=stats | {"num_steps": accepted + rejected, "max_steps": manner.max_steps},
        result=result,
        solver_state=None,
        controller_state=None,
        made_jump=None,
        event_mask=None,
    )
