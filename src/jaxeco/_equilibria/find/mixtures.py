"""A smooth model whose equilibria are the rest points on another's switches.

Each switch at which the rates jump adds a state: the share of its upper side in a mixture of the
two. That state's rate is the height above the switch, so at an equilibrium the mixture is at rest
on it. The point is the model's own if the share lies from 0 to 1.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.graph import ONE, ZERO, Node, where
from jaxeco._symbolic.surfaces import flow_of

# Rest points are sought on this many sets of switches, the smallest first.
MOST_SETS = 64


def flag_names(equations: Equations) -> list[str]:
    """The parameters that are 1 for the switches on which a point is sought, and else 0."""
    return [f"(on switch {j})" for j in range(len(flow_of(equations).surfaces))]


def flag_sets(equations: Equations) -> list[dict[str, float]]:
    names = flag_names(equations)
    sizes = range(1, min(len(names), len(equations.states)) + 1)
    sets = itertools.chain.from_iterable(itertools.combinations(names, size) for size in sizes)
    return [{k: float(k in own) for k in names} for own in itertools.islice(sets, MOST_SETS)]


@functools.lru_cache(maxsize=64)
def _graph(equations: Equations) -> tuple[list[Node], np.ndarray, np.ndarray]:
    flow = flow_of(equations)
    shares, flags = graph.variables((2, len(flow.gaps)))
    is_on = [flag > 0 for flag in flags]
    held: dict[Node, Node] = {}
    for j, surface in enumerate(flow.surfaces):
        held[surface.piece] = graph.substitute([surface.level - 1], held)[0]
        held[surface.is_free] = where(is_on[j], ZERO, ONE)
    added = flow.mixed(list(shares), is_on)
    x, logged = flow.structure.x, flow.structure.logged
    rates = [
        x[i] * (own + added[i]) if logged[i] else own + added[i] for i, own in enumerate(flow.lower)
    ]
    # The factor keeps a height that is some state's rate from making a conserved total.
    rates += [
        where(is_on[j], flow.surfaces[j].height * (10 + share * share), 0.5 - share)
        for j, share in enumerate(shares)
    ]
    return graph.substitute(rates, held), shares, flags


@dataclasses.dataclass(frozen=True)
class _Mixture:
    equations: Equations

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        (rates, shares, flags) = _graph(self.equations)
        structure = flow_of(self.equations).structure
        own = [(nodes, p[name]) for name, nodes in structure.params.items()]
        own += zip(flags, (p[name] for name in flag_names(self.equations)), strict=True)
        inputs = (structure.t, t), (np.append(structure.x, shares), y), *own
        return jnp.stack([jnp.asarray(rate, y.dtype) for rate in in_jax(rates, *inputs)])


def mixture(model: Model, flags: dict[str, float] | None = None) -> Model:
    equations, about = model._equations, model._about
    names = flag_names(equations)
    shares = tuple(name.replace("on", "share of") for name in names)
    mixed = Equations(
        _Mixture(equations),
        (*equations.states, *shares),
        (*equations.parameter_shapes, *((name, ()) for name in names)),
        angles=equations.angles,
    )
    # The range is wider than a share's, so that it is searched as a state of either sign.
    about = dataclasses.replace(
        about, ranges=(*about.ranges, *((k, (-0.25, 1.25)) for k in shares))
    )
    values = {name: np.float64((flags or {}).get(name, 0)) for name in names}
    return Model(Params({**model.params, **values}), mixed, about)
