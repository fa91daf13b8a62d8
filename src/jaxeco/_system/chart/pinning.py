"""A model in which the conserved totals attract, so that every analysis works within them.

A pull towards the totals of a given start is added to the rates (Baumgarte 1972). It is zero where
the totals are right, so equilibria, cycles and their bifurcations there are the model's own; but
each total's eigenvalue of 0 becomes `-pull`, and a run cannot drift off. Eliminating a state would
do the same, at the price of that state's sign, its relative accuracy and the faces without it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.shapes import PerState
from jaxeco._symbolic import linear
from jaxeco._system.chart.laws import Law

# The brackets keep these apart from the model's own parameters.
PULL = "(pull)"
# Keeps the pull finite on a face where two totals are made of the same states.
_RIDGE = 1e-9


def origin_name(state: str) -> str:
    """The parameter that holds a state of the start whose totals are kept."""
    return f"({state} at the start)"


@dataclasses.dataclass(frozen=True)
class _Pinned:
    equations: Equations
    laws: tuple[Law, ...]
    # A state is pulled in proportion to its square, which keeps an absent one so, plus this one's.
    floors: tuple[float, ...]

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        own = Params({name: p[name] for name, _ in self.equations.parameter_shapes})
        model, counted = Model(own, self.equations), counted_states(self.laws)
        origin = jnp.stack([p[origin_name(model.states[i])] for i in counted])
        weights = jnp.stack([law.weights_in(model)[counted] for law in self.laws])
        x = y[counted]
        moves = weights * (x * x + np.square(self.floors)[counted])
        sizes, shortfall = (moves * weights).sum(axis=1), weights @ (origin - x)
        if np.count_nonzero([law.weights for law in self.laws]) == len(counted):
            # No state is in two totals, as in closed age groups.
            amounts = shortfall / jnp.where(sizes == 0, 1.0, sizes)
        else:
            gram = moves @ weights.T + jnp.diag(jnp.where(sizes == 0, 1.0, _RIDGE * sizes))
            amounts = linear.solve(gram, shortfall, is_definite=True)
        return model(t, y).at[counted].add(p[PULL] * amounts @ moves)


def counted_states(laws: tuple[Law, ...]) -> np.ndarray:
    return np.flatnonzero(np.any([law.weights for law in laws], axis=0))


def pinned(
    model: Model, laws: tuple[Law, ...], floors: PerState, origin: PerState, pull: float
) -> Model:
    """`model`, with the pull and the start as further parameters, after its own."""
    more = {origin_name(model.states[i]): np.float64(origin[i]) for i in counted_states(laws)}
    more[PULL] = np.float64(pull)
    # Weights that are solved for anew must not make another model to compile.
    laws = tuple(
        dataclasses.replace(law, weights=tuple(map(bool, law.weights))) if law.points else law
        for law in laws
    )
    equations = dataclasses.replace(
        model._equations,
        outputs=(),
        rates=_Pinned(model._equations, laws, tuple(floors.tolist())),
        parameter_shapes=(*model._equations.parameter_shapes, *((name, ()) for name in more)),
    )
    return Model(Params({**model.params, **more}), equations, model._about)
