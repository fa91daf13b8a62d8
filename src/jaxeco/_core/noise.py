"""A model's account of chance: flows of individuals, and diffusion."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxeco._core import checks
from jaxeco._core.array_functions import Element, Whole, of_arrays, values_of
from jaxeco._core.errors import InputError
from jaxeco._core.layout import Layout

if TYPE_CHECKING:
    from jaxeco._core.model import Model, Rates

KINDS = ("demographic", "environmental")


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


def require_none_of(options: Mapping[str, Any]) -> None:
    """Those of noise, in a request without it."""
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(
            f'{name} is for runs with noise. Add noise="demographic" or "environmental" (--noise), '
            "or leave it out."
        )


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


def flow_rates(of: "Model", t: Any, x: Any) -> jax.Array:
    """Those of the flows that the model was given."""
    functions = {str(i): flow.rate for i, flow in enumerate(of.flows)}
    values = values_of(functions, t, x, jax.tree.map(jnp.asarray, of.params))
    return jnp.stack([jnp.asarray(value, x.dtype).reshape(()) for value in values.values()])


def diffusions(of: "Model") -> tuple["Rates", ...]:
    """One function if each state has a noise of its own, and else one for each noise."""
    given = of._equations.diffusion
    return given if isinstance(given, tuple) else () if given is None else (given,)


def strengths(of: "Model", function: "Rates", t: Any, x: Any) -> jax.Array:
    """What one of the `diffusions` gives for each state. A mapping leaves out those with none."""
    given = function(t, x, jax.tree.map(jnp.asarray, of.params))
    if isinstance(given, Mapping):
        for name in given.keys() - of.states:
            hint = checks.suggestion(name, of.states)
            raise InputError(f"{of.name} has no state {name!r}. {hint}")
        given = [given.get(name, 0.0) for name in of.states]
    if isinstance(given, tuple | list) and given:
        given = jnp.concatenate([jnp.ravel(jnp.asarray(part, x.dtype)) for part in given])
    vector = jnp.zeros(0) if given is None else jnp.atleast_1d(jnp.asarray(given, x.dtype))
    if vector.shape != x.shape:
        raise InputError(
            f"It returns {vector.size} values for {x.size} states. Return one for each, or a mapping "
            "with those that have noise. For noises that states share, give a list of such functions."
        )
    return vector


def volumes(of: "Model") -> jax.Array:
    """The individuals in one unit of each state: more than 1 for a concentration in a vessel."""
    given = dict(of._equations.volumes)
    functions = {name: volume for name, volume in given.items() if callable(volume)}
    given |= values_of(functions, jax.tree.map(jnp.asarray, of.params))
    return jnp.stack([jnp.asarray(given.get(name, 1.0), float) for name in of.states])
