"""Switches in the states, within the step loop of one member: which piece applies, and until when."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._engines.breaks import location
from jaxeco._engines.breaks.location import MarginCurve, Resolution
from jaxeco._engines.contract import Step
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.surfaces import PiecewiseFlow, flow_of
from jaxeco._symbolic.terms import values_and_terms

# A run that has turned a little early may be this many times further off than one that arrives.
_STICKY = 32
# And a slide along a curved surface may drift this many, in one step.
_DRIFT = 1e6
# Rates that differ by less than this many `rtol` of their terms are continuous.
_CONTINUOUS = 10


class Pieces(NamedTuple):
    """For each switch; see `surfaces`."""

    piece: Any
    is_free: Any


class Switching(NamedTuple):
    """What a run remembers of its switches. A run that is taken up again finds it anew."""

    pieces: Pieces
    # As in `EventState`.
    chain: Any
    aim: Any
    until: Any


def unsettled(equations: Equations, size: int) -> Switching | tuple[()]:
    count = len(flow_of(equations).surfaces)
    if not count:
        return ()
    pieces = Pieces(*(np.broadcast_to(value, (size, count)) for value in (0.0, 1.0)))
    return Switching(pieces, *(np.broadcast_to(value, size) for value in (0.0, np.inf, -np.inf)))


@dataclasses.dataclass(frozen=True, eq=False)
class SurfaceWatch:
    model: Model
    eps: float

    @functools.cached_property
    def _flow(self) -> PiecewiseFlow:
        return flow_of(self.model._equations)

    def _values(
        self, nodes: Sequence[Node], params: Any, pieces: Pieces, t: Any, x: Any, *more: Any
    ) -> jax.Array:
        structure = self._flow.structure
        own = np.array([surface[:2] for surface in self._flow.surfaces], object).T
        inputs = (structure.t, t), (structure.x, x), *zip(own, pieces, strict=True), *more
        values = in_jax(
            nodes, *inputs, *structure.parameters_of(Model(params, self.model._equations))
        )
        return jnp.stack([jnp.asarray(value, x.dtype) for value in values])

    def _at(self, nodes: Sequence[Node], pieces: Pieces, t: Any, x: Any, *more: Any) -> jax.Array:
        return self._values(nodes, self.model.params, pieces, t, x, *more)

    def rates(self, pieces: Pieces, t: Any, x: Any) -> jax.Array:
        """Per capita for a logged state, as `coordinates.growth`."""
        return self._at(self._flow.rates, pieces, t, x)

    def heights(self, pieces: Pieces, t: Any, x: Any) -> jax.Array:
        return self._at([surface.height for surface in self._flow.surfaces], pieces, t, x)

    def exits(self, pieces: Pieces, t: Any, x: Any) -> jax.Array:
        """What is 0 where a run leaves each piece, or ends each slide."""
        margins = self._at(self._flow.margins, pieces, t, x)
        return jnp.where(self.slides(pieces), margins, self.heights(pieces, t, x))

    def slides(self, pieces: Pieces) -> jax.Array:
        return jnp.floor(pieces.piece) < pieces.piece

    def lift(self, pieces: Pieces, t: Any, x: Any, heights: Any) -> jax.Array:
        """The move of the working coordinates that raises the sliding surfaces by `heights`."""
        nodes = graph.variables(heights.shape)
        move = self._at(self._flow.lift(list(nodes)), pieces, t, x, (nodes, heights))
        return jnp.where(jnp.isfinite(move), move, 0)

    def _noise(self, nodes: Sequence[Node], pieces: Pieces, t: Any, x: Any, z: Any) -> jax.Array:
        structure = self._flow.structure
        needs = [set(graph.in_order([surface.value])) for surface in self._flow.surfaces]
        reads = np.array([[state in own for state in structure.x] for own in needs])
        values = functools.partial(self._values, nodes)
        arguments = self.model.params, pieces, t, x
        return location.rounding(values, arguments, z, reads & structure.logged, self.eps)

    def _reach(self, pieces: Pieces, t: Any, x: Any, rtol: Any, atol: Any) -> jax.Array:
        """The part of each value that is lost in the solver's error."""
        structure = self._flow.structure
        nodes = graph.variables(x.shape)
        errors = location.RESOLUTION * rtol * jnp.abs(x) + jnp.where(
            np.array(structure.logged), 0, atol
        )
        reach = self._at(self._flow.reaches(list(nodes)), pieces, t, x, (nodes, errors))
        return jnp.where(jnp.isfinite(reach), reach, 0)

    def look(
        self, step: Step, end: Any, resolution: Resolution, rtol: Any, atol: Any, past: Switching
    ) -> tuple[Any, Any]:
        """Whether a step must be taken again, and where it, or else the next, ends at the latest."""
        nodes, pieces = self._flow.margins, past.pieces
        noise = self._noise(nodes, pieces, end, step.x[1], step.z[1])
        noise += jnp.where(self.slides(pieces), 0, self._reach(pieces, end, step.x[1], rtol, atol))
        margins, logged = functools.partial(self._at, nodes, pieces), self._flow.structure.logged
        course = MarginCurve.of(
            margins, step, end, logged, (noise, noise), np.ones(len(nodes), bool)
        )
        # After a turn that was a little early, a margin starts above 0.
        head_start = jnp.maximum(course.ends[0], 0)
        course = course._replace(ends=(course.ends[0] - head_start, course.ends[1] - head_start))
        has_turned = course.ends[1] > 0
        cut = jnp.min(course.cuts(has_turned, resolution))
        is_too_long = (step.h > 0) & (step.t + cut < end)
        is_short = (end < past.until) & ~jnp.any(has_turned) & (step.h > 0)
        aim = jnp.minimum(course.next_turn(end, is_short, resolution), past.until)
        return is_too_long, jnp.where(is_too_long, step.t + cut, jnp.where(is_short, aim, jnp.inf))

    def settled(
        self, pieces: Pieces, t: Any, x: Any, z: Any, finest: Any, rtol: Any, atol: Any
    ) -> tuple[Pieces, Any]:
        """The pieces that apply from here on, and which switches the run has just crossed."""
        flow, is_free = self._flow, pieces.is_free > 0
        values = [surface.value for surface in flow.surfaces]
        level = self._at([surface.level for surface in flow.surfaces], pieces, t, x)
        height = self.heights(pieces, t, x)
        speeds = functools.partial(self._values, [v for pair in flow.speeds for v in pair])
        both, terms = values_and_terms(speeds, self.model.params, pieces, t, x)
        (below, above), terms = both.reshape(-1, 2).T, terms.reshape(-1, 2).sum(axis=1)
        fastest = jnp.where(jnp.isfinite(both), jnp.abs(both), 0).reshape(-1, 2).max(axis=1)
        band = self._noise(values, pieces, t, x, z) + self._reach(pieces, t, x, rtol, atol)
        band += 4 * finest * fastest
        by_side = level - (height <= 0)
        is_near = jnp.abs(height) <= band * jnp.where(
            self.slides(pieces), _DRIFT, jnp.where(is_free | (pieces.piece == by_side), 1, _STICKY)
        )
        is_jump = below - above > jnp.minimum(_CONTINUOUS * rtol, 1e-3) * terms
        holds = (below >= 0) & (above <= 0) & is_jump
        rises, falls = (below > 0) & (above > 0), (below < 0) & (above < 0)
        # Where neither side decides, a run keeps its piece, or leaves a slide by the stronger side.
        kept = jnp.where(self.slides(pieces), level - (below + above < 0), pieces.piece)
        kept = jnp.where(is_free, by_side, jnp.clip(kept, level - 1, level))
        near = jnp.where(
            holds, level - 0.5, jnp.where(rises, level, jnp.where(falls, level - 1, kept))
        )
        # Switches that are met together turn one by one, since each may change what the next does.
        turns = is_near & (near != jnp.where(is_free, by_side, pieces.piece))
        waits = turns & (jnp.cumsum(turns.astype(x.dtype)) > 1)
        piece = jnp.where(waits, pieces.piece, jnp.where(is_near, near, by_side))
        # Exactly on a surface, the formula itself may hold a run there, as sign(0) does.
        stays_free = is_free & (waits | ((height == 0) & ~(holds | rises | falls)))
        new = Pieces(jnp.where(stays_free, 0, piece), stays_free.astype(x.dtype))
        has_crossed = is_near & ~is_free & ~self.slides(pieces) & ~holds & (piece != pieces.piece)
        return new, has_crossed

    def found(self, t: Any, x: Any, z: Any, rtol: float) -> Pieces:
        """The pieces of a run that starts here."""
        count = len(self._flow.surfaces)
        pieces = Pieces(jnp.zeros(count, x.dtype), jnp.ones(count, x.dtype))
        for _ in range(min(count, 3)):
            pieces, _ = self.settled(pieces, t, x, z, 0.0, rtol, 0.0)
        return pieces
