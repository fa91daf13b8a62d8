"""The sections on equilibria, and on who can invade them."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import jaxeco
from jaxeco._core.results import tallies_of
from jaxeco._core.status import Status
from jaxeco._engines.engine import on_the_cpu
from jaxeco._equilibria.faces import TooManyFacesError
from jaxeco._equilibria.region import MAX_STATES, survey
from jaxeco._plots.basins import attractor_names
from jaxeco._report.page import Section, counted, shown
from jaxeco._report.recipes import call
from jaxeco._report.subject import Subject

# The faces to search may double with each state, and each costs more in a larger model.
_FEW_STATES, _FEW_FACES = 10, 128
_MOST_GUESSED = 4
_DOUBTS = {
    "singular": "the rates have no Jacobian there, so eigenvalues cannot give its stability",
    "non-hyperbolic": "an eigenvalue's real part is 0, so its stability is not decided",
}


def _has_few_faces(subject: Subject) -> bool:
    try:
        return len(survey(subject.space, on_the_cpu(subject.space.model)).faces) <= _FEW_FACES
    except TooManyFacesError:
        return False


def equilibria(section: Section, subject: Subject) -> xr.Dataset | None:
    states = subject.model.states
    if not subject.is_autonomous:
        return section.does_not_apply(
            "the rates depend on time, so there are no equilibria to seek."
        )
    if len(subject.states) > MAX_STATES:
        return section.leave_open(
            f"Equilibria were not sought: the search takes at most {MAX_STATES} states."
        )
    if len(subject.states) > _FEW_STATES and not _has_few_faces(subject):
        return section.leave_open(
            f"Equilibria were not sought: with over {_FEW_STATES} states, which can be absent in "
            f"over {_FEW_FACES} ways, that can take minutes. Run jaxeco equilibria."
        )
    infected = {"infected": subject.infected} if subject.infected else {}
    made = call("equilibria", subject.made, **infected, **subject.where).named("equilibria")
    result = made.value
    count, stable = result["n_equilibria"].item(), result["n_stable"].item()
    undecided = sum(bool(_doubt(own)) for _, own in each(result))
    tally = {"stable": stable, "unstable": count - stable - undecided, "undecided": undecided}
    parts = ", ".join(f"{number} {word}" for word, number in tally.items() if number)
    found = f"Found {counted(count, 'equilibrium', 'equilibria')}: {parts}."
    section.find(found if count else "No equilibrium was found.")
    rows = [
        [
            name,
            *(state_cell(own, s) for s in states),
            _kind(own),
            _spectrum(own["eigenvalues"].values),
        ]
        for name, own in each(result)
    ]
    if rows:
        section.table(["", *states, "Kind", "Eigenvalues"], rows)
    section.say(f"Searched: {result.attrs['searched']}.", "aside")
    for note in json.loads(result.attrs["notes"]):
        section.say(note)
    if not result["ok"].item():
        section.leave_open(f"The search did not finish. {Status(result['status'].item()).message}")
    for name, own in each(result):
        if doubt := _doubt(own):
            section.leave_open(f"{name} is {own['kind'].item()}: {doubt}.")
    if rows:
        section.figure(call("plot", made), "equilibria", "The equilibria and their stability.")
    return result


def _doubt(own: xr.Dataset) -> str | None:
    return None if own["stable"].item() else _DOUBTS.get(own["kind"].item())


def state_cell(own: xr.Dataset, state: str) -> Any:
    return tally_cell(own, state) if state in tallies_of(own) else own[state].item()


def tally_cell(own: xr.Dataset, tally: str) -> str:
    rate = own[tallies_of(own)[tally]].item()
    return "a tally" if np.isnan(rate) else f"grows at {shown(rate, 4)}" if rate else "stops"


def each(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    for i in range(result["n_equilibria"].item()):
        yield f"E{i + 1}", result.isel(equilibrium=i)


def invasion(
    section: Section, subject: Subject, steady: xr.Dataset | None, attractors: xr.Dataset | None
) -> None:
    states, rows = np.array(subject.model.states), []
    for name, own in each(steady) if steady is not None else ():
        place = _place(name, own, subject)
        groups, rates = own["invasion_group"].values, own["invasion_rate"].values
        for group in np.unique(groups[groups >= 0]):
            rows.append(_row(place, states[groups == group], rates[groups == group][0], own))

    if attractors is not None:
        for i, name in enumerate(attractor_names(attractors)):
            own = attractors.isel(attractor=i)
            if steady is None or own["kind"].item() != "equilibrium":
                rates = zip(states, own["invasion_rate"].values, strict=True)
                rows += [_row(name, [s], rate, own) for s, rate in rates if np.isfinite(rate)]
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
    elif steady is not None:
        for group in _likely_invaders(subject, steady):
            try:
                result = jaxeco.equilibria(subject.model, infected=group, **subject.where)
            except ValueError:
                # The terms cannot be read, and nobody asked for this number.
                continue
            _numbers(section, subject, result, group)
        section.say("For the reproduction number of other states, name them: --infected.", "aside")


def _place(name: str, own: xr.Dataset, subject: Subject) -> str:
    present = [state for state in subject.states if own[state].item() != 0]
    return f"{name} ({', '.join(present) or 'nothing'} present)"


def _likely_invaders(subject: Subject, steady: xr.Dataset) -> list[list[str]]:
    """The groups that alone decide whether some residents are stable, as an infection does."""
    states, found = np.array(subject.model.states), {}
    for _, own in each(steady):
        groups, rates = own["invasion_group"].values, own["invasion_rate"].values
        growing = (np.real(own["eigenvalues"].values) > 0).sum()
        if any(own[state].item() for state in subject.states):
            for group in np.unique(groups[groups >= 0]):
                if growing == (rates[group] > 0):
                    found[tuple(states[groups == group].tolist())] = None
    return [list(group) for group in found][:_MOST_GUESSED]


def _numbers(section: Section, subject: Subject, result: xr.Dataset, group: list[str]) -> bool:
    """A table of the group's reproduction numbers. Unasked, only if it reproduces somewhere."""
    rows = [
        [_place(name, own, subject), number]
        for name, own in each(result)
        if np.isfinite(number := own["reproduction_number"].item())
    ]
    if not rows or not (subject.infected or any(number for _, number in rows)):
        return False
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


def _kind(own: xr.Dataset) -> str:
    kind = own["kind"].item()
    if kind == "non-hyperbolic" and own["stable"].item():
        return f"{kind}, and attracts runs from all round it"
    return f"{kind}, on a continuum" if own["continuum"].item() else kind


def _spectrum(values: np.ndarray) -> str:
    """Each complex pair is given once."""
    parts = [
        shown(value.real, 4) + (f"\u00a0±\u00a0{shown(value.imag, 4)}i" if value.imag else "")
        for value in values
        if np.isfinite(value) and value.imag >= 0
    ]
    return ", ".join(parts) or "none"
