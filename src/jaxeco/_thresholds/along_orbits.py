"""A threshold along the residents' orbits: a cycle, chaos, or a point that seasons or switches act on."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Indices, MemberFlags, PerMember, States
from jaxeco._core.varied import Varied, repeated
from jaxeco._equilibria.invasion.groups import INSIDE
from jaxeco._equilibria.invasion.infections import ADVICE
from jaxeco._equilibria.invasion.reproduction import is_sound
from jaxeco._equilibria.invasion.split import Split
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.linear import blocks
from jaxeco._thresholds.growth import Invaders
from jaxeco._thresholds.question import Question, require_whole_group
from jaxeco._thresholds.residents.residents import Orbits

# The form of the invaders' rates is checked at this many phases.
_PHASES = 24
# On a set that does not repeat, a threshold is the mean of this many runs. Each begins a hair from
# the same point, and lasts this share of the time for which the set was tested.
_COPIES, _HAIR, _SHARE_OF_TEST = 16, 1e-6, 1 / 8


class Values(NamedTuple):
    values: PerMember
    # The greatest standard error of any.
    error: float
    # Why a member that has an orbit may have no value.
    problem: str


@dataclasses.dataclass(frozen=True, eq=False)
class AlongOrbits:
    space: StateSpace
    question: Question
    split: Split | None
    invaders: Invaders

    @np.errstate(all="ignore")
    def __call__(self, indices: Indices, orbits: Orbits) -> Values:
        space, values, error = self.space, np.full(len(indices), np.nan), 0.0
        has_orbit, is_long = np.isfinite(orbits.x).all(axis=1), orbits.tested_time > 0
        if len(rows := np.flatnonzero(has_orbit & ~is_long)):
            values[rows] = self._along(indices[rows], orbits.x[rows], orbits.period[rows], False)
        if len(rows := np.flatnonzero(is_long)):
            each, hairs = rows.repeat(_COPIES), irregular((_COPIES, space.size), "hairs")
            x = orbits.x[each] * (1 + _HAIR * np.tile(hairs, (len(rows), 1)))
            runs = self._along(indices[each], x, _SHARE_OF_TEST * orbits.tested_time[each], True)
            values[rows] = (runs := runs.reshape(-1, _COPIES)).mean(axis=1)
            error = np.nan_to_num(runs.std(axis=1, ddof=1)).max() / _COPIES**0.5
        name = space.members.model.name
        problem = (
            f"{name} gives no reproduction number: new infections may not be negative, no "
            "pulse or event may add to the infected, and without new infections they must die out. "
            f"{ADVICE} Or use jaxeco.invasion_rate."
        )
        failed = f"The run along the residents' orbit in {name} failed."
        return Values(values, float(error), problem if self.split else failed)

    def _along(self, indices: Indices, x: States, duration: PerMember, is_long: bool) -> PerMember:
        space, invaders = self.space, dataclasses.replace(self.invaders, is_long=is_long)
        model, x = space.members.model, space.with_tallies(x, 0.0)
        varied = {k: v for k, v in space.members.columns(indices).items() if k in model.params}
        usual = invaders.system.engine.map(
            _Duration(), model, varied, np.full(len(x), 1 / space.speed)
        )
        duration = np.where(np.isnan(duration), usual, duration)
        is_fit = self._checked(varied, x, duration)
        if not self.split:
            return invaders.growth(varied, x, duration)
        return np.where(is_fit, invaders.reproduction(varied, x, duration), np.nan)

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
        require_whole_group(space, space.without_tallies(group)[None], self.question)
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
