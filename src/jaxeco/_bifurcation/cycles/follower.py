"""Branches of cycles, from the points where they are born and from seeds, and their bifurcations."""

import collections
import dataclasses
import itertools

import numpy as np

from jaxeco._bifurcation.continuation.arclength import (
    End,
    Point,
    correct,
    leading_up,
    trace,
    trace_both_ways,
)
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.continuation.zeros import Zero, find_zeros
from jaxeco._bifurcation.cycles import births, grazing
from jaxeco._bifurcation.cycles.collocation import Cycles
from jaxeco._bifurcation.cycles.orbits import FIRST_STEP, CycleCurve
from jaxeco._bifurcation.cycles.outlines import Outline, meeting
from jaxeco._core.progress import report_progress

MAX_BRANCHES = 200
NOT_FOLLOWED = "A stable cycle that runs reach could not be followed"
_BIRTH_ENDS = {end for _, end in births.BIRTHS.values()}


@dataclasses.dataclass(eq=False)
class Follower:
    """Adds cycles to a diagram, and all that branch off them through `doublings` doublings."""

    diagram: Diagram
    doublings: int
    max_steps: int
    # Special points that are still to be left, and cycles that may be on no branch yet.
    _waiting: collections.deque[Special | Point] = dataclasses.field(
        default_factory=collections.deque
    )
    # Doubled too often to be shown. They are kept so as not to be followed again.
    _hidden: list[Branch] = dataclasses.field(default_factory=list)
    _traced: int = 0

    def from_hopf_points(self) -> None:
        points = sorted(self.diagram.of_kind("hopf"), key=lambda hopf: hopf.at[0])
        self._waiting.extend(points)
        self._work()

    def from_seed(self, seed: Point) -> None:
        self._waiting.append(seed)
        self._work()

    def knows(self, cycle: Outline) -> bool:
        return cycle.lies_on([*self.diagram.branches, *self._hidden])

    def _work(self) -> None:
        done = 0
        while self._waiting:
            if self._traced >= MAX_BRANCHES:
                self.diagram.note(f"The search stopped at {MAX_BRANCHES} branches of cycles.")
                self._waiting.clear()
                return
            report_progress(done, done + len(self._waiting))
            start, done = self._waiting.popleft(), done + 1
            self._leave(start) if isinstance(start, Special) else self._sow(start)
        report_progress(done, done)

    def _leave(self, birth: Special) -> None:
        if birth.kind == "grazing":
            return self._pass(birth)
        if self._is_reached(birth):
            return
        leave, first = births.BIRTHS[birth.kind]
        if (start := leave(self.diagram, birth)) is None:
            self.diagram.note("No cycle could be started", birth.at)
            return
        if not births.is_in_range(start):
            return
        self._traced += 1
        points, last = trace(start, self.max_steps, 2 * FIRST_STEP)
        depth = birth.branch.doublings + (first is End.DOUBLING)
        self._add(Branch("cycle", points, first, last, depth, (birth, None)))

    def _pass(self, place: Special) -> None:
        """The cycles beyond a grazing are followed back to it too, which shows that they meet it."""
        seed, must_go_on = grazing.beyond(place.point)
        if seed and births.is_in_range(seed):
            self._sow(seed, place.branch.doublings)
        elif seed:
            return
        if must_go_on and not any(place in branch.joins for branch in self.diagram.branches):
            self.diagram.note("No cycle was found to go on from the grazing", place.at)

    def _sow(self, seed: Point, doublings: int = 0) -> None:
        outline = Outline.of(seed)
        if self.knows(outline):
            return
        self._traced += 1
        meets = meeting(seed, self.diagram.branches)
        branch = Branch("cycle", *trace_both_ways(seed, self.max_steps, meets), doublings)
        for end, point in branch.ends:
            if end is not End.DOUBLING:
                continue
            # The undoubled cycles come first, and these are then followed from their doubling.
            if parent := births.parent(point, end):
                self.from_seed(parent)
                if Outline.of(parent).lies_on(self._hidden):
                    self._hidden.append(branch)
                    return
            if doubling := _met(point, self.diagram.of_kind("period_doubling")):
                branch.doublings = doubling.branch.doublings + 1
                if branch.doublings > self.doublings or self.knows(outline):
                    self._hidden.append(branch)
                    return
        self._add(branch)

    def _add(self, branch: Branch) -> None:
        (first, start), (last, finish) = branch.ends
        if first in _BIRTH_ENDS:
            branch.points[:0] = leading_up(births.closer(start, first))
        if last in _BIRTH_ENDS:
            nearer = births.closer(finish, last)
            finish.ahead = nearer[0].ahead
            branch.points += nearer[1:]
        self.diagram.add(branch)
        folds = 0
        for zero in _without_touches(find_zeros(branch.points, 1e-7)):
            special = _examine(self.diagram, branch, zero)
            if special is None or not self.diagram.mark(special, 1e-6):
                continue
            folds += special.kind == "cycle_fold"
            # The windings towards a homoclinic orbit have endless doublings, all alike.
            winding = End.INFINITE_PERIOD in (first, last) and folds > 1
            deeper = special.kind == "period_doubling" and branch.doublings < self.doublings
            if (deeper or special.kind == "cycle_transcritical") and not winding:
                self._waiting.append(special)
            elif special.kind == "cycle_branch_point" and self.diagram.space.system.is_periodic:
                self._seed(births.crossing(zero.point, zero.after.x - zero.before.x))
        for (end, point), joined in zip(branch.ends, branch.joins, strict=True):
            invasions = self.diagram.of_kind("cycle_transcritical")
            if end is End.EXTINCTION and joined is None and not _met(point, invasions):
                self._seed(births.parent(point, end))
        for side, (end, point) in enumerate(branch.ends):
            if end is End.GRAZING and branch.joins[side] is None:
                self._meet_grazing(branch, side, point)

    def _meet_grazing(self, branch: Branch, side: int, point: Point) -> None:
        place, period = ((len(branch.points) - 1) * side, 0.0), float(np.exp(point.x[-2]))
        mean = point.problem.mean(point)
        own = Special("grazing", branch, place, point, mean, point.x[-1:], period=period)
        if not (known := self.diagram.known(own, grazing.SAME_PLACE)):
            self.diagram.specials.append(own)
            self._waiting.append(own)
            return
        branch.joins = (branch.joins[0], known) if side else (known, branch.joins[1])
        self._waiting = collections.deque(other for other in self._waiting if other is not known)

    def _seed(self, cycle: Point | None) -> None:
        if cycle is not None and births.is_in_range(cycle):
            self._waiting.append(cycle)

    def _is_reached(self, birth: Special) -> bool:
        """Whether a branch that was followed earlier ends at this point; if so, join the two."""
        alike = [s for s in self._waiting if isinstance(s, Special) and s.kind == birth.kind]
        for branch in self.diagram.branches:
            for side, (end, point) in enumerate(branch.ends if branch.kind == "cycle" else ()):
                is_loose = end is births.BIRTHS[birth.kind][1] and branch.joins[side] is None
                if is_loose and _met(point, [birth, *alike]) is birth:
                    branch.joins = (branch.joins[0], birth) if side else (birth, branch.joins[1])
                    return True
        return False


