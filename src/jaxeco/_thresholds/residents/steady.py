"""The residents' equilibria, and which of them is meant."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.shapes import Indices
from jaxeco._engines.engine import Engine
from jaxeco._equilibria.classify.census import Census, take_census
from jaxeco._equilibria.classify.spectrum import NON_HYPERBOLIC, SINGULAR, STABLE_FOCUS, spectrum
from jaxeco._equilibria.find import search
from jaxeco._equilibria.find.faces import TooManyFacesError
from jaxeco._equilibria.find.region import Region, populations_of, region_of
from jaxeco._equilibria.invasion.groups import INSIDE
from jaxeco._equilibria.plan import Plan, make_whole_plan
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.linear import matrices, rates_and_jacobian
from jaxeco._system.system import System
from jaxeco._thresholds.question import Question


def plan_for(system: System, question: Question) -> Plan:
    space = system.space
    present, absent = question.present or (), question.absent(space)
    try:
        plan = make_whole_plan(system, present=present, absent=absent)
    except TooManyFacesError:
        if hosts := hosts_of(space, system.engine, question):
            absent = Question(question.invaders, hosts).absent(space)
        plan = make_whole_plan(
            system, present=hosts or present, absent=absent, uninvadable=not hosts
        )
        # That the invaders can invade is the very question.
        plan = dataclasses.replace(plan, is_uninvadable=False)
    return plan


def hosts_of(space: StateSpace, engine: Engine, question: Question) -> tuple[str, ...]:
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


class Choice(NamedTuple):
    # For each member, the row of the equilibrium that is meant, or -1 if that is not clear.
    rows: Indices
    # Over the rows: whether the residents alone stay at it, and whether they leave it.
    is_stable: np.ndarray
    is_unstable: np.ndarray


def choose(region: Region, census: Census, question: Question) -> Choice:
    """The only one, or the only one that is stable without the invaders. Failing those, of neutral
    ones such as the ends of a continuum, the one most open to invasion."""
    member, count = census.roots.member, len(census.outcome)
    rows = np.flatnonzero((census.kind != SINGULAR) & (census.outcome[member] == search.Outcome.OK))
    others = np.flatnonzero(region.faces[-1])
    block = census.jacobian[np.ix_(rows, others, others)]
    isolated = census.continuum[rows] == 0
    stable, neutral, unstable = isolated, *np.zeros((2, len(rows)), bool)
    if len(others):
        inner = spectrum(block, block, np.zeros(block.shape[:2], bool), len(region.space.laws))
        stable, unstable = (inner.kind <= STABLE_FOCUS) & isolated, inner.growing > 0
        neutral = (inner.kind == NON_HYPERBOLIC) & ~unstable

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
    every = np.arange(len(member))
    return Choice(chosen, np.isin(every, rows[stable]), np.isin(every, rows[unstable]))


def near(system: System, point: np.ndarray, question: Question) -> tuple[Region, Census]:
    """The equilibrium that Newton's method reaches from a point, with the same states absent."""
    space = system.space
    present = tuple(np.compress(point, space.members.model.states).tolist())
    region = region_of(system, present, Question(question.invaders, present).absent(space))
    cases = space.cases_of(np.zeros(1, int))
    face = np.array([len(region.faces) - 1])
    starts = region.starts_near(face, space.without_tallies(point[None]), shaken=True)
    return region, take_census(region, cases, search.quick(region, cases, face, starts, walk=False))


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
    if not census.roots.x.any():
        return (
            f"The only equilibrium of {model.name} {where} has nothing present, and the residents "
            "move away from it. To take the threshold there all the same, give at=[]."
        )
    points = [in_words(model, x) for x in census.roots.x[census.kind != SINGULAR][:8]]
    found = (
        "a continuum of equilibria" if census.continuum.any() else "no single stable equilibrium"
    )
    return f"{model.name} has {found} {where}. Choose one with at=, such as {' or '.join(points)}."


def in_words(model: Model, x: np.ndarray) -> str:
    return (
        "{" + ", ".join(f"{k!r}: {v:.6g}" for k, v in zip(model.states, x, strict=True) if v) + "}"
    )
