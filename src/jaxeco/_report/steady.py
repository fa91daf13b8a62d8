"""The sections on equilibria, and on who can invade them."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.status import Status
from jaxeco._plots.basins import attractor_names
from jaxeco._report.page import Section, counted, shown
from jaxeco._report.recipes import call
from jaxeco._report.subject import Subject

# The faces to search double with each state.
MOST_STATES = 10
_DOUBTS = {
    "singular": "the rates have no Jacobian there, so eigenvalues cannot give its stability",
    "non-hyperbolic": "an eigenvalue's real part is 0, so its stability is not decided",
}


def equilibria(section: Section, subject: Subject) -> xr.Dataset | None:
    states = subject.model.states
    if not subject.is_autonomous:
        return section.does_not_apply(
            "the rates depend on time, so there are no equilibria to seek."
        )
    if len(states) > MOST_STATES:
        return section.leave_open(
            f"Equilibria were not sought: with over {MOST_STATES} states that can take minutes. "
            "Run jaxeco equilibria."
        )
    infected = {"infected": subject.infected} if subject.infected else {}
    made = call("equilibria", subject.made, **infected, **subject.where).named("equilibria")
    result = made.value
    count, stable = result["n_equilibria"].item(), result["n_stable"].item()
    undecided = sum(own["kind"].item() in _DOUBTS for _, own in each(result))
    tally = {"stable": stable, "unstable": count - stable - undecided, "undecided": undecided}
    parts = ", ".join(f"{number} {word}" for word, number in tally.items() if number)
    found = f"Found {counted(count, 'equilibrium', 'equilibria')}: {parts}."
    section.find(found if count else "No equilibrium was found.")
    rows = [
        [name, *(own[s].item() for s in states), _kind(own), _spectrum(own["eigenvalues"].values)]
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
        if doubt := _DOUBTS.get(own["kind"].item()):
            section.leave_open(f"{name} is {own['kind'].item()}: {doubt}.")
    if rows:
        section.figure(call("plot", made), "equilibria", "The equilibria and their stability.")
    return result


def each(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    for i in range(result["n_equilibria"].item()):
        yield f"E{i + 1}", result.isel(equilibrium=i)


def invasion(
    section: Section, subject: Subject, steady: xr.Dataset | None, attractors: xr.Dataset | None
) -> None:
    states, rows, numbers = np.array(subject.model.states), [], []
    for name, own in each(steady) if steady is not None else ():
        present = [state for state in states if own[state].item() != 0]
        place = f"{name} ({', '.join(present) or 'nothing'} present)"
        groups, rates = own["invasion_group"].values, own["invasion_rate"].values
        for group in np.unique(groups[groups >= 0]):
            rows.append(_row(place, states[groups == group], rates[groups == group][0], own))
        if subject.infected and np.isfinite(number := own["reproduction_number"].item()):
            numbers.append([place, number])
    if attractors is not None:
        for i, name in enumerate(attractor_names(attractors)):
            own = attractors.isel(attractor=i)
            if steady is None or own["kind"].item() != "equilibrium":
                rates = zip(states, own["invasion_rate"].values, strict=True)
                rows += [_row(name, [s], rate, own) for s, rate in rates if np.isfinite(rate)]
    if not rows:
        return section.does_not_apply(
            "no equilibrium or attractor was found from which a species is absent."
        )
    section.say(
        "A rare species, or a group such as the stages of one, invades where its growth rate is "
        "positive. The threshold is a rate of 0. Where a parameter crosses it, the diagram below "
        "has a transcritical point."
    )
    section.table(["Residents", "Invader", "Growth rate", "Outcome"], rows)
    if numbers:
        section.heading(f"The reproduction number of {', '.join(subject.infected)}")
        section.table(["Residents", "Reproduction number"], numbers)
        values = "; ".join(f"{shown(number, 4)} at {place}" for place, number in numbers)
        section.findings.append(f"The reproduction number is {values}.")
    elif subject.infected:
        section.leave_open("No equilibrium without infection has a reproduction number.")
    elif steady is not None:
        section.say("For reproduction numbers, name the infected states: --infected.", "aside")


def _row(place: str, invaders: Any, rate: float, own: xr.Dataset) -> list[Any]:
    is_neutral = own["kind"].item() == "non-hyperbolic" and (
        abs(rate) <= 1e-8 * np.abs(own["eigenvalues"].values).max()
    )
    outcome = "invades" if rate > 0 else "dies out"
    is_open = is_neutral or rate == 0 or np.isnan(rate)
    return [place, " and ".join(invaders), rate, "undecided" if is_open else outcome]


def _kind(own: xr.Dataset) -> str:
    kind = own["kind"].item()
    return f"{kind}, on a continuum" if own["continuum"].item() else kind


def _spectrum(values: np.ndarray) -> str:
    """Each complex pair is given once."""
    parts = [
        shown(value.real, 4) + (f"\u00a0±\u00a0{shown(value.imag, 4)}i" if value.imag else "")
        for value in values
        if np.isfinite(value) and value.imag >= 0
    ]
    return ", ".join(parts) or "none"
