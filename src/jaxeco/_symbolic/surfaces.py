"""Switches whose times cannot be computed, as surfaces, and the flow that slides along them.

Within a step each switch is held to one *piece* of its formula, so the step is smooth. A comparison
has the pieces 0 and 1, and a rounding has every whole number. A piece half-way between two means
sliding: the rates are then the mixture of the two that keeps to the surface (Filippov 1988).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.sampling import irregular
from jaxeco._symbolic import calculus, graph, intervals, linear
from jaxeco._symbolic.evaluation import in_numpy
from jaxeco._symbolic.graph import ONE, ZERO, Node, apply, where
from jaxeco._symbolic.structure import Structure, analyse
from jaxeco._symbolic.switches import Corner, shapes, time_switches, turn_of

# With more than these, they are left to the control of the error.
MOST_SURFACES, MOST_KINKS = 32, 64
# States are scaled by this to see whether runs slow to a halt as they near a surface.
_NEAR_ZERO, _HALTED = 1e-60, 1e-6
_PROBES = 4


class Surface(NamedTuple):
    # The piece that it is held to; or, where `is_free` is 1, it follows its own formula.
    piece: Node
    is_free: Node
    # A comparison's piece is 1 where this is above 0. A rounding's is the whole part of this.
    value: Node
    is_whole: bool

    @property
    def slides(self) -> Node:
        return apply("floor", self.piece) < self.piece

    @property
    def level(self) -> Node:
        """The piece above the nearest surface."""
        return apply("rint", self.value) if self.is_whole else ONE

    @property
    def height(self) -> Node:
        """Above the nearest surface."""
        return self.value - self.level if self.is_whole else self.value

    def held(self, piece: Node) -> dict[Node, Node]:
        return {self.piece: piece, self.is_free: ZERO}


@dataclasses.dataclass(frozen=True, eq=False)
class PiecewiseFlow:
    """A model's rates for given pieces, over the inputs of its `Structure`.

    Rates are those of the working coordinates: per capita for a logged state.
    """

    structure: Structure
    surfaces: list[Surface]
    # With each sliding switch on its lower piece.
    lower: list[Node]
    # These leave the rates continuous, and so need no pieces.
    kinks: Sequence[Corner] = ()

    @functools.cached_property
    def _gradients(self) -> list[list[Node]]:
        """Each surface's by each state, and then by the time."""
        values, inputs = [s.value for s in self.surfaces], (*self.structure.x, self.structure.t)
        return graph.array([calculus.directional(values, {x: ONE}) for x in inputs]).T.tolist()

    def _rise(self, j: int, move: Sequence[Node]) -> Node:
        """Of a surface's value, for a move of the working coordinates."""
        x, logged = self.structure.x, self.structure.logged
        slopes = (g * x[i] if logged[i] else g for i, g in enumerate(self._gradients[j][:-1]))
        return graph.total(slope * own for slope, own in zip(slopes, move, strict=True))

    @functools.cached_property
    def gaps(self) -> list[list[Node]]:
        """What each switch's upper piece adds to the rates."""
        found = []
        for surface in self.surfaces:
            low = apply("floor", surface.piece) if surface.is_whole else ZERO
            sides = (graph.substitute(self.lower, surface.held(piece)) for piece in (low, low + 1))
            found.append([ZERO if a is b else b - a for a, b in zip(*sides, strict=True)])
        return found

    def _shares(self, rises: Sequence[Node]) -> list[Node]:
        """How much of each gap gives the sliding surfaces these rises."""
        slides = [surface.slides for surface in self.surfaces]
        matrix = [
            [
                where(own & slides[j], self._rise(i, gap), float(i == j))
                for j, gap in enumerate(self.gaps)
            ]
            for i, own in enumerate(slides)
        ]
        right = graph.array([where(own, rise, 0) for own, rise in zip(slides, rises, strict=True)])
        steps = linear.factorised([dict(enumerate(row)) for row in matrix], range(len(matrix)))
        return list(linear.solved(steps, right))

    def mixed(self, shares: Sequence[Node], slides: Sequence[Node]) -> list[Node]:
        """The sum of those shares of the gaps for which `slides` holds."""
        parts = list(zip(slides, shares, self.gaps, strict=True))
        return [
            graph.total(where(own, share * gap[i], 0) for own, share, gap in parts)
            for i in range(len(self.lower))
        ]

    def speeds_of(self, rates: Sequence[Node]) -> list[Node]:
        """How fast each surface's value changes under these rates."""
        return [self._rise(j, rates) + own[-1] for j, own in enumerate(self._gradients)]

    @functools.cached_property
    def _sole_states(self) -> dict[int, int]:
        """The surfaces that are a level of one state, which sliding keeps exactly."""
        reads = [[i for i, g in enumerate(own) if g is not ZERO] for own in self._gradients]
        return {
            j: own[0] for j, own in enumerate(reads) if len(own) == 1 and own[0] < len(self.lower)
        }

    @functools.cached_property
    def rates(self) -> list[Node]:
        slides = [surface.slides for surface in self.surfaces]
        shares = self._shares([-speed for speed in self.speeds_of(self.lower)])
        # A step may go a little past the end of a slide, and must stay finite there.
        shares = [where(abs(share) < 1e3, share, 0) for share in shares]
        rates = [a + b for a, b in zip(self.lower, self.mixed(shares, slides), strict=True)]
        for j, i in self._sole_states.items():
            rates[i] = where(slides[j], 0, rates[i])
        return rates

    @functools.cached_property
    def speeds(self) -> list[tuple[Node, Node]]:
        """Those of each surface's value on the pieces just below it and just above it."""
        pairs = []
        for surface, speed in zip(self.surfaces, self.speeds_of(self.rates), strict=True):
            sides = (
                surface.held(piece) | {surface.slides: graph.FALSE}
                for piece in (surface.level - 1, surface.level)
            )
            pairs.append(tuple(graph.substitute([speed], side)[0] for side in sides))
        return pairs

    @functools.cached_property
    def margins(self) -> list[Node]:
        """What rises through 0 when each switch's piece no longer applies."""
        margins = []
        for surface, (below, above) in zip(self.surfaces, self.speeds, strict=True):
            beyond = surface.value - surface.piece
            own = where(surface.piece > 0.75, -surface.value, surface.value)
            own = beyond * (beyond - 1) if surface.is_whole else own
            margins.append(
                where(surface.is_free > 0, -1, where(surface.slides, below * above, own))
            )
        return margins

    def reaches(self, errors: Sequence[Node]) -> list[Node]:
        """How far errors of these sizes in the states may move each surface's value."""
        return [
            graph.total(abs(slope) * error for slope, error in zip(own[:-1], errors, strict=True))
            for own in self._gradients
        ]

    def lift(self, heights: Sequence[Node]) -> list[Node]:
        """The move along the gaps that raises the sliding surfaces' values by these heights."""
        slides = [surface.slides for surface in self.surfaces]
        move = self.mixed(self._shares(heights), slides)
        for j, i in self._sole_states.items():
            unit = [graph.constant(float(i == k)) for k in range(len(move))]
            move[i] = where(slides[j], heights[j] / self._rise(j, unit), move[i])
        return move


