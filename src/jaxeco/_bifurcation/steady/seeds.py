"""Where continuation starts: every equilibrium at several values across the range."""

from collections.abc import Sequence

import numpy as np

from jaxeco._bifurcation.continuation.diagram import Diagram
from jaxeco._bifurcation.continuation.slices import ParameterSlice, varied_in
from jaxeco._bifurcation.steady.equilibria import Seed, steady_diagram
from jaxeco._core.ensemble import from_columns
from jaxeco._core.members import Members
from jaxeco._core.progress import report_progress
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.classify.spectrum import SINGULAR, SLIDING
from jaxeco._equilibria.find.search import Outcome
from jaxeco._equilibria.plan import census_of, make_plan, make_whole_plan
from jaxeco._system.chart.pinning import origin_name
from jaxeco._system.system import System

# In a model this large each search takes seconds.
_MANY_STATES, _FEW_STATIONS = 100, 5
_TROUBLE = {
    Outcome.UNDEFINED: "The rates are NaN or infinite",
    Outcome.UNFINISHED: "The search for equilibria did not finish",
}


def stations_between(low: float, high: float, count: int) -> np.ndarray:
    """Both ends, and values between that are not round, since models are often degenerate there."""
    shares = np.linspace(0, 1, count)
    shares[1:-1] += 0.0371 / count
    values = low + shares * (high - low)
    if low > 0 and high > 20 * low:
        values[1:-1:2] = low * (high / low) ** shares[1:-1:2]
    values[-1] = high
    return np.sort(values)


def usable(census: Census) -> np.ndarray:
    """The equilibria that are isolated and have a Jacobian."""
    return (census.kind != SINGULAR) & (census.continuum == 0)


def census_at(system: System, theta: np.ndarray, *, on_switches: bool = True) -> Census:
    """The equilibria at each row of parameters of the pinned model."""
    space = system.space
    states = {origin_name(state): state for state in space.model.states}
    columns = {states.get(k, k): column for k, column in varied_in(space, theta).items()}
    members = Members(space.members.model, from_columns(columns))
    plan = (make_whole_plan if on_switches else make_plan)(system.over(members), effort=1.0)
    return census_of(plan, np.arange(len(theta)))


def diagrams_along(
    lines: Sequence[ParameterSlice], max_steps: int = 1000, stations: int = 17
) -> list[Diagram]:
    """The branches of equilibria along each of some lines through one model's parameters."""
    if lines[0].state_space.size > _MANY_STATES:
        stations = min(stations, _FEW_STATIONS)
    places = np.array([stations_between(line.low[0], line.high[0], stations) for line in lines])
    theta = np.vstack([line.theta(at[:, None]) for line, at in zip(lines, places, strict=True)])
    census = census_at(lines[0].system, theta)
    line_of, station = np.divmod(census.roots.member, stations)
    # The middle first: an end of the range is more often singular.
    order = np.argsort(np.abs(station - stations // 2), kind="stable")
    diagrams = []
    for number, line in enumerate(lines):
        rows = order[((line_of == number) & usable(census))[order]]
        rests = zip(
            census.roots.x[rows],
            places[number, station[rows], None],
            census.kind[rows],
            strict=True,
        )
        seeds = [Seed(y, at, line.around(y, at, slides=kind == SLIDING)) for y, at, kind in rests]
        with np.errstate(all="ignore"):
            diagram = steady_diagram(line, seeds, max_steps)
        outcomes = census.outcome.reshape(-1, stations)[number]
        for outcome, text in _TROUBLE.items():
            # At an end of the range a parameter is often 0, and a divisor.
            if len(troubled := np.flatnonzero(outcomes[1:-1] == outcome)):
                diagram.note(text, places[number, 1 + troubled[0], None])
        spread = station[(line_of == number) & (census.continuum > 0)]
        if len(np.unique(spread)) > 1:
            diagram.note("Equilibria that form a continuum were not followed. Use basins or scan.")
        diagrams.append(diagram)
        report_progress(number + 1, len(lines))
    return diagrams
