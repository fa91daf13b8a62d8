"""The infected states' linearised rates as F - V: new infections, less transitions."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.array_functions import of_arrays
from jaxeco._core.equations import Equations
from jaxeco._core.layout import Layout
from jaxeco._core.model import Model, require_states
from jaxeco._core.params import Params
from jaxeco._core.results import to_json
from jaxeco._core.snapshot import snapshot
from jaxeco._equilibria.invasion import infections
from jaxeco._equilibria.invasion.infections import ADVICE, Process, Reading
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import for_a_kernel, in_numpy
from jaxeco._symbolic.flows import network_of
from jaxeco._symbolic.graph import ZERO, Node
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.text import formula

NewInfections = Callable[[Any, Any, Any], Any] | str | Sequence[str]

_MOST_SHOWN = 20
# A term is shown if it is a gain with all the states at one of these.
_SIZES = np.array([1e-9, 1.0])
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\[[^\]]*\])?+(?!\()")


@dataclasses.dataclass(frozen=True)
class Split:
    infected: tuple[int, ...]
    # The user's own choice: a function, or names.
    given: Callable[..., Any] | tuple[str, ...] | None
    layout: Layout

    @classmethod
    def of(cls, model: Model, infected: tuple[int, ...], given: Any) -> "Split":
        """Raises any error before the search starts."""
        if not (given is None or callable(given)):
            names = (given,) if isinstance(given, str) else given
            if not (
                isinstance(names, Sequence) and names and all(isinstance(k, str) for k in names)
            ):
                raise InputError(
                    "new_infections must be a function of (t, y, p), or name terms or flows, as in "
                    f'["beta*S*I"]; not {given!r}.'
                )
            given = tuple(names)
        _traced_once(split := cls(infected, snapshot(given), model._about.layout), model._equations)
        return split

    def __call__(self, model: Model, x: Any, t: Any = 0.0) -> tuple[Any, Any]:
        own = np.array(self.infected)
        if callable(self.given):
            new = jax.jacfwd(functools.partial(self._rates, self.given, model, t))(x)[:, own]
        else:
            structure, entries = analyse(model._equations), _entries(self, model._equations)
            inputs = (structure.t, t), (structure.x, x), *structure.parameters_of(model)
            values = for_a_kernel(list(entries.values()), *inputs)
            new = jnp.zeros((len(own),) * 2).at[tuple(np.transpose(list(entries)))].set(values)
        return new, new - model.jacobian(t, x)[np.ix_(own, own)]

    def attrs(self, model: Model) -> dict[str, str]:
        """What a result records: for each infected state, the terms that are new infections."""
        if callable(self.given):
            return {}
        processes, structure = _reading(self, model._equations).processes, analyse(model._equations)
        inputs = (structure.t, 0.0), (structure.x, np.tile(_SIZES, (len(structure.x), 1)))
        values = in_numpy(
            [own.slope for own in processes], *inputs, *structure.parameters_of(model)
        )
        terms: dict[str, list[Process]] = {}
        for own, value in zip(processes, values, strict=True):
            if np.any(value > 0) or (not np.any(value < 0) and own.terms[0].number > 0):
                terms.setdefault(model.states[own.row], []).append(own)
        names = _names(model._equations, self.layout)
        texts = {
            state: " + ".join(_text(k, names) for k in own[:_MOST_SHOWN])
            + " + ..." * (len(own) > _MOST_SHOWN)
            for state, own in terms.items()
        }
        return {"new_infections": to_json(texts)}

    def doubts(self, model: Model) -> list[str]:
        if self.given:
            return []
        reading, names = _reading(self, model._equations), _names(model._equations, self.layout)
        said = [
            f"In the rate of {model.states[own.row]}, {sentence.format(_text(own, names))}"
            for own, sentence in reading.doubts[:1]
        ]
        if not any(term.number > 0 for own in reading.processes for term in own.terms):
            said = [f"No term of {model.name} is seen to make new infections"]
        return [
            f"{doubt}. Another choice gives another reproduction number, on the same side of 1. {ADVICE}"
            for doubt in said
        ]

    def warn(self, model: Model) -> None:
        for doubt in self.doubts(model):
            warnings.warn(doubt, stacklevel=4)

    def _rates(self, function: Callable[..., Any], model: Model, t: Any, x: Any) -> Any:
        names = [model.states[i] for i in self.infected]
        rates = of_arrays(function, self.layout)(t, x, jax.tree.map(jnp.asarray, model.params))
        if isinstance(rates, Mapping):
            require_states(model, rates := self.layout.spread(rates, "The rate of new infections"))
            if stray := [name for name in rates if name not in names]:
                raise InputError(
                    f"new_infections gives a rate for {stray[0]}, which is not infected."
                )
            rates = [rates.get(name, 0.0) for name in names]
        if self.layout:
            rates = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(rates))])
        rates = jnp.atleast_1d(jnp.asarray([] if rates is None else rates, float))
        if rates.shape != (len(names),):
            raise InputError(
                f"new_infections must return one rate for each of {', '.join(names)}, in order, "
                "or a mapping from those names to rates."
            )
        return rates


@functools.lru_cache(maxsize=64)
def _traced_once(split: Split, equations: Equations) -> None:
    params = Params({name: np.ones(shape) for name, shape in equations.parameter_shapes})
    jax.eval_shape(
        lambda m, x: split(m, x), Model(params, equations), np.ones(len(equations.states))
    )


@functools.lru_cache(maxsize=64)
def _entries(split: Split, equations: Equations) -> dict[tuple[int, int], Node]:
    """Those of F: the rate at which each infected state (column) makes new cases in each (row)."""
    entries, place = {(0, 0): ZERO}, {state: i for i, state in enumerate(split.infected)}
    for own in _reading(split, equations).processes:
        key, slope = (place[own.row], place[own.column]), own.slope
        entries[key] = entries.get(key, ZERO) + graph.where(slope < 0, 0, slope)
    return entries


@functools.lru_cache(maxsize=64)
def _reading(split: Split, equations: Equations) -> Reading:
    if not isinstance(split.given, tuple):
        return infections.read(equations, split.infected)
    found = (own for text in split.given for own in _named(text, split, equations))
    return Reading(list({(own.row, own.column, *own.terms): own for own in found}.values()))


def _named(text: str, split: Split, equations: Equations) -> list[Process]:
    """The gains of the flow of this name; or else those whose terms have all the names in the text."""
    slopes = infections.slopes_of(equations, split.infected, False)
    flows = [own for own in network_of(equations).channels if own.name] if equations.flows else []
    found = [
        Process(row, column, terms, slopes)
        for flow in flows
        if flow.rate and text in (flow.name, str(flow.name).partition("[")[0])
        for row in split.infected
        if flow.change.get(row, 0) > 0
        for column, terms in slopes.of(flow.change[row] * flow.rate).items()
    ]
    if found:
        return found
    names, wanted = _names(equations, split.layout), set(_NAME.findall(text))
    known = {own for name in names.values() for own in (name, name.partition("[")[0])}
    if not any(text == flow.name for flow in flows):
        for name in sorted(wanted - known):
            hint = checks.suggestion(name, [*sorted(known), *(str(flow.name) for flow in flows)])
            raise InputError(f"In new_infections, {name!r} is no parameter, state or flow. {hint}")

    def has_them(own: Process) -> bool:
        read = [names[node] for node in graph.in_order([_whole(own)]) if node in names]
        return wanted <= {*read, *(name.partition("[")[0] for name in read)}

    for row in split.infected:
        for column, terms in slopes.row(row).items():
            real = [own for own in terms if not own.vanishes]
            chosen = [
                own for own in real if wanted and has_them(Process(row, column, [own], slopes))
            ]
            if any(own.number > 0 for own in chosen):
                found.append(Process(row, column, chosen, slopes))
    if not found:
        raise InputError(
            f"new_infections names {text!r}, but no gain of an infected state is such a term or flow."
        )
    return found


def _whole(process: Process, like: Sequence[Node] = ()) -> Node:
    """Its rate, and not that for each infected individual."""
    source = process.slopes.structure.x[process.column]
    terms = {own.monomial | {(source, 1)}: own.number for own in process.terms if not own.vanishes}
    return process.slopes.expansion.node(terms, like)


def _text(process: Process, names: Mapping[Node, str]) -> str:
    written = graph.in_order([process.slopes.structure.rates[process.row]])
    constants = {atom for own in process.terms for atom, _ in own.constants}
    return formula(_whole(process, sorted(written, key=lambda k: k not in constants)), names)


def _names(equations: Equations, layout: Layout) -> dict[Node, str]:
    structure = analyse(equations)
    names = {node: node.value for node in structure.x}
    for name, nodes in structure.params.items():
        own = [f"{name}[{i}]" for i in range(nodes.size)] if nodes.ndim else [name]
        own = layout.elements(name) if name in layout.arrays else own
        names |= dict(zip(nodes.flat, own, strict=True))
    return names
