"""The two engines on XLA's devices: the fused engine's graph, and diffrax under `vmap`."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.varied import Varied, shared
from jaxeco._engines.contract import Crowd, Limits, Runs, Task, Timetable
from jaxeco._engines.fused import columns, loops, parameters
from jaxeco._engines.fused.columns import Signature
from jaxeco._engines.fused.elementary import FULL_DEGREE
from jaxeco._engines.fused.program import MOST_WRITTEN_OUT, Program, without_products
from jaxeco._engines.steppers import adaptive
from jaxeco._engines.xla import devices
from jaxeco._engines.xla.bodies import Body, GraphBody, MappedBody
from jaxeco._engines.xla.pools import Pools, Recording, Work
from jaxeco._engines.xla.programs import Loop, Shared
from jaxeco._engines.xla.queues import POINT, SIGN, Leaf, MadeThere, Z, firsts, is_shared, width
from jaxeco._symbolic.products import written_size
from jaxeco._symbolic.structure import analyse

# The table of times has one of few lengths, so that other times compile nothing.
_SHORTEST_TABLE = 256


class DiffraxEngine(Pools):
    """Meets `contract.Engine`, for any function that JAX can trace."""

    def __init__(self, on: tuple[Any, ...], precision: str, reason: str | None = None) -> None:
        super().__init__(on, precision)
        self.attrs = {"engine": "diffrax", "device": on[0].platform, "precision": precision}
        if reason:
            self.attrs["engine_reason"] = reason

    def map(self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
        return self._apply(function, model, varied, None, arrays)

    def iterate(
        self,
        step: Callable[..., Any],
        model: Model,
        varied: Varied,
        carry: Any,
        *arrays: Any,
        timetable: Timetable | None = None,
    ) -> Any:
        return self._apply(step, model, varied, carry, arrays, timetable)

    def _apply(
        self,
        function: Any,
        model: Model,
        varied: Varied,
        carry: Any,
        arrays: Any,
        timetable: Timetable | None = None,
    ) -> Any:
        # A pool counts each member's rows from 0.
        arrays = (*arrays, np.broadcast_to(0.0, len(timetable.first_row))) if timetable else arrays
        carry, arrays = columns.as_arrays((carry, arrays))
        carried = None if carry is None else columns.signature(carry)
        body, gives = self._function_body(
            function, model, varied, carried, columns.signature(arrays), bool(timetable)
        )
        size = len(jax.tree.leaves((carry, arrays, dict(varied)))[0])
        result, fixed = columns.empty(gives, size), columns.floats(arrays)
        if size:
            work = self._work(body, model, varied, carry, fixed, [True] * len(fixed), result, size)
            if timetable:
                work = _recording(work, carry, result, *timetable, len(timetable.times))
            self._run(work)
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
        size = len(runs.z)
        if not size:
            return runs
        # A pool's turn has no loop within it.
        task = dataclasses.replace(task, is_dense=False)
        first_row = np.broadcast_to(limits.first_row, size)
        carry, spread = adaptive.init(task, model._equations, runs, limits._replace(first_row=0))
        fixed, carried = (runs.sign, spread, data), columns.signature(carry)
        body = self._task_body(task, model, varied, carried, columns.signature(fixed))
        result = columns.empty(carried, size)
        inputs = columns.floats(fixed), _differing(task, fixed)
        work = self._work(body, model, varied, carry, *inputs, result.wanted, size)
        rows = int(np.max(limits.rows))
        self._run(_recording(work, carry, result, times, records, first_row, rows))
        return adaptive.as_runs(result, runs.sign)

    def verdicts(
        self,
        task: Task,
        model: Model,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        data: Any,
        crowd: Crowd,
    ) -> np.ndarray | None:
        if self._has_one_shape or crowd.size < devices.FEWEST_MADE:
            return None

        def by_point(leaf: np.ndarray) -> Leaf:
            if len(leaf) == 1 or is_shared(leaf):
                return shared(leaf[0], crowd.size, *leaf.shape[1:])
            return MadeThere(POINT, leaf)

        carry, spread = adaptive.init(task, model._equations, runs, limits)
        fixed = runs.sign, spread, data
        body = self._task_body(task, model, varied, *map(columns.signature, (carry, fixed)))
        skipped = sum(map(width, jax.tree.leaves(carry[: carry._fields.index("memory")])))
        carry, (_, *rest) = jax.tree.map(by_point, (carry, fixed))
        carry, fixed = carry._replace(z=MadeThere(Z, runs.z)), (MadeThere(SIGN, runs.sign), *rest)
        varied = {name: MadeThere(POINT, np.asarray(own)) for name, own in varied.items()}
        inputs, result = (
            (jax.tree.leaves(fixed), _differing(task, fixed)),
            np.empty(crowd.size, np.int32),
        )
        work = self._work(body, model, varied, carry, *inputs, result, crowd.size)
        self._run(dataclasses.replace(work, skipped=skipped, crowd=crowd))
        return result

    def _work(
        self,
        body: Body,
        model: Model,
        varied: Varied,
        carry: Any,
        fixed: Sequence[Leaf],
        is_own: Sequence[bool],
        results: Any,
        size: int,
    ) -> Work:
        shapes, values = model._equations.parameter_shapes, model.params
        scalars = [name for name, shape in shapes if not shape]
        inputs = [*fixed, *(varied[k] if k in varied else shared(values[k], size) for k in scalars)]
        is_own = (*is_own, *(self._keeps_shape(size) or name in varied for name in scalars))
        same = firsts(
            [leaf for leaf, own in zip(inputs, is_own, strict=True) if not own], "float64"
        )
        own, places, first = list(itertools.compress(inputs, is_own)), [], 0
        for name, shape in shapes:
            if shape and name in varied:
                places.append((first, math.prod(shape)))
                own.append(varied[name])
            first += math.prod(shape) if shape else 0
        flags = tuple(np.repeat(is_own, list(map(width, inputs))).tolist())
        common = Shared(same, parameters.values_of(model, {})[0], np.zeros(1))
        carried, results = jax.tree.leaves(carry), jax.tree.leaves(results)
        loop = Loop(body, flags, tuple(places))
        return Work(loop, common, carried, own, results, size, len(model.states))

    def _function_body(
        self,
        function: Any,
        model: Model,
        varied: Varied,
        carried: Signature | None,
        fixed: Signature,
        is_timed: bool,
    ) -> tuple[Body, Signature]:
        step, nothing = _Applied(function, carried is not None, is_timed), columns.signature(None)
        gives = carried or _gives(function, model._equations, fixed)
        return MappedBody(step, model._equations, carried or nothing, fixed), gives

    def _task_body(
        self, task: Task, model: Model, varied: Varied, carried: Signature, fixed: Signature
    ) -> Body:
        # diffrax takes a while to import, and maps do not need it.
        from jaxeco._engines.xla.integrator import Integrator

        step = Integrator(task, analyse(model._equations).logged)
        return MappedBody(step, model._equations, carried, fixed)


class FusedXlaEngine(DiffraxEngine):
    """The fused engine on any device. What its graph cannot hold runs under `vmap`."""

    def __init__(self, on: tuple[Any, ...], precision: str) -> None:
        super().__init__(on, precision)
        self.attrs["engine"], self._has_one_shape = "fused", False
        if self._is_cpu:
            self.attrs["engine_target"] = "xla"

    def _function_body(
        self,
        function: Any,
        model: Model,
        varied: Varied,
        carried: Signature | None,
        fixed: Signature,
        is_timed: bool,
    ) -> tuple[Body, Signature]:
        with loops.building():
            built = loops.of_function(function, model._equations, carried, fixed, is_timed)
        if built is None or not _fits(built[0], parameters.own_arrays(model, varied)):
            return super()._function_body(function, model, varied, carried, fixed, is_timed)
        return GraphBody(without_products(built[0]), self._is_cpu), built[1]

    def _task_body(
        self, task: Task, model: Model, varied: Varied, carried: Signature, fixed: Signature
    ) -> Body:
        with loops.building():
            loop = loops.of_task(
                task, model._equations, FULL_DEGREE, self._precision, carried, fixed
            )
        if loop and _fits(loop, parameters.own_arrays(model, varied)):
            return GraphBody(without_products(loop), self._is_cpu)
        if task.method == "taylor":
            raise loops.too_large_for_taylor(model)
        return super()._task_body(task, model, varied, carried, fixed)


def _recording(
    work: Work,
    carry: Any,
    result: Any,
    times: np.ndarray | None,
    records: Any,
    first_row: Any,
    rows: int,
) -> Work:
    if times is not None:
        table = np.full(max(_SHORTEST_TABLE, 1 << len(times).bit_length()), np.inf)
        table[: len(times)] = times
        work = dataclasses.replace(work, shared=work.shared._replace(table=table))
    if records is None:
        return work
    recording = Recording(records, first_row, rows, carry.cursor, result.cursor)
    return dataclasses.replace(work, recording=recording)


@functools.lru_cache(maxsize=256)
def _fits(loop: Program, own_arrays: tuple[str, ...]) -> bool:
    if written_size(loop.nodes) > MOST_WRITTEN_OUT:
        return False
    return not parameters.looks_up(without_products(loop), own_arrays)


@dataclasses.dataclass(frozen=True)
class _Applied:
    """A caller's function, or the step of its iteration, as a turn."""

    function: Callable[..., Any]
    is_iterated: bool
    is_timed: bool

    def __call__(self, model: Model, table: Any, carry: Any, arrays: Any) -> Any:
        if self.is_timed:
            next_time = table.at[carry.cursor.astype(np.int32)].get(mode="clip")
            new, done, (wanted, values) = self.function(model, carry, *arrays[:-1], next_time)
            return new, done, (wanted, carry.cursor, values)
        if self.is_iterated:
            return *self.function(model, carry, *arrays), None
        return self.function(model, *arrays), True, None


@functools.lru_cache(maxsize=256)
def _gives(function: Callable[..., Any], equations: Equations, fixed: Signature) -> Signature:
    params = Params({name: np.ones(shape) for name, shape in equations.parameter_shapes})
    arrays = jax.tree.unflatten(fixed[0], itertools.starmap(jax.ShapeDtypeStruct, fixed[1]))
    with jax.enable_x64(True):
        result = jax.eval_shape(lambda *all: function(*all), Model(params, equations), *arrays)
    leaves, tree = jax.tree.flatten(result)
    return tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _differing(task: Task, fixed: tuple[Any, ...]) -> list[bool]:
    """The fixed inputs that lanes hold for themselves. Each choice is a program, so they are few."""
    sign, limits, data = fixed
    always = {"t_end", "max_steps", *(("unit", "mask") if task.tangents else ())}
    parts = [(sign, True), *((v, k in always) for k, v in limits._asdict().items()), (data, False)]
    flags = []
    for part, is_own in parts:
        own = jax.tree.leaves(part)
        flags += [is_own or not all(map(is_shared, own))] * len(own)
    return flags
