"""First guesses at a cycle, from runs along a line of parameters."""

from collections.abc import Iterator

import numpy as np

from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes
from jaxeco._bifurcation.cycles.orbits import Coordinates
from jaxeco._symbolic.sampler import sample
from jaxeco._system.barred import barring, lacking
from jaxeco._system.chart.totals import onto_totals
from jaxeco._system.orbits import follow
from jaxeco._system.system import Seeds, System

# The accuracy and the budget of the runs that give a first guess at a cycle.
GUESS_RTOL, _GUESS_STEPS = 1e-9, 10**6
# Starts around an equilibrium lie from the first to the second of these shares of it away.
_AROUND = 0.05, 1.5


def starts(
    line: ParameterSlice,
    count: int,
    stations: np.ndarray,
    rests: np.ndarray,
    resting_at: np.ndarray,
    copies: int,
) -> Seeds:
    """`count` starts over the ranges at each station, and `copies` around each of some rests."""
    space = line.state_space
    rng, reach = np.random.default_rng(0), np.geomspace(*_AROUND, copies)[:, None, None]
    point = np.arange(len(stations)).repeat(count)
    # As in `scan`, but other ones at each station, and without the slow import of Sobol points.
    shares, (low, high) = rng.random((len(point), space.size)), space.ranges
    y = np.where(np.isnan(low), space.scale * 1e3 ** (2 * shares - 1), low + shares * (high - low))
    if (laws := space.cases(line.varied_at(stations[point]), len(y)).laws) is not None:
        y = onto_totals(space, laws, y)
    offsets = reach * rng.normal(size=(copies, *rests.shape))
    is_free = space.signed | ((rests <= 0) & ~space.can_be_absent)
    around = np.where(is_free, rests + offsets * space.scale / 3, rests * np.exp(offsets))
    point = np.append(point, np.tile(resting_at, copies))
    return line.system.seeds(np.vstack([y, *around]), point)


def searches(line: ParameterSlice, seeds: Seeds) -> Iterator[tuple[System, Seeds]]:
    """The line's system with these starts; and if the model's own start lacks a species, the same
    with that one barred. Its cycles are the line's, once `unbarred`."""
    yield line.system, seeds
    if (barred := lacking(line.state_space, line.state_space.model.start)).any():
        system, x = barring(line.system, barred), line.system.states(seeds.z, seeds.sign)
        if (laws := line.state_space.cases({}, 1).laws) is not None:
            x = onto_totals(line.state_space, laws, x * ~barred, ~barred)
        yield system, system.seeds(x * ~barred, seeds.point)


def unbarred(line: ParameterSlice, sign: np.ndarray) -> np.ndarray:
    """A barred state is logged, and in the line's own system may not be."""
    return np.where(line.system.logged, sign, 1.0)


def states_at(line: ParameterSlice, at: float, seed: Seeds, times: np.ndarray) -> np.ndarray:
    """Where the run from one seed is after each of some times, in the engine's coordinates."""
    orbit = follow(
        line.system_at(at), seed.repeat(times.size), _GUESS_STEPS, GUESS_RTOL, times.ravel()
    )
    return np.where(orbit.ok[:, None], orbit.end.z, np.nan).reshape(*times.shape, -1)


def coordinates_near(
    line: ParameterSlice, sizes: Sizes, at: float, seed: Seeds, period: float
) -> Coordinates:
    """Coordinates that suit the cycles near the run of one `period` from `seed`."""
    space, logged = line.state_space, line.system.logged
    # A state may be zero at this one value of the parameter only, so another is tried too.
    nearby = at + 1e-6 * (line.high[0] - at if at < line.high[0] else line.low[0] - at)
    system, both = line.system_at([at, nearby]), seed.repeat(2)._replace(point=np.arange(2))
    orbit = follow(system, both, _GUESS_STEPS, GUESS_RTOL, np.full(2, period))
    low, high = system.extremes(orbit.low, orbit.high, both.sign)
    stays_zero = space.can_be_absent & ~low.any(axis=0) & ~high.any(axis=0)
    present = np.where(logged, seed.sign[0] != 0, ~stays_zero)
    y = system.states(seed.z, seed.sign)[0]
    held = (low[0] > 0) & (space.populations | _cannot_cross_zero(line, low[0], high[0], period))
    floors = sizes.floors(present)
    size = np.where(orbit.ok[0], np.maximum(-low[0], high[0]), np.abs(y))
    unit = np.where(
        logged | held, np.maximum(size, floors), size + floors + np.nan_to_num(line.widths) / 20
    )
    unit = np.where(space.angles, 1, unit * np.where(logged, seed.sign[0], 1))
    return Coordinates(line, present, (logged | held)[present], unit[present])


def _cannot_cross_zero(
    line: ParameterSlice, low: np.ndarray, high: np.ndarray, period: float
) -> np.ndarray:
    """The states whose rate at zero, probed in a box and across the range, is never negative."""
    rng, n, count = np.random.default_rng(0), len(low), 64
    y = (low + (high - low) * rng.random((count, 1, n))) * (1 - np.eye(n))
    t, at = rng.uniform(0, period, count), np.linspace(line.low[0], line.high[0], count)
    model = line.state_space.model
    rates = sample(model, line.varied_at(at.repeat(n)), y.reshape(-1, n), t.repeat(n))[0]
    return line.non_negative & (np.einsum("pii->pi", rates.reshape(-1, n, n)) >= 0).all(axis=0)
