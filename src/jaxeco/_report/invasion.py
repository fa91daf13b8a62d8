"""The section on who can invade whom, and on reproduction numbers."""

import dataclasses
import json
import warnings
from typing import Any

import numpy as np
import xarray as xr

import jaxeco
from jaxeco._bifurcation.cycles.forced import averaged
from jaxeco._core import InputError
from jaxeco._core.clashes import as_computed
from jaxeco._core.folding import unfolded
from jaxeco._core.model import Model
from jaxeco._plots.attractors.basins import attractor_names
from jaxeco._report.page import Section, shown
from jaxeco._report.recipes import Made
from jaxeco._report.steady import each, too_large
from jaxeco._report.subject import Subject
from jaxeco._thresholds.residents.residents import Remark

_MOST_GUESSED = 4


def invasion(
    section: Section, subject: Subject, steady: xr.Dataset | None, attractors: xr.Dataset | None
) -> None:
    states, rows, gathered = np.array(subject.model.states), [], section.layout.gathered
    for name, own in each(steady) if steady is not None else ():
        place = _place(name, own, subject)
        groups, rates = own["invasion_group"].values, own["invasion_rate"].values
        for group in np.unique(groups[groups >= 0]):
            invaders = gathered(states[groups == group].tolist())
            rows.append(_row(place, invaders, rates[groups == group][0], own))

    if attractors is not None:
        for i, name in enumerate(attractor_names(attractors)):
            own = attractors.isel(attractor=i)
            if steady is None or own["kind"].item() != "equilibrium":
                rates = zip(states, own["invasion_rate"].values, strict=True)
                rows += [_row(name, [s], rate, own) for s, rate in rates if np.isfinite(rate)]
    if not subject.is_autonomous and attractors is not None and _along_orbits(section, subject):
        if rows:
            section.heading("On the attractors")
            section.table(["Residents", "Invader", "Growth rate", "Outcome"], rows)
        return None
    if not rows and steady is None and subject.is_autonomous:
        return section.find("Not computed: they need the equilibria.")
    if not rows:
        return section.does_not_apply(
            "no equilibrium or attractor was found at which an absent species has a growth rate."
        )
    section.say(
        "A rare species, or a group such as the stages of one, invades where its growth rate is "
        "positive. The threshold is a rate of 0. Where a parameter crosses it, the diagram below "
        "has a transcritical point."
    )
    section.table(["Residents", "Invader", "Growth rate", "Outcome"], rows)
    if steady is not None and subject.infected:
        if not _numbers(section, subject, steady, subject.infected):
            section.leave_open("No equilibrium without infection has a reproduction number.")
        _where_residents_move(section, subject)
    elif steady is not None:
        for group in dict.fromkeys(group for group, _ in _likely_invaders(subject, steady)):
            try:
                with warnings.catch_warnings(
                    record=True, action="always", category=UserWarning
                ) as doubts:
                    result = jaxeco.equilibria(subject.model, infected=group, **subject.where)
            except InputError:
                # The terms cannot be read, and nobody asked for this number.
                continue
            if _numbers(section, subject, unfolded(result), list(group)):
                _tell(section, doubts)
        section.say("For the reproduction number of other states, name them: --infected.", "aside")


def _where_residents_move(section: Section, subject: Subject) -> None:
    """The number that holds where the residents stay at none of their equilibria."""
    with warnings.catch_warnings(action="ignore"):
        number = jaxeco.reproduction_number(
            subject.model, subject.infected, ensemble={}, **subject.where
        )
    notes = json.loads(number.attrs["notes"])
    names = ", ".join(section.layout.gathered(subject.infected))
    if any(own.value.format(names) in " ".join(notes) for own in (Remark.CYCLE, Remark.APERIODIC)):
        section.find(
            f"Without {names} the residents do not come to rest. On their attractor, the reproduction "
            f"number is {shown(number.item(), 4)}."
        )
        section.say(" ".join(notes), "aside")


def _place(name: str, own: xr.Dataset, subject: Subject) -> str:
    present = subject.model._about.layout.gathered(_present(own, subject))
    return f"{name} ({', '.join(present) or 'nothing'} present)"


def _present(own: xr.Dataset, subject: Subject) -> list[str]:
    return [state for state in subject.states if own[state].item() != 0]


