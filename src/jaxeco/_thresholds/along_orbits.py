"""A threshold in a model with seasons, pulses or events, for one member or for many."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model, described
from jaxeco._core.model_calls import changed_states
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Indices, MemberFlags, PerMember, States
from jaxeco._core.varied import Varied, repeated
from jaxeco._equilibria.invasion import residents
from jaxeco._equilibria.invasion.reproduction import Split, is_sound
from jaxeco._equilibria.invasion.residents import INSIDE, Question
from jaxeco._system.analysis import in_parts
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.linear import blocks
from jaxeco._thresholds.growth import Invaders
from jaxeco._thresholds.resident_orbits import (
    MovingResidents,
    Orbits,
    SteadyResidents,
    are_disturbed,
)

_MEMBERS_AT_ONCE = 512
# The form of the invaders' rates is checked at this many phases.
_PHASES = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Threshold:
    """With a `split`, the reproduction number; and else the invasion rate."""

    space: StateSpace
    question: Question
    split: Split | None
    residents: Callable[[Indices], Orbits]
    invaders: Invaders

    @classmethod
    def of(
        cls, members: Members, question: Question, point: Any, split: Split | None,
        engine: str = "auto", device: str = "auto",
    ) -> "Threshold":  # fmt: skip
        model = members.model
        if point is not None:
            residents.require_no_invaders(point := np.array(point, float), question)
            members = bind(
                described(model, start=dict(zip(model.states, point, strict=True))), None
            )
        system = residents.system_for(members, engine, device)
        space = system.space
        if are_disturbed(space, question):
            residents.warn_of_guessed_totals(space)
            orbits = MovingResidents.of(space, question, point, engine, device)
        elif point is None:
            orbits = SteadyResidents(residents.plan_for(system, question), question)
        else:
            x = space.without_tallies(residents.locate(model.without_events(), question, point).x)

            def orbits(indices: Indices) -> Orbits:
                return Orbits(x[None], np.full(len(indices), np.nan), [])

        return cls(space, question, split, orbits, Invaders.of(system, question.invaders, split))

    def values(self) -> tuple[PerMember, list[str]]:
        """For every member; and why some are NaN."""
        share, problems = range(self.space.members.size), []
        parts = in_parts(
            functools.partial(self._of, problems), share, _MEMBERS_AT_ONCE, _MEMBERS_AT_ONCE
        )
        return np.concatenate(parts), problems[:1]

    @np.errstate(all="ignore")
    def _of(self, problems: list[str], indices: Indices) -> PerMember:
        space, orbits, values = self.space, self.residents(indices), np.full(len(indices), np.nan)
        problems += orbits.problems[:1]
        rows = np.flatnonzero(np.isfinite(orbits.x).all(axis=1))
        if not len(rows):
            return values
        model, x = space.members.model, space.with_tallies(orbits.x[rows], 0.0)
        varied = {
            k: v for k, v in space.members.columns(indices[rows]).items() if k in model.params
        }
        usual = self.invaders.system.engine.map(
            _Duration(), model, varied, np.full(len(x), 1 / space.speed)
        )
        duration = np.where(np.isnan(orbits.period[rows]), usual, orbits.period[rows])
        is_fit = self._checked(varied, x, duration)
        if not self.split:
            values[rows] = self.invaders.growth(varied, x, duration)
            problems.append(f"The run along the residents' orbit in {model.name} failed.")
            return values
        values[rows] = np.where(is_fit, self.invaders.reproduction(varied, x, duration), np.nan)
        problems.append(
            f"{model.name} gives no reproduction number: new infections may not be negative, no "
            "pulse or event may add to the infected, and without new infections they must die out. "
            "Say which terms are new infections with new_infections=, or use jaxeco.invasion_rate."
        )
        return values

    def _checked(self, varied: Varied, x: States, duration: PerMember) -> MemberFlags:
        """Raise unless the invaders are a whole group; and say where the split has a meaning."""
        space, own, count = self.space, np.array(self.question.invaders), len(x)
        shares = (np.arange(_PHASES) + np.abs(irregular((_PHASES,), "phases"))) / _PHASES
        at = np.outer(duration, shares).ravel(), np.repeat(x, _PHASES, axis=0)
        function, engine = _Form(self.question.invaders, self.split), self.invaders.system.engine
        form = engine.map(function, space.members.model, repeated(varied, _PHASES), *at)
        sources, links, gains, *split = (v.reshape(count, _PHASES, *v.shape[1:]) for v in form)
        absent = (x == 0).all(axis=0) & space.with_tallies(~space.signed, False)
        absent[own] = True
        group = np.where(
            absent, blocks((np.abs(links) > 1e-30 * space.speed).any(axis=(0, 1)) & absent), -1
        )
        group[own] = np.where(sources.any(axis=(0, 1)), -1, group[own])
        residents.require_whole_group(space, space.without_tallies(group)[None], self.question)
        if not self.split:
            return np.ones(count, bool)
        new, transitions = (v.mean(axis=1) for v in split)
        # Whether every case ends is for the run to show, since a pulse may be what ends them.
        transitions = (
            transitions + 1e3 * np.abs(transitions).max() * np.eye(len(own)) + np.eye(len(own))
        )
        is_fit = is_sound(new, transitions, np.linalg.inv(transitions), np)
        return (
            is_fit
            & (split[0] >= -1e-9 * np.abs(new)[:, None]).all(axis=(1, 2, 3))
            & (gains <= 1 + 1e-9).all(axis=1)
        )


@dataclasses.dataclass(frozen=True)
class _Duration:
    def __call__(self, model: Model, usual: Any) -> Any:
        return usual if model.period is None else model.period + 0 * usual


@dataclasses.dataclass(frozen=True)
class _Form:
    """Whether residents give rise to each invader, which states act on which, the most cases that a
    jump makes of one, and any split."""

    invaders: tuple[int, ...]
    split: Split | None

    def __call__(self, model: Model, t: Any, x: Any) -> Any:
        own, inside = np.array(self.invaders), jnp.where(x == 0, INSIDE, x)
        sources = jnp.abs(model(t, inside)) > 1e20 * INSIDE
        links = jnp.abs(model.jacobian(t, inside))
        gains = [0.0]
        for jump in (*model.pulses, *model.events):

            def after(y: Any, effect: Any = jump.effect) -> Any:
                return jnp.stack(
                    list((dict(enumerate(y)) | changed_states(model, effect, t, y)).values())
                )

            slopes = jax.jacfwd(after)(inside)
            sources = sources | (jnp.abs(after(inside)) > 1e20 * INSIDE)
            links = links + jnp.abs(slopes)
            gains.append(slopes[np.ix_(own, own)].sum(axis=0).max())
        split = self.split(model, inside, t) if self.split else ()
        return sources[own], links, jnp.max(jnp.array(gains)), *split
