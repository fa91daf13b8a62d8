"""The fused engine on a CPU: each request becomes one kernel, compiled once for a model's equations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco._core.members import Varied
from jaxeco._core.model import Model
from jaxeco._engines import stepping
from jaxeco._engines.contract import Engine, Limits, Runs, Task
from jaxeco._engines.fused import columns, elementary, loops
from jaxeco._engines.fused.kernel import Kernel
from jaxeco._engines.threads import Pace
from jaxeco._symbolic.structure import analyse

_compiled = functools.lru_cache(maxsize=512)(Kernel)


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
        with loops.building:
            built = loops.of_function(
                function, model._equations, carried, columns.signature(arrays)
            )
            if built is None:
                return None
            kernel, gives = _compiled(built[0]), built[1]
        size = len(jax.tree.leaves((carry, arrays, dict(varied)))[0])
        result = columns.empty(gives, size)
        if size:
            shared, own = loops.parameter_values(model, varied)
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
        carry, spread = stepping.loop_inputs(model._equations, runs, limits)
        fixed = runs.sign, spread, data
        carried = columns.signature(carry)
        # exp need only be far more accurate than the steps: to 2e-9, to 1e-12, or to the last digit.
        rtol = 0 if task.tangents or runs.events or carry.switching else limits.rtol
        degree = 6 if rtol > 9e-8 else 8 if rtol > 9e-11 else elementary.FULL_DEGREE
        degree *= any(analyse(model._equations).logged)
        with loops.building:
            loop = loops.of_task(
                task, model._equations, degree, "float64", carried, columns.signature(fixed)
            )
            kernel = loop and _compiled(loop)
        if kernel is None and task.method == "taylor":
            raise loops.too_large_for_taylor(model)
        if kernel is None:
            return self._fallback().advance(task, model, varied, runs, limits, data, times, records)
        size = len(runs.z)
        result = columns.empty(carried, size)
        wanted = columns.columns(result.wanted)
        shared, own = loops.parameter_values(model, varied)
        given = [*columns.columns(carry), *columns.columns(fixed), *own]
        table = None if times is None else np.append(times, np.inf)
        kernel.run(size, shared, given, wanted, table, records)
        return stepping.loop_outputs(result, runs.sign)
