"""The whole diagram in two parameters: curves of equilibria, of cycles and of loops.

Curves are seeded from the one-parameter diagrams of a grid of lines, and of lines that pass close
to the codimension-two points.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxeco._bifurcation.connections import loops, saddle_nodes
from jaxeco._bifurcation.continuation.arclength import (
    End,
    Point,
    correct,
    trace_both_ways,
)
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes
from jaxeco._bifurcation.cycles.collocation import Cycles
from jaxeco._bifurcation.cycles.forced import forced_diagram
from jaxeco._bifurcation.cycles.loci import LOCI, Locus
from jaxeco._bifurcation.line import add_cycles
from jaxeco._bifurcation.steady.curves import Line, curve_diagram, grid_of_lines
from jaxeco._bifurcation.steady.seeds import diagrams_along
from jaxeco._core.progress import as_part, listening, report_progress

MAX_CURVES = 100
_UNFOLLOWED_GRAZING = (
    "The grazings of cycles that are forced, or that meet a switch or an event already, are not "
    "followed in two parameters. One parameter, or scan, shows them."
)
_LOOPS = "homoclinic", "heteroclinic"
# The curves that leave each kind of codimension-two point on a Hopf curve.
_LEAVING = {
    "bogdanov_takens": _LOOPS,
    "bautin": ("cycle_fold",),
    "zero_hopf": ("torus",),
    "double_hopf": ("torus",),
    "hopf_transcritical": ("cycle_transcritical",),
}
# Lines are tried at these distances from such a point, in shares of the parameters' scales.
_BESIDE = 0.03, 0.004
# A curve that ends with a vanishing cycle has reached a point that is within this share.
_REACHED = 0.02
# Two bifurcations are one within these: in the parameters' scales, and in the period's logarithm.
_SAME_PLACE, _SAME_PERIOD, _NEARBY = 3e-5, 1e-3, 0.05


@dataclasses.dataclass(eq=False)
class _Curves:
    diagram: Diagram
    doublings: int
    max_steps: int
    has_saddle_nodes: bool = False

    def from_line(self, line: Line, own: Diagram) -> None:
        for special in own.specials:
            self.has_saddle_nodes |= special.kind == "snic"
            if special.kind == "grazing":
                self._follow_grazing(line, own, special)
            elif special.kind in (*LOCI, *_LOOPS):
                self._follow(line, special)

    def _follow_grazing(self, line: Line, own: Diagram, special: Special) -> None:
        """From the side on which the cycle is smooth."""
        sides = [special.point] + [
            point
            for branch in own.branches
            for (_, point), joined in zip(branch.ends, branch.joins, strict=True)
            if joined is special
        ]
        if smooth := [point for point in sides if isinstance(point.problem, Cycles)]:
            self._follow(line, dataclasses.replace(special, point=smooth[0]))
        else:
            self.diagram.note(_UNFOLLOWED_GRAZING)

    def _follow(self, line: Line, special: Special) -> None:
        diagram, kind, at = self.diagram, special.kind, line.place(special.at)
        cycle, curves = (
            special.loop or special.point,
            [b for b in diagram.branches if b.kind == kind],
        )
        period = np.nan if special.loop else cycle.x[-2]
        steps = (p for b in curves if (b.present == special.branch.present).all() for p in b.points)
        if any(_within_step(point, at, line.moving, period) for point in steps):
            return
        if len(diagram.branches) >= MAX_CURVES:
            return diagram.note(f"The search stopped at {MAX_CURVES} curves.")
        locus = loops.Loops if special.loop else LOCI[kind]
        if not (seed := locus.through(diagram.space, cycle, line.moving, line.value)):
            return diagram.note(f"No {kind.replace('_', ' ')} curve could be started", at)

        def meets(points: list[Point], _: Point) -> tuple[Point, End] | None:
            if len(points) > 4 and (same := _within_step(points[-1], at, line.moving, period)):
                return same, End.CLOSED
            return None

        points, first, last = trace_both_ways(seed, self.max_steps, meets)
        if len(points) == 1 and first is last is End.STALLED:
            return diagram.note(f"No {kind.replace('_', ' ')} curve could be started", at)
        (first, start), (last, finish) = (
            self._reached(kind, first, points[0]),
            self._reached(kind, last, points[-1]),
        )
        branch = diagram.add(Branch(kind, points, first, last, special.branch.doublings))
        branch.joins = start, finish
        for index, end in ((0, first), (len(points) - 1, last)):
            if end is End.RESONANCE:
                own = points[index].data.cycle
                mean, length = own.problem.mean(own), float(np.exp(own.x[-2]))
                place = (index, 0.0), points[index], mean, points[index].x[-2:]
                diagram.mark(Special("resonance", branch, *place, period=length), 1e-5)
        return None

    def _reached(self, kind: str, end: End, point: Point) -> tuple[End, Special | None]:
        """Why a curve ends, and the point at which its cycle vanishes, if it does."""
        locus: Locus = point.problem

        def distance(special: Special) -> float:
            return float(np.abs((special.at - point.x[-2:]) / locus.scale[-2:]).max())

        kinds = [own for own, curves in _LEAVING.items() if kind in curves]
        if nearest := min(self.diagram.of_kind(*kinds), key=distance, default=None):
            if end is locus.birth and distance(nearest) < 3 * _REACHED:
                return end, nearest
            # A tiny cycle's multiplier is 1 to rounding, whatever the parameters.
            if end is End.STALLED and distance(nearest) < _REACHED / 20 and locus.is_small(point):
                return locus.birth, nearest
        return end, None

    def from_endless(self, branch: Branch, end: Point) -> None:
        """A curve of cycles whose period grows without bound ends on a curve of loops."""
        cycle, moving, at = end.data.cycle, end.problem.moving, end.x[-2:]
        if len(passed := loops.saddles(cycle)):
            loop = Special(
                loops.kind_of(passed), branch, (0, 0.0), cycle, passed[0], cycle.x[-1:], loop=cycle
            )
            self._follow(Line.of(self.diagram.space, moving, float(at[1 - moving])), loop)
        else:
            self.diagram.note("The loop on which a curve of cycles ends was not found", at)

    def note_missing_loops(self, stretch: Branch) -> None:
        """A curve of loops leaves the fold where its orbit stops coming back."""
        curves = (own for own in self.diagram.branches if own.kind in _LOOPS)
        ends = np.reshape([point.x[-2:] for own in curves for _, point in own.ends], (-1, 2))
        for at in (point.x[-2:] for end, point in stretch.ends if end is End.NO_RETURN):
            gaps = np.abs(ends - at) / self.diagram.space.parameter_scale(at)
            if not (gaps.max(axis=1) < _REACHED).any():
                self.diagram.note("No curve of loops was found to leave the fold curve", at)

    def from_point(self, special: Special) -> None:
        def is_left() -> bool:
            return any(special in branch.joins for branch in self.diagram.branches)

        for distance in _BESIDE:
            for line in () if is_left() else _lines_beside(self.diagram, special, distance):
                (own,) = diagrams_along([line.space], self.max_steps, stations=3)
                add_cycles(own, 0, self.max_steps, seeks_others=False)
                self.from_line(line, own)
                if is_left():
                    return
        # The other points need not have such a curve on this side of extinction.
        if not is_left() and special.kind in ("bogdanov_takens", "bautin"):
            self.diagram.note("No curve of cycles was found to leave the point", special.at)


def _lines_beside(diagram: Diagram, special: Special, distance: float) -> Iterator[Line]:
    """Across the Hopf curves through it, on each side."""
    space = diagram.space
    scale = space.parameter_scale(special.at)
    for branch in (own for own in diagram.branches if own.kind == "hopf"):
        places = np.array([point.x[-2:] for point in branch.points])
        gaps = np.linalg.norm((places - special.at) / scale, axis=1)
        nearest = int(gaps.argmin())
        for side in (1, -1) if gaps[nearest] < _NEARBY else ():
            rows = np.arange(len(gaps))[nearest::side]
            if gaps[rows[-1]] < distance / 4 and not (gaps[rows] > distance).any():
                continue
            far = rows[np.argmax(gaps[rows] >= min(distance, gaps[rows].max()))]
            away = (places[far] - special.at) * min(1, distance / gaps[far])
            moving = int(np.abs(away / scale).argmin())
            line = Line.of(space, moving, (special.at + away)[1 - moving])
            ends = special.at[moving] + 8 * distance * scale[moving] * np.array([[-1], [1]])
            low, high = ends.clip(space.low[moving], space.high[moving])
            yield line._replace(space=dataclasses.replace(line.space, low=low, high=high))


def _within_step(here: Point, at: np.ndarray, moving: int, period: float) -> Point | None:
    """The point of this step that has these parameters, and this logarithm of the period if any."""
    ahead, held, problem = here.ahead, -1 - moving, here.problem
    if ahead is None or (here.x[held] - at[held]) * (ahead.x[held] - at[held]) > 0:
        return None
    share = (at[held] - here.x[held]) / (ahead.x[held] - here.x[held] + 1e-300)
    guess = here.x + share * (ahead.x - here.x)
    if (
        abs(guess[-3] - period) > 0.2
        or np.abs((guess[-2:] - at) / problem.scale[-2:]).max() > _NEARBY
    ):
        return None
    normal = np.eye(1, len(guess), len(guess) + held)[0] * np.sign(ahead.x[held] - here.x[held])
    found = here if share == 0 else correct(problem, guess, normal)
    if found is None or abs(found.x[-3] - period) > _SAME_PERIOD:
        return None
    return found if np.abs((found.x[-2:] - at) / problem.scale[-2:]).max() < _SAME_PLACE else None


def plane_diagram(
    space: ParameterSlice, current: np.ndarray, cycles: bool, doublings: int, max_steps: int
) -> Diagram:
    lines = grid_of_lines(space, current)
    if is_forced := space.system.is_periodic:
        found, slices = Diagram(space, Sizes(space, np.zeros(0))), []
    else:
        with as_part(0, 1, 10 if cycles else 1):
            slices = diagrams_along([line.space for line in lines], max_steps, stations=5)
        found = curve_diagram(space, lines, slices, max_steps)
    curves = _Curves(found, doublings, max_steps)
    for done, line in enumerate(lines if cycles else ()):
        report_progress(done + 1, len(lines) + 2)
        with listening(None):
            if is_forced:
                own = forced_diagram(line.space, doublings, max_steps)
            else:
                (own := slices[done]).notes.clear()
                add_cycles(own, doublings, max_steps)
            line.pass_on_notes(own, found)
            curves.from_line(line, own)
    with listening(None):
        for special in found.of_kind(*_LEAVING) if cycles else ():
            curves.from_point(special)
    for branch in list(found.branches):
        for end, point in branch.ends if branch.kind in LOCI else ():
            if end is End.INFINITE_PERIOD:
                curves.from_endless(branch, point)
    for folds in [own for own in found.branches if own.kind == "fold" and curves.has_saddle_nodes]:
        for stretch in saddle_nodes.stretches_on_cycles(found, folds):
            found.branches.append(stretch)
            curves.note_missing_loops(stretch)
    report_progress(1, 1)
    return found
