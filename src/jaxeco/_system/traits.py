"""What a model has beyond smooth rates, and the one gate that refuses what an analysis cannot honour.

An analysis lists the traits that it honours. So a new trait is refused everywhere, by name, until
each analysis has been made to take it.
"""

import enum
from collections.abc import Callable

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.events import event_title
from jaxeco._core.jax_internals import leaves_read
from jaxeco._core.model import Model
from jaxeco._symbolic.structure import analyse, is_forced
from jaxeco._symbolic.surfaces import has_jumps
from jaxeco._symbolic.switches import time_switches
from jaxeco._symbolic.triggers import Motion, triggers
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.forcing import how_it_fails_to_repeat


class Trait(enum.Flag):
    """Of several that are refused, the first is named."""

    EVENTS = enum.auto()
    # It has pulses, or events that read the time.
    PULSED = enum.auto()
    # The rates read the time.
    FORCED = enum.auto()
    SWITCHED_IN_TIME = enum.auto()
    SWITCHED_IN_STATE = enum.auto()
    # An event ends the run.
    STOPPING = enum.auto()
    # The time matters, in a way that does not repeat after the model's period.
    DATED = enum.auto()
    CLOSED = enum.auto()
    TALLIED = enum.auto()
    ARRAYS = enum.auto()


# What analyses honour: of equilibria, of cycles and other attractors, and of runs.
AUTONOMOUS = Trait.CLOSED | Trait.TALLIED | Trait.ARRAYS | Trait.SWITCHED_IN_STATE | Trait.EVENTS
LONG_RUN = AUTONOMOUS | Trait.FORCED | Trait.SWITCHED_IN_TIME | Trait.PULSED
ANY_RUN = LONG_RUN | Trait.STOPPING | Trait.DATED

_RATES_ALONE = (
    "Use jaxeco.simulate; or for the rates alone, model.without_events() (--without-events on the "
    "command line)."
)
_IF_PERIODIC = (
    "If its forcing has a period, jaxeco.basins finds what it settles on, and jaxeco.branches follows "
    "its cycles."
)


def require(space: StateSpace, analysis: str, honoured: Trait) -> None:
    for trait in ~honoured:
        if refusal := _REFUSALS[trait](space, analysis):
            raise InputError(refusal)


def has(space: StateSpace, traits: Trait) -> bool:
    """Whether the model has any of these."""
    return any(_REFUSALS[trait](space, "") for trait in traits)


def is_autonomous(model: Model) -> bool:
    """Whether the rates are all that there is to the model, and do not read the time."""
    return not (model.events or model.pulses or _reads_time(model))


def _reads_time(model: Model) -> bool:
    if (uses_time := analyse(model._equations).uses_time) is None:
        return leaves_read(model, 0.0, np.ones(len(model.states)))[0]
    return uses_time


def _pulsed(space: StateSpace, analysis: str) -> str | None:
    model = space.members.model
    is_timed = model.events and triggers(space.model._equations).use_time
    if not (model.pulses or is_timed):
        return None
    what = "pulses" if model.pulses else "events that depend on the time"
    return f"{model.name} has {what}, which {analysis} does not take. {_RATES_ALONE} {_IF_PERIODIC}"


def _stopping(space: StateSpace, analysis: str) -> str | None:
    model = space.members.model
    for index, event in enumerate(model.events):
        if event.stop:
            return _no_long_run(
                f"The {event_title(event, index)} of {model.name} ends the run", analysis
            )
    return None


def _dated(space: StateSpace, analysis: str) -> str | None:
    model = space.members.model
    for comparison in triggers(model._equations).comparisons:
        if comparison.motion == Motion.CLOCK:
            title = event_title(model.events[comparison.event], comparison.event)
            return _no_long_run(f"The {title} of {model.name} depends on the date", analysis)
    if model.pulses and model.period is None:
        return (
            f"{model.name} has pulses that do not repeat, so {analysis} needs the period of its "
            f"forcing: pass period= to jaxeco.model. {_RATES_ALONE}"
        )
    if is_autonomous(space.model) or not is_forced(space.model._equations):
        return None
    return how_it_fails_to_repeat(space, analysis)


def _no_long_run(cause: str, analysis: str) -> str:
    return f"{cause}, so {analysis} has no long run to study. {_RATES_ALONE}"


# Why an analysis of this name cannot take the model, if it has the trait.
_Refusal = Callable[[StateSpace, str], str | None]


def _refusal(is_there: Callable[[StateSpace], object], what: str, advice: str = "") -> _Refusal:
    def refusal(space: StateSpace, analysis: str) -> str | None:
        said = f"{what.format(space.model.name)}, which {analysis} does not take. {advice}"
        return said.strip() if is_there(space) else None

    return refusal


# What is asked of `space.model` leaves out the tallies, on which no other state depends.
_REFUSALS: dict[Trait, _Refusal] = {
    Trait.EVENTS: _refusal(lambda s: s.members.model.events, "{} has events", _RATES_ALONE),
    Trait.PULSED: _pulsed,
    Trait.FORCED: _refusal(
        lambda s: _reads_time(s.model),
        "The rates of {} depend on the time t",
        f"It has no equilibria. {_IF_PERIODIC}",
    ),
    Trait.SWITCHED_IN_TIME: _refusal(
        lambda s: time_switches(s.model._equations), "{} has switches in time"
    ),
    Trait.SWITCHED_IN_STATE: _refusal(
        lambda s: has_jumps(s.model._equations), "{} has switches in its states"
    ),
    Trait.STOPPING: _stopping,
    Trait.DATED: _dated,
    Trait.CLOSED: _refusal(lambda s: s.laws, "{} has a conserved total"),
    Trait.TALLIED: _refusal(lambda s: s.tallies, "{} has a tally"),
    Trait.ARRAYS: _refusal(lambda s: s.members.model.dims, "{} has arrays"),
}
