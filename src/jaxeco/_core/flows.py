"""Flows: the events that happen to individuals, of which demographic noise is made."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._core.array_functions import Element, Whole, of_arrays
from jaxeco._core.layout import Layout


@dataclasses.dataclass(frozen=True)
class Flow:
    """One kind of event that happens to individuals, such as an infection.

    Args:
        rate: A JAX function `rate(t, y, p)`: how often it happens, in the states' units.
        change: The whole number that each event adds to each state, as in `{"S": -1, "I": 1}`.
            For arrays of one shape the rate is such an array, and each element has its own events.
        name: What results and messages call it.
    """

    rate: Callable[[Any, Any, Any], Any]
    change: Mapping[str, int]
    _: dataclasses.KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.rate):
            raise InputError(f"A flow's rate must be a function rate(t, y, p), not {self.rate!r}.")
        if not isinstance(self.change, Mapping):
            raise InputError(
                'A flow\'s change must map states to whole numbers, as in {"S": -1, "I": 1}, '
                f"not {self.change!r}."
            )
        change = {
            state: checks.count(f"A flow's change of {state}", count, -(2**31))
            for state, count in self.change.items()
        }
        if not any(change.values()):
            raise InputError('This flow would do nothing. Give it a change, as in {"I": -1}.')
        object.__setattr__(self, "change", {k: count for k, count in change.items() if count})

    def __hash__(self) -> int:
        return hash((self.rate, frozenset(self.change.items())))


def flow_title(flow: Flow, index: int) -> str:
    return f"flow {flow.name!r}" if flow.name else f"flow {index + 1}"


def by_element(flows: Iterable[Flow], layout: Layout, states: Sequence[str]) -> tuple[Flow, ...]:
    """A flow between arrays becomes one for each element."""
    found = []
    for index, flow in enumerate(flows):
        arrays, title = [k for k in flow.change if k in layout.arrays], flow_title(flow, index)
        for name in layout.flat(flow.change):
            if name not in states:
                hint = checks.suggestion(name, layout.gathered(states))
                raise InputError(f"The {title} changes {name!r}, which is no state. {hint}")
        for name in arrays[1:]:
            layout.require_shape(f"In the {title}, {name}", arrays[0], layout.shape(name))
        rate = of_arrays(flow.rate, layout)
        if not arrays:
            found.append(dataclasses.replace(flow, rate=rate))
            continue
        whole = Whole(rate, layout, arrays[0])
        for i, element in enumerate(layout.elements(arrays[0])):
            change: dict[str, int] = {}
            for name, count in flow.change.items():
                own = layout.elements(name)[i if name in arrays else 0]
                change[own] = change.get(own, 0) + count
            name = flow.name and flow.name + element.removeprefix(arrays[0])
            found += [Flow(Element(whole, i), change, name=name)] if any(change.values()) else []
    return tuple(found)
