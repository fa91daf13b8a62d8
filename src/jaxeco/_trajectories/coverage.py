"""The times that a model's data cover, which set a run's default span and bound a sound one."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations, Range
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states, value_of
from jaxeco._core.renaming import Adapted
from jaxeco._symbolic.tables import time_span
from jaxeco._trajectories.clock import start_time, written

# A table's ends are found to about this share of their size.
_SLACK = 1e-12
_ALWAYS = -math.inf, math.inf


def covered(model: Model, bounds: Mapping[str, Range] | None = None) -> Range:
    """By the tables of the rates, outputs, events and pulses, at both ends of varied parameters."""
    equations = model._equations
    values = [f for _, f in equations.outputs] + [event.when for event in equations.events]
    effects = [jump.effect for jump in (*equations.events, *equations.pulses)]
    others = [tuple(filter(_may_read_table, functions)) for functions in (values, effects)]
    readers = [model]
    if any(others):
        rates = _AsRates(equations, *others)
        readers.append(
            Model(model.params, Equations(rates, equations.states, equations.parameter_shapes))
        )
    varied = {name: ends for name, ends in (bounds or {}).items() if name in model.params}
    corners = [
        {k: np.full_like(model.params[k], ends[side]) for k, ends in varied.items()}
        for side in range(1 + bool(varied))
    ]
    spans = [time_span(own.with_params(at)) or _ALWAYS for own in readers for at in corners]
    return max(first for first, _ in spans), min(last for _, last in spans)


def own_span(model: Model, t0: Any = None) -> tuple[float, float | None]:
    """The start and the end of a run for which no times are given. A horizon is a run's length."""
    first, last = covered(model)
    start = first if t0 is None and math.isfinite(first) else start_time(t0)
    if horizon := model._about.horizon:
        return start, start + horizon
    return start, last if start < last < math.inf else None


def beyond_tables(model: Model, bounds: Mapping[str, Range], t0: float, t_end: float) -> list[str]:
    first, last = covered(model, bounds)
    slack = _SLACK * max(abs(t0), abs(t_end))
    is_early, is_late = t0 < first - slack, t_end > last + slack
    if not (is_early or is_late):
        return []
    run = f"The run from {written(t0)} to {written(t_end)} goes beyond"
    if first > last:
        return [f"{run} the tables of {model.name}, which have no time in common."]
    fixes = [f"start at t0={written(first)} (--t0 on the command line)"] * is_early
    fixes += [f"end by {written(last)}"] * is_late
    return [
        f"{run} a table of {model.name}: its data cover the times {written(first)} to "
        f"{written(last)}, and beyond them the model only extrapolates. To stay within them, "
        f"{' and '.join(fixes)}."
    ]


def _may_read_table(function: Any) -> bool:
    """A function from a model file knows, which spares tracing the many outputs of a large one."""
    while isinstance(function, Adapted):
        function = function.function
    return function is not None and getattr(function, "reads_series", True)


@dataclasses.dataclass(frozen=True)
class _AsRates:
    """Rates that read whatever these functions do, since `time_span` looks only at rates."""

    equations: Equations
    values: tuple[Any, ...]
    effects: tuple[Any, ...]

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        model = Model(p, self.equations)
        parts = [value_of(model, function, t, y) for function in self.values]
        parts += [new for f in self.effects for new in changed_states(model, f, t, y).values()]
        return jnp.zeros_like(y) + sum(part.astype(y.dtype) for part in parts)
