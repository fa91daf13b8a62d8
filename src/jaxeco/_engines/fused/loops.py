"""Each request as a loop over a scalar graph, which any target can then compile."""

import contextlib
import dataclasses
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._engines.contract import Limits, Task
from jaxeco._engines.fused import columns, methods, parameters, program
from jaxeco._engines.fused.columns import Signature
from jaxeco._engines.fused.field import Field
from jaxeco._engines.fused.parameters import Patterns
from jaxeco._engines.fused.program import MOST_WRITTEN_OUT, Program
from jaxeco._engines.loop import finish, horizon
from jaxeco._engines.steppers import taylor
from jaxeco._engines.steppers.adaptive import Carry, Controller, Fixed, Trial
from jaxeco._symbolic import flatten, graph
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.surfaces import flow_of

# The operations for each state that a loop may have beyond `MOST_WRITTEN_OUT`, since it is rolled.
OPERATIONS_PER_STATE = 600
_one_at_a_time = threading.RLock()


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Threads that need the same loop wait for one build. A graph has no cycles, and to search its
    many nodes for them would take a third of the time."""
    with _one_at_a_time:
        was_on = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_on:
                gc.enable()


def most_operations(equations: Equations) -> int:
    return MOST_WRITTEN_OUT + OPERATIONS_PER_STATE * len(equations.states)


def too_large_for_taylor(model: Model) -> InputError:
    return InputError(f'{model.name} is too large for solver="taylor". Use "dopri8".')


@functools.lru_cache(maxsize=256)
def of_function(
    function: Callable[..., Any],
    equations: Equations,
    carried: Signature | None,
    fixed: Signature,
    is_timed: bool = False,
) -> tuple[Program, Signature] | None:
    """If it `is_timed`, the last of the fixed inputs is the member's first row."""
    structure = analyse(equations)
    shared, own = parameters.nodes_of(structure)
    fixed_nodes, arrays = columns.inputs(fixed)
    carried_nodes, arguments, kinds, row = [], arrays, fixed[1], None
    if carried is not None:
        carried_nodes, carry = columns.inputs(carried)
        arguments, kinds = (carry, *arrays), carried[1] + kinds
        if is_timed:
            cursor = carry.cursor.item()
            row, arguments = fixed_nodes[-1] + cursor, (*arguments[:-1], program.lookup(cursor))
    try:
        result, shapes = flatten.trace(
            lambda params, *rest: function(Model(params, equations), *rest),
            structure.params,
            *arguments,
            dtypes=[np.float64] * len(structure.params) + [dtype for _, dtype in kinds],
        )
    except flatten.TooLargeError:
        return None
    record = row and program.Record(result[2][0].item(), row, list(result[2][1].flat))
    if carried is None:
        leaves, tree = jax.tree.flatten(shapes)
        done, gives = graph.TRUE, (tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    else:
        result, done, gives = result[0], result[1].item(), carried
    inputs = shared, [*fixed_nodes, *own], carried_nodes
    loop = Program(*inputs, columns.nodes(result), done, record)
    is_large = len(loop.nodes) > most_operations(equations)
    return None if is_large or flatten.unsupported(loop.outputs) else (loop, gives)


@functools.lru_cache(maxsize=256)
def of_task(
    task: Task,
    equations: Equations,
    degree: int,
    precision: str,
    carried: Signature,
    fixed: Signature,
    patterns: Patterns = (),
) -> Program | None:
    structure = analyse(equations)
    shared, own = parameters.nodes_of(structure)
    carried_nodes, carry = columns.inputs(carried)
    fixed_nodes, (sign, limits, data) = columns.inputs(fixed)
    # Tangents are kept apart in pairs, and a series' terms are multiplied so.
    pairs = max(task.tangents**2, task.order**2 / 4) * 4 * len(sign)
    if pairs + task.tangents * len(graph.in_order(structure.rates)) > 4 * most_operations(
        equations
    ):
        return None
    next_time = program.lookup(carry.cursor.item()) if task.timed else graph.ZERO
    flow = flow_of(equations)
    field = Field(flow, carry.switching, sign, limits, task, data, degree, patterns)
    given = Fixed(sign, limits, data, next_time)
    # A series chooses its own size. The controller, made quick to react by a low order, only caps
    # that after a step whose series did not match the rates at its end.
    method, order = (None, 2) if task.method == "taylor" else methods.method(task.method)
    is_dense = task.timed and task.is_dense and task.method in ("tsit5", "taylor")
    controller = Controller(task, structure.logged, order, precision, is_dense)
    try:
        with np.errstate(all="ignore"):
            if method is None:
                carry, method = _series(controller, field, carry, limits)
            dt, end = _traced(_planned, controller, equations, carry, given)
            trial = method(field, carry.t.item(), dt.item(), carry.z, carry.k)
        move = dt, end, trial._replace(polynomial=())
        updated, done, row = _traced(finish, controller, equations, carry, given, move)
    except flatten.TooLargeError:
        return None
    record = row and program.Record(row[0].item(), row[1].item(), list(row[2].flat))
    inputs = shared, [*fixed_nodes, *own], carried_nodes
    loop = Program(*inputs, columns.nodes(updated), done.item(), record, overlaps=bool(task.order))
    loop = dataclasses.replace(loop, watched=len(columns.nodes(carry.memory)))
    loop = dataclasses.replace(loop, copies=task.jets.width) if task.jets else loop
    if controller.is_dense:
        samples = _samples(field, carry, updated, trial, limits, carried_nodes)
        loop = dataclasses.replace(loop, samples=samples)
    return None if any(node.op == "opaque" for node in loop.nodes) else loop


def _samples(
    field: Field, old: Carry, new: Carry, trial: Trial, limits: Limits, carried: list[Node]
) -> program.Samples:
    """The states at each output time that the step has passed."""
    held = [old.t.item(), new.t.item(), new.status.item()]
    last = new.x if len(new.z) == len(new.x) else graph.array(field.states(new.z, limits.floor))
    held += columns.nodes([last, trial.polynomial])
    cursor, start, end, status, *rest = arguments = graph.variables((1 + len(held),))
    x, polynomial = rest[: len(last)], list(graph.array(rest[len(last) :]).reshape(-1, len(new.z)))
    time = program.lookup(cursor)
    is_wanted = (
        (time <= end) & (cursor < limits.rows.item()) & ~graph.equal(status, Status.BAD_START)
    )
    within = field.states(taylor.value_and_slope(polynomial, time - start)[0], limits.floor)
    values = [
        graph.where((time < end) & (start < end), *pair) for pair in zip(within, x, strict=True)
    ]
    counts = limits.first_row.item() + cursor, cursor + graph.as_float(is_wanted)
    routine = program.Subroutine(list(arguments), [is_wanted, *counts, *values])
    return program.Samples(routine, carried.index(old.cursor.item()), held)


def _traced(
    function: Callable[..., Any], controller: Controller, equations: Equations, *arguments: Any
) -> Any:
    """`function(controller, model, *arguments)` as a graph."""

    def call(params: Any, *rest: Any) -> Any:
        return function(controller, Model(params, equations), *rest)

    return flatten.trace(call, analyse(equations).params, *arguments)[0]


def _planned(controller: Controller, model: Model, carry: Carry, given: Fixed) -> Any:
    return controller.step(model, carry, given, horizon(controller, model, carry, given))


def _series(
    controller: Controller, field: Field, carry: Carry, limits: Limits
) -> tuple[Carry, methods.Method]:
    """The carry with the step size that the series allows, and the method that sums it."""
    t, order = carry.t.item(), controller.task.order
    coefficients = taylor.series(field.inlined(t, carry.z), t, carry.z, order)
    tolerance, _ = flatten.trace(controller.tolerance, carry.z, carry.z, carry.h, limits)
    h = graph.apply("min", taylor.step_size(coefficients, tolerance), limits.h_max.item())
    h = graph.where(carry.h.item() > 0, graph.apply("min", h, carry.h.item()), h)

    def summed(field: Field, t: Node, dt: Node, *_: np.ndarray) -> Trial:
        z, slope = taylor.value_and_slope(coefficients, dt)
        k, x = field(t + dt, z)
        return Trial(z, k, x, (k - slope) * (dt / (4 * order)), coefficients)

    return carry._replace(h=graph.array(h)), summed
