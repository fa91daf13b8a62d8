"""`Engine.advance` for a timed task, as a pure JAX function: a kernel's call, or a loop of XLA's."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._engines.contract import Limits, Runs, Task
from jaxeco._engines.fused import columns, elementary, loops, parameters
from jaxeco._engines.fused.program import MOST_WRITTEN_OUT, without_products
from jaxeco._engines.llvm import in_jit
from jaxeco._engines.llvm.kernel import compiled
from jaxeco._engines.llvm.target import JitError
from jaxeco._engines.steppers import adaptive
from jaxeco._engines.steppers.adaptive import Carry
from jaxeco._engines.xla.integrator import Integrator
from jaxeco._symbolic.products import written_size
from jaxeco._symbolic.structure import analyse


class Batch(NamedTuple):
    """Each array has the members first; but a parameter that they share has one row."""

    params: Params
    runs: Runs
    limits: Limits
    data: Any
    # The output times, each list ending with infinity. A member's `cursor` starts at its own.
    times: Any

    def params_and_axes(self) -> tuple[Params, Any]:
        """For `vmap`, with those that the members share unmapped."""
        params = jax.tree.map(lambda own: own if len(own) > 1 else own[0], self.params)
        return params, jax.tree.map(lambda own: 0 if len(own) > 1 else None, self.params)


def advanced(
    task: Task, equations: Equations, batch: Batch, rows: int, rtol: float, *, is_fused: bool
) -> tuple[Runs, Any]:
    """The runs at their ends, and so many `rows` of records, of which some may not be written."""
    carry, limits = adaptive.init(task, equations, batch.runs, batch.limits)
    carry, fixed = jax.tree.map(
        lambda own: jnp.asarray(own, batch.times.dtype),
        (carry, (batch.runs.sign, limits, batch.data)),
    )
    found = is_fused and _by_a_kernel(task, equations, batch, carry, fixed, rows, rtol)
    carry, records = found or _in_xla(task, equations, batch, carry, fixed, rows)
    return adaptive.as_runs(carry, batch.runs.sign), records


def _by_a_kernel(
    task: Task, equations: Equations, batch: Batch, carry: Carry, fixed: Any, rows: int, rtol: float
) -> tuple[Carry, Any] | None:
    structure, size, params = analyse(equations), len(carry.t), batch.params
    degree = elementary.degree_for(0 if carry.events or carry.switching else rtol) * any(
        structure.logged
    )
    with loops.building():
        loop = loops.of_task(
            task, equations, degree, "float64", *map(columns.signature, (carry, fixed))
        )
    if loop is None or (loop.matrices and written_size(loop.nodes) > MOST_WRITTEN_OUT):
        return None
    arrays = [name for name, shape in equations.parameter_shapes if shape]
    own_arrays = tuple(name for name in arrays if len(params[name]) > 1)
    found = parameters.with_own_arrays(
        without_products(loop) if loop.matrices else loop, structure, own_arrays
    )
    if found is None:
        return None
    own = [params[name] for name, shape in equations.parameter_shapes if not shape]
    own += [params[name][:, *index] for name, index in found[1]]
    leaves = [*jax.tree.leaves((carry, fixed)), *(jnp.broadcast_to(k, size) for k in own)]
    inputs = jnp.concatenate([leaf.reshape(size, -1) for leaf in leaves], axis=1)
    shared = jnp.concatenate([jnp.zeros(0), *(params[name][0].ravel() for name in arrays)])
    wanted, tree = jax.tree.flatten(carry.wanted)
    ends = np.cumsum([math.prod(leaf.shape[1:]) for leaf in wanted])
    try:
        outputs, records = in_jit.run(
            compiled(found[0]), shared, inputs, ends[-1], batch.times, rows
        )
    except JitError:
        return None
    parts = zip(jnp.split(outputs, ends[:-1], axis=1), wanted, strict=True)
    return tree.unflatten(part.reshape(leaf.shape) for part, leaf in parts), records


def _in_xla(
    task: Task, equations: Equations, batch: Batch, carry: Carry, fixed: Any, rows: int
) -> tuple[Carry, Any]:
    logged = analyse(equations).logged
    turn = Integrator(dataclasses.replace(task, is_dense=False), logged)
    params, axes = batch.params_and_axes()

    @functools.partial(jax.vmap, in_axes=(axes, 0, 0))
    def step(own: Params, old: Carry, given: Any) -> tuple[Carry, Any, Any]:
        new, _, (is_wanted, row, values) = turn(Model(own, equations), batch.times, old, given)
        goes_on = old.status <= 0
        new = jax.tree.map(lambda a, b: jnp.where(goes_on, a, b).astype(b.dtype), new, old)
        return new, jnp.where(goes_on & is_wanted, row, rows).astype(np.int32), values

    def advance(state: tuple[Carry, Any]) -> tuple[Carry, Any]:
        new, row, values = step(params, state[0], fixed)
        return new, state[1].at[row].set(values, mode="drop")

    width = len(logged) * (1 + (task.jets.parts if task.jets else 0))
    first = carry, jnp.zeros((rows, width), carry.t.dtype)
    # Recent cards would otherwise multiply float32 matrices with 10 bits of precision.
    with jax.default_matmul_precision("highest"):
        return jax.lax.while_loop(lambda state: jnp.any(state[0].status <= 0), advance, first)
