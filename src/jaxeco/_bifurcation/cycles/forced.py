"""The diagram of a periodically forced model: where its branches of cycles are seeded.

Runs find the stable cycles, subharmonics among them. Unstable and invadable ones are sought from
the equilibria of the rates averaged over a period, which they approach as the forcing weakens.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.find.plan import AttractorPlan
from jaxeco._attractors.find.search import Search
from jaxeco._bifurcation.continuation.arclength import Point
from jaxeco._bifurcation.continuation.diagram import Diagram
from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes
from jaxeco._bifurcation.cycles import guesses
from jaxeco._bifurcation.cycles.follower import NOT_FOLLOWED, Follower
from jaxeco._bifurcation.cycles.outlines import Outline
from jaxeco._bifurcation.cycles.phases import FEWEST_LEGS, MOST_LEGS, Phases
from jaxeco._bifurcation.cycles.shooting import STEEPEST, ForcedCycles
from jaxeco._bifurcation.steady.seeds import census_at, stations_between, usable
from jaxeco._core.equations import Equations
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.progress import as_part, listening, report_progress
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System
from jaxeco._trajectories.interventions import Effect

# The longest subharmonic that is seeded, in periods of the forcing.
MOST_PERIODS = 12
_STATIONS, _STARTS = 17, 32
# Runs are tried this share of the way from each end of the range to the next station.
_INSET = 0.0731
_SEARCH_RTOL, _SEARCH_STEPS = 1e-6, 8192
# The percentage of the progress bar that the search takes.
_SEARCH_SHARE = 30
# Not round, so that none falls on a switch.
_AVERAGED_PHASES = (np.arange(8) + 0.381966) / 8
# A guess that Newton's method cannot use is first run for this many periods.
_TRANSIENT = 40


def forced_diagram(line: ParameterSlice, doublings: int, max_steps: int) -> Diagram:
    stations = stations_between(line.low[0], line.high[0], _STATIONS)
    with listening(None):
        rests, resting_at = _averaged_equilibria(line, stations)
    # With no forcing at all, runs on a free cycle are neutral, and each would be examined at length.
    searched = stations.copy()
    searched[[0, -1]] += _INSET * (stations[[1, -2]] - stations[[0, -1]])
    with as_part(0, _SEARCH_SHARE, 100):
        attractors = _attractors(line, searched, rests, resting_at)
    reaches = [np.maximum(-attractor.low, attractor.high) for _, attractor in attractors]
    diagram = Diagram(line, Sizes(line, np.vstack([rests, *reaches])))
    follower = Follower(diagram, doublings, max_steps)
    # Faces first, since invasions lead from them; and an end of the range is more often singular.
    order = np.lexsort((np.abs(resting_at - _STATIONS // 2), np.count_nonzero(rests, axis=1)))
    seeds = [
        functools.partial(_from_rest, line, follower, float(stations[resting_at[i]]), rests[i])
        for i in order
        if resting_at[i] % 2 == 0
    ]
    seeds += [
        functools.partial(_from_attractor, line, follower, float(searched[i]), attractor)
        for i, attractor in attractors
    ]
    for done, follow in enumerate(seeds):
        report_progress(_SEARCH_SHARE + (100 - _SEARCH_SHARE) * done // len(seeds), 100)
        with listening(None):
            follow()
    report_progress(100, 100)
    if not diagram.branches:
        diagram.note("No cycle was found from which to start. Use scan to see where runs go.")
    return diagram


@dataclasses.dataclass(frozen=True)
class _Averaged:
    """The mean rates over a period, with each pulse spread over it."""

    equations: Equations

    def __call__(self, _: Any, y: Any, p: Any) -> Any:
        model = Model(p, self.equations)
        rates = jnp.mean(jax.vmap(model, (0, None))(model.period * _AVERAGED_PHASES, y), axis=0)
        for pulse in model.pulses:
            changes = (Effect(pulse.effect)(model, time, y) - y for time in pulse.times)
            rates += sum(changes) / model.period
        return rates


def averaged(model: Model) -> Model:
    """A periodic model's mean, which has no forcing and no events."""
    forced = model._equations
    equations = dataclasses.replace(
        forced, rates=_Averaged(forced), period=None, pulses=(), events=(), outputs=()
    )
    return Model(model.params, equations, model._about)