def has_jumps(equations: Equations) -> bool:
    """Whether the rates may jump at some states, so that runs could slide there."""
    flow = flow_of(equations)
    values = graph.in_order(s.value for s in flow.surfaces)
    return not set(flow.structure.x).isdisjoint(values)


def doubts_of_derivatives(
    name: str, equations: Equations, moved: tuple[str, ...], order: int = 1
) -> list[str]:
    what = _unlocated(equations, moved, order)
    return [
        f"{name} has {what}, which cannot be located. Derivatives leave out how the moment of "
        "crossing one moves, and are wrong if the run crosses any."
    ] * bool(what)


@functools.lru_cache(maxsize=256)
def _unlocated(equations: Equations, moved: tuple[str, ...], order: int) -> str | None:
    """In words, any switches that matter to derivatives of this order by the start and these
    parameters, and that runs do not look for."""
    structure, flow, dated = analyse(equations), flow_of(equations), shapes(equations)
    moving = [*structure.x, *(node for name in moved for node in structure.params[name].flat)]
    read = graph.dependence(structure.rates, [structure.t, *moving])
    nodes = [node for node in read if read[node] > 1 and read[node] % 2 ** (1 + len(structure.x))]
    turns = {node: turn for node in nodes if (turn := turn_of(node))}
    turns = {node: turn for node, turn in turns.items() if order > 1 or not turn.is_kink}
    if not time_switches(equations) and any(node in dated for node in turns):
        return "switches in time"
    ranks = [node for node in nodes if node.op == "rank" and node not in dated]
    if any(order > 1 or not node.value.is_smooth for node in ranks):
        return "rows of a table that a state reads"
    turns = {node: turn for node, turn in turns.items() if node not in dated}
    turns = turns if structure.obstacle or not turns else _reachable(structure, turns)
    is_sought = {True: bool(flow.kinks), False: bool(flow.surfaces)}
    return None if all(is_sought[turn.is_kink] for turn in turns.values()) else "switches"


