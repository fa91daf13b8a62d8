"""The infected states' linearised rates as F - V: new infections, less transitions."""

import dataclasses
import functools
import itertools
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
from jaxeco._equilibria.invasion.infections import ADVICE, Infections, TermGroup, is_share
from jaxeco._equilibria.invasion.slopes import Term
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import for_a_kernel, in_numpy
from jaxeco._symbolic.flows import Channel, network_of
from jaxeco._symbolic.graph import ZERO, Node
from jaxeco._symbolic.polynomials import divides
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.text import formula

NewInfections = Callable[[Any, Any, Any], Any] | str | Sequence[str]

_MOST_SHOWN = 20
# New cases below this share of the other terms are lost in the rounding of those.
_FELT = 1e-9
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
            new = self._matrix(_entries(self, model._equations), model, x, t)
        return new, new - model.jacobian(t, x)[np.ix_(own, own)]

    def per_capita(self, model: Model, x: Any, t: Any) -> tuple[Any, Any]:
        """F and V where the infected are not rare: F x are their new cases, and (F - V) x their rates."""
        own, (new, transitions) = np.array(self.infected), self(model, x, t)
        if callable(self.given):
            cases, imports = self._rates(self.given, model, t, x), 0.0
            new, transitions = self._secants(self.given, model, x, t, jnp.stack([new, transitions]))
        else:
            transitions = self._matrix(_transitions(self, model._equations), model, x, t)
            # What arrives with none infected is imported.
            imports = jnp.nan_to_num(model(t, x * np.isin(range(len(x)), own, invert=True))[own])
            cases = model(t, x)[own] - imports + transitions @ x[own]
        # The terms of a higher order, as in b*(N - I)*I, are a shortage of hosts for each row.
        linear = new @ x[own]
        is_felt = linear > _FELT * (jnp.abs(transitions) @ x[own] + imports)
        return new * jnp.where(is_felt, jnp.maximum(cases, 0) / linear, 1.0)[:, None], transitions

    def _secants(self, given: Any, model: Model, x: Any, t: Any, slopes: Any) -> tuple[Any, Any]:
        """F and V by what is lost without each infected state; or its slopes, where it is too rare."""
        own = np.array(self.infected)

        def flows(at: Any) -> Any:
            cases = self._rates(given, model, t, at)
            return jnp.stack([cases, cases - model(t, at)[own]])

        without = jnp.stack([flows(x * (np.arange(len(x)) != j)) for j in own], axis=-1)
        lost = (whole := flows(x)[..., None]) - without
        is_felt = jnp.abs(lost) > _FELT * jnp.abs(whole).sum(axis=0)
        new, transitions = jnp.where(is_felt, lost / x[own], slopes)
        # What one state does to another by crowding is already in that one's own column.
        return jnp.maximum(new, 0), jnp.where(
            np.eye(len(own)) > 0, transitions, jnp.minimum(transitions, 0)
        )

    def _matrix(self, entries: dict[tuple[int, int], Node], model: Model, x: Any, t: Any) -> Any:
        structure = analyse(model._equations)
        inputs = (structure.t, t), (structure.x, x), *structure.parameters_of(model)
        values = for_a_kernel(list(entries.values()), *inputs)
        return (
            jnp.zeros((len(self.infected),) * 2).at[tuple(np.transpose(list(entries)))].set(values)
        )

    def attrs(self, model: Model) -> dict[str, str]:
        """What a result records: for each infected state, the terms that are new infections."""
        if callable(self.given):
            return {}
        processes, structure = _reading(self, model._equations).processes, analyse(model._equations)
        inputs = (structure.t, 0.0), (structure.x, np.tile(_SIZES, (len(structure.x), 1)))
        values = in_numpy(
            [own.slope for own in processes], *inputs, *structure.parameters_of(model)
        )
        terms: dict[str, list[TermGroup]] = {}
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
    entries = {(0, 0): ZERO}
    for row, column, slope in new_cases(split, equations):
        entries[row, column] = entries.get((row, column), ZERO) + graph.where(slope < 0, 0, slope)
    return entries


def new_cases(split: Split, equations: Equations) -> list[tuple[int, int, Node]]:
    """Each process that counts in F where it is positive, after its row and its column."""
    place = {state: i for i, state in enumerate(split.infected)}
    return [(place[k.row], place[k.column], k.slope) for k in _reading(split, equations).processes]


@functools.lru_cache(maxsize=64)
def _transitions(split: Split, equations: Equations) -> dict[tuple[int, int], Node]:
    """Those of V for each individual, with the losses that the infected cause themselves by crowding."""
    slopes, new = infections.slopes_of(equations, split.infected, False), _entries(split, equations)
    processes, entries = _reading(split, equations).processes, dict(new)
    for i, row in enumerate(split.infected):
        gains = [k for own in processes if own.row == row for k in own.terms if k.number > 0]

        def is_crowding(term: Term, gains: list[Term] = gains) -> bool:
            shares = (
                k
                for k in gains
                if divides(k.states, term.states) and bool(k.constants) == bool(term.constants)
            )
            return (
                term.vanishes
                and term.number < 0
                and not any(
                    divides(k.constants, term.constants) or divides(term.constants, k.constants)
                    for k in shares
                )
            )

        for column, terms in slopes.row(row).items():
            key = i, split.infected.index(column)
            # The slope of x² is twice its rate for each individual.
            crowding = {
                own.monomial: own.number / (1 + (slopes.structure.x[row] in dict(own.states)))
                for own in filter(is_crowding, terms if column == row else ())
            }
            entries[key] = new.get(key, ZERO) - slopes.node(terms) - slopes.expansion.node(crowding)
    return entries


