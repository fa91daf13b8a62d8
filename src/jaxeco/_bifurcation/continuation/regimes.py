"""The smooth pieces of a model that has switches in its states, or events.

A regime holds each switch to one side, or to a slide, and each event's condition to true or false.
Its rates are smooth beyond its borders, so a branch can step over one, and the crossing be located.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import in_jax, in_numpy
from jaxeco._symbolic.graph import ONE, ZERO, Node
from jaxeco._symbolic.surfaces import PiecewiseFlow, flow_of
from jaxeco._symbolic.triggers import triggers

# A rest point is on a switch within this share of its states' sizes.
_ON_IT = 1e-7


class Border(NamedTuple):
    """Of a switch, or else of an event; and whether it is left upwards (1) or downwards (-1)."""

    is_switch: bool
    number: int
    way: int


@dataclasses.dataclass(frozen=True)
class Regime:
    equations: Equations
    # As in `surfaces`: half-way between two whole numbers is a slide.
    pieces: tuple[float, ...]
    # For each event, 1 if its condition holds and -1 if not.
    conditions: tuple[int, ...]
    # A run reaches a slide in finite time, for which a decay at this rate stands. Negative repels.
    pace: float = 0.0

    @classmethod
    def at(
        cls, equations: Equations, y: np.ndarray, p: Params, sizes: np.ndarray | None = None
    ) -> "Regime":
        """That of a state. With the states' `sizes`, it slides on each switch that it lies on."""
        flow, pieces = flow_of(equations), []
        for j, surface in enumerate(flow.surfaces):
            reach = flow.reaches(list(map(graph.constant, 0 * y if sizes is None else sizes)))[j]
            nodes = _held(flow, pieces, [surface.height, surface.level, reach])
            height, level, size = _values(flow, nodes, y, p)
            is_on = abs(height) < _ON_IT * size
            is_above = height >= 0 if surface.is_whole else height > 0
            pieces.append(float(level - (0.5 if is_on else not is_above)))
        holds = _conditions(equations, y, p)
        return cls(equations, tuple(pieces), tuple(1 if own > 0 else -1 for own in holds))

    @property
    def slides(self) -> int:
        """On how many switches."""
        return sum(piece % 1 > 0 for piece in self.pieces)

    def model(self, model: Model) -> Model:
        if not self.pieces:
            return model
        rates = _HeldRates(self.equations, self.pieces, self.pace)
        smooth = dataclasses.replace(self.equations, rates=rates, events=(), flows=())
        return Model(model.params, smooth, model._about)

    @property
    def borders(self) -> list[Border]:
        events = [Border(False, i, -side) for i, side in enumerate(self.conditions)]
        return [*_margins(self.equations, self.pieces), *events]

    def margins(self, y: np.ndarray, p: Params) -> np.ndarray:
        """For each border, and each of any rows of `y`: positive within the regime."""
        nodes = list(_margins(self.equations, self.pieces).values())
        events = zip(self.conditions, _conditions(self.equations, y, p), strict=True)
        found = [*_values(flow_of(self.equations), nodes, y, p), *(a * b for a, b in events)]
        return np.reshape(found, (len(found), *y.shape[:-1]))

    def beyond(self, border: Border) -> Iterator["Regime"]:
        """The other side; and then the slide between."""
        if not border.is_switch:
            sides = list(self.conditions)
            sides[border.number] = border.way
            yield dataclasses.replace(self, conditions=tuple(sides))
            return
        pieces = list(self.pieces)
        for move in (0.5,) if pieces[border.number] % 1 else (1, 0.5):
            pieces[border.number] = self.pieces[border.number] + border.way * move
            yield dataclasses.replace(self, pieces=tuple(pieces), pace=0.0)

    def squeezes(self, y: np.ndarray, p: Params) -> np.ndarray:
        """For each slide, how much faster its switch is risen through from below than from above."""
        flow = flow_of(self.equations)
        pairs = (own for own, piece in zip(flow.speeds, self.pieces, strict=True) if piece % 1)
        return np.array(_values(flow, _held(flow, self.pieces, [a - b for a, b in pairs]), y, p))


def rates_of(equations: Equations, pieces: tuple[float, ...]) -> tuple[Node, ...]:
    """The same for any two sets of pieces that differ only in switches which have no effect there."""
    return _rates(equations, pieces, 0.0)


def _held(flow: PiecewiseFlow, pieces: Any, nodes: list[Node]) -> list[Node]:
    """With the first switches on these pieces, and any others free."""
    held = {surface.is_free: ONE for surface in flow.surfaces}
    held |= {surface.piece: ZERO for surface in flow.surfaces}
    for surface, piece in zip(flow.surfaces, pieces, strict=False):
        held |= surface.held(graph.constant(piece))
    return graph.substitute(nodes, held)


def _values(flow: PiecewiseFlow, nodes: list[Node], y: np.ndarray, p: Params) -> list[Any]:
    own = flow.structure
    inputs = (own.t, 0.0), (own.x, y.T), *((nodes, p[k]) for k, nodes in own.params.items())
    return [np.broadcast_to(value, y.shape[:-1]) for value in in_numpy(nodes, *inputs)]


@functools.lru_cache(maxsize=1024)
def _rates(equations: Equations, pieces: tuple[float, ...], pace: float) -> tuple[Node, ...]:
    flow = flow_of(equations)
    pull = flow.lift([-pace * surface.height for surface in flow.surfaces])
    rates = _held(flow, pieces, [a + b for a, b in zip(flow.rates, pull, strict=True)])
    states = zip(flow.structure.x, flow.structure.logged, rates, strict=True)
    return tuple(x * rate if is_logged else rate for x, is_logged, rate in states)


@dataclasses.dataclass(frozen=True)
class _HeldRates:
    equations: Equations
    pieces: tuple[float, ...]
    pace: float

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        own, rates = flow_of(self.equations).structure, _rates(*vars(self).values())
        inputs = (own.t, t), (own.x, y), *((nodes, p[k]) for k, nodes in own.params.items())
        return jnp.stack([jnp.asarray(rate, y.dtype) for rate in in_jax(rates, *inputs)])


@functools.lru_cache(maxsize=1024)
def _margins(equations: Equations, pieces: tuple[float, ...]) -> dict[Border, Node]:
    flow, margins = flow_of(equations), {}
    for j, (surface, piece) in enumerate(zip(flow.surfaces, pieces, strict=True)):
        if piece % 1:
            below, above = flow.speeds[j]
            ways = {-1: below / (below - above), 1: above / (above - below)}
        elif surface.is_whole:
            ways = {-1: surface.value - piece, 1: piece + 1 - surface.value}
        else:
            ways = {-1: surface.value} if piece else {1: -surface.value}
        for way, margin in ways.items():
            other = (*pieces[:j], piece + way, *pieces[j + 1 :])
            if piece % 1 or rates_of(equations, other) != rates_of(equations, pieces):
                margins[Border(True, j, way)] = margin
    return dict(zip(margins, _held(flow, pieces, list(margins.values())), strict=True))


def _conditions(equations: Equations, y: np.ndarray, p: Params) -> list[Any]:
    if not equations.events:
        return []
    own = triggers(equations)
    inputs = (own.t, 0.0), (own.x, y.T), *((nodes, p[k]) for k, nodes in own.params.items())
    return [np.broadcast_to(value, y.shape[:-1]) for value in in_numpy(own.margins, *inputs)]
