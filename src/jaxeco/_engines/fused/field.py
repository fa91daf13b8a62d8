"""A model's rates in working coordinates, with any tangent dynamics, as a scalar graph."""

import collections
import functools
from typing import Any

import numpy as np

from jaxeco._engines.contract import Limits, Task
from jaxeco._engines.fused import changes, program
from jaxeco._engines.fused.parameters import Patterns, pattern_of
from jaxeco._engines.tangents import OFF_ZERO, tangent_rates
from jaxeco._symbolic import calculus, graph, products
from jaxeco._symbolic.graph import ZERO, Node, where
from jaxeco._symbolic.surfaces import PiecewiseFlow

# A call spills every register, which matters for small rates. Copies of large ones only slow the
# compiler and overflow the instruction cache.
_LARGEST_INLINED = 40


class Field:
    """`field(t, z)` gives the rates of `z` and the states."""

    def __init__(
        self,
        flow: PiecewiseFlow,
        switching: Any,
        sign: np.ndarray,
        limits: Limits,
        task: Task,
        data: Any,
        degree: int,
        patterns: Patterns,
    ) -> None:
        structure, tangents = flow.structure, task.tangents
        n, logged = len(structure.x), structure.logged
        more = task.jets.parts * (n + 1) + 2 if task.jets else tangents * (n + 1)
        t, z = structure.t, graph.variables((n + more,))
        absent = [
            graph.equal(s, 0) if log else graph.FALSE for s, log in zip(sign, logged, strict=True)
        ]
        x = [
            graph.node("scaled_exp", (z[i], sign[i]), degree) if logged[i] else z[i]
            for i in range(n)
        ]
        # An entry that is 0 may still be moved.
        patterns = (
            () if task.jets and any(structure.params[k].ndim for k in task.jets.moved) else patterns
        )
        growth = products.written_out(flow.rates, functools.partial(pattern_of, patterns))
        growth = _with_fewer_divisions(growth, {t, *structure.x})
        if switching:
            own = (node for surface in flow.surfaces for node in surface[:2])
            held = np.transpose(switching.pieces).flat
            growth = graph.substitute(growth, dict(zip(own, held, strict=True)))
        rooted = np.flatnonzero(structure.rooted).tolist()
        off_zero = {s: where(graph.equal(s, 0), OFF_ZERO, s) for s in structure.x[rooted]}
        self._absent_roots = {i: absent[i] if logged[i] else None for i in rooted}
        rates = [where(absent[i], ZERO, growth[i]) for i in range(n)]

        def image(vector: np.ndarray) -> np.ndarray:
            # An absent species is perturbed in its own units, having no logarithm.
            shift = vector * limits.unit
            moves = [
                where(absent[i], 1, x[i]) * shift[i] if logged[i] else shift[i] for i in range(n)
            ]
            change = calculus.directional(growth, dict(zip(structure.x, moves, strict=True)))
            change = graph.substitute(change, off_zero) if off_zero else change
            invading = [
                where(graph.equal(shift[i], 0), ZERO, growth[i] * shift[i]) for i in range(n)
            ]
            mixed = graph.array(list(map(where, absent, invading, change)))
            return mixed * (limits.mask / limits.unit)

        vectors = list(z[n : n + tangents * n].reshape(tangents, n))
        turning, stretching = tangent_rates(vectors, list(map(image, vectors)))
        rates += [*(item for vector in turning for item in vector), *stretching]
        if task.jets:
            own = changes.rates(task.jets, data, structure, growth, absent, z)
            rates += graph.substitute(own, off_zero)

        self._rates = graph.substitute(rates, dict(zip(structure.x, x, strict=True)))
        self._x, self._absent = x, absent
        self._still = [i for i, rate in enumerate(self._rates) if i >= n and rate is ZERO]
        self._t, self._z, self._logged = t, z, np.array(logged)
        self._uses_time = bool(structure.uses_time)
        exponentials = graph.array(x)[self._logged]
        routine = program.Subroutine([*z, *[t] * self._uses_time], [*self._rates, *exponentials])
        is_small = len(z) <= _LARGEST_INLINED
        is_small = is_small and len(graph.in_order(routine.lowered)) <= _LARGEST_INLINED
        self._evaluate = routine.inlined if is_small else routine

    def __call__(self, t: Node, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = graph.array(self._evaluate(*z, *[t] * self._uses_time))
        # A call would hide from the method that these need no work.
        results[self._still] = ZERO
        x = z[: len(self._logged)].copy()
        x[self._logged] = results[len(z) :]
        return results[: len(z)], x

    def states(self, z: np.ndarray, floor: np.ndarray) -> list[Node]:
        """As they are recorded, with any changes."""
        x = graph.substitute(self._x, dict(zip(self._z, z, strict=True)))
        rows = zip(x, floor, self._logged, strict=True)
        x = [own if is_log else where(own < low, low, own) for own, low, is_log in rows]
        if len(z) == len(x):
            return x
        flags = zip(self._absent, self._logged, strict=True)
        return x + changes.of_states(x, z, [~own if log else graph.FALSE for own, log in flags])

    def roots_at_zero(self, z: np.ndarray) -> dict[int, Node]:
        """Whether each state under a root is zero, where it has no finite slope."""
        return {i: absent or graph.equal(z[i], 0) for i, absent in self._absent_roots.items()}

    def inlined(self, t: Node, z: np.ndarray) -> list[Node]:
        """The rates as an open graph, which can be differentiated."""
        return graph.substitute(self._rates, dict(zip((self._t, *self._z), (t, *z), strict=True)))


def _with_fewer_divisions(outputs: list[Node], live: set[Node]) -> list[Node]:
    """Multiply by a reciprocal where it is shared, or is fixed for the whole run."""
    nodes = graph.in_order(outputs)
    uses = collections.Counter(n.args[1] for n in nodes if n.op == "div")
    # A quotient that is rounded or compared must stay exact: floor(t / year) marks a new year.
    exact = set(graph.in_order(n for n in nodes if n.is_truth or n.op in ("floor", "rint", "fmod")))
    new: dict[Node, Node] = {}
    for n in nodes:
        if live.intersection(n.args):
            live.add(n)
        args = [new[arg] for arg in n.args]
        if n.op == "div" and n not in exact and (uses[n.args[1]] > 1 or n.args[1] not in live):
            new[n] = args[0] * (1 / args[1])
        else:
            new[n] = graph.rebuild(n, args)
    return [new[output] for output in outputs]
