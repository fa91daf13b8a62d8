"""How fast the tallies grow on each attractor."""

import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.find.search import Search
from jaxeco._core.shapes import PerMember
from jaxeco._system.advance import tally_gains
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import System

_RTOL = 1e-10
# Without a period, a rate is the mean over this share of the time for which the set was tested.
_AVERAGED = 0.5
_MOST_STEPS = 10**7


def measure(search: Search) -> None:
    """Give `tally_rates` to each attractor in the catalogue that has none yet."""
    system, space, known = search.catalogue.system, search.plan.space, search.catalogue.attractors
    if not space.tallies or not len(labels := np.flatnonzero(~known.has_tally_rates)):
        return
    seeds = known[labels].anchors
    x = system.states(seeds.z, seeds.sign)
    rates = space.tally_rates(system.parameters(seeds.point), x)
    durations = averaging_times(system, known[labels])
    rows = np.flatnonzero(np.isfinite(durations))
    if len(rows):
        gains = tally_gains(system, seeds.take(rows), _MOST_STEPS, _RTOL, durations[rows])
        rates[rows] = gains / durations[rows, None]
    known.tally_rates[labels], known.has_tally_rates[labels] = rates, True


def averaging_times(system: System, attractors: Attractors) -> PerMember:
    """For a mean along each; NaN for an equilibrium."""
    durations = np.fmax(attractors.period, _AVERAGED * attractors.tested_time)
    return return_map(system).whole_returns(attractors.point, durations)
