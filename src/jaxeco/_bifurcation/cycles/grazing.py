"""Where a cycle's route changes, and the choice between collocation and shooting that its route makes."""

import dataclasses

import numpy as np

from jaxeco._bifurcation.continuation.arclength import Point, correct
from jaxeco._bifurcation.cycles import guesses
from jaxeco._bifurcation.cycles.collocation import MIN_INTERVALS, Cycles
from jaxeco._bifurcation.cycles.mesh import Mesh
from jaxeco._bifurcation.cycles.orbits import Coordinates
from jaxeco._bifurcation.cycles.phases import Legs, Phases
from jaxeco._bifurcation.cycles.routes import Route, route_of
from jaxeco._bifurcation.cycles.shooting import FreeCycles, Shooting
from jaxeco._engines.coordinates import TURN
from jaxeco._system.orbits import follow
from jaxeco._system.system import Seeds

# Two branches meet at one grazing if they end within this share of the parameter's scale.
SAME_PLACE = 2e-5
# The lengths of the steps round the corner, in the order in which they are tried.
_STEPS = 2e-3, 1e-4, 1e-2
_STEPS_OF_AN_INTERVAL, _MOST_INTERVALS, _MOST_STEPS = 8, 1000, 10**6


def cycle_through(frame: Coordinates, at: float, period: float, seed: Seeds) -> Point | None:
    """The unforced cycle near the run from a seed, in the equations that suit it."""
    line = frame.space
    run = line.system_at(at), seed, _MOST_STEPS, guesses.GUESS_RTOL, np.array([period])
    orbit, (route, breaks) = follow(*run), route_of(Legs(*run[:2], run[-1]))
    if route.is_smooth and not (line.angles & (orbit.high - orbit.low > 0.99 * TURN)).any():
        every = max(_STEPS_OF_AN_INTERVAL, orbit.steps[0] / _MOST_INTERVALS)
        mesh = _mesh(follow(*run, rows=_MOST_INTERVALS, every=every).times[0] / period)
        u = frame.unknowns(guesses.states_at(line, at, seed, period * (1 + mesh.times())))
        return _collocated(frame, mesh, np.append(u, [np.log(period), at]), route)
    grid = Phases(line, 2, breaks=tuple(2 * breaks / period % 1))
    u = frame.unknowns(guesses.states_at(line, at, seed, period + grid.times(period / 2)[:-1]))
    return FreeCycles.settled(frame, grid, np.append(u, [np.log(period), at]))


def _mesh(shares: np.ndarray) -> Mesh:
    """From the times of some of the integrator's steps, which show where it must be fine."""
    mesh = Mesh(np.unique([0, *shares[np.abs(shares - 0.5) < 0.5 - 1e-6], 1]))
    return mesh if mesh.size >= MIN_INTERVALS else Mesh.uniform(MIN_INTERVALS)


def _collocated(frame: Coordinates, mesh: Mesh, x: np.ndarray, route: Route) -> Point | None:
    line, y = frame.space, frame.states(x[: len(frame.unit)])
    space = line.paced(line.around(y, x[-1:], slides=route.slides > 0), y, x[-1:])
    return space and Cycles.settled(dataclasses.replace(frame, space=space), mesh, x)


def beyond(grazing: Point) -> tuple[Point | None, bool]:
    """A nearby cycle with another route; and whether some branch must go on, or turn back, here.

    At an event the cycle jumps, so there need be none.
    """
    end, found = _for_shooting(grazing), None
    events = [end.problem.route(end).events]
    for step in _STEPS:
        past = Point(end.problem, end.x + step * end.tangent, end.tangent)
        if end.problem.grazes_between(end, past):
            events.append(end.problem.route(past).events)
            found = found or _round_the_corner(end, past, step)
    # An event that is about to be lost acts as before on either side of this end.
    must_go_on = len(set(events)) == 1 and (len(events) > 1 or not any(events[0]))
    return found and _in_own_equations(found), must_go_on


def _for_shooting(end: Point) -> Point:
    """A little short of the grazing, so that it has its own branch's route."""
    if not isinstance(old := end.problem, Cycles):
        return end
    frame = dataclasses.replace(old.frame, space=old.space.within(None))
    margins = old.space.margins(
        old.frame.states(old.profile(end.x)).reshape(-1, len(old.present)), end.x[-1:]
    )
    touch = old.grid.times().ravel()[margins[end.border].argmin()]
    grid = Phases(frame.space, 2, max(8, old.grid.size // 2), (2 * touch % 1,))
    x, tangent = (
        np.append(old.grid.evaluate(old.profile(own), grid.times(0.5)[:-1]), own[-2:])
        for own in (end.x - 1e-5 * end.tangent, end.tangent)
    )
    problem = FreeCycles(frame, grid, x, doubled=True)
    return Point(problem, x, tangent / problem.norm(tangent))


def _round_the_corner(end: Point, past: Point, step: float) -> Point | None:
    problem: Shooting = end.problem
    try:
        heading = problem.solve(past.x, end.normal)[1]
    except np.linalg.LinAlgError:
        return None
    along = np.eye(1, len(heading), len(heading) - 1)[0] * problem.parameter_scale
    # Near a corner the branch may be a parabola, whose tangent there is no guide.
    for push in (heading / problem.norm(heading), end.tangent, along):
        for sign in (1, -1):
            normal = sign * problem.weights * push
            level = step - normal @ (past.x - end.x)
            found = correct(problem, past.x + level * sign * push, normal, limit=16)
            if found and problem.grazes_between(end, found) and np.isfinite(found.tests).all():
                return found if found.tangent[-1] > 0 else found.turned()
    return None


def _in_own_equations(cycle: Point) -> Point:
    """With collocation, if it is now smooth."""
    old: Shooting = cycle.problem
    low, high = old.extremes(cycle)
    winds = (old.space.angles & (high - low > 0.99 * TURN)).any()
    if isinstance(old, FreeCycles) and (route := old.route(cycle)).is_smooth and not winds:
        period, times = np.exp(cycle.x[-2]), old.samples(cycle)[0]
        shares = times / period % 1
        mesh = _mesh(
            np.sort(shares)[:: max(2 * _STEPS_OF_AN_INTERVAL, len(shares) // _MOST_INTERVALS)]
        )
        x = np.append(old.nodes_at(cycle.x, period * mesh.times().ravel()), cycle.x[-2:])
        if found := _collocated(old.frame, mesh, x, route):
            return found
    return old.rechart(cycle)
