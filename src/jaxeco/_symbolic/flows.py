"""A model's flows of individuals as graphs: those it was given, or else the terms of its rates."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.noise import flow_rates
from jaxeco._symbolic import flatten, graph, intervals
from jaxeco._symbolic.evaluation import for_a_kernel
from jaxeco._symbolic.graph import ZERO, Node
from jaxeco._symbolic.shares import with_shares
from jaxeco._symbolic.structure import analyse, divided, parameter_bounds
from jaxeco._symbolic.text import formula
from jaxeco._symbolic.written import Product, summands

MAX_FLOWS = 20_000


class Channel(NamedTuple):
    # Over the inputs of `analyse(equations)`. None if it is too large to trace.
    rate: Node | None
    # What an event adds to each state that it changes, by the state's place.
    change: Mapping[int, int]
    name: str | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    equations: Equations
    channels: list[Channel]

    @property
    def is_given(self) -> bool:
        return bool(self.equations.flows)

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state, the flow and the size of each change."""
        found = [(i, j, n) for j, own in enumerate(self.channels) for i, n in own.change.items()]
        states, flows, sizes = np.array(found, int).reshape(-1, 3).T
        return states, flows, sizes.astype(float)

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """The states that are numbers of individuals. The others change only by events and pulses."""
        return np.isin(np.arange(len(self.equations.states)), self.entries[0])

    @functools.cached_property
    def _nodes(self) -> list[Node] | None:
        rates = [own.rate for own in self.channels if own.rate]
        return graph.in_order(rates) if len(rates) == len(self.channels) else None

    @functools.cached_property
    def uses_time(self) -> bool:
        return self._nodes is None or analyse(self.equations).t in self._nodes

    @functools.cached_property
    def read(self) -> np.ndarray:
        """The states that some rate depends on."""
        nodes = set(self._nodes or ())
        return np.array([not nodes or state in nodes for state in analyse(self.equations).x])

    @functools.cached_property
    def factors(self) -> list[set[int]]:
        """For each flow, the states without which its rate is zero."""
        x = analyse(self.equations).x
        read = graph.dependence(filter(None, (own.rate for own in self.channels)), x)

        def of(rate: Node) -> Iterator[int]:
            for i in (i for i in range(read[rate].bit_length()) if read[rate] >> i & 1):
                if divided(rate, x[i], lambda n, i=i: n.op == "row" or not read[n] >> i & 1):
                    yield i

        return [set(of(own.rate)) if own.rate else set() for own in self.channels]

    def may_be_negative(self, model: Model, varying: Mapping[str, Any]) -> tuple[bool, ...]:
        x = analyse(self.equations).x
        inputs = parameter_bounds(model, varying) | dict.fromkeys(x[self.counted], (0.0, math.inf))
        rates = [own.rate or graph.variable() for own in self.channels]
        return tuple(not low >= 0 for low, _ in intervals.bounds(rates, inputs))

    def rates(self, model: Model, t: Any, x: Any) -> Any:
        if self.is_given:
            return flow_rates(model, t, x)
        structure, rates = analyse(self.equations), [own.rate or ZERO for own in self.channels]
        inputs = (structure.t, t), (structure.x, x), *structure.parameters_of(model)
        return for_a_kernel(rates, *inputs)

    def describe(self, index: int) -> dict[str, Any]:
        rate, change, name = self.channels[index]
        return {
            **({"name": name} if name else {}),
            "rate": formula(rate) if rate else "…",
            "change": {self.equations.states[i]: count for i, count in change.items()},
        }


@functools.lru_cache(maxsize=256)
def network_of(equations: Equations) -> Network:
    return Network(equations, _given(equations) if equations.flows else _read(equations))


def _given(equations: Equations) -> list[Channel]:
    structure, places = analyse(equations), {name: i for i, name in enumerate(equations.states)}
    try:
        rates, _ = flatten.trace(
            lambda p, *at: flow_rates(Model(p, equations), *at),
            *(structure.params, structure.t, structure.x),
        )
    except flatten.TooLargeError:
        rates = [None] * len(equations.flows)
    return [
        Channel(rate, {places[name]: count for name, count in flow.change.items()}, flow.name)
        for rate, flow in zip(rates, equations.flows, strict=True)
    ]


def _read(equations: Equations) -> list[Channel]:
    structure = analyse(equations)
    if not structure.rates or flatten.unsupported(structure.rates):
        raise InputError(
            f"The model {structure.obstacle}, so its flows cannot be read from its equations. "
            "Give them with flows=."
        )
    # For each term, the states that it leaves and those that it enters, as often as it does.
    terms: dict[Any, tuple[Product, list[int], list[int]]] = {}
    count = 0
    for state, rate in enumerate(structure.rates):
        for sign, term in summands(rate):
            if (count := count + 1) > MAX_FLOWS:
                raise InputError(f"Demographic noise takes at most {MAX_FLOWS:,} terms.")
            own_sign, product = Product.of(term)
            _, leaves, enters = terms.setdefault(product.key, (product, [], []))
            (enters if sign * own_sign > 0 else leaves).append(state)
    events = [(product, _changes(*ends)) for product, *ends in terms.values()]
    return [Channel(*own) for own in with_shares(structure, events)]


def _changes(leaves: list[int], enters: list[int]) -> list[dict[int, int]]:
    """The events of one term."""
    leaves, enters, events = list(leaves), list(enters), []
    # Births and deaths at one rate cancel in the mean only.
    for state in (collections.Counter(leaves) & collections.Counter(enters)).elements():
        leaves.remove(state)
        enters.remove(state)
        events += [{state: 1}, {state: -1}]
    if not (leaves and enters):
        return events + [{state: 1 if enters else -1} for state in leaves + enters]
    # One that leaves a patch twice, for two neighbours, is two events.
    if len(set(leaves)) == 1 and len(leaves) == len(enters):
        return events + [{leaves[0]: -1, state: 1} for state in enters]
    change = {state: -count for state, count in collections.Counter(leaves).items()}
    return [*events, change | collections.Counter(enters)]
