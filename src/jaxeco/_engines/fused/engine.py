"""The fused engine: each request becomes one kernel, compiled once for a model's equations."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco._core.members import Varied
from jaxeco._core.model import Equations, Model
from jaxeco._engines import stepping
from jaxeco._engines.contract import Engine, Limits, Runs, Task
from jaxeco._engines.fused import columns, elementary, methods, program, taylor
from jaxeco._engines.fused.columns import Signature
from jaxeco._engines.fused.field import Field
from jaxeco._engines.fused.kernel import Kernel
from jaxeco._engines.stepping import Carry, Controller, Trial
from jaxeco._engines.threads import Pace
from jaxeco._symbolic import flatten, graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.structure import Structure, analyse

# Beyond this many operations LLVM takes longer than XLA, by more than it wins back.
MAX_KERNEL_OPERATIONS = 40_000
# Threads that need the same kernel wait for one build.
_building = threading.RLock()


class FusedEngine:
    """Meets `contract.Engine`. A function that it cannot compile goes to `fallback()`."""

    pace = Pace(2**16)

    def __init__(self, fallback: Callable[[], Engine]) -> None:
        self._fallback = fallback
        self.attrs = {"engine": "fused", "device": "cpu", "precision": "float64"}

    def map(self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
        result = self._apply(function, model, varied, None, arrays)
        return self._fallback().map(function, model, varied, *arrays) if result is None else result

    def iterate(
        self, step: Callable[..., Any], model: Model, varied: Varied, carry: Any, *arrays: Any
    ) -> Any:
        result = self._apply(step, model, varied, carry, arrays)
        if result is None:
            return self._fallback().iterate(step, model, varied, carry, *arrays)
        return result

    def _apply(self, function: Any, model: Model, varied: Varied, carry: Any, arrays: Any) -> Any:
        carry, arrays = jax.tree.map(np.asarray, (carry, arrays))
        carried = None if carry is None else columns.signature(carry)
        with _building:
            built = _function_kernel(function, model._equations, carried, columns.signature(arrays))
        if built is None:
            return None
        kernel, gives = built
        size = len(jax.tree.leaves((carry, arrays, dict(varied)))[0])
        result = columns.empty(gives, size)
        if size:
            shared, own = _parameter_values(model, varied)
            given = [*columns.columns(carry), *columns.columns(arrays), *own]
            kernel.run(size, shared, given, columns.columns(result))
        return columns.with_dtypes(result, gives)

    def advance(
        self,
        task: Task,
        model: Model,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        data: Any = (),
        times: np.ndarray | None = None,
        records: np.ndarray | None = None,
    ) -> Runs:
        if not len(runs.z):
            return runs
        carry, spread = stepping.loop_inputs(runs, limits)
        fixed = runs.sign, spread, data
        carried = columns.signature(carry)
        # exp need only be far more accurate than the steps: to 2e-9, to 1e-12, or to the last digit.
        rtol = 0 if task.tangents else limits.rtol
        degree = 6 if rtol > 9e-8 else 8 if rtol > 9e-11 else elementary.FULL_DEGREE
        degree *= any(analyse(model._equations).logged)
        with _building:
            kernel = _integrator(task, model._equations, degree, carried, columns.signature(fixed))
        if kernel is None and task.method == "taylor":
            raise ValueError(f'{model.name} is too large for solver="taylor". Use "dopri8".')
        if kernel is None:
            return self._fallback().advance(task, model, varied, runs, limits, data, times, records)
        size = len(runs.z)
        result = columns.empty(carried, size)
        # The rates, the states and the controller's memory come last, and are not wanted.
        wanted = columns.columns(result._replace(k=None, x=None, last_error=None))
        shared, own = _parameter_values(model, varied)
        given = [*columns.columns(carry), *columns.columns(fixed), *own]
        table = None if times is None else np.append(times, np.inf)
        kernel.run(size, shared, given, wanted, table, records)
        return stepping.loop_outputs(result, runs.sign)


def _parameter_nodes(structure: Structure) -> tuple[list[Node], list[Node]]:
    """Entries of array parameters, which all members share, and scalars, which any may vary."""
    values = structure.params.values()
    return columns.nodes([v for v in values if v.ndim]), columns.nodes(
        [v for v in values if not v.ndim]
    )


def _parameter_values(model: Model, varied: Varied) -> tuple[np.ndarray, list[np.ndarray]]:
    arrays = [np.ravel(value) for value in model.params.values() if np.ndim(value)]
    scalars = [varied.get(k, v) for k, v in model.params.items() if not np.ndim(v)]
    return np.concatenate([np.zeros(0), *arrays]), [np.asarray(v, np.float64) for v in scalars]


def _compiled(loop: program.Program) -> Kernel | None:
    if (
        flatten.unsupported(loop.outputs)
        or len(graph.in_order(loop.outputs)) > MAX_KERNEL_OPERATIONS
    ):
        return None
    return Kernel(loop)


@functools.lru_cache(maxsize=256)
def _function_kernel(
    function: Callable[..., Any], equations: Equations, carried: Signature | None, fixed: Signature
) -> tuple[Kernel, Signature] | None:
    structure = analyse(equations)
    shared, own = _parameter_nodes(structure)
    fixed_nodes, arrays = columns.inputs(fixed)
    carried_nodes, arguments, kinds = [], arrays, fixed[1]
    if carried is not None:
        carried_nodes, carry = columns.inputs(carried)
        arguments, kinds = (carry, *arrays), carried[1] + kinds
    try:
        result, shapes = flatten.trace(
            lambda params, *rest: function(Model(params, equations), *rest),
            structure.params,
            *arguments,
            dtypes=[np.float64] * len(structure.params) + [dtype for _, dtype in kinds],
        )
    except flatten.TooLargeError:
        return None
    if carried is None:
        leaves, tree = jax.tree.flatten(shapes)
        done, gives = graph.TRUE, (tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    else:
        result, done, gives = result[0], result[1].item(), carried
    inputs = shared, [*fixed_nodes, *own], carried_nodes
    kernel = _compiled(program.Program(*inputs, columns.nodes(result), done))
    return kernel and (kernel, gives)


@functools.lru_cache(maxsize=256)
def _integrator(
    task: Task, equations: Equations, degree: int, carried: Signature, fixed: Signature
) -> Kernel | None:
    structure = analyse(equations)
    shared, own = _parameter_nodes(structure)
    carried_nodes, carry = columns.inputs(carried)
    fixed_nodes, (sign, limits, data) = columns.inputs(fixed)
    if task.method == "implicit" and len(carry.z) ** 3 > 4 * MAX_KERNEL_OPERATIONS:
        return None
    next_time = program.lookup(carry.cursor.item()) if task.timed else graph.ZERO
    field = Field(structure, sign, limits, task.tangents, degree)
    take_step = _series_step if task.method == "taylor" else _tableau_step
    with np.errstate(all="ignore"):
        controller, carry, plan, trial = take_step(task, structure, field, carry, limits, next_time)
    try:
        (updated, done, row), _ = flatten.trace(
            controller.settle, carry, plan, trial, sign, limits, data, next_time
        )
    except flatten.TooLargeError:
        return None
    record = row and program.Record(row[0].item(), row[1].item(), list(row[2].flat))
    inputs = shared, [*fixed_nodes, *own], carried_nodes
    return _compiled(program.Program(*inputs, columns.nodes(updated), done.item(), record))


def _tableau_step(
    task: Task, structure: Structure, field: Field, carry: Carry, limits: Limits, next_time: Node
) -> tuple[Controller, Carry, Any, Trial]:
    step, order = methods.method(task.method)
    controller = Controller(task, structure.logged, order)
    plan, _ = flatten.trace(controller.plan, carry, limits, next_time)
    return controller, carry, plan, step(field, carry.t.item(), plan[0].item(), carry.z, carry.k)


def _series_step(
    task: Task, structure: Structure, field: Field, carry: Carry, limits: Limits, next_time: Node
) -> tuple[Controller, Carry, Any, Trial]:
    """A Taylor step chooses its own size. The controller, made quick to react by a low order, only
    caps that after a step whose series did not match the rates at its end."""
    controller, t = Controller(task, structure.logged, 2), carry.t.item()
    coefficients = taylor.series(field.inlined(t, carry.z), t, carry.z, task.order)
    tolerance, _ = flatten.trace(controller.tolerance, carry.z, carry.z, carry.h, limits)
    h = graph.apply("min", taylor.step_size(coefficients, tolerance), limits.h_max.item())
    h = graph.where(carry.h.item() > 0, graph.apply("min", h, carry.h.item()), h)
    carry = carry._replace(h=graph.array(h))
    plan, _ = flatten.trace(controller.plan, carry, limits, next_time)
    dt = plan[0].item()
    z, slope = taylor.value_and_slope(coefficients, dt)
    k, x = field(t + dt, z)
    return (
        controller,
        carry,
        plan,
        Trial(z, k, x, (k - slope) * (dt / (4 * task.order))),
    )
