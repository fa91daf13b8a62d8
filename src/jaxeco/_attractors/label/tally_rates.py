"""How fast the tallies grow on each attractor."""

import numpy as np

from jaxeco._attractors.find.search import Search
from jaxeco._attractors.summary import anchors
from jaxeco._core.status import Status
from jaxeco._engines.contract import Task
from jaxeco._engines.coordinates import to_working

_RTOL = 1e-10
# Without a period, a rate is the mean over this share of the time for which the set was tested.
_AVERAGED = 0.25
_MOST_STEPS = 10**7


def measure(search: Search) -> None:
    """Give `tally_rates` to each attractor in the catalogue that has none yet."""
    catalogue, space = search.catalogue, search.plan.space
    dynamics, driver = catalogue.dynamics, search.plan.whole if space.tallies else None
    places = [
        (point, catalogue.attractors[label])
        for point, labels in enumerate(catalogue.labels_at)
        for label in labels
        if catalogue.attractors[label].tally_rates is None
    ]
    if driver is None or not places:
        return
    attractors = [attractor for _, attractor in places]
    seeds = anchors(attractors, np.array([point for point, _ in places]))
    x = dynamics.states(seeds.z, seeds.sign)
    rates = space.tally_rates(dynamics.parameters(seeds.point), x)
    durations = np.array([np.fmax(a.period, _AVERAGED * a.tested_time) for a in attractors])
    if dynamics.periods is not None:
        periods = dynamics.periods[seeds.point]
        durations = periods * np.fmax(np.round(durations / periods), 1)
    rows = np.flatnonzero(np.isfinite(durations))
    if len(rows):
        runs = driver.resume(*to_working(space.with_tallies(x[rows], 0.0), driver.logged))
        limits = driver.limits(
            runs, _RTOL, t_end=durations[rows], max_steps=_MOST_STEPS,
            h_max=dynamics.longest_step(seeds.point[rows]),
        )  # fmt: skip
        runs = driver.run(Task(), dynamics.parameters(seeds.point[rows]), runs, limits)
        gains = driver.states(runs)[:, space.is_tally] / durations[rows, None]
        is_known = (runs.status == Status.OK)[:, None] & space.has_own_rate
        rates[rows] = np.where(is_known, gains, np.nan)
    for attractor, own in zip(attractors, rates, strict=True):
        attractor.tally_rates = own
