"""The sections that show the model itself: its equations, and one run."""

import json
import warnings

import numpy as np
import xarray as xr

from jaxeco._core.events import event_title
from jaxeco._core.model import Model
from jaxeco._core.noise import diffusions
from jaxeco._core.status import Status
from jaxeco._files.equations.program import source_of
from jaxeco._plots.arrays import declared
from jaxeco._report.after_events import last_intervention
from jaxeco._report.page import Section, counted, shown
from jaxeco._report.recipes import call, rounded, spaced
from jaxeco._report.subject import Subject
from jaxeco._report.typeset import MAX_EVENTS, equations_mathml, events_mathml, pulses_mathml
from jaxeco._trajectories import coverage

_TURNS = 25
_MOST_STATES_DRAWN = 12
_MOST_TIMES_LISTED = 8


def equations(section: Section, subject: Subject) -> None:
    model = subject.model
    if elements := equations_mathml(model):
        section.equations(elements)
    else:
        section.say(
            "The equations are not typeset: they are too long to read, or use an operation that "
            "has no formula here.",
            "aside",
        )
    for index, (event, elements) in enumerate(events_mathml(model)):
        words = ["E" + event_title(event, index)[1:]]
        words += ["can happen at the start"] * event.at_start + ["stops the run"] * event.stop
        section.say(
            ", which ".join(words[:2]) + " and ".join(["", *words[2:]]) + ":" * bool(elements)
        )
        section.equations(elements)
    if len(model.events) > MAX_EVENTS:
        section.say(f"There are {len(model.events) - MAX_EVENTS} more events.")
    _pulses(section, model)
    _series(section, model)
    if diffusions(model):
        section.say("The model also has environmental noise. This page is about its rates alone.")
    if model.period is not None:
        section.say(f"The forcing repeats with a period of {shown(float(model.period))}.")
    for name, alias in subject.aliases.items():
        section.say(f"On this page {alias} is the model's {name}, a name that results have too.")
    meanings = dict(model._about.meanings)

    def table(header: list[str], rows: list[list]) -> None:
        if any(row[0] in meanings for row in rows):
            header, rows = [*header, "Meaning"], [[*r, meanings.get(r[0], "")] for r in rows]
        section.table(header, rows)

    spans = {name: " to ".join(map(shown, ends)) for name, ends in model.ranges.items()}
    layout, rows = section.layout, []
    for name in layout.gathered(model.states):
        own = [
            (spans.get(k, "any" if k in model._about.signed else "not negative"), subject.start[k])
            for k in layout.elements(name)
        ]
        columns = zip(*own, strict=True)
        rows.append([name, *(cells[0] if len(set(cells)) == 1 else "varies" for cells in columns)])
    table(["State", "Range", "Start"], rows)
    if layout:
        over = [
            [dim, len(labels), ", ".join(k for k, own in layout.dims if dim in own)]
            for dim, labels in layout.coords
        ]
        section.table(["Dimension", "Size", "Of"], over)
    if model.params:
        values = {k: v if v.size <= 64 else f"shape {v.shape}" for k, v in model.params.items()}
        table(["Parameter", "Value"], [list(item) for item in values.items()])
    if described := [[name, meanings[name]] for name in model.outputs if name in meanings]:
        section.table(["Output", "Meaning"], described)


def _pulses(section: Section, model: Model) -> None:
    for number, (pulse, elements) in enumerate(pulses_mathml(model), 1):
        times = [_moment(time) for time in sorted(pulse.times)]
        when = f"at time{'s' * (len(times) > 1)} {', '.join(times)}"
        if len(times) > _MOST_TIMES_LISTED:
            when = f"at {len(times):,} times from {times[0]} to {times[-1]}"
        again = " of each period" * (model.period is not None)
        section.say(f"Pulse {number}, {when}{again}{':' if elements else '.'}")
        section.equations(elements)
    if len(model.pulses) > MAX_EVENTS:
        section.say(f"There are {len(model.pulses) - MAX_EVENTS} more pulses.")


