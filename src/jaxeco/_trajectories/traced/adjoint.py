"""A smooth run by diffrax's own `diffeqsolve`, whose adjoints cost the same for any number of parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model
from jaxeco._engines import coordinates
from jaxeco._engines.xla.integrator import solver_for
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.surfaces import flow_of
from jaxeco._symbolic.switches import time_switches
from jaxeco._trajectories.traced.paths import Manner, SolveInputs

# Each entry of a parameter is otherwise a run of its own.
_MOST_ENTRIES = 1024
# The default absolute tolerance, as a share of each state's scale.
_ABSOLUTE_SHARE = 1e-12


def is_better(model: Model, options: Mapping[str, Any]) -> bool:
    """An adjoint knows nothing of the moment of a jump."""
    equations = model._equations
    has_jumps = any(not switch.is_kink for switch in time_switches(equations))
    if has_jumps or model.events or model.pulses or flow_of(equations).surfaces:
        if "adjoint" in options:
            warnings.warn(
                f"{model.name} has jumps, events or pulses, which an adjoint would miss. Its "
                "sensitivity equations are used instead, so leave out adjoint=.",
                stacklevel=3,
            )
        return False
    entries = sum(own.size for own in model.params.values() if is_traced(own))
    # Only diffrax can follow a value that the rates read from outside the model.
    reads_tracer = "traced outside" in (analyse(equations).obstacle or "")
    return (
        "adjoint" in options
        or reads_tracer
        or (entries > _MOST_ENTRIES and not time_switches(equations))
    )


@eqx.filter_jit
def solved(manner: Manner, given: SolveInputs, options: dict[str, Any]) -> diffrax.Solution:
    """A logged state is integrated as log(x / x0), so the derivative by a start of 0 is still right."""
    params, y0, t0, ts, scales = given
    model, bounded = Model(params, manner.equations), np.array(manner.non_negative)
    solver = {"auto": "tsit5", "implicit": diffrax.Kvaerno5()}.get(manner.method, manner.method)
    structure = analyse(model._equations)
    logged, is_logged = structure.logged, np.array(structure.logged)
    rtol, atol = manner.rtol, manner.atol or _ABSOLUTE_SHARE
    scales = 1 if manner.atol else scales

    def rates(t: Any, z: Any, args: Any) -> jax.Array:
        own, start = args
        return coordinates.growth(own, t, coordinates.states(z, start, logged), start, logged)

    # The controller takes one absolute tolerance, so logarithms are scaled to make it a relative one.
    unit = jnp.where(is_logged, jnp.maximum(atol, 1e-30) / rtol, 1 / scales)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, args: unit * rates(t, u / unit, args)),
        solver_for(solver),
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
        max_steps=manner.max_steps,
        **options,
    )
    assert solution.ys is not None
    ys = jax.vmap(lambda u: coordinates.states(u / unit, y0, logged))(solution.ys)
    # Only error can have taken a population below zero. Removing it leaves the derivative alone.
    is_low = bounded & jnp.all(~bounded | (y0 >= 0)) & (ys < 0)
    ys = ys - jax.lax.stop_gradient(jnp.where(is_low, ys, 0))
    ys = jnp.where(jnp.isfinite(solution.ys), ys, jnp.nan)
    return eqx.tree_at(lambda s: s.ys, solution, ys)
