"""The usual size of each state, and the usual speed of a model, with no unit assumed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.shapes import PerState
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import IN_NUMPY, bound, entries_of
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse

# A literal this small that is added to a state, as in x / (x + 1e-12), only guards a division.
_GUARD = 1e-8
# States differ more in speed than the terms of one sum do in size, so their speeds count for less.
_SPEED_WEIGHT = 0.3
# A mismatch of more than this logarithm counts in proportion, and not by its square.
_OUTLYING = 1.0
_REWEIGHTINGS = 8
# A larger graph takes longer to balance than to run.
_MOST_BALANCED = 20_000

# The relative step of a finite difference.
_NUDGE = 1e-6
# An eigenvalue below this share of the largest may be a total's zero, or that of a rare state.
_SLOW = 1e-3

_COMPARING = {"add", "sub", "min", "max", "lt", "le", "eq", "fmod", "atan2"}
_POWERS = {"neg": 1, "abs": 1, "floor": 1, "rint": 1, "sqrt": 1 / 2, "cbrt": 1 / 3}


def state_scales(members: Members, model: Model) -> PerState:
    """The size of each of `model`'s states: from its range, or else from the starts.

    One that has neither, or starts at 0, gets the size at which the terms of the rates balance.
    """
    bounds = members.bounds
    spans = {name: (value, value) for name, value in members.fixed_start.items()}
    spans |= bounds | model.ranges
    known = np.array([np.abs(spans.get(name, 0)).max() for name in model.states], float)
    known[~np.isfinite(known)] = 0
    return known if known.all() else _balanced(_typical(model, bounds), known)


def usual_speed(model: Model, points: np.ndarray) -> float:
    """The size of a middling eigenvalue at some points, each a time and then the states."""
    count, n = len(points), len(model.states)
    x = points[:, None, 1:] * (1 + _NUDGE * np.eye(n + 1, n))
    rates = sample(model, {}, x.reshape(-1, n), np.repeat(points[:, 0], n + 1))[0]
    with np.errstate(all="ignore"):
        relative = rates.reshape(x.shape) / points[:, None, 1:]
        slopes = (relative[:, :n] - relative[:, n:]) / _NUDGE
    speeds = np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).reshape(count, n)
    speeds = speeds[speeds > _SLOW * speeds.max(axis=1, keepdims=True)]
    return float(np.median(speeds)) if speeds.size else 1.0


def _typical(model: Model, bounds: Mapping[str, tuple[float, float]]) -> Model:
    middles = {
        name: math.sqrt(low) * math.sqrt(high) if low > 0 else (low + high) / 2 or high
        for name, (low, high) in bounds.items()
        if name in model.params
    }
    return model.with_params(middles)


def _balanced(model: Model, known: PerState) -> PerState:
    """Sizes at which the terms of each sum are alike, and all states change at a like speed.

    That is how a model is made dimensionless by hand. In logarithms it is linear least squares,
    and a change of a state's unit changes its size by just that factor.
    """
    structure, unknown = analyse(model._equations), np.flatnonzero(known == 0)
    ordered = graph.in_order(structure.rates)
    # What the equations leave open, as in a linear model, is like the states that are known.
    usual = float(np.median(np.log(known[known > 0]))) if known.any() else 0.0
    logs = np.full(len(unknown), usual)
    if 0 < len(ordered) <= _MOST_BALANCED:
        balance = _Balance(model, known, usual)
        with np.errstate(all="ignore"):
            for node in ordered:
                balance.visit(node)
        logs += balance.solution()
    scales = known.copy()
    scales[unknown] = np.exp(logs.clip(-200, 200))
    return scales


class _Balance:
    """A node's size is a row of exponents: of each unknown size, of the speed, and of e."""

    def __init__(self, model: Model, known: PerState, usual: float) -> None:
        self.structure = structure = analyse(model._equations)
        *unknowns, self.speed, self.one = np.eye(int((known == 0).sum()) + 2)
        self.mismatches: list[np.ndarray] = []
        # None is a node that is zero, or of which nothing is known.
        self.sizes: dict[Node, Any] = {structure.t: -self.speed}
        for node, size in zip(structure.x, known, strict=True):
            self.sizes[node] = (
                self.one * math.log(size) if size else unknowns.pop(0) + usual * self.one
            )
        # The nodes that depend on parameters alone.
        self.numbers = bound(graph.in_order(structure.rates), *structure.parameters_of(model))

    def visit(self, node: Node) -> None:
        if node.is_constant:
            self.numbers[node] = node.value
        elif node.op in IN_NUMPY and all(arg in self.numbers for arg in node.args):
            self.numbers[node] = IN_NUMPY[node.op](*(self.numbers[arg] for arg in node.args))
        if node in self.numbers:
            size = abs(float(self.numbers[node]))
            self.sizes[node] = self.one * math.log(size) if 0 < size < math.inf else None
        elif node not in self.sizes:
            self.sizes[node] = self._size(node)

    def _size(self, node: Node) -> Any:
        if node.op == "entry":
            values = node.value.values if node.value.is_constant else self.numbers[node.value]
            size = float(np.abs(values).mean())
            return self.one * math.log(size) if 0 < size < math.inf else None
        if node.op == "product":
            return self._rows(node)
        if node.op == "row":
            return self.sizes[node.args[0]][node.value]
        if node.op in ("opaque", "and", "or", "not", "rank"):
            return None
        if node.op in _COMPARING or node.op == "where":
            return self._alike(node.args[-2:])
        a, b = self.sizes[node.args[0]], self.sizes[node.args[-1]]
        if a is None or b is None:
            return None
        if node.op in ("mul", "div"):
            return a + b if node.op == "mul" else a - b
        if node.op in _POWERS:
            return a * _POWERS[node.op]
        if node.op == "pow" and node.args[1] in self.numbers:
            return a * float(self.numbers[node.args[1]])
        # The argument of exp, sin and the like is a pure number.
        self.mismatches.append(b)
        return 0 * self.one

    def _rows(self, product: Node) -> list[Any]:
        """The size of each, as the mean of its terms' sizes. Like terms are those of the vector."""
        matrix, vector = product.value, product.args[: product.value.columns]
        entries = np.abs(entries_of(matrix, self.numbers, IN_NUMPY)).reshape(matrix.rows, -1)
        sizes = np.array([0 * self.one if self.sizes[v] is None else self.sizes[v] for v in vector])
        counts = (entries > 0) & (entries < math.inf) & [self.sizes[v] is not None for v in vector]
        sums = counts @ sizes + np.log(np.where(counts, entries, 1)).sum(1)[:, None] * self.one
        present = sizes[counts.any(axis=0)]
        self.mismatches += list(present[1:] - present[:-1])
        return [own / n if n else None for own, n in zip(sums, counts.sum(axis=1), strict=True)]

    def _alike(self, args: tuple[Node, ...]) -> Any:
        counted = [arg for arg in args if not (arg.is_constant and abs(arg.value) <= _GUARD)]
        sizes = [self.sizes[arg] for arg in counted if self.sizes[arg] is not None]
        if len(sizes) == 2:
            self.mismatches.append(sizes[0] - sizes[1])
        return sum(sizes) / len(sizes) if sizes else None

    def solution(self) -> np.ndarray:
        """The logarithms of the unknown sizes, less the usual one."""
        speeds = [
            _SPEED_WEIGHT * (self.sizes[rate] - self.sizes[state] - self.speed)
            for state, rate in zip(self.structure.x, self.structure.rates, strict=True)
            if self.sizes[rate] is not None
        ]
        rows = np.array([0 * self.one, *self.mismatches, *speeds])
        rows = rows[np.isfinite(rows).all(axis=1)]
        logs, weights = np.zeros(len(self.one) - 1), np.ones((len(rows), 1))
        for _ in range(_REWEIGHTINGS):
            weighted = rows * weights
            logs = np.linalg.lstsq(weighted[:, :-1], -weighted[:, -1], rcond=1e-9)[0]
            misses = np.abs(rows[:, :-1] @ logs + rows[:, -1])
            weights = np.maximum(misses, _OUTLYING)[:, None] ** -0.5
        return logs[:-1]