def _series(section: Section, model: Model) -> None:
    source = source_of(model)
    if not (source and source.series):
        return
    rows = [
        [
            *(series.name, series.file, series.column, series.rows),
            f"{_moment(series.times[0])} to {_moment(series.times[-1])}"
            + ", repeated" * (series.period is not None),
            "step" if series.is_stepped else "linear",
        ]
        for series in source.series
    ]
    section.table(["Series", "File", "Column", "Rows", "Times", "Interpolation"], rows)
    if calendar := dict(model._about.meanings).get("t"):
        section.say(f"The time is in {calendar}.")


def _moment(time: float) -> str:
    return shown(float(time), 8)


def end_of_run(subject: Subject, attractors: xr.Dataset | None) -> float:
    if subject.fit:
        return subject.fit.end
    start, end = coverage.own_span(subject.model)
    if end is None:
        end = start + _length(subject, attractors)
        if (last := last_intervention(subject)) and not start:
            end = rounded(last + max(last / 2, min(end, 10 * last)), 2)
    return end


def one_run(section: Section, subject: Subject, attractors: xr.Dataset | None) -> None:
    model, start, end = subject.model, subject.t0, end_of_run(subject, attractors)
    times, how = spaced(start or 0, end, 2001), ({"t0": start} if start else {}) | subject.where
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run = call("simulate", subject.made, subject.start, times, **how).named("run")
    for note in json.loads(run.value.attrs.get("notes", "[]")):
        section.find(note)
    if not run.value["ok"].item():
        why = Status(run.value["status"].item()).message
        section.leave_open(f"The run did not reach time {_moment(end)}. {why}")
    is_large = len(model.states) > _MOST_STATES_DRAWN and not section.layout
    some = {"states": list(model.states[:_MOST_STATES_DRAWN])} if is_large else {}
    since = f"at time {_moment(start)}, " if start else ""
    caption = (
        f"{f'The first {_MOST_STATES_DRAWN} states' if some else 'The states'} from the start "
        f"above, {since}to time {_moment(end)}. The run need not have settled by then."
    )
    if model.events:
        caption += f" It had {counted(run.value['n_events'].item(), 'event')}."
    section.figure(call("plot", run, **some), "run", caption)
    moving = [k for k in model.outputs if run.value[k].max() > run.value[k].min()]
    moving = declared(run.value, moving)
    if drawn := moving[:_MOST_STATES_DRAWN]:
        which = "The" if drawn == moving else f"The first {len(drawn)}"
        caption = f"{which} outputs that change in that run."
        section.figure(call("plot", run, states=drawn), "outputs", caption)


def _length(subject: Subject, attractors: xr.Dataset | None) -> float:
    """Long enough to show the slowest attractor's behaviour."""
    model = subject.model
    if model.period is not None:
        return rounded(_TURNS * float(model.period))
    with np.errstate(all="ignore"):
        if attractors is not None and attractors.sizes["attractor"]:
            own = (attractors.isel(attractor=i) for i in range(attractors.sizes["attractor"]))
            span = max(map(_time_scale, own))
        else:
            span = np.nan
        if not 0 < span < np.inf:
            jacobian = np.nan_to_num(model.jacobian(0.0, subject.start), posinf=0, neginf=0)
            # The fastest rate of a stiff model would show only its first instant.
            rates = np.abs(np.linalg.eigvals(jacobian))
            rates = rates[rates > 1e-12 * rates.max()]
            span = 2 * _TURNS / np.median(rates) if len(rates) else np.nan
    return rounded(span, 2) if 0 < span < np.inf else 100.0


def _time_scale(attractor: xr.Dataset) -> float:
    kind = attractor["kind"].item()
    if kind == "cycle":
        return _TURNS / 2 * attractor["period"].item()
    if kind != "equilibrium":
        return float(np.ptp(attractor["orbit_time"].values))
    values = attractor["eigenvalues"].values
    # A total's eigenvalue is 0, and a family has none.
    values = values[np.real(values) < 0]
    if not len(values):
        return 0.0
    slowest = values[np.argmax(np.real(values))]
    return min(8 / np.abs(slowest.real), 2 * np.pi * _TURNS / np.abs(slowest.imag))
