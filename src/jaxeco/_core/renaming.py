"""A model under other names, or with more parameters, whose own functions see no change."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jaxeco._core import checks
from jaxeco._core.model import Equations, Model, require_distinct
from jaxeco._core.model_calls import is_from_file
from jaxeco._core.params import Params

Pairs = tuple[tuple[str, str], ...]


@dataclasses.dataclass(frozen=True)
class Adapted:
    """A function whose last argument is `p`. Each pair is its own name for a thing, and the new one."""

    function: Callable[..., Any]
    params: Pairs
    states: Pairs

    @property
    def is_from_file(self) -> bool:
        return is_from_file(self.function)

    def __call__(self, *arguments: Any) -> Any:
        *rest, p = arguments
        result = self.function(*rest, Params({own: p[new] for own, new in self.params}))
        if isinstance(result, Mapping):
            return {dict(self.states).get(name, name): value for name, value in result.items()}
        return result


def adapted(equations: Equations, names: Mapping[str, str]) -> Equations:
    """The equations under new names. They pass over any parameter that is added to them later."""

    def new(name: str) -> str:
        return names.get(name, name)

    def wrapped(function: Any) -> Any:
        return adapted_function(function, equations, names)

    return Equations(
        wrapped(equations.rates),
        tuple(map(new, equations.states)),
        tuple((new(name), shape) for name, shape in equations.parameter_shapes),
        wrapped(equations.period),
        tuple(map(new, equations.angles)),
        tuple((new(name), wrapped(function)) for name, function in equations.outputs),
        tuple(
            dataclasses.replace(event, when=wrapped(event.when), effect=wrapped(event.effect))
            for event in equations.events
        ),
        tuple(dataclasses.replace(p, effect=wrapped(p.effect)) for p in equations.pulses),
    )


def adapted_function(function: Any, equations: Equations, names: Mapping[str, str]) -> Any:
    if not callable(function):
        return function
    params = tuple((name, names.get(name, name)) for name, _ in equations.parameter_shapes)
    return Adapted(function, params, tuple((k, names[k]) for k in equations.states if k in names))


def renamed(model: Model, names: Mapping[str, str]) -> Model:
    known = (*model.states, *model.params, *model.outputs)
    for name in names:
        if name not in known:
            raise ValueError(f"{model.name} has no {name!r}. {checks.suggestion(name, known)}")
    require_distinct(tuple(names.get(name, name) for name in known))
    about, equations = model._about, model._equations
    fields = {
        field: tuple(
            (names.get(name, name), adapted_function(value, equations, names))
            for name, value in getattr(about, field)
        )
        for field in ("ranges", "start", "meanings", "view")
    }
    params = Params({names.get(name, name): value for name, value in model.params.items()})
    return Model(params, adapted(equations, names), dataclasses.replace(about, **fields))
