"""How fast the tallies grow on each attractor."""

import numpy as np

from jaxeco._attractors.find.search import Search
from jaxeco._attractors.summary import anchors
from jaxeco._system.advance import tally_gains
from jaxeco._system.returns.sections import return_map

_RTOL = 1e-10
# Without a period, a rate is the mean over this share of the time for which the set was tested.
_AVERAGED = 0.25
_MOST_STEPS = 10**7


def measure(search: Search) -> None:
    """Give `tally_rates` to each attractor in the catalogue that has none yet."""
    catalogue, space = search.catalogue, search.plan.space
    system = catalogue.system
    if not space.tallies:
        return
    places = [
        (point, catalogue.attractors[label])
        for point, labels in enumerate(catalogue.labels_at)
        for label in labels
        if catalogue.attractors[label].tally_rates is None
    ]
    if not places:
        return
    attractors = [attractor for _, attractor in places]
    seeds = anchors(attractors, np.array([point for point, _ in places]))
    x = system.states(seeds.z, seeds.sign)
    rates = space.tally_rates(system.parameters(seeds.point), x)
    durations = np.array([np.fmax(a.period, _AVERAGED * a.tested_time) for a in attractors])
    durations = return_map(system).whole_returns(seeds.point, durations)
    rows = np.flatnonzero(np.isfinite(durations))
    if len(rows):
        gains = tally_gains(system, seeds.take(rows), _MOST_STEPS, _RTOL, durations[rows])
        rates[rows] = gains / durations[rows, None]
    for attractor, own in zip(attractors, rates, strict=True):
        attractor.tally_rates = own
