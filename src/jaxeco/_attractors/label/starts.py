"""The starts that are used when the user gives none."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._attractors.find import discovery
from jaxeco._attractors.find.plan import AttractorPlan
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label import faces, tally_rates
from jaxeco._core import checks, noise
from jaxeco._core.ensemble import Ensemble, from_columns, grid, sample
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.progress import listening
from jaxeco._core.status import Status
from jaxeco._equilibria.classify.census import linear_stability
from jaxeco._equilibria.plan import Plan, census_of, make_whole_plan
from jaxeco._symbolic.flows import network_of
from jaxeco._symbolic.structure import is_forced
from jaxeco._system.advance import begun
from jaxeco._system.chart.build import state_space
from jaxeco._system.chart.totals import has_totals, onto_totals
from jaxeco._trajectories.noise import individuals

# The point that each of some equilibria is at, and their states.
Rests = tuple[np.ndarray, np.ndarray]

# The search for equilibria doubles with each state.
_MOST_STATES_SEARCHED = 8
# With more states than this, a start is dear, and no number of them would fill the space.
_MANY_STATES = 40
# With noise each start is run many times, so an axis has at most so many, and a sample so many.
_NOISY_AXIS, _NOISY_STARTS = 32, 256


def is_left_to_us(starts: Any) -> bool:
    """Whether the user gave no starts, or only how many."""
    return starts is None or isinstance(starts, numbers.Integral)


def default_view(model: Model, count: int) -> Ensemble:
    """The model's own view if it has one, and else up to `count` starts spread over its ranges."""
    if not model._about.view:
        return spread(model, count // 4 if len(model.states) > _MANY_STATES else count)
    return grid({k: np.linspace(*v) if isinstance(v, tuple) else v for k, v in model._about.view})


def spread(model: Model, count: Any, fixed: Mapping[str, float] | None = None) -> Ensemble:
    """Starts over the ranges, at the model's own totals and with its tallies at their start.

    A state with no range gets six decades around its scale.
    """
    count = checks.count("starts", count)
    space = state_space(bind(model, None, parameters_only=True))
    fixed = {name: model.start.get(name, 0.0) for name in space.tallies} | dict(fixed or {})
    states = space.model.states
    ranges: dict[str, Any] = {
        name: model.ranges.get(name, (1e-3 * size, 1e3 * size, "log"))
        for name, size in zip(states, space.scale.tolist(), strict=True)
    }
    if fixed.keys() >= ranges.keys():
        return grid(fixed)
    drawn = sample(count, ranges | fixed, method="sobol")
    if (laws := space.cases({}, 1).laws) is None:
        return drawn
    x = space.without_tallies(bind(model, drawn).take(np.arange(count))[0])
    x = onto_totals(space, laws, x, ~np.isin(states, list(fixed)))
    if (is_there := has_totals(laws, x)).any():
        x = np.resize(x[is_there], x.shape)
    columns = {name: column for name, column in zip(states, x.T, strict=True) if name not in fixed}
    return from_columns(columns) * grid(fixed)


def for_noise(
    model: Model, count: Any, kind: Any, size: Any, fixed: Mapping[str, float] | None = None
) -> Ensemble:
    """Fewer than without noise; and if it is demographic, in whole individuals."""
    is_counted = checks.one_of("noise", kind, noise.KINDS) == "demographic"
    size, fixed = checks.positive("size", 1 if size is None else size), dict(fixed or {})
    per_unit = individuals.units(model, {}, size)[0] if is_counted else np.ones(len(model.states))
    counted = network_of(model._equations).counted if is_counted else per_unit < 0
    units = {
        k: own for k, own, is_own in zip(model.states, per_unit, counted, strict=True) if is_own
    }

    def axis(name: str, view: Any) -> Any:
        low, high, points = view if isinstance(view, tuple) else (view, view, 1)
        values = np.linspace(low, high, min(points, _NOISY_AXIS))
        if name in units:
            low, high = (round(end * units[name]) for end in (low, high))
            values = np.arange(low, high + 1, -((low - high - 1) // len(values))) / units[name]
        return values if isinstance(view, tuple) else values[0]

    if model._about.view and count is None:
        return grid({name: axis(name, view) for name, view in model._about.view} | fixed)
    members = bind(model, spread(model, _NOISY_STARTS if count is None else count, fixed))
    names = [name for name in model.states if name in members.bounds]
    if not units or not names:
        return members.ensemble
    columns = members.columns(np.arange(members.size))
    own = [name for name in names if name in units]
    # Running totals are rounded, so that a whole total stays.
    totals = np.rint(np.cumsum([np.maximum(columns[k], 0) * units[k] for k in own], axis=0))
    columns |= {
        k: n / units[k] for k, n in zip(own, np.diff(totals, axis=0, prepend=0), strict=True)
    }
    return from_columns({name: columns[name] for name in names}) * grid(members.ensemble._fixed)


def kept(
    search: Search, counts: np.ndarray, rests: Rests | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The members that reached each attractor of the catalogue, and which attractors to report.

    Those include all stable equilibria, some of whose basins may be too small for any start.
    """
    plan, system = search.plan, search.catalogue.system
    if rests is None and not system.varied:
        rests = stable_equilibria(plan_for_equilibria(plan, grid({})), np.arange(1))
    unreached = labels_of_rests(search, rests)
    tally_rates.measure(search)
    faces.restore(search)
    counts = np.pad(counts, (0, len(search.catalogue.attractors) - len(counts)))
    is_kept = counts > 0
    is_kept[unreached] = True
    return counts, is_kept


def labels_of_rests(search: Search, rests: Rests | None) -> np.ndarray:
    """Those of the stable equilibria that verify, which are added to the catalogue if they are new."""
    if rests is None or not len(rests[0]):
        return np.zeros(0, int)
    catalogue, (point, x) = search.catalogue, rests
    seeds, sizes = search.plan.system.seeds(x, point), catalogue.system.sizes(x)
    with np.errstate(all="ignore"):
        # No run rests where an event would strike at once.
        stays = np.isclose(begun(catalogue.system, seeds).z, seeds.z, 1e-12, 0).all(axis=1)
        is_new = stays & catalogue.lacks_root(point, x, sizes)
        discovery.add_equilibria(catalogue, seeds.take(is_new))
        runs = catalogue.run(seeds.take(stays), 2, search.plan.rtol)
    return runs.memory[runs.status == Status.STOPPED].astype(int)


def plan_for_equilibria(plan: AttractorPlan, points: Ensemble) -> Plan | None:
    """How they are sought at these parameters, if they are."""
    space = plan.space
    is_small = space.size <= _MOST_STATES_SEARCHED
    if not plan.is_open_ended or not is_small or is_forced(space.model._equations):
        return None
    with listening(None):
        return make_whole_plan(plan.system.over(Members(space.members.model, points)))


def stable_equilibria(plan: Plan | None, indices: np.ndarray) -> Rests | None:
    """With those that their eigenvalues leave open, which `labels_of_rests` puts to the test."""
    if plan is None:
        return None
    with listening(None):
        census = census_of(plan, indices)
    stable, is_open = linear_stability(plan.region, plan.region.space.cases_of(indices), census)
    roots = census.roots[stable | is_open]
    return roots.member, roots.x
