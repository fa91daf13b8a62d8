"""The equilibrium that an invader meets: which one is meant, and how it moves with parameters."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.folding import unfolded
from jaxeco._core.jax_internals import is_traced, outside_traces
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model, described, require_states
from jaxeco._core.params import Params
from jaxeco._core.sampling import irregular
from jaxeco._engines.engine import Engine, choose_engine
from jaxeco._equilibria.classify.census import Census, take_census
from jaxeco._equilibria.classify.spectrum import (
    NON_HYPERBOLIC,
    SINGULAR,
    SLIDING,
    STABLE_FOCUS,
    spectrum,
)
from jaxeco._equilibria.find import search
from jaxeco._equilibria.find.faces import TooManyFacesError
from jaxeco._equilibria.find.region import Region, populations_of, region_of
from jaxeco._equilibria.invasion.resting_start import at_the_start
from jaxeco._equilibria.plan import Plan, census_of, make_whole_plan
from jaxeco._symbolic.terms import rates_and_terms
from jaxeco._system.chart.build import state_space
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.linear import matrices, rates_and_jacobian
from jaxeco._system.system import System
from jaxeco._system.traits import LONG_RUN

# Derivatives are taken this far inside the face, so that a clamp at zero does not hide them.
INSIDE = 1e-60
# A slope below this share of its rate's terms is their rounding.
_CANCELLED = 1e-14


def state_names(model: Model, argument: str, names: Any) -> tuple[str, ...]:
    """One name or several, as a tuple of distinct states."""
    names = (names,) if isinstance(names, str) else names
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must be a state's name or a list of them, not {names!r}.")
    names = model._about.layout.flat(names)
    require_states(model, names)
    return tuple(dict.fromkeys(map(str, names)))


def require_no_tally(space: StateSpace, invaders: Sequence[str]) -> None:
    if named := [name for name in invaders if name in space.tallies]:
        raise InputError(
            f"No rate depends on {named[0]}, so it is a tally, and cannot invade or infect. "
            "Leave it out."
        )


@dataclasses.dataclass(frozen=True)
class Question:
    """Who invades, and which states are present: `None` leaves that to `choose`."""

    invaders: tuple[int, ...]
    present: tuple[str, ...] | None = None

    def absent(self, space: StateSpace) -> tuple[str, ...]:
        invaders = tuple(space.members.model.states[i] for i in self.invaders)
        require_no_tally(space, invaders)
        if self.present is None:
            return invaders
        states = space.model.states
        kept = {*self.present, *np.array(states)[space.signed]}.difference(invaders)
        return tuple(name for name in states if name not in kept)


class OnSwitchError(InputError):
    """The residents rest on a switch, where only a run has the right rates."""


class Place(NamedTuple):
    """A resident state, a size for each state, which are absent, lead a law, or are tallies."""

    x: Any
    size: Any
    absent: Any
    leads: Any
    is_tally: Any
    # The start that fixes the conserved totals.
    start: Any


def ask(model: Model, argument: str, invaders: Any, at: Any) -> tuple[Question, Any]:
    """Check the arguments of a threshold. Gives the point too, if `at` is one."""
    names = state_names(model, argument, invaders)
    if not names:
        raise InputError(f"{argument} is empty. Name at least one state.")
    indices = tuple(map(model.states.index, names))
    if at is None:
        return Question(indices), None
    if isinstance(at, Mapping):
        if hasattr(at, "data_vars"):
            at = unfolded(at)
        else:
            require_states(model, at := model._about.layout.spread(at, "The value"))
        at = [getattr(at.get(name, 0.0), "values", at.get(name, 0.0)) for name in model.states]
    elif isinstance(at, str) or (np.iterable(at) and all(isinstance(item, str) for item in at)):
        present = state_names(model, "at", at)
        if both := [name for name in names if name in present]:
            raise InputError(f"{both[0]} is in both {argument} and at. Invaders must be absent.")
        return Question(indices, present), None
    if (
        not np.iterable(at)
        or len(at := list(at)) != len(model.states)
        or any(np.ndim(v) for v in at)
    ):
        raise InputError(
            f"at must name the states that are present, or give one value for each of "
            f"{', '.join(model.states)}."
        )
    return Question(indices), [v if is_traced(v) else checks.number("at", v) for v in at]


def system_for(members: Members, engine: str = "auto", device: str = "auto") -> System:
    return System.of(members, "a threshold", LONG_RUN, engine, device)


def plan_for(system: System, question: Question) -> Plan:
    space = system.space
    present, absent = question.present or (), question.absent(space)
    try:
        plan = make_whole_plan(system, present=present, absent=absent)
    except TooManyFacesError:
        if hosts := _hosts(space, system.engine, question):
            absent = Question(question.invaders, hosts).absent(space)
        plan = make_whole_plan(
            system, present=hosts or present, absent=absent, uninvadable=not hosts
        )
        # That the invaders can invade is the very question.
        plan = dataclasses.replace(plan, is_uninvadable=False)
    warn_of_guessed_totals(space)
    return plan


def _hosts(space: StateSpace, engine: Engine, question: Question) -> tuple[str, ...]:
    """In closed populations, the states that are present when each total is wholly in the one that
    helps the invaders most, as the susceptibles do. It is the end of a continuum that `choose` takes."""
    laws, states = populations_of(space), np.array(space.model.states)
    is_free, own = ~np.isin(states, question.absent(space)), space.places(question.invaders)
    options = [np.flatnonzero((row[:-1] > 0) & is_free) for row in laws]
    if (
        not len(laws)
        or len(laws) < len(space.laws)
        or not all(map(len, options))
        or (laws[:, :-1] > 0).sum(axis=0).max() > 1
    ):
        return ()
    x = np.where(is_free & ~laws[:, :-1].any(axis=0), space.scale, INSIDE * space.scale)
    is_present = is_free & ~laws[:, :-1].any(axis=0)
    for row, places in zip(laws, options, strict=True):
        x[places] = row[-1] / row[places].sum()
    for row, places in zip(laws, options, strict=True):
        tried = np.tile(x, (len(places), 1))
        tried[:, places] = np.diag(row[-1] / row[places]) + INSIDE * space.scale[places]
        jacobians = matrices(engine, rates_and_jacobian, space.model, {}, tried)[1]
        is_present[places[jacobians[:, own][:, :, own].sum(axis=(1, 2)).argmax()]] = True
    return tuple(states[is_present].tolist())


def warn_of_guessed_totals(space: StateSpace) -> None:
    model = space.members.model
    if space.laws and not model._about.start:
        warnings.warn(
            f"{model.name} conserves a total and has no start, so the total is taken to be the top "
            "of a state's range, or 1. Give the model start=, or give the resident state in at=.",
            stacklevel=2,
        )


def choose(region: Region, census: Census, question: Question) -> np.ndarray:
    """For each member, the row of the equilibrium that is meant, or -1 if that is not clear.

    It is the only one, or the only one that is stable without the invaders. Failing those, of
    neutral ones such as the ends of a continuum, it is the one most open to invasion.
    """
    member, count = census.roots.member, len(census.outcome)
    rows = np.flatnonzero((census.kind != SINGULAR) & (census.outcome[member] == search.Outcome.OK))
    others = np.flatnonzero(region.faces[-1])
    block = census.jacobian[np.ix_(rows, others, others)]
    stable = neutral = np.zeros(len(rows), bool)
    if len(others):
        inner = spectrum(block, block, np.zeros(block.shape[:2], bool), len(region.space.laws))
        stable = (inner.kind <= STABLE_FOCUS) & (census.continuum[rows] == 0)
        neutral = (inner.kind == NON_HYPERBOLIC) & (inner.growing == 0)
    isolated = census.continuum[rows] == 0

    chosen = np.full(count, -1)
    invaders = region.space.places(question.invaders)
    openness = np.nan_to_num(census.invasion_rate[rows][:, invaders], nan=-np.inf).max(1)
    best = np.full(count, -np.inf)
    np.maximum.at(best, member[rows[neutral]], openness[neutral])
    ends = rows[neutral & isolated & np.isclose(openness, best[member[rows]], 1e-9, 0)][::-1]
    chosen[member[ends]] = ends
    chosen[member[rows[stable]]] = -1
    for candidates in (rows[stable], rows):
        alone = np.bincount(member[candidates], minlength=count)[member[candidates]] == 1
        alone &= census.continuum[candidates] == 0
        chosen[member[candidates[alone]]] = candidates[alone]
    # An unstable equilibrium is not meant just because the others are singular or lost.
    if question.present is None and len(others):
        chosen[~np.isin(chosen, rows[stable | neutral])] = -1
    return chosen


def partners(groups: np.ndarray, invaders: Sequence[int]) -> np.ndarray:
    """For each row, the absent states that invade together with the invaders but are not named."""
    joined = (groups[:, :, None] == groups[:, None, list(invaders)]).any(axis=2)
    return joined & ~np.isin(np.arange(groups.shape[1]), invaders)


def require_no_invaders(point: np.ndarray, question: Question) -> None:
    if point[list(question.invaders)].any() or not np.isfinite(point).all():
        raise InputError("The values in at must be finite, and zero for the invaders.")


def _near(model: Model, point: np.ndarray, question: Question) -> tuple[Region, Census]:
    """The equilibrium that Newton's method reaches from a point, with the same states absent."""
    require_no_invaders(point, question)
    members = bind(described(model, start=dict(zip(model.states, point, strict=True))), None)
    present = tuple(name for name, value in zip(model.states, point, strict=True) if value)
    system = System.on(space := state_space(members), choose_engine(model))
    absent = Question(question.invaders, present).absent(space)
    region = region_of(system, present, absent)
    cases = space.cases_of(np.zeros(1, int))
    face = np.array([len(region.faces) - 1])
    starts = region.starts_near(face, space.without_tallies(point[None]), shaken=True)
    return region, take_census(region, cases, search.quick(region, cases, face, starts, walk=False))


