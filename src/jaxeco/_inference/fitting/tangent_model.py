"""A model together with its derivative along one direction of its parameters."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.array_functions import Element, values_of
from jaxeco._core.equations import About, Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.evaluation import for_a_kernel
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.switches import turn_of
from jaxeco._trajectories.outputs import OutputValues


def change_of(name: str) -> str:
    return f"(change of {name})"


def is_differentiable(model: Model, keys: Sequence[str]) -> bool:
    """The derivative of the rates does not see a jump that a state or an unknown can move."""
    structure = analyse(model._equations)
    if structure.obstacle or model.events or model.pulses:
        return False
    moving = [*structure.x, *(structure.params[key].item() for key in keys)]
    read = graph.dependence(structure.rates, moving)
    turns = ((node, turn_of(node)) for node in read if read[node])
    return not any(node.op == "rank" or (turn and not turn.is_kink) for node, turn in turns)


def tangent_model(
    model: Model, keys: tuple[str, ...], outputs: tuple[str, ...], scales: np.ndarray
) -> Model:
    """After the states come their changes: those of the logarithms, where these are integrated.

    The direction is in the parameters `change_of(key)`, and the outputs too are followed by theirs.
    """
    own = _Tangent(model._equations, keys)
    changes = tuple(map(change_of, model.states))
    whole = _OutputsAndChanges(own, outputs)
    equations = Equations(
        own,
        (*model.states, *changes),
        (*model._equations.parameter_shapes, *((change_of(key), ()) for key in keys)),
        outputs=tuple(
            (name, Element(whole, i)) for i, name in enumerate((*outputs, *map(change_of, outputs)))
        ),
    )
    sizes = np.where(analyse(model._equations).logged, 1.0, scales).tolist()
    ranges = [(name, (0.0, size)) for name, size in zip(model.states, scales.tolist(), strict=True)]
    ranges += [(name, (-size, size)) for name, size in zip(changes, sizes, strict=True)]
    params = Params({**model.params, **{change_of(key): np.float64(0) for key in keys}})
    return Model(params, equations, About(model.name, tuple(ranges)))


@dataclasses.dataclass(frozen=True)
class _Tangent:
    equations: Equations
    keys: tuple[str, ...]

    def own(self, p: Any) -> Params:
        return Params({name: p[name] for name, _ in self.equations.parameter_shapes})

    def along(self, function: Any, p: Any, x: Any, dx: Any) -> tuple[Any, Any]:
        """`function(x, p)` and its change."""

        def of(x: Any, unknown: dict[str, Any]) -> Any:
            return function(x, Params({**self.own(p), **unknown}))

        at, direction = ({k: p[name(k)] for k in self.keys} for name in (str, change_of))
        return jax.jvp(of, (x, at), (dx, direction))

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        structure, n = analyse(self.equations), len(self.equations.states)
        changes, direction, rates = _graph_of(self)
        inputs = [(structure.t, t), (structure.x, y[:n]), (changes, y[n:])]
        inputs += [(nodes, p[name]) for name, nodes in structure.params.items()]
        inputs += [(node, p[change_of(key)]) for key, node in direction.items()]
        own = Model(self.own(p), self.equations)(t, y[:n])
        return jnp.concatenate([own, for_a_kernel(rates, *inputs)])


@functools.lru_cache(maxsize=64)
def _graph_of(tangent: _Tangent) -> tuple[np.ndarray, dict[str, Node], list[Node]]:
    structure = analyse(tangent.equations)
    changes = graph.variables(structure.x.shape)
    direction = {k: graph.variable() for k in tangent.keys}
    moves = {structure.params[key].item(): node for key, node in direction.items()}
    for x, change, is_logged in zip(structure.x, changes, structure.logged, strict=True):
        moves[x] = x * change if is_logged else change
    working = [own or rate for own, rate in zip(structure.per_capita, structure.rates, strict=True)]
    return changes, direction, calculus.directional(working, moves)


@dataclasses.dataclass(frozen=True)
class _OutputsAndChanges:
    tangent: _Tangent
    names: tuple[str, ...]

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        equations = self.tangent.equations

        def outputs(x: Any, p: Any) -> Any:
            return OutputValues(self.names)(Model(p, equations), t, x)

        x, change = jnp.split(y, 2)
        dx = jnp.where(np.array(analyse(equations).logged), x * change, change)
        return jnp.concatenate(self.tangent.along(outputs, p, x, dx))


@dataclasses.dataclass(frozen=True)
class StartOf:
    """The start of a member of a model, or of its tangent model, as a function for `Engine.map`."""

    equations: Equations
    keys: tuple[str, ...]
    # For each state, a number or a function of the parameters.
    starts: tuple[Any, ...]

    @classmethod
    def of(cls, model: Model, keys: tuple[str, ...]) -> "StartOf":
        known = model.start | dict(model._about.start)
        return cls(model._equations, keys, tuple(known[name] for name in model.states))

    def __call__(self, model: Model) -> Any:
        def start(_: Any, p: Any) -> Any:
            found = values_of({f"{i}": f for i, f in enumerate(self.starts) if callable(f)}, p)
            values = (found.get(f"{i}", own) for i, own in enumerate(self.starts))
            return jnp.stack([jnp.asarray(value, float).reshape(()) for value in values])

        tangent = _Tangent(self.equations, self.keys)
        if len(model.states) == len(self.starts):
            return start(None, tangent.own(model.params))
        x, dx = tangent.along(start, model.params, 0.0, 0.0)
        is_logged = np.array(analyse(self.equations).logged)
        return jnp.concatenate([x, jnp.where(is_logged & (dx != 0), dx / x, dx)])
