"""The section on equilibria."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.results import tallies_of
from jaxeco._core.status import Status
from jaxeco._engines.engine import on_the_cpu
from jaxeco._equilibria.find.faces import TooManyFacesError
from jaxeco._equilibria.find.region import region_of
from jaxeco._report.page import Section, counted, shown
from jaxeco._report.recipes import call
from jaxeco._report.subject import Subject
from jaxeco._system.system import System

# The faces to search may double with each state, and each costs more in a larger model.
_FEW_STATES, _FEW_FACES, _MOST_STATES = 10, 128, 100
_MOST_MODES = 20
_CURVE_STEPS, _SHADED = 4096, 96
_DOUBTS = {
    "singular": "the rates have no Jacobian there, so eigenvalues cannot give its stability",
    "non-hyperbolic": "an eigenvalue's real part is 0, so its stability is not decided",
}


def _has_few_faces(subject: Subject) -> bool:
    system = System.on(subject.space, on_the_cpu(subject.space.model))
    try:
        return len(region_of(system, most_faces=_FEW_FACES).faces) > 0
    except TooManyFacesError:
        return False


def too_large(subject: Subject) -> str | None:
    """Why a report cannot afford the search for equilibria, if so."""
    if len(subject.states) > _MOST_STATES:
        return f"with over {_MOST_STATES} states, that can take minutes. Run jaxeco equilibria."
    if len(subject.states) > _FEW_STATES and not _has_few_faces(subject):
        return (
            f"with over {_FEW_STATES} states, which can be absent in many ways, that "
            "can take minutes. Run jaxeco equilibria."
        )
    return None


def equilibria(section: Section, subject: Subject) -> xr.Dataset | None:
    states = subject.model.states
    if not subject.is_autonomous:
        return section.does_not_apply(
            "the rates depend on time, so there are no equilibria to seek."
        )
    if why := too_large(subject):
        return section.leave_open(f"Equilibria were not sought: {why}")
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
        [name, *(_cell(own, s) for s in states), _kind(own), _spectrum(own["eigenvalues"].values)]
        for name, own in each(result)
    ]
    if rows:
        section.table(["", *states, "Kind", "Eigenvalues"], rows)
    for name, own in each(result):
        if own["stable"].item():
            section.along(name, {state: own[state].item() for state in states})
    section.say(f"Searched: {result.attrs['searched']}.", "aside")
    for note in json.loads(result.attrs["notes"]):
        section.say(note)
    if not result["ok"].item():
        section.leave_open(f"The search did not finish. {Status(result['status'].item()).message}")
    for name, own in each(result):
        if doubt := _doubt(own):
            section.leave_open(f"{name} is {own['kind'].item()}: {doubt}.")
    if rows and len(subject.states) != 2:
        section.figure(call("plot", made), "equilibria", "The equilibria and their stability.")
    if rows and len(subject.states) in (2, 3):
        _portrait(section, subject)
    return result


def _portrait(section: Section, subject: Subject) -> None:
    engine = {key: value for key, value in subject.where.items() if key == "engine"}
    options = {"max_steps": _CURVE_STEPS} | (
        {"basins": _SHADED} if len(subject.states) == 2 else {}
    )
    made = call("manifolds", subject.made, **options, **engine).named("portrait")
    if len(subject.states) == 2 or made.value.sizes["curve"] or made.value.sizes["cycle"]:
        caption = (
            f"The phase portrait. Saddles' manifolds are followed for up to {_CURVE_STEPS:,} steps."
        )
        section.figure(
            call("plot", made), "equilibria" if len(subject.states) == 2 else "portrait", caption
        )


def _doubt(own: xr.Dataset) -> str | None:
    return None if own["stable"].item() else _DOUBTS.get(own["kind"].item())


def _cell(own: xr.Dataset, state: str) -> Any:
    return tally_cell(own, state) if state in tallies_of(own) else own[state].item()


def tally_cell(own: xr.Dataset, tally: str) -> str:
    rate = own[tallies_of(own)[tally]].item()
    return "a tally" if np.isnan(rate) else f"grows at {shown(rate, 4)}" if rate else "stops"


def each(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    for i in range(result["n_equilibria"].item()):
        yield f"E{i + 1}", result.isel(equilibrium=i)


def _kind(own: xr.Dataset) -> str:
    kind = own["kind"].item()
    if kind == "non-hyperbolic" and own["stable"].item():
        return f"{kind}, and attracts runs from all round it"
    if kind == "sliding":
        return f"sliding on a switch, {'stable' if own['stable'].item() else 'not stable'}"
    return f"{kind}, on a continuum" if own["continuum"].item() else kind


def _spectrum(values: np.ndarray) -> str:
    """Each complex pair is given once."""
    parts = [
        shown(value.real, 4) + (f"\u00a0±\u00a0{shown(value.imag, 4)}i" if value.imag else "")
        for value in values
        if np.isfinite(value) and value.imag >= 0
    ]
    return ", ".join(parts[:_MOST_MODES]) + ", …" * (len(parts) > _MOST_MODES) or "none"
