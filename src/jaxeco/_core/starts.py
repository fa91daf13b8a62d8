"""Starts that follow from other states' starts, as S = N - I does."""

import dataclasses
import graphlib
from collections.abc import Callable, Mapping
from typing import Any

from jaxeco._core import InputError
from jaxeco._core.equations import Start


@dataclasses.dataclass(frozen=True)
class Following:
    """Once `linked` to the others' starts, it is a function of the parameters like any other."""

    # Of the starts of `states`, and of the parameters.
    function: Callable[[Any, Any], Any]
    states: tuple[str, ...]
    starts: tuple[Start, ...] = ()

    def __call__(self, p: Any) -> Any:
        return self.function([own(p) if callable(own) else own for own in self.starts], p)


@dataclasses.dataclass(frozen=True)
class Named:
    """A start that is a parameter."""

    name: str
    is_from_file = True

    def __call__(self, p: Any) -> Any:
        return p[self.name]


def followed(starts: Any) -> set[str]:
    """The states whose starts others follow."""
    return {k for own in dict(starts).values() if isinstance(own, Following) for k in own.states}


def linked(starts: Mapping[str, Any]) -> dict[str, Any]:
    starts = dict(starts)
    needs = {name: own.states for name, own in starts.items() if isinstance(own, Following)}
    try:
        order = [k for k in graphlib.TopologicalSorter(needs).static_order() if k in needs]
    except graphlib.CycleError as error:
        raise InputError(f"the starts follow each other: {' → '.join(error.args[1])}.") from None
    for name in order:
        # A model of some of the states keeps what it had for the others.
        given = dict(zip(needs[name], starts[name].starts, strict=False)) | starts
        if missing := [k for k in needs[name] if k not in given]:
            raise InputError(
                f"the start of {name} follows {missing[0]}, which has none. Give it one."
            )
        starts[name] = dataclasses.replace(
            starts[name], starts=tuple(given[k] for k in needs[name])
        )
    return starts