@functools.lru_cache(maxsize=256)
def flow_of(equations: Equations) -> PiecewiseFlow:
    structure = analyse(equations)
    if structure.obstacle:
        return PiecewiseFlow(structure, [], [])
    rates = [g or rate for g, rate in zip(structure.per_capita, structure.rates, strict=True)]
    dated = shapes(equations)
    turns = {n: t for n in graph.in_order(rates) if n not in dated and (t := turn_of(n))}
    turns = _reachable(structure, turns) if turns else {}
    kinks = list(dict.fromkeys(turn for turn in turns.values() if turn.is_kink))
    groups = _alike(structure, {node: turn for node, turn in turns.items() if not turn.is_kink})
    if len({leader for leader, _ in groups.values()}) > MOST_SURFACES:
        groups = {}
    return PiecewiseFlow(structure, *_held(rates, groups), kinks * (len(kinks) <= MOST_KINKS))


def _probed(structure: Structure, nodes: Sequence[Node], scale: Any = 1.0) -> np.ndarray:
    """The nodes' values at a few states and parameters that are special in no way."""

    def general(like: np.ndarray, name: str) -> np.ndarray:
        return 1.5 ** irregular((*like.shape, _PROBES), name)

    params = [
        (own, np.sort(general(own, name)[..., 0], axis=0) if own.ndim else general(own, name))
        for name, own in structure.params.items()
    ]
    t = 1 + irregular((_PROBES,), "t")
    x = general(structure.x, "x") * np.reshape(scale, (-1, 1))
    values = in_numpy(nodes, (structure.t, t), (structure.x, x), *params)
    return np.array([np.broadcast_to(value, _PROBES) for value in values], float)


def _reachable(structure: Structure, turns: dict[Node, Corner]) -> dict[Node, Corner]:
    """Without those that only follow other switches, and those that guard a population of zero."""
    x, kept = structure.x, {}
    along = {structure.t: ONE, **dict(zip(x, structure.rates, strict=True))}
    values = [turn.value for turn in turns.values()]
    moves = calculus.directional(values, dict.fromkeys(along, ONE))
    speeds = calculus.directional(values, along)
    for (node, turn), move, speed in zip(turns.items(), moves, speeds, strict=True):
        if move is ZERO:
            continue
        needs = set(graph.in_order([turn.value]))
        scale = [_NEAR_ZERO if state in needs else 1.0 for state in x]
        near, far = (np.abs(_probed(structure, [turn.value, speed], s)) for s in (scale, 1.0))
        is_apart = sum(state in needs for state in x) > 1 and not _keeps_sign(structure, turn.value)
        if (
            turn.is_whole
            or is_apart
            or not (near <= _HALTED * far).all()
            or not far.any(axis=1).all()
        ):
            kept[node] = turn
    return kept


def _keeps_sign(structure: Structure, value: Node) -> bool:
    positive = dict.fromkeys(graph.in_order([value]), (0.0, np.inf))
    low, high = intervals.bounds([value], {n: v for n, v in positive.items() if n.op == "input"})[0]
    return low >= 0 or high <= 0


def _alike(structure: Structure, turns: dict[Node, Corner]) -> dict[Node, tuple[Node, bool]]:
    """For each switch the first with the same surface, and whether their values have one sign."""
    values = _probed(structure, [turn.value for turn in turns.values()])
    groups: dict[Node, tuple[Node, bool]] = {}
    leaders: list[tuple[Node, np.ndarray]] = []
    for (node, turn), own in zip(turns.items(), values, strict=True):
        groups[node] = node, True
        for leader, first in leaders[: MOST_SURFACES + 1]:
            with np.errstate(all="ignore"):
                ratio = own / first
            is_alike = np.ptp(first) > 0 and np.allclose(ratio, ratio[0], rtol=1e-12, atol=0)
            if turn.is_whole or turns[leader].is_whole:
                is_alike = turn == turns[leader]
            if is_alike and ratio[0] != 0:
                groups[node] = leader, not ratio[0] < 0
                break
        else:
            leaders.append((node, own))
    return groups


def _held(
    rates: list[Node], groups: dict[Node, tuple[Node, bool]]
) -> tuple[list[Surface], list[Node]]:
    surfaces: dict[Node, Surface] = {}
    new: dict[Node, Node] = {}
    for node in graph.in_order(rates):
        own = new[node] = graph.rebuild(node, [new[arg] for arg in node.args])
        if node not in groups:
            continue
        (leader, is_same_way), turn = groups[node], turn_of(own)
        assert turn is not None
        if leader not in surfaces:
            surfaces[leader] = Surface(
                graph.variable(), graph.variable(), turn.value, turn.is_whole
            )
        surface = surfaces[leader]
        new[node] = where(surface.is_free > 0, own, _on_piece(own, surface.piece, is_same_way))
    return list(surfaces.values()), [new[rate] for rate in rates]


def _on_piece(node: Node, piece: Node, is_same_way: bool) -> Node:
    a, b, whole = node.args[0], node.args[-1], apply("floor", piece)
    is_above = piece > 0.75 if is_same_way else ~(piece > 0.75)
    match node.op:
        case "floor" | "rint":
            return whole
        case "fmod":
            return a - b * where(whole < 0, whole + 1, whole)
    return is_above
