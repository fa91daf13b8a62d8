"""The closest Hopf point when several parameters may move."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._bifurcation import request
from jaxeco._bifurcation.continuation import normal_form
from jaxeco._bifurcation.continuation.diagram import Special
from jaxeco._bifurcation.continuation.normal_form import HopfPoints
from jaxeco._bifurcation.continuation.regimes import Regime
from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes, system_over, varied_in
from jaxeco._bifurcation.steady.defining import Hopfs
from jaxeco._bifurcation.steady.seeds import diagrams_along, usable
from jaxeco._core import InputError
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.results import result_attrs, to_json
from jaxeco._equilibria.plan import census_of, make_plan
from jaxeco._system.traits import AUTONOMOUS

MAX_PARAMETERS = 100
_MAX_DESCENTS = 10
_NAMES = (
    *("found", "complete", "distance", "omega", "l1", "criticality", "others_stable"),
    *("parameter", "current", "nearest", "relative_change", "at_bound"),
)


@keeping_names
def nearest_hopf(
    model: Model, params: Mapping[str, tuple[float, float]] | Sequence[str]
) -> xr.Dataset:
    """The Hopf point closest to the model's own parameters: how far it is from oscillating.

    The distance is the Euclidean length of the relative changes. Hopf points are first found along
    lines through the present values: each axis, lines to corners of the bounds, and the gradient of
    each complex pair's real part. From the closest of them, sequential quadratic programming
    slides along the Hopf surface to the least distance. A part of the surface that no line meets
    can be missed, so the distance is an upper bound.

    Args:
        model: An autonomous model.
        params: The parameters that may move, each with its bounds. In a plain list of names, each
            may move by a factor of 10. A parameter that is 0 changes relative to its bounds' width.

    Returns:
        `found`, `distance`, each of these parameters, each state, `omega`, `l1`, `criticality` and
        `others_stable`, as in `hopf`. Over `parameter`: `current`, `nearest`, `relative_change` and
        `at_bound`. If there is no point, `found` is False and the numbers are NaN.
    """
    request.require_concrete(require_model(model), "nearest_hopf")
    ranges = request.checked_ranges(model, _bounded(model, params), "nearest_hopf", MAX_PARAMETERS)
    members = bind(model, None, parameters_only=True)
    system = system_over(members, ranges, "nearest_hopf", AUTONOMOUS, "auto", "cpu").over(members)
    states = system.space
    require_free_names(members, (*_NAMES, *states.rate_names), ranges)
    box = ParameterSlice.over(system, ranges)
    current = np.array([model.params[name] for name in ranges])
    for name, value in zip(ranges, current, strict=True):
        if not ranges[name][0] <= value <= ranges[name][1]:
            raise InputError(
                f"{name} is {value:g}, outside its bounds ({ranges[name][0]:g}, "
                f"{ranges[name][1]:g}). Widen them, or set {name} with with_params."
            )
    unit = np.where(current != 0, np.abs(current), box.high - box.low)
    ends = (box.low - current) / unit, (box.high - current) / unit
    space = ParameterSlice(system, box.theta(current), unit[:, None] * box.directions, *ends)
    with np.errstate(all="ignore"):
        point, regime, lines, notes = _search(space)

    point.y, is_sound = box.within(regime).checked(point.y, point.theta)
    point = point[is_sound]
    notes = notes + ["A point failed the last check."] * (not is_sound.all())
    rates = states.named_rates(states.tally_rates(varied_in(states, point.theta), point.y))

    def first(values: np.ndarray, otherwise: object = np.nan) -> object:
        return values[0] if len(point) else otherwise

    nearest = box.directions @ point.theta[0] if len(point) else np.full(len(ranges), np.nan)
    change = (nearest - current) / unit
    on_edge = np.minimum(change - space.low, space.high - change) < 1e-9
    variables = {
        "found": len(point) > 0,
        "distance": np.linalg.norm(change),
        **dict(zip(ranges, nearest, strict=True)),
        **{name: first(values) for name, values in {**states.named(point.y), **rates}.items()},
        "omega": first(point.omega),
        "l1": first(point.l1),
        "criticality": first(point.criticality, ""),
        "others_stable": first(point.others_stable, False),
        "current": ("parameter", current),
        "nearest": ("parameter", nearest),
        "relative_change": ("parameter", change),
        "at_bound": ("parameter", on_edge),
        "complete": not notes,
    }
    searched = f"{lines} line(s) through the present values, for {request.in_words(ranges)}"
    words = {"searched": searched, "notes": to_json(notes)}
    attrs = result_attrs("nearest_hopf", members, {"params": ranges}, **words, **states.attrs)
    return xr.Dataset(variables, {"parameter": list(ranges)}, attrs)


def _bounded(model: Model, params: object) -> object:
    if isinstance(params, str):
        params = [params]
    if not isinstance(params, list | tuple):
        return params
    for name in params:
        request.require_scalar(model, name)
        if model.params[name] == 0:
            raise InputError(f"{name} is 0, so it needs bounds: give {{{name!r}: (low, high)}}.")
    return {name: sorted((model.params[name] / 10, model.params[name] * 10)) for name in params}


def _search(space: ParameterSlice) -> tuple[HopfPoints, Regime | None, int, list[str]]:
    """`space` is in relative changes."""
    headings = _headings(space)
    lines = [_line(space, heading) for heading in headings]
    diagrams = diagrams_along(lines, stations=5 if len(lines) > 1 else 17)
    notes = [text.rstrip(".") + "." for diagram in diagrams for text, _ in diagram.notes]
    starts = [
        (special.at[0] * heading, special, diagram.sizes)
        for heading, diagram in zip(headings, diagrams, strict=True)
        for special in diagram.of_kind("hopf")
    ]
    starts.sort(key=lambda start: np.linalg.norm(start[0]))
    # The closest start on each face counts, however many closer ones the other faces have.
    faces = {special.branch.present.tobytes(): special for _, special, _ in reversed(starts)}
    best = normal_form.joined([], len(space.model.states), len(space.origin))
    least, settled, regime = np.inf, True, None
    for rank, (at, special, sizes) in enumerate(starts):
        if rank >= _MAX_DESCENTS and special not in faces.values():
            continue
        slid = _slide(space, sizes, special, at) if len(at) > 1 else (special.hopf, at, True)
        point, at, converged = slid or (special.hopf, at, False)
        if point is not None and np.linalg.norm(at) < least - 1e-8 * (not converged or settled):
            best, least, settled = point, np.linalg.norm(at), converged
            regime = special.space.regime
    if not settled:
        notes.append(
            "This is a Hopf point, but the descent from it to a closer one did not converge."
        )
    return best, regime, len(lines), list(dict.fromkeys(notes))


def _headings(space: ParameterSlice) -> np.ndarray:
    count = len(space.low)
    gradients = np.array(list(_gradients(space))).reshape(-1, count)
    signs = np.array(list(itertools.product((-1, 1), repeat=min(count, 3))))
    signs = np.hstack(
        [signs, np.random.default_rng(0).choice((-1, 1), (len(signs), max(count - 3, 0)))]
    )
    corners = np.where(np.vstack([signs, gradients]) > 0, space.high, space.low)
    # A parameter that sits on a bound can move only one way.
    gradients[((gradients < 0) & (space.low == 0)) | ((gradients > 0) & (space.high == 0))] = 0
    headings = np.vstack([np.eye(count), gradients, corners])
    headings /= np.linalg.norm(headings, axis=1, keepdims=True)
    headings = headings[np.isfinite(headings).all(1)]
    return headings[~np.triu(np.abs(headings @ headings.T) > 1 - 1e-12, 1).any(0)]


def _gradients(space: ParameterSlice) -> list[np.ndarray]:
    """For each complex pair of each equilibrium, the steepest way towards the imaginary axis."""
    census = census_of(make_plan(space.system), np.arange(1))
    gradients = []
    for y in census.roots.x[usable(census)]:
        jacobian = space.jet(y[None], 0 * space.low).jacobian[0]
        if not np.isfinite(jacobian).all():
            continue
        values, vectors = np.linalg.eig(jacobian)
        for pair in np.flatnonzero(values.imag > 0):
            local = space.curvature(y, 0 * space.low, vectors[:, pair])
            shift = -np.linalg.pinv(jacobian) @ local.by_parameter
            change = np.linalg.pinv(vectors)[pair] @ (local.bend_by_parameter + local.bend @ shift)
            gradients.append(-np.sign(values[pair].real) * change.real)
    return gradients


def _line(space: ParameterSlice, heading: np.ndarray) -> ParameterSlice:
    reach = np.sort([space.low / heading, space.high / heading], axis=0)[:, heading != 0]
    ends = reach[0].max(keepdims=True), reach[1].min(keepdims=True)
    return ParameterSlice(space.system, space.origin, (heading @ space.directions)[None], *ends)


def _slide(
    space: ParameterSlice, sizes: Sizes, special: Special, at: np.ndarray
) -> tuple[HopfPoints, np.ndarray, bool] | None:
    """Lessen the distance along the Hopf surface, in rounds short enough for fixed scales."""
    present, x = Hopfs.at_point(sizes, special, at)
    space, converged = space.within(special.space.regime), False
    for _ in range(40):
        problem = Hopfs(space, sizes, present, x)
        step = next(
            filter(lambda s: s is not None, (_round(problem, r) for r in (0.2, 0.03, 0.004))), None
        )
        if step is None or (space.margins(problem.state(step), problem.at(step)) < 0).any():
            break
        converged, x = np.abs(problem.at(step - x)).max() < 1e-8, step
        if converged:
            break
    problem = Hopfs(space, sizes, present, x)
    point = problem.normal_form(x)
    gradient = np.nan_to_num(point.gradient[0]) @ space.directions.T
    free = np.minimum(problem.at(x) - space.low, space.high - problem.at(x)) > 1e-9
    push = gradient * (free | ~free.any())
    direction = push / np.linalg.norm(push) @ space.directions
    rows = point.y, point.theta, direction, point.omega, point.q, problem.state_scale(x)[None]
    point = normal_form.refine(space.model._equations, *rows)
    return (point, problem.at(x), bool(converged)) if point.converged[0] else None


def _round(problem: Hopfs, reach: float) -> np.ndarray | None:
    from scipy.optimize import minimize

    x, scale, count = problem.reference, problem.scale, len(problem.low)
    rows = 1 / np.abs(problem.linearise(x)[0] * scale).max(1)
    low, high = np.full(len(x), -2 * reach), np.full(len(x), 2 * reach)
    low[-count:] = np.maximum(-reach, (problem.low - problem.at(x)) / problem.at(scale))
    high[-count:] = np.minimum(reach, (problem.high - problem.at(x)) / problem.at(scale))
    positive = [*np.flatnonzero(problem.space.non_negative[problem.present]), problem.kappa]
    low[positive] = np.maximum(low, np.where(x > 0, -0.8 * x / scale, -np.inf))[positive]
    size = max(problem.at(x) @ problem.at(x), 1e-12)

    def squared_distance(move: np.ndarray) -> tuple[float, np.ndarray]:
        at, gradient = problem.at(x + move * scale), np.zeros(len(x))
        gradient[-count:] = at * problem.at(scale) / size
        return float(at @ at / size / 2), gradient

    surface = {
        "type": "eq",
        "fun": lambda move: rows * problem.linearise(x + move * scale)[1],
        "jac": lambda move: rows[:, None] * problem.linearise(x + move * scale)[0] * scale,
    }
    bounds, options = list(zip(low, high, strict=True)), {"ftol": 1e-14, "maxiter": 100}
    limits: dict[str, Any] = {"bounds": bounds, "constraints": surface, "options": options}
    answer = minimize(squared_distance, 0 * x, jac=True, method="SLSQP", **limits)
    on_surface = np.abs(surface["fun"](answer.x)).max() < 1e-9
    return x + answer.x * scale if on_surface and answer.fun <= 0.5 + 1e-9 else None
