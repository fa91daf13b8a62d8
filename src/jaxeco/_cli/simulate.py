"""`jaxeco simulate`."""

import dataclasses
import json
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Group, Parameter

import jaxeco
from jaxeco._cli.arrays import print_along
from jaxeco._cli.members import MAX_ROWS, columns_of, print_statuses, status_counts, whole_record
from jaxeco._cli.noise import NOISE, NoiseOptions, noise_record, print_noise, print_statistics
from jaxeco._cli.options import (
    Compute,
    EnsembleOptions,
    ModelSpec,
    Precision,
    assignments,
    names_in,
    repeated,
    times_or_dates,
    whole_number,
)
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import cell, print_line, print_table, progress_bar
from jaxeco._core import InputError, results
from jaxeco._core.dates import Calendar
from jaxeco._core.ensemble import fit_of
from jaxeco._core.layout import Layout
from jaxeco._core.results import outputs_of
from jaxeco._core.status import Status, left_out
from jaxeco._files.tables.axis_text import parse_axis, parse_number

if TYPE_CHECKING:
    import xarray as xr

    from jaxeco._core.model import Model

SERIES_POINTS, _BAND_POINTS = 2001, 201
_TIME_DIGITS = 10
_STOPS = "stop_below", "stop_above"


@Parameter(name="*", group=Group("Solver", sort_key=1.5))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    rtol: Annotated[
        float | None, Parameter(help="The relative error allowed in a step; by default 1e-8.")
    ] = None
    atol: Annotated[
        float | None, Parameter(help="The absolute error allowed in states that are not logged.")
    ] = None
    solver: Annotated[
        str,
        Parameter(
            help="auto, tsit5, dopri8, taylor or implicit; for demographic noise, exact or tau."
        ),
    ] = "auto"
    precision: Precision = "float64"
    max_steps: Annotated[
        float | None, Parameter(metavar="N", help="Each run's budget; without noise, a million.")
    ] = None


@Parameter(name="*", group=Group("Interventions", sort_key=1.2))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Interventions:
    pulse: Annotated[
        tuple[str, ...],
        repeated("CHANGE@TIMES", "Change the state at given times: `x=x/2@1,2,3`. Repeatable."),
    ] = ()
    jumps: Annotated[
        str | None, Parameter(metavar="TIMES", help="When the rates jump. No step crosses one.")
    ] = None
    stop_below: Annotated[
        tuple[str, ...],
        repeated("STATE=LEVEL", "Stop when a state, an output or a sum `A+B` falls to this."),
    ] = ()
    stop_above: Annotated[tuple[str, ...], repeated("STATE=LEVEL", "Likewise, when it rises.")] = ()

    def keywords(self, model: "Model") -> dict[str, Any]:
        from jaxeco._files.equations.changes import parse_pulse, with_sums

        jumps = np.atleast_1d(parse_axis("--jumps", self.jumps)).tolist() if self.jumps else ()
        levels = {k: assignments(vars(self)[k], parse_number, "LEVEL") for k in _STOPS}
        given = {k: with_sums(own, model) or None for k, own in levels.items()}
        return given | {"jumps": jumps, "pulses": [parse_pulse(own, model) for own in self.pulse]}


