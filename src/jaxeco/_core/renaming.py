"""A model under other names, or with more parameters, whose own functions see no change."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._core.array_functions import Element
from jaxeco._core.equations import About, Equations, is_from_file, require_distinct
from jaxeco._core.params import Params
from jaxeco._core.starts import Following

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

    own = rewrapped(equations, lambda function: adapted_function(function, equations, names))
    return dataclasses.replace(
        own,
        states=tuple(map(new, own.states)),
        parameter_shapes=tuple((new(name), shape) for name, shape in own.parameter_shapes),
        angles=tuple(map(new, own.angles)),
        outputs=tuple((new(name), function) for name, function in own.outputs),
        flows=tuple(
            dataclasses.replace(flow, change={new(k): count for k, count in flow.change.items()})
            for flow in own.flows
        ),
        volumes=tuple((new(name), volume) for name, volume in own.volumes),
    )


def rewrapped(equations: Equations, wrapped: Callable[[Any], Any]) -> Equations:
    """With each of its functions wrapped."""
    noises, flows = equations.diffusion, equations.flows
    rates = wrapped_by_name((("", flow.rate) for flow in flows), wrapped)
    return dataclasses.replace(
        equations,
        rates=wrapped(equations.rates),
        period=wrapped(equations.period),
        outputs=wrapped_by_name(equations.outputs, wrapped),
        events=tuple(
            dataclasses.replace(event, when=wrapped(event.when), effect=wrapped(event.effect))
            for event in equations.events
        ),
        pulses=tuple(dataclasses.replace(p, effect=wrapped(p.effect)) for p in equations.pulses),
        flows=tuple(
            dataclasses.replace(flow, rate=rate)
            for flow, (_, rate) in zip(flows, rates, strict=True)
        ),
        diffusion=tuple(map(wrapped, noises)) if isinstance(noises, tuple) else wrapped(noises),
        volumes=wrapped_by_name(equations.volumes, wrapped),
    )


def wrapped_by_name(
    pairs: Iterable[tuple[str, Any]], wrapped: Callable[[Any], Any]
) -> tuple[tuple[str, Any], ...]:
    """The elements of an array go on sharing one function."""
    wholes: dict[int, Any] = {}

    def own(function: Any) -> Any:
        if isinstance(function, Following):
            starts = tuple(map(own, function.starts))
            return dataclasses.replace(function, function=wrapped(function.function), starts=starts)
        if not isinstance(function, Element):
            return wrapped(function)
        if id(function.whole) not in wholes:
            wholes[id(function.whole)] = wrapped(function.whole)
        return Element(wholes[id(function.whole)], function.index)

    return tuple((name, own(function)) for name, function in pairs)


def adapted_function(function: Any, equations: Equations, names: Mapping[str, str]) -> Any:
    if not callable(function):
        return function
    params = tuple((name, names.get(name, name)) for name, _ in equations.parameter_shapes)
    return Adapted(function, params, tuple((k, names[k]) for k in equations.states if k in names))


def renamed(
    params: Params, equations: Equations, about: About, names: Mapping[str, str]
) -> tuple[Params, Equations, About]:
    layout, known = about.layout, (*equations.states, *params, *dict(equations.outputs))
    new_layout, arrays = layout.renamed(names), layout.arrays.keys() - params.keys()
    if parts := [
        k for k in names if k.partition("[")[0] in layout.arrays and k not in layout.arrays
    ]:
        raise InputError(f"{parts[0]} is named after its array and its label. Rename the array.")
    require_distinct((*(names.get(k, k) for k in layout.gathered(known)), *dict(layout.coords)))
    given, names = names, {}
    for name, other in given.items():
        own = (
            (layout.elements(name), new_layout.elements(other))
            if name in arrays
            else ([name], [other])
        )
        names |= dict(zip(*own, strict=True))
    for name in names:
        if name not in known:
            raise InputError(f"{about.name} has no {name!r}. {checks.suggestion(name, known)}")
    require_distinct(tuple(names.get(name, name) for name in known))
    fields: dict[str, Any] = {"layout": new_layout}
    fields["held_species"] = tuple(names.get(name, name) for name in about.held_species)
    for field in ("ranges", "start", "meanings", "view"):
        own = wrapped_by_name(
            getattr(about, field), lambda f: adapted_function(f, equations, names)
        )
        fields[field] = tuple((names.get(name, name), value) for name, value in own)
    fields["start"] = tuple(
        (name, dataclasses.replace(own, states=tuple(names.get(k, k) for k in own.states)))
        if isinstance(own, Following)
        else (name, own)
        for name, own in fields["start"]
    )
    fields["signed"] = tuple(names.get(name, name) for name in about.signed)
    fields["from_start"] = tuple(
        (names.get(a, a), names.get(b, b), v) for a, b, v in about.from_start
    )
    params = Params({names.get(name, name): value for name, value in params.items()})
    return params, adapted(equations, names), dataclasses.replace(about, **fields)
