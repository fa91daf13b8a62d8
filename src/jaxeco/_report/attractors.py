"""The section on attractors and their basins."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.layout import Layout
from jaxeco._core.results import tallies_of
from jaxeco._core.status import Reason
from jaxeco._plots.attractors.basins import attractor_names
from jaxeco._report.page import Section, counted, equalities, percent, shown
from jaxeco._report.recipes import Made, call, rounded, spaced
from jaxeco._report.steady import each, tally_cell
from jaxeco._report.subject import Subject

_MAP_SIDE = 96
_MOST_NAMED = 4
# Such starts are stiff, and the implicit method of a larger model is not compiled into a kernel.
_MOST_UNRANGED = 20


def starts(subject: Subject, count: int) -> Made | int:
    if subject.space.laws:
        return count
    ranges = subject.start | {state: subject.range_of(state) for state in subject.states}
    return call("sample", count, ranges, method="sobol").named("starts")


def advice(reason: Any) -> str:
    return Reason(int(reason)).message.replace("max_steps", "max_steps (--max-steps)")


def attractors(section: Section, subject: Subject, steady: xr.Dataset | None) -> xr.Dataset | None:
    states = subject.model.states
    if subject.is_forced and subject.model.period is None:
        return section.does_not_apply(
            "the rates depend on time, and the model gives no period. If its forcing repeats, "
            "give it one."
        )
    if subject.lacks_events:
        return section.leave_open(
            "Attractors were not sought: an event ends a run or depends on the date, so the model has "
            "no long run."
        )
    if sum(name not in subject.model.ranges for name in subject.states) > _MOST_UNRANGED:
        return section.leave_open(
            f"Attractors were not sought: over {_MOST_UNRANGED} states have no range, and starts from "
            "six decades of each can take a quarter of an hour. Run jaxeco basins."
        )
    budget = {"max_steps": subject.max_steps, **subject.where}
    made = call("basins", subject.made, starts(subject, subject.sample), **budget).named("basins")
    result, names = made.value, attractor_names(made.value)
    section.find(_finding(result, names))
    section.say(
        f"{counted(subject.sample, 'start')}, spread over the states' ranges by a Sobol sequence, "
        f"each had a budget of {subject.max_steps:,} steps. Shares are of those starts, with 95% "
        "intervals.",
        "aside",
    )
    for note in json.loads(result.attrs["notes"]):
        section.say(note, "aside")
    if names:
        header = ["Attractor", "Share", "Interval", *states, "Lyapunov exponent"]
        section.table(
            header, [_row(n, result.isel(attractor=i), states) for i, n in enumerate(names)]
        )
    _unlabelled(section, result, "starts")
    if subject.model._about.start and not subject.model.ranges:
        _own_start(section, subject, budget)
    if steady is not None:
        _compare(section, subject, steady, result)
    if (result["kind"] != "equilibrium").any():
        section.figure(call("plot", made, kind="orbits"), "attractors", "The attractors' orbits.")
    if result["continuum"].any():
        caption = "The end depends on the start, so the attractor is a whole family of ends."
        section.figure(call("plot", made), "ends", caption)
    if len(names) > 1:
        _map(section, subject, budget)
    elif names:
        section.say("With one attractor there is no boundary between basins to map.", "aside")
    return result


def _own_start(section: Section, subject: Subject, budget: dict[str, Any]) -> None:
    """With no ranges, the start is all that the model says of where it is meant to be."""
    result = call("basins", subject.made, subject.start, **budget).value
    if result["label"] < 0:
        why = advice(result["reason"])
        return section.leave_open(f"The model's own start was given no attractor. {why}")
    own = result.isel(attractor=result["label"].item())
    ends = (own.get(f"{state}_end", own[state]).item() for state in subject.states)
    place = equalities(subject.states, ends, 4)
    kind = own["kind"].item()
    what = f"at {place}" if kind == "equilibrium" else f"on the {own['description'].item()}"
    section.find(f"The model's own start ends {what}.")


def _finding(result: xr.Dataset, names: list[str]) -> str:
    if not names:
        return "No attractor was verified."
    parts = [
        f"{name} ({percent(s)})" for name, s in zip(names, result["share"].values, strict=True)
    ]
    rest = f"; and {len(parts) - _MOST_NAMED} more" if len(parts) > _MOST_NAMED else ""
    if left := float((result["label"] < 0).mean()):
        rest += f". Unresolved starts: {percent(left)}"
    return f"Verified {counted(len(names), 'attractor')}: {'; '.join(parts[:_MOST_NAMED])}{rest}."


def _row(name: str, own: xr.Dataset, states: tuple[str, ...]) -> list[Any]:
    spans = [
        dict.fromkeys(shown(own[f"{state}_{end}"].item(), 4) for end in ("min", "max"))
        for state in states
    ]
    interval = " to ".join(percent(own[f"share_{end}"].item()) for end in ("low", "high"))
    exponent, error = shown(own["lyapunov"].item(), 3), own["lyapunov_error"].item()
    exponent += f" ± {shown(error, 1)}" if error > 0 else ""
    cells = dict(zip(states, map(" to ".join, spans), strict=True))
    # A table adds up an array's elements, and their means can be added.
    cells |= {k: own[k].item() for k in states if k not in Layout.of_result(own).gathered(states)}
    cells |= {k: tally_cell(own, k) for k in tallies_of(own) if np.isnan(own[k].item())}
    return [name, percent(own["share"].item()), interval, *cells.values(), exponent]


def _unlabelled(section: Section, result: xr.Dataset, what: str) -> None:
    reasons = result["reason"].values[result["label"].values < 0]
    for code, count in zip(*np.unique(reasons, return_counts=True), strict=True):
        section.leave_open(
            f"{count:,} of {result['label'].size:,} {what} were given no attractor. {advice(code)}"
        )


def _compare(section: Section, subject: Subject, steady: xr.Dataset, result: xr.Dataset) -> None:
    """What only one of the two searches found."""
    found = np.stack([result[state].values for state in subject.states], axis=1)
    is_point = result["kind"].values == "equilibrium"
    is_listed = ~is_point | result["continuum"].values.astype(bool)
    for name, own in each(steady):
        point = np.array([own[state].item() for state in subject.states])
        near = np.isclose(found, point, rtol=1e-5, atol=1e-9 * np.abs(found).max(initial=0))
        same = near.all(axis=1) & is_point
        is_listed |= same
        if own["stable"].item() and not (result["share"].values[same] > 0).any():
            section.leave_open(
                f"{name} is stable, but no start was seen to reach it: its basin is small, lies "
                "outside the ranges, or takes more steps to cross."
            )
    for point in found[~is_listed]:
        section.leave_open(
            f"Runs end at {equalities(subject.states, point, 4)}, an equilibrium that the search "
            "for equilibria did not list. So it may have missed others."
        )


def _map(section: Section, subject: Subject, budget: dict[str, Any]) -> None:
    model = subject.model
    if subject.space.laws:
        made = call("basins", subject.made, _MAP_SIDE**2, **budget).named("basins")
        caption = f"Where each of {_MAP_SIDE**2:,} starts with the model's totals ends up."
        section.figure(call("plot", made, kind="map"), "basins", caption)
        return _unlabelled(section, made.value, "starts of the map")
    view = {k: v for k, v in model._about.view if isinstance(v, tuple)}
    if view:
        axes = {name: spaced(low, high, _MAP_SIDE) for name, (low, high, _) in view.items()}
    else:
        axes = {name: _axis(*subject.range_of(name)) for name in subject.states[:2]}
    fixed = {name: value for name, value in subject.start.items() if name not in axes}
    plane = call("grid", axes | fixed).named("plane")
    made = call("basins", subject.made, plane, **budget).named("basins")
    held = equalities(fixed, fixed.values())
    caption = f"Where each of {made.value['label'].size:,} starts ends up" + (
        f", in the slice {held}. The shares are of this slice." if held else "."
    )
    kind = {"kind": "map"} if made.value["continuum"].any() else {}
    section.figure(call("plot", made, **kind), "basins", caption)
    _unlabelled(section, made.value, "starts of the map")


def _axis(low: float, high: float, scale: str = "") -> Made:
    # A start of exactly 0 would be another experiment: that species could never appear.
    return spaced(low or rounded(high / _MAP_SIDE / 2), high, _MAP_SIDE, log=bool(scale))