def locate(model: Model, question: Question, point: Any) -> Place:
    if point is None:
        plan = plan_for(system_for(bind(model, None, parameters_only=True)), question)
        region, census = plan.region, census_of(plan, np.zeros(1, int))
        (row,) = rows = choose(region, census, question)
        resting = at_the_start(plan, np.zeros(1, int), census, rows < 0)
        if resting and len(resting.kind) and resting.kind[0] != SINGULAR:
            census, row = resting, 0
    else:
        region, census = _near(model, np.array(point, float), question)
        row = 0 if len(census.kind) and census.kind[0] != SINGULAR else -1
    if row < 0:
        raise InputError(unclear(region, census, question, point is not None))
    space, x = region.space, census.roots.x[row]
    require_whole_group(space, census.invasion_group[[row]], question)
    if census.kind[row] == SLIDING:
        raise OnSwitchError
    return Place(
        x=space.with_tallies(x, 0.0),
        size=space.with_tallies(np.where(x == 0, region.centre, np.abs(x)), 1.0),
        absent=space.with_tallies(region.absent(x), True),
        leads=space.with_tallies(np.isin(range(len(x)), [law.leader for law in space.laws]), False),
        is_tally=space.is_tally,
        start=space.with_tallies(np.asarray(space.origin, float), 0.0),
    )


