"""A system in which the species that all the starts lack cannot invade.

Its runs from those starts are the model's own, so its attractors are those of that face.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.shapes import StateFlags
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import ZERO
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.system import System


def lacking(space: StateSpace, start: dict[str, float]) -> StateFlags:
    """The populations that are 0 in this start, and that nothing then gives rise to."""
    structure, events = analyse(space.model._equations), triggers(space.model._equations)
    absent = space.populations & [start.get(name) == 0 for name in space.model.states]
    # With nobody at all, nothing happens that could be called an attractor.
    while absent.any() and not absent.all() and structure.rates:
        zeros = dict.fromkeys((*structure.x[absent], *events.x[absent]), ZERO)
        sources = [(i, structure.rates[i]) for i in np.flatnonzero(absent)]
        sources += [(i, new) for own in events.effects for i, new in own.items() if absent[i]]
        values = graph.substitute((new or graph.ONE for _, new in sources), zeros)
        if not (raised := [i for (i, _), v in zip(sources, values, strict=True) if v is not ZERO]):
            return absent
        absent[np.array(raised)] = False
    return np.zeros(space.size, bool)


def decay(space: StateSpace) -> float:
    """The rate at which a barred state dies. A power of 2, so that it seldom makes a new model."""
    return float(2 ** np.round(np.log2(space.pull)))


def barring(system: System, barred: StateFlags) -> System:
    if not barred.any():
        return system
    model, states = system.model, tuple(np.flatnonzero(barred).tolist())
    rates = _Barred(model._equations, states, decay(system.space))
    equations = dataclasses.replace(model._equations, rates=rates, outputs=())
    return dataclasses.replace(system, model=Model(model.params, equations, model._about))


@dataclasses.dataclass(frozen=True)
class _Barred:
    equations: Equations
    states: tuple[int, ...]
    decay: float

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        own = np.array(self.states)
        return Model(p, self.equations)(t, y).at[own].set(-self.decay * y[own])
