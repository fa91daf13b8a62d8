"""The section on R0 and R(t), for a model that was fitted or has dated interventions."""

import json
import warnings
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.members import bind
from jaxeco._report.description import end_of_run
from jaxeco._report.fitted import interval
from jaxeco._report.invasion import likely_questions
from jaxeco._report.page import Section, shown
from jaxeco._report.recipes import Made, call
from jaxeco._report.subject import Subject
from jaxeco._system.dated import time_before_interventions, without_dated_events


def time_before(subject: Subject) -> float | None:
    """The time at which the model is as it was before its interventions, if it has any."""
    members = bind(subject.model, None, parameters_only=True)
    return None if subject.is_autonomous else time_before_interventions(members, subject.t0)


def likely_groups(subject: Subject) -> list[Any]:
    model, before = subject.model, time_before(subject)
    model = model if before is None else without_dated_events(model).frozen_at(before)
    try:
        return list(dict.fromkeys(group for group, _ in likely_questions(subject, model)))
    except InputError:
        return []


def reproduction(section: Section, subject: Subject) -> None:
    before, fit = time_before(subject), subject.fit
    groups = [subject.infected] if subject.infected else likely_groups(subject)
    if len(groups) != 1:
        return section.find("Not computed: name the infected states with --infected.")
    group, draws = section.layout.gathered(groups[0]), fit and fit.draws
    model, how = subject.made, dict[str, Any](subject.where)
    if fit and draws:
        # The fit knows no aliases.
        own = {alias: name for name, alias in subject.aliases.items()}
        model, group, how["ensemble"] = fit.model, [own.get(k, k) for k in group], draws
    said = f"R0 of {', '.join(group)}{', before any intervention,' * (before is not None)} is"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            _basic(
                section, call("reproduction_number", model, group, **{"ensemble": {}} | how), said
            )
        except InputError as error:
            section.leave_open(f"There is no R0. {error}")
        how |= {} if draws else {"start": subject.start, "t0": subject.t0}
        along = call("reproduction_number", model, group, t=end_of_run(subject, None), **how)
    caption = (
        "R(t): the new cases that each case would cause, were all to stay as it is at that time."
    )
    section.figure(call("plot", along.named("along")), "along", caption)
    for note in json.loads(along.value.attrs["notes"]):
        section.say(note, "aside")


def _basic(section: Section, made: Made, said: str) -> None:
    values, attrs = made.value.values.ravel(), made.value.attrs
    if np.isnan(values).all():
        return section.leave_open(" ".join(json.loads(attrs["notes"])))
    if len(values) == 1:
        section.find(f"{said} {shown(values[0], 4)}.")
    else:
        section.find(
            f"{said} {interval(*np.nanquantile(values, [0.5, 0.025, 0.975]))}, over the fit's draws."
        )
        section.figure(
            call("plot", made.named("numbers")), "r0", "R0 over the draws, with its 95% range."
        )
    for state, terms in json.loads(attrs.get("new_infections", "{}")).items():
        section.say(f"Counted as new in {state}: {terms}.", "aside")
    for note in json.loads(attrs["notes"]):
        section.say(note, "aside")
    return None
