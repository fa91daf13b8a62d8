"""The search of an ensemble of starts at one set of parameters, and its attractors as a dataset."""

from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors import summary
from jaxeco._attractors.find.crowds import CrowdStarts
from jaxeco._attractors.find.plan import DEFAULT_MAX_STEPS, AttractorPlan
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label.outcomes import Outcomes, outcomes
from jaxeco._attractors.label.starts import default_view, is_left_to_us, kept, spread
from jaxeco._core import InputError, sampling
from jaxeco._core.clashes import require_free_names
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.results import result_attrs

DEFAULT_STARTS = 4096
_PILOT = 64


def plan_for(
    model: Model,
    starts: Any = None,
    *,
    rtol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    stretch: float | None = None,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
) -> AttractorPlan:
    """Check the arguments of `basins` without noise, and start no work."""
    is_open_ended, model = is_left_to_us(starts), require_model(model)
    if is_open_ended:
        starts = default_view(model, DEFAULT_STARTS) if starts is None else spread(model, starts)
    members = bind(model, starts)
    if varied := [name for name in members.bounds if name in model.params]:
        raise InputError(
            f"basins takes one set of parameters, but the starts vary {', '.join(varied)}. "
            "Use jaxeco.scan(model, params, starts) to follow attractors across parameters."
        )
    taken = ("label", "reason", "computed", "orbit", "orbit_time", "sample")
    plan = AttractorPlan.of(
        "basins", members, rtol, max_steps, engine, device, precision, is_open_ended
    )
    require_free_names(members, [*taken, *summary.reserved_names(plan.space)])
    return plan.with_stretch(stretch)


def explore(search: Search, count: int, stream: str) -> None:
    """Fill the catalogue from some starts from all over the ensemble."""
    plan = search.plan
    if not plan.differing_totals:
        indices = plan.members.size * sampling.uniform(np.arange(count), 0, stream)
        x = plan.members.take(indices.astype(np.int64))[0]
        search.explore(plan.system.seeds(plan.space.without_tallies(x)))


def explored(plan: AttractorPlan) -> Search:
    """A search whose catalogue has what a few starts from all over the ensemble lead to."""
    search = Search.of(plan)
    if plan.members.size > 4 * _PILOT:
        explore(search, _PILOT, "pilot")
    return search


def label_share(search: Search, share: range) -> Outcomes:
    """Those of the members with these flat indices, with labels in the search's own catalogue."""
    return outcomes(search, CrowdStarts(search.plan.members, share.start), len(share))


def catalogue_dataset(
    search: Search, counts: np.ndarray, **settings: Any
) -> tuple[xr.Dataset, np.ndarray]:
    """The attractors that `counts` members reached, in the fixed order; and the table that turns the
    search's labels, with -1 last, into indices of them."""
    plan, catalogue = search.plan, search.catalogue
    space, states = plan.space, plan.members.model.states
    counts, is_kept = kept(search, counts)
    order = summary.in_order(space, catalogue.attractors, np.flatnonzero(is_kept))
    attractors = catalogue.attractors[order]
    renumbered = np.full(len(counts) + 1, -1, np.int32)
    renumbered[order] = np.arange(len(order))
    variables = summary.attractor_variables(space, attractors, counts[order], plan.members.size)
    points, times = summary.orbits(catalogue.system, attractors)
    variables["orbit"] = ("attractor", "sample", "state"), space.with_tallies(points)
    variables["orbit_time"] = ("attractor", "sample"), times
    attrs = result_attrs("basins", plan.members, plan.settings | settings, **plan.attrs())
    coords = {"attractor": np.arange(len(order)), "state": list(states)}
    return xr.Dataset(variables, coords, attrs), renumbered