def simulate(
    model: ModelSpec,
    /,
    *,
    t: Annotated[
        str | None,
        Parameter(
            name=("--time", "-t", "--t"),
            metavar="TIMES",
            help="The end time, or the times to record: `0:100:501` or `1,2,5`. A single run "
            "that is saved or drawn is recorded throughout. "
            "By default the model's horizon, or the span of its series.",
        ),
    ] = None,
    t0: Annotated[
        float | None,
        Parameter(
            name="--t0", metavar="TIME", help="When runs start; by default at 0, or as in a fit."
        ),
    ] = None,
    record: Annotated[
        tuple[str, ...],
        repeated("A,B", "The outputs to record, or `none`; by default all.", name="--outputs"),
    ] = (),
    members: EnsembleOptions = EnsembleOptions(),
    interventions: Interventions = Interventions(),
    noise: NoiseOptions = NoiseOptions(),
    summary: Annotated[
        bool,
        Parameter(group=NOISE, help="Keep only statistics of the replicates.", show_default=False),
    ] = False,
    kind: Annotated[
        Literal["bands", "survival", "runs"] | None,
        Parameter(group=NOISE, help="What --plot draws of the replicates."),
    ] = None,
    solver: Solver = Solver(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Run a model from one start or many."""

    output.check()
    times = times_or_dates("--time", t)
    loaded, ensemble = members.load(model)
    from jaxeco._trajectories import clock, coverage

    fit = fit_of(ensemble)
    calendar = Calendar.described_by((fit and fit.calendar) or "") or clock.calendar_of(loaded)
    times, t0 = clock.as_times(times, calendar, "--time"), fit.t0 if fit and t0 is None else t0
    if t is None:
        t0, times = coverage.own_span(loaded, t0)
    if times is None:
        raise InputError(f"{loaded.name} has no end time of its own. Give one, as in --time 100.")
    settings = dataclasses.asdict(solver) | dataclasses.asdict(compute)
    if solver.max_steps is not None:
        settings["max_steps"] = whole_number("--max-steps", solver.max_steps)
    settings |= interventions.keywords(loaded) | noise.keywords(members.seed) | {"summary": summary}
    if kind and not (output.plot and noise.noise):
        raise InputError("--kind says how to draw runs with noise. Add --noise and --plot.")
    start = clock.start_time(t0)
    is_alone = not (ensemble and ensemble.shape) and (noise.replicates or 1) == 1
    needs_times = kind or not (ensemble and ensemble.shape)
    if (
        noise.noise
        and not np.ndim(times)
        and ((is_alone and output.output) or (output.plot and needs_times))
    ):
        # With noise another run would be another result, so the one run is recorded.
        points = SERIES_POINTS if is_alone else _BAND_POINTS
        times = np.linspace(start, times, points) if times > start else times
    settings["t0"] = t0
    if record:
        names = [name for text in record for name in names_in(text)]
        settings["outputs"] = [k for k in names if k != "none" or k in loaded.outputs]
    with progress_bar("Simulating"):
        result = kept = jaxeco.simulate(loaded, ensemble, times, **settings)
        is_one_end = result["status"].size == 1 and not np.ndim(times) and times > start
        if is_one_end and not noise.noise and (output.output or output.plot):
            # A second run, so that what is printed does not depend on what is kept.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                kept = jaxeco.simulate(
                    loaded, ensemble, np.linspace(start, times, SERIES_POINTS), **settings
                )
    result, loaded, _ = for_tables(result, loaded)
    states = [*loaded.states, *outputs_of(result)]
    if not noise.noise and (output.json or result["status"].size > MAX_ROWS):
        total, what = result["status"].size, "the figures of their ends leave them out"
        for note in left_out(status_counts(result), total, what) if total > 1 else ():
            warnings.warn(note, stacklevel=1)
    figures = _summary(result, states) | noise_record(result) if output.json else {}
    output.deliver(kept, figures, lambda: _show(result, states), kind=kind)


def _start(result: "xr.Dataset") -> float:
    return json.loads(result.attrs["settings"])["t0"]


def _last(result: "xr.Dataset") -> "xr.Dataset":
    return result.isel(t=-1) if "t" in result.dims else result


def _own(result: "xr.Dataset") -> list[str]:
    return [name for name in ("t_stop", "n_events") if name in result]


def _spread(result: "xr.Dataset", states: list[str]) -> dict[str, dict[str, Any]]:
    """Each state at the last time, and the stopping time, over the members that have a value."""
    last, spread = _last(result), {}
    measures = {"min": np.min, "median": np.median, "mean": np.mean, "max": np.max}
    for name in states + _own(result):
        values = last[name].values
        values = values[np.isfinite(values)]
        spread[name] = {k: float(f(values)) if values.size else None for k, f in measures.items()}
    return spread


def _statistics(result: "xr.Dataset", states: list[str]) -> dict[str, dict[str, Any]]:
    last = _last(result).transpose("statistic", ...)
    names = last["statistic"].values.tolist()
    return {k: dict(zip(names, last[k].values, strict=True)) for k in states + _own(result)}


def _summary(result: "xr.Dataset", states: list[str]) -> dict[str, Any]:
    return {
        "members": result["status"].size,
        "t0": _start(result),
        "t_end": _last(result)["t"].item(),
        "status": {status.name.lower(): count for status, count in status_counts(result).items()},
        "end": _statistics(result, states)
        if results.is_summary(result)
        else _spread(result, states),
        "notes": json.loads(result.attrs.get("notes", "[]")),
        "dims": list(result[states[0]].dims),
        **whole_record(result),
    }


def _show(result: "xr.Dataset", states: list[str]) -> None:
    from jaxeco._trajectories.clock import written

    def shown(name: str, values: Iterable[Any]) -> list[Any]:
        """The usual six digits of a year would not tell its days apart."""
        is_far = name in ("t", "t_stop") and _start(result)
        return [cell(value, _TIME_DIGITS) if is_far else value for value in values]

    layout = Layout.of_result(result)
    size, last = result["status"].size, _last(result)
    is_summary, is_noisy = results.is_summary(result), results.has_noise(result)
    count = size * noise_record(result)["replicates"] if is_summary else size
    runs = "one run" if count == 1 else f"{count:,} runs"
    since = f"from time {written(_start(result))} " if _start(result) else ""
    print_heading(result, f"{runs} {since}to time {written(last['t'].item())}.")
    print_noise(result)
    print_line()
    if is_summary:
        print_statistics(last, states + _own(result))
    elif size == 1 and 1 < result.sizes.get("t", 0) <= MAX_ROWS + 1:
        columns = [shown(name, result[name].values.ravel()) for name in ("t", *states)]
        print_table(*layout.totalled(["time", *states], zip(*columns, strict=True)))
    elif size <= MAX_ROWS and len(layout.gathered(states)) <= 12:
        named = columns_of(last, "status", [*states, *_own(result)])
        names, columns = list(named), [shown(*pair) for pair in named.items()]
        words = [Status(code).name.lower() for code in last["status"].values.ravel()]
        print_table(*layout.totalled([*names, "status"], zip(*columns, words, strict=True)))
        if size == 1:
            print_along(
                layout, {"At the end": {k: last.variables[k].values.item() for k in states}}
            )
    else:
        sums = {
            k: sum(last.variables[e] for e in layout.elements(k))
            for k in layout.gathered(states)
            if k not in states
        }
        spreads = _spread(last.assign(sums), layout.gathered(states))
        rows, ends = [], last.assign(sums)
        for k, own in spreads.items():
            zeros = [
                f"{(ends[k] == 0).sum().item() / max(ends[k].count().item(), 1):.2%}"
            ] * is_noisy
            rows.append([k + " (total)" * (k in sums), *shown(k, own.values()), *zeros])
        print_table(["at the end", "min", "median", "mean", "max", *["zero"] * is_noisy], rows)
    if is_noisy and "t" in result.dims and "t_stop" in result and count > 1:
        print_line("The states are those of the runs that have not stopped.")
    counts = status_counts(result)
    print_statuses({k: "Some" for k in counts if k > Status.STOPPED} if is_summary else counts)