def _met(point: Point, candidates: list[Special]) -> Special | None:
    """The special point at which a branch's last cycle is about to end."""
    problem: CycleCurve = point.problem
    mean = problem.mean(point)

    def distance(special: Special) -> float:
        period = special.period * (2 if special.kind == "period_doubling" else 1)
        gaps = problem.space.state_space.wrapped(special.y - mean)[problem.present]
        gaps /= np.abs(mean[problem.present]) + np.abs(problem.frame.unit)
        apart = (special.at[0] - point.x[-1]) / problem.parameter_scale
        return float(np.abs([*gaps, apart, np.log(period) - point.x[-2]]).max())

    on_its_face = [s for s in candidates if not (s.branch.present & ~problem.present).any()]
    nearest = min(on_its_face, key=distance, default=None)
    return nearest if nearest and distance(nearest) < 3 * FIRST_STEP else None


def _without_touches(zeros: list[Zero]) -> list[Zero]:
    """At the tip of a pitchfork a multiplier touches 1, and its error may make that two crossings."""
    touches: list[Zero] = []
    for one, other in itertools.pairwise(zero for zero in zeros if zero.test == 1):
        between = one.after, other.before
        if other.index - one.index <= 1 and all(p.problem.is_singular(p) for p in between):
            touches += one, other
    return [zero for zero in zeros if zero not in touches]


def _holds_on_a_finer_mesh(zero: Zero) -> bool:
    for end in (zero.before, zero.after):
        if isinstance(old := end.problem, Cycles):
            mesh = old.grid.split(np.full(old.grid.size, 2))
            finer = Cycles(old.frame, mesh, x := old.onto(mesh, end.x), old.doubled)
            found = correct(finer, x, finer.weights * old.onto(mesh, end.tangent))
            if not (found and found.tests[zero.test] * end.tests[zero.test] > 0):
                return False
    return True


def _examine(diagram: Diagram, branch: Branch, zero: Zero) -> Special | None:
    point = zero.point
    problem: CycleCurve = point.problem
    inner = problem.multipliers(point)[0]
    leans = [end.tangent[-1] / end.problem.parameter_scale for end in (zero.before, zero.after)]
    # Along a canard the parameter moves by less than its own error.
    is_canard = np.abs(leans).max() < 1e-5
    turns = leans[0] * leans[1] < 0 or is_canard
    if zero.before is zero.after or not births.is_in_range(point):
        return None
    newborn = 0 < problem.norm(problem.asymmetry(point.x)) < 4 * FIRST_STEP
    if zero.test == 1 and newborn and leans[0] * leans[1] > 0:
        return None  # a multiplier is 1 at birth, and within its own error of 1 here
    if zero.test == 2 and not ((np.abs(np.abs(inner) - 1) < 1e-2) & np.iscomplex(inner)).any():
        return None  # two real multipliers whose product is 1
    is_doubtful = (
        is_canard
        and not (zero.test == 1 and leans[0] * leans[1] < 0)
        and not _holds_on_a_finer_mesh(zero)
    )
    if is_doubtful or (not zero.converged and not (zero.test == 1 and turns)):
        diagram.note("A change in a cycle's stability could not be located", point.x[-1:])
        return None
    if zero.test == 3 and not births.can_invade(point):
        return None
    at_one = "cycle_fold" if turns else "cycle_branch_point"
    kind = ("period_doubling", at_one, "torus", "cycle_transcritical")[zero.test]
    period = float(np.exp(point.x[-2]))
    return Special(
        kind, branch, zero.place, point, problem.mean(point), point.x[-1:], period=period
    )