def _averaged_equilibria(
    line: ParameterSlice, stations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each equilibrium, and the index of its station."""
    space = line.state_space
    model = averaged(space.model)
    mean = dataclasses.replace(
        space,
        members=Members(model, space.members.ensemble),
        model=model,
        is_tally=np.zeros(space.size, bool),
    )
    census = census_at(
        System.on(mean, line.system.engine), line.theta(stations[:, None]), on_switches=False
    )
    return census.roots.x[usable(census)], census.roots.member[usable(census)]


def _attractors(
    line: ParameterSlice, stations: np.ndarray, rests: np.ndarray, resting_at: np.ndarray
) -> list[tuple[int, Attractors]]:
    """The cycles that runs reach, the shortest first, each with the index of its station."""
    # Subharmonics ring the annual cycle, and may have little of the states' whole ranges.
    is_inner = ((rests != 0) | line.state_space.signed).sum(axis=1)
    most = np.zeros(len(stations), int)
    np.maximum.at(most, resting_at, is_inner)
    inner = is_inner == most[resting_at]
    starts = guesses.starts(line, _STARTS, stations, rests[inner], resting_at[inner], _STARTS)
    found = []
    for system, seeds in guesses.searches(line, starts):
        plan = AttractorPlan(
            system, system.engine, system.engine, _SEARCH_RTOL, _SEARCH_STEPS, True, stretch=0
        )
        search = Search.of(plan, line.varied_at(stations), len(stations))
        search.label(seeds.take, len(seeds.z))
        known, periods = search.catalogue.attractors, search.catalogue.system.periods
        for label, i in enumerate(known.point.tolist()):
            rank = _periods(known[label], float(periods[i])), abs(i - len(stations) // 2), i
            found += [(rank, known[label])] if rank[0] <= MOST_PERIODS else []
    return [(rank[2], attractor) for rank, attractor in sorted(found, key=lambda own: own[0])]


def _periods(attractor: Attractors, period: float) -> int:
    return round(float(attractor.period) / period) if attractor.kind == "cycle" else 1


def _period(line: ParameterSlice, at: float) -> float:
    return float(line.system_at(at).periods[0])


def _from_attractor(
    line: ParameterSlice, follower: Follower, at: float, attractor: Attractors
) -> None:
    count = _periods(attractor, period := _period(line, at))
    figures = np.array([attractor.low, attractor.mean, attractor.high])
    if follower.knows(Outline(at, ~attractor.absent, count * period, figures)):
        return
    seed = Seeds.of(attractor.z[None], guesses.unbarred(line, attractor.sign[None]))
    if cycle := _cycle(follower.diagram, Phases(line, count), at, seed, wait=0):
        follower.from_seed(cycle)
    else:
        follower.diagram.note(NOT_FOLLOWED, np.array([at]))


def _from_rest(line: ParameterSlice, follower: Follower, at: float, y: np.ndarray) -> None:
    seed = line.system.seeds(y[None])
    guess = follower.diagram, Phases(line, 1, _legs_needed(line, at, seed)), at, seed
    if cycle := _cycle(*guess, wait=None) or _cycle(*guess, wait=_TRANSIENT):
        follower.from_seed(cycle)


def _legs_needed(line: ParameterSlice, at: float, seed: Seeds) -> int:
    """How many a period must have, by the growth of disturbances over the shortest leg there is."""
    system, duration = line.system_at(at), np.array([_period(line, at) / MOST_LEGS])
    present = ~system.exactly_absent(seed)
    unit = np.where(system.logged, 1, system.scales)[None]
    mask = present[:, :, None] & present[:, None, :]
    matrix = (
        return_map(system).linearise(seed, duration, _SEARCH_STEPS, 1e-8, unit, mask).matrices[0]
    )
    needed = MOST_LEGS * np.log(np.abs(np.linalg.eigvals(matrix)).max()) / STEEPEST
    return 2 ** int(np.ceil(np.log2(np.clip(needed, FEWEST_LEGS, MOST_LEGS))))


def _cycle(
    diagram: Diagram, grid: Phases, at: float, seed: Seeds, wait: int | None
) -> Point | None:
    """The cycle near the run from `seed` after `wait` periods; or if None, near the seed at rest."""
    line, period = grid.line, _period(grid.line, at)
    frame = guesses.coordinates_near(line, diagram.sizes, at, seed, grid.periods * period)
    if wait is None:
        z = seed.z.repeat(grid.size, axis=0)
    else:
        z = guesses.states_at(line, at, seed, wait * period + grid.times(period)[:-1])
    x = np.append(frame.unknowns(z), [np.log(grid.periods * period), at])
    return ForcedCycles.settled(frame, grid, x)