def require_whole_group(space: StateSpace, groups: np.ndarray, question: Question) -> None:
    names, invaders = np.array(space.model.states), space.places(question.invaders)
    named = ", ".join(names[invaders])
    if (groups[:, invaders] < 0).any():
        raise InputError(
            f"The residents give rise to {named} even where those are absent, so that is no invasion."
        )
    if (missing := partners(groups, invaders).any(axis=0)).any():
        raise InputError(
            f"{', '.join(names[missing])} and {named} give rise to one another, so they invade "
            "together. Name them all."
        )


def unclear(region: Region, census: Census, question: Question, from_point: bool) -> str:
    model = region.model
    without = ", ".join(region.space.members.model.states[i] for i in question.invaders)
    if census.outcome[0] > search.Outcome.NONE_FOUND:
        return search.MESSAGES[search.Outcome(census.outcome[0])]
    where = "near the values in at" if from_point else f"without {without}"
    if question.present is not None:
        where = f"with only {', '.join(question.present) or 'nothing'} present"
    if not len(census.kind):
        return f"No equilibrium of {model.name} was found {where}. See jaxeco.equilibria."
    if (census.kind == SINGULAR).all():
        return f"The equilibrium of {model.name} {where} is singular: it has no Jacobian."
    points = [
        "{" + ", ".join(f"{k!r}: {v:.6g}" for k, v in zip(model.states, x, strict=True) if v) + "}"
        for x in census.roots.x[census.kind != SINGULAR][:8]
    ]
    found = (
        "a continuum of equilibria" if census.continuum.any() else "no single stable equilibrium"
    )
    return f"{model.name} has {found} {where}. Choose one with at=, such as {' or '.join(points)}."


def _locate_or_nan(model: Model, question: Question, params: Params, point: Any) -> Any:
    try:
        return locate(model.with_params(jax.tree.map(np.asarray, params)), question, point)
    except InputError:
        n = len(model.states)
        none = np.zeros(n, bool)
        return Place(np.full(n, np.nan), np.ones(n), none, none, none, np.ones(n))


