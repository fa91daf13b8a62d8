"""The fused engine on a CPU: each request becomes one kernel, compiled once for a model's equations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.varied import Varied
from jaxeco._engines.contract import Engine, Limits, Runs, Task, Timetable
from jaxeco._engines.fused import columns, elementary, loops, parameters
from jaxeco._engines.fused.program import Program
from jaxeco._engines.llvm.kernel import compiled
from jaxeco._engines.llvm.target import JitError
from jaxeco._engines.steppers import adaptive
from jaxeco._engines.threads import Pace
from jaxeco._symbolic.products import Matrix
from jaxeco._symbolic.structure import analyse

# The members of a small model that are worked on at once.
_CHUNK = 2**16


class FusedEngine:
    """Meets `contract.Engine`. A function that it cannot compile goes to `fallback`.

    So does all the work if the JIT fails, to the engine that `without_jit` gives for that reason.
    """

    def __init__(self, fallback: Engine, without_jit: Callable[[str], Engine], states: int) -> None:
        self._fallback, self._without_jit, self._has_jit = fallback, without_jit, True
        self.pace = Pace(max(_CHUNK >> (states // 16).bit_length(), 256))
        self.attrs = {"engine": "fused", "device": "cpu", "precision": "float64"}

    def map(self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
        result = self._apply(function, model, varied, None, arrays)
        return self._fallback.map(function, model, varied, *arrays) if result is None else result

    def iterate(
        self,
        step: Callable[..., Any],
        model: Model,
        varied: Varied,
        carry: Any,
        *arrays: Any,
        timetable: Timetable | None = None,
    ) -> Any:
        result = self._apply(step, model, varied, carry, arrays, timetable)
        if result is None:
            return self._fallback.iterate(step, model, varied, carry, *arrays, timetable=timetable)
        return result

    def _apply(
        self,
        function: Any,
        model: Model,
        varied: Varied,
        carry: Any,
        arrays: Any,
        timetable: Timetable | None = None,
    ) -> Any:
        recording = (np.append(timetable.times, np.inf), timetable.records) if timetable else ()
        arrays = (*arrays, timetable.first_row) if timetable else arrays
        carry, arrays = columns.as_arrays((carry, arrays))
        carried = None if carry is None else columns.signature(carry)
        with loops.building():
            built = loops.of_function(
                function, model._equations, carried, columns.signature(arrays), bool(timetable)
            )
            run = built and self._bound(built[0], model, varied)
        if built is None or run is None:
            return None
        size, gives = len(jax.tree.leaves((carry, arrays, dict(varied)))[0]), built[1]
        result = columns.empty(gives, size)
        if size:
            run(size, columns.floats((carry, arrays)), columns.floats(result), *recording)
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
        carry, spread = adaptive.init(task, model._equations, runs, limits)
        fixed = runs.sign, spread, data
        carried = columns.signature(carry)
        # exp need only be far more accurate than the steps: to 2e-9, to 1e-12, or to the last digit.
        rtol = 0 if runs.events or carry.switching or np.ndim(limits.rtol) else limits.rtol
        # Each degree is a program to compile, so runs that examine an orbit have only two.
        is_fine = rtol <= 9e-11 or task.tangents or (task.watcher and records is not None)
        degree = elementary.degree_for(rtol, is_fine=bool(is_fine))
        degree *= any(analyse(model._equations).logged)
        signatures = (carried, columns.signature(fixed))
        patterns = parameters.patterns(model, varied)
        with loops.building():
            loop = loops.of_task(task, model._equations, degree, "float64", *signatures, patterns)
            run = loop and self._bound(loop, model, varied)
        if run is None and task.method == "taylor" and not self._has_jit:
            task = dataclasses.replace(task, method="dopri8", order=0)
            reason = f"{self._fallback.attrs['engine_reason']}; dopri8 ran in the place of taylor"
            self.attrs = self.attrs | {"engine_reason": reason}
        elif run is None and task.method == "taylor":
            raise loops.too_large_for_taylor(model)
        if run is None:
            return self._fallback.advance(task, model, varied, runs, limits, data, times, records)
        result = columns.empty(carried, len(runs.z))
        given, wanted = columns.floats((carry, fixed)), columns.floats(result.wanted)
        table = None if times is None else np.append(times, np.inf)
        run(len(runs.z), given, wanted, table, records)
        return adaptive.as_runs(result, runs.sign)

    def verdicts(self, *_: Any) -> None:
        """The members are in this memory already."""

    def _bound(self, loop: Program, model: Model, varied: Varied) -> Callable[..., None] | None:
        try:
            return _bound(loop, model, varied) if self._has_jit else None
        except JitError as error:
            self._fallback, self._has_jit = self._without_jit(str(error)), False
            self.attrs = self._fallback.attrs
            return None


def _bound(loop: Program, model: Model, varied: Varied) -> Callable[..., None] | None:
    """`Kernel.run`, with the parameters supplied."""
    structure = analyse(model._equations)
    found = parameters.with_own_arrays(loop, structure, parameters.own_arrays(model, varied))
    if found is None:
        return None
    kernel = compiled(found[0], frozenset(m for m in loop.matrices if structure.differs(m, varied)))

    def entries(matrix: Matrix, rows: slice, positions: np.ndarray) -> np.ndarray:
        return parameters.entries(matrix, model, varied, rows, positions)

    def run(size: int, given: list[np.ndarray], *rest: Any) -> None:
        shared, own = parameters.values_of(model, varied)
        own += [np.asarray(varied[name][:, *index], np.float64) for name, index in found[1]]
        own = [column if column.ndim else column[None] for column in own]
        kernel.run(size, shared, [*given, *own], *rest, entries=entries)

    return run