@functools.lru_cache(maxsize=64)
def _reading(split: Split, equations: Equations) -> Infections:
    if not isinstance(split.given, tuple):
        return infections.read(equations, split.infected)
    entries: dict[tuple[int, int], TermGroup] = {}
    for text in split.given:
        if not (found := _of_flows(text, split, equations)):
            found = [own for term in _gains_in(text) for own in _named(term, split, equations)]
        for own in found:
            known = entries.get(own[:2], own).terms
            entries[own[:2]] = own._replace(terms=list(dict.fromkeys([*known, *own.terms])))
    return Infections(list(entries.values()))


def _gains_in(text: str) -> list[str]:
    """The terms of a sum that are added. Those that are taken away go with them, as shares."""
    depths = np.cumsum([(own in "([") - (own in ")]") for own in text])
    signs = [own.start() for own in re.finditer(r"(?<!\de)[+-]", text) if not depths[own.start()]]
    parts = (text[a:b] for a, b in itertools.pairwise([0, *signs, len(text)]))
    return [own for own in parts if own.strip() and own[0] != "-"] or [text]


def _flows(equations: Equations) -> list[Channel]:
    return [own for own in network_of(equations).channels if own.name] if equations.flows else []


def _of_flows(name: str, split: Split, equations: Equations) -> list[TermGroup]:
    """The gains of the flow of this name. Flows of one form add up, and so are made one term."""
    slopes, named = infections.slopes_of(equations, split.infected, False), _flows(equations)
    named = [own for own in named if name in (own.name, str(own.name).partition("[")[0])]
    found = [
        TermGroup(row, column, terms, slopes)
        for row in split.infected
        for column, terms in slopes.of(
            graph.total(max(own.change.get(row, 0), 0) * (own.rate or ZERO) for own in named)
        ).items()
    ]
    if named and not found:
        raise InputError(
            f"new_infections names the flow {name!r}, which is no gain of an infected state."
        )
    return found


def _named(text: str, split: Split, equations: Equations) -> list[TermGroup]:
    """The gains whose terms have all the names in the text, each less any shares of it."""
    slopes, wanted = (
        infections.slopes_of(equations, split.infected, False),
        set(_NAME.findall(text)),
    )
    names, found = _names(equations, split.layout), []
    known = {own for name in names.values() for own in (name, name.partition("[")[0])}
    for name in sorted(wanted - known):
        hint = checks.suggestion(name, [*sorted(known), *(str(k.name) for k in _flows(equations))])
        raise InputError(f"In new_infections, {name!r} is no parameter, state or flow. {hint}")

    def has_them(own: TermGroup) -> bool:
        read = [names[node] for node in graph.in_order([_whole(own)]) if node in names]
        return bool(wanted) and wanted <= {*read, *(name.partition("[")[0] for name in read)}

    for row in split.infected:
        for column, terms in slopes.row(row).items():
            real = [own for own in terms if not own.vanishes]
            gains = [
                k for k in real if k.number > 0 and has_them(TermGroup(row, column, [k], slopes))
            ]
            shares = [
                own
                for own in real
                if own.number < 0
                and any(
                    is_share(k, own) and (own.states or divides(k.constants, own.constants))
                    for k in gains
                )
            ]
            found += [TermGroup(row, column, gains + shares, slopes)] if gains else []
    if not found:
        raise InputError(
            f"new_infections names {text!r}, but no gain of an infected state has that."
        )
    return found


def _whole(process: TermGroup, like: Sequence[Node] = ()) -> Node:
    """Its rate, and not that for each infected individual."""
    source = process.slopes.structure.x[process.column]
    terms = {own.monomial | {(source, 1)}: own.number for own in process.terms if not own.vanishes}
    return process.slopes.expansion.node(terms, like)


def _text(process: TermGroup, names: Mapping[Node, str]) -> str:
    written = graph.in_order([process.slopes.structure.rates[process.row]])
    constants = {atom for own in process.terms for atom, _ in own.constants}
    whole = _whole(process, sorted(written, key=lambda k: k not in constants))
    if "…" not in (text := formula(whole, names)):
        return text
    # What is too long to show is known by the names that it reads.
    source = process.slopes.structure.x[process.column]
    read = (names[k] for k in graph.in_order([whole]) if k in names and k is not source)
    return f"{names[source]}*f({', '.join(read)})"


def _names(equations: Equations, layout: Layout) -> dict[Node, str]:
    structure = analyse(equations)
    names = {node: node.value for node in structure.x}
    for name, nodes in structure.params.items():
        own = [f"{name}[{i}]" for i in range(nodes.size)] if nodes.ndim else [name]
        own = layout.elements(name) if name in layout.arrays else own
        names |= dict(zip(nodes.flat, own, strict=True))
    return names