def _likely_invaders(
    subject: Subject, steady: xr.Dataset
) -> list[tuple[tuple[str, ...], list[str]]]:
    """The groups that alone decide whether some residents are stable, as an infection does; each
    with those residents."""
    states, found = np.array(subject.model.states), []
    for _, own in each(steady):
        groups, rates = own["invasion_group"].values, own["invasion_rate"].values
        growing = (np.real(own["eigenvalues"].values) > 0).sum()
        if present := _present(own, subject):
            found += [
                (tuple(states[groups == group].tolist()), present)
                for group in np.unique(groups[groups >= 0])
                if growing == (rates[group] > 0)
            ]
    kept = list(dict.fromkeys(group for group, _ in found))[:_MOST_GUESSED]
    return [pair for pair in found if pair[0] in kept]


def likely_questions(subject: Subject, model: Model) -> list[tuple[tuple[str, ...], list[str]]]:
    """The mean rates show which states belong together, and whom they may invade."""
    mean = model.without_events() if model.period is None else averaged(model)
    steady = dataclasses.replace(subject, made=Made(mean, "model"))
    found = None if too_large(steady) else jaxeco.equilibria(mean, **subject.where)
    return [] if found is None else _likely_invaders(steady, as_computed(found))


def _along_orbits(section: Section, subject: Subject) -> bool:
    """Thresholds with seasons, pulses or events. Says whether there are any."""
    model, rows = subject.model, []
    questions: list[tuple[Any, Any]] = (
        [(subject.infected, None)] if subject.infected else likely_questions(subject, model)
    )
    for group, present in questions:
        values = []
        for threshold in (jaxeco.invasion_rate, jaxeco.reproduction_number):
            try:
                with warnings.catch_warnings(
                    record=True, action="always", category=UserWarning
                ) as doubts:
                    values.append(float(threshold(model, group, at=present, **subject.where)))
                if values[-1]:
                    _tell(section, doubts)
            except InputError as error:
                values.append(np.nan)
                if subject.infected:
                    section.leave_open(str(error))
                    break
        if np.isfinite(values[0]):
            residents = (
                ", ".join(section.layout.gathered(present))
                if present
                else "all that persist without them"
            )
            rows.append(
                [residents, " and ".join(section.layout.gathered(group)), *[*values, np.nan][:2]]
            )
    if not rows:
        return bool(subject.infected)
    section.say(
        "These are taken along the residents' own cycle. Rare invaders grow where their rate is "
        "positive, and their reproduction number is then above 1."
    )
    section.table(["Residents", "Invader", "Growth rate", "Reproduction number"], rows)
    for residents, group, _, number in rows:
        if number > 0:
            among = f" among {residents}" * (not subject.infected)
            section.findings.append(
                f"The reproduction number of {group} is {shown(number, 4)}{among}."
            )
    return True


def _numbers(section: Section, subject: Subject, result: xr.Dataset, group: list[str]) -> bool:
    """A table of the group's reproduction numbers. Unasked, only if it reproduces somewhere."""
    rows = [
        [_place(name, own, subject), number]
        for name, own in each(result)
        if np.isfinite(number := own["reproduction_number"].item())
    ]
    if not rows or not (subject.infected or any(number for _, number in rows)):
        return False
    group = section.layout.gathered(group)
    section.heading(f"The reproduction number of {', '.join(group)}")
    section.table(["Residents", "Reproduction number"], rows)
    for state, terms in json.loads(result.attrs.get("new_infections", "{}")).items():
        section.say(f"Counted as new in {state}: {terms}.", "aside")
    values = "; ".join(f"{shown(number, 4)} at {place}" for place, number in rows)
    whose = "" if subject.infected else f" of {', '.join(group)}"
    section.findings.append(f"The reproduction number{whose} is {values}.")
    return True


def _row(place: str, invaders: Any, rate: float, own: xr.Dataset) -> list[Any]:
    is_neutral = own["kind"].item() == "non-hyperbolic" and (
        abs(rate) <= 1e-8 * np.abs(own["eigenvalues"].values).max()
    )
    outcome = "invades" if rate > 0 else "dies out"
    is_open = is_neutral or rate == 0 or np.isnan(rate)
    return [place, " and ".join(invaders), rate, "undecided" if is_open else outcome]


def _tell(section: Section, doubts: list[warnings.WarningMessage]) -> None:
    """On the page, beside the number that they are about."""
    for doubt in doubts:
        section.say(str(doubt.message), "aside")
