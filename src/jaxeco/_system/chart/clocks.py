"""A model whose functions see a shifted clock."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxeco._core.equations import Range, Rates
from jaxeco._core.model import Model
from jaxeco._core.shapes import StateFlags
from jaxeco._symbolic.structure import never_negative
from jaxeco._symbolic.triggers import triggers

# Conditions see a clock that is this share of a period late, so that no event falls on phase 0,
# where rounding would decide in which period it happens.
_LATE = 1e-9
_LONG_AGO = -1e300


@dataclasses.dataclass(frozen=True)
class _Late:
    when: Any
    period: Any

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        period: Any = self.period(p) if callable(self.period) else self.period
        return self.when(t - _LATE * period, y, p)


def with_late_events(model: Model) -> Model:
    equations = model._equations
    if equations.period is None or not model.events or not triggers(equations).use_time:
        return model
    events = (dataclasses.replace(e, when=_Late(e.when, equations.period)) for e in model.events)
    return Model(model.params, dataclasses.replace(equations, events=tuple(events)), model._about)


@dataclasses.dataclass(frozen=True)
class _SinceLongAgo:
    function: Rates

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return self.function(t + _LONG_AGO, y, p)


def never_negative_at_any_time(
    model: Model, varying: Mapping[str, Range] | None = None
) -> StateFlags:
    """`never_negative` takes the time to be at least 0, as it is once counted from long ago."""

    def moved(jump: Any) -> Any:
        return dataclasses.replace(jump, effect=jump.effect and _SinceLongAgo(jump.effect))

    equations = dataclasses.replace(
        model._equations,
        rates=_SinceLongAgo(model._equations.rates),
        events=tuple(map(moved, model.events)),
        pulses=tuple(map(moved, model.pulses)),
    )
    return never_negative(Model(model.params, equations), varying)