def resident(model: Model, question: Question, point: Any) -> Any:
    """The resident state, just inside its face, as a differentiable function of the parameters.

    It is found outside JAX. Under `jit` or `vmap`, where no error can be raised, it is then NaN.
    """
    params, guess = jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, (model.params, point)
    )
    if is_traced((params, guess)):
        n = len(model.states)
        shapes = Place(
            *(jax.ShapeDtypeStruct((n,), kind) for kind in (float, float, bool, bool, bool, float))
        )
        blank = jax.tree.map(lambda value: np.ones(np.shape(value)), model)
        find = functools.partial(_locate_or_nan, blank, question)
        place = jax.pure_callback(find, shapes, params, guess, vmap_method="sequential")
    else:
        fixed = model.with_params(jax.tree.map(np.asarray, params))
        with outside_traces():
            place = locate(fixed, question, guess)
    x = place.x
    if is_traced((model.params, point)):
        if point is None:
            # A total may follow from the parameters, as it does from N in a start of S = N - 1.
            follows = {name for name, own in model._about.start if callable(own)}
            tied = {name: value for name, value in model.start.items() if name in follows}
            point = [tied.get(name, place.start[i]) for i, name in enumerate(model.states)]
        start = jnp.array(point, float)
        may_conserve = is_traced(place) or bool(place.leads.any())
        x = _followed(Model(model.params, model._equations), place, start, may_conserve)
    return x + place.absent * INSIDE * place.size


def implicit(residual: Any, root: Any, inverse: Any) -> Any:
    """`root`, with the derivatives (to the third) of a solution of `residual(z) = 0`.

    Each step with the fixed `inverse` of the residual's Jacobian makes one more order exact.
    """
    inverse = jax.lax.stop_gradient(jnp.where(jnp.isfinite(inverse), inverse, 0.0))
    for _ in range(3):
        left = residual(root)
        root = root - inverse @ (left - jax.lax.stop_gradient(left))
    return root


def _laws(model: Model, size: Any, leads: Any, is_tally: Any) -> Any:
    """The conservation laws for states in units of `size`, as functions of the parameters."""
    n = len(size)
    points = size * 1.5 ** irregular((2 * n + 4, n), "laws")
    rates = jnp.where(is_tally, 0.0, jax.vmap(lambda y: model(0.0, y))(points) / size)
    unit = jax.lax.stop_gradient(jnp.abs(rates).max(axis=0))
    unit = jnp.where(unit > 0, unit, 1.0)
    gram = (rates / unit).T @ (rates / unit)
    # Each leader's rate is a fixed combination of the other states' rates.
    apart = leads | is_tally
    among_others = jnp.where(apart | apart[:, None], jnp.eye(n), gram)
    weights = jnp.linalg.solve(among_others, jnp.where(leads & ~leads[:, None], gram, 0.0))
    return (jnp.diag(leads * 1.0) - weights).T / unit


@jax.jit(static_argnames="may_conserve")
def _followed(model: Model, place: Place, start: Any, may_conserve: bool) -> Any:
    """The state with its derivatives. Absent states stay so, and totals are those of `start`."""
    x, size, absent, leads, is_tally, _ = place

    def residual(z: Any) -> Any:
        rates = model(0.0, jnp.where(absent, INSIDE, z) * size)
        if not may_conserve:
            return jnp.where(absent, z, rates)
        totals = _laws(
            jax.tree.map(lambda v: _only_if(leads.any(), v), model), size, leads, is_tally
        )
        totals = jnp.where(leads[:, None], totals, 0.0) @ (z - start / size)
        return jnp.concatenate([jnp.where(absent, z, rates), totals])

    slopes = jax.lax.stop_gradient(jax.jacfwd(residual)(x / size))
    scale = jnp.abs(slopes).max(axis=1)
    # A rate whose terms cancel wherever it is, as births and deaths may, has slopes of mere rounding.
    terms = rates_and_terms(jax.lax.stop_gradient(model), 0.0, jnp.where(absent, INSIDE * size, x))[
        1
    ]
    least = jnp.zeros_like(scale).at[: len(x)].set(jnp.where(absent, 0.0, _CANCELLED * terms))
    scale = jnp.where(scale > jnp.maximum(least, 1e-40), scale, jnp.inf)
    # On a continuum the pseudo-inverse keeps the point from moving along it.
    inverse = jnp.linalg.pinv(slopes / scale[:, None], rtol=1e-12) / scale
    return implicit(residual, x / size, inverse) * size


def _only_if(wanted: Any, value: Any) -> Any:
    """`value`, through which a derivative passes only if `wanted`."""
    return jnp.where(wanted, value, jax.lax.stop_gradient(value))
