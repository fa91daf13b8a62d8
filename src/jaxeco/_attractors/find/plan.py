"""The checked settings of a search for attractors."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.members import Members
from jaxeco._core.results import to_json
from jaxeco._core.shapes import StateFlags
from jaxeco._core.varied import Varied
from jaxeco._engines.engine import Engine, choose_engine, on_the_cpu
from jaxeco._system.barred import barring, lacking
from jaxeco._system.chart.build import own_start, some_start
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.chart.totals import differing_totals
from jaxeco._system.simplex import held_or_warned
from jaxeco._system.system import System
from jaxeco._system.traits import LONG_RUN
from jaxeco._trajectories import settings

DEFAULT_MAX_STEPS = 250_000
# How far the runs on a chaotic set must stretch in all: at a lone point, and at each of many.
LONE_STRETCH, LEAST_STRETCH = 30_720, 240
_AMONG_MANY = 1920
MANY_POINTS = 64
_FEWEST, _MOST = 120, 10**7


@dataclasses.dataclass(frozen=True, eq=False)
class AttractorPlan:
    """Checked settings. `engine` runs the members, and `careful` where they need float64.

    `system` examines them, in float64 too. That is on the CPU unless there are many points: a few
    candidates are steps in sequence, at which a card is slow.
    """

    system: System
    engine: Engine
    careful: Engine
    rtol: float
    max_steps: int
    # Whether the user left the starts to us, and so asks for every attractor there is.
    is_open_ended: bool = False
    # How many times `max_steps` a start may have, on a chaotic transient that others are leaving.
    patience: int = 1
    # The time, on the clock of any forcing, at which the members start.
    phase: float = 0.0
    # The species that all the starts lack, and that `system` therefore keeps from invading.
    barred: StateFlags | None = None
    # 0 for no test of chaos or tori.
    stretch: float = LONE_STRETCH

    @classmethod
    def of(
        cls,
        analysis: str,
        members: Members,
        rtol: Any,
        max_steps: Any,
        engine: str,
        device: str,
        precision: str,
        is_open_ended: bool = False,
        points: int = 1,
    ) -> "AttractorPlan":
        members = members if is_open_ended else held_or_warned(members)
        system = System.of(members, analysis, LONG_RUN, engine, device, precision)
        space, model = system.space, system.space.model
        origin = own_start(model, space.laws) if is_open_ended else some_start(members, model)
        careful = system.engine
        if precision != "float64":
            careful = choose_engine(members.model, engine, device, size=members.size)
        examines = careful if points >= MANY_POINTS else on_the_cpu(members.model, engine)
        examiner = System.on(dataclasses.replace(space, origin=origin), examines)
        rtol = settings.relative_tolerance(rtol, precision, 1e-6)
        return cls(
            examiner,
            system.engine,
            careful,
            rtol,
            checks.count("max_steps", max_steps),
            is_open_ended,
            phase=(members.t0 or 0.0) * examiner.is_periodic,
        )

    def with_stretch(self, stretch: Any, usual: float = LONE_STRETCH) -> "AttractorPlan":
        stretch = usual if stretch is None else checks.positive("stretch", stretch)
        if not _FEWEST <= stretch <= _MOST:
            raise InputError(
                f"stretch must be from {_FEWEST} to {_MOST:,}, not {stretch:g}. It is the natural "
                f"logarithm of the growth that chaos must show; here the default is {usual:g}."
            )
        return dataclasses.replace(self, stretch=stretch)

    def among_many(self) -> "AttractorPlan":
        """For a search of many points, in which chaos cannot have the test of a lone one."""
        stretch = _AMONG_MANY if self.stretch == LONE_STRETCH else self.stretch
        return dataclasses.replace(self, stretch=stretch)

    def on_the_starts_face(self) -> "AttractorPlan":
        barred = lacking(self.space, self.members.fixed_start)
        if self.is_open_ended or not barred.any():
            return self
        return dataclasses.replace(self, system=barring(self.system, barred), barred=barred)

    @property
    def space(self) -> StateSpace:
        return self.system.space

    @property
    def members(self) -> Members:
        return self.space.members

    @functools.cached_property
    def differing_totals(self) -> int:
        return 0 if self.is_open_ended else differing_totals(self.space)

    @property
    def _notes(self) -> list[str]:
        if not self.differing_totals:
            space, members = self.space, self.members
            if self.is_open_ended:
                # Default starts follow the model's own, which the parameters may move.
                names = members.model.params.keys()
                points = tuple(f for f in members.ensemble._factors if f.bounds().keys() <= names)
                space = space.over(Members(members.model, Ensemble(points, {})))
            return [*space.total_notes(), *space.tally_notes()]
        differ = "The starts differ in a conserved total, so the attractors are families."
        return [differ, *self.space.tally_notes()]

    @property
    def settings(self) -> dict[str, Any]:
        states = self.space.model.states
        logged = [name for name, log in zip(states, self.system.logged, strict=True) if log]
        limits = {"rtol": self.rtol, "max_steps": self.max_steps, "stretch": self.stretch}
        return limits | {"log_states": logged}

    def attrs(self, *notes: str) -> dict[str, str]:
        if self.barred is not None:
            model = self.space.model
            names = ", ".join(
                model._about.layout.gathered(np.compress(self.barred, model.states).tolist())
            )
            notes += (
                f"Every start lacks {names}, so these are the attractors without. Where an invasion "
                "rate is positive, a few individuals would take a run elsewhere.",
            )
        return {"notes": to_json([*self._notes, *notes]), **self.space.attrs, **self.engine.attrs}

    def at(self, varied: Varied, points: int) -> System:
        """What examines the runs at these points."""
        system = self.system.at(varied, points)
        # Runs show which states can be absent, whatever their ranges say.
        centre = np.where(system.angles, 1, system.scales)
        return dataclasses.replace(system, signed=~system.can_vanish, centre=centre)
