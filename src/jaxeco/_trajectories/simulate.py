"""Trajectories of every member of an ensemble."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import CANNOT_BE_TRACED, Ensemble
from jaxeco._core.events import Pulse, by_their_times
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.noise import in_itos_sense
from jaxeco._core.results import result_attrs, to_json
from jaxeco._engines.contract import Task
from jaxeco._engines.steppers import taylor
from jaxeco._engines.steppers.quickest import interpolates, quickest
from jaxeco._system.analysis import public
from jaxeco._system.chart.space import whole_space
from jaxeco._system.simplex import on_its_simplex
from jaxeco._system.system import System
from jaxeco._system.traits import ANY_RUN
from jaxeco._trajectories import clock, coverage, interventions, settings
from jaxeco._trajectories.noise.replicates import Replicated
from jaxeco._trajectories.noise.request import Noise, planned
from jaxeco._trajectories.noise.summaries import Summarised
from jaxeco._trajectories.outputs import chosen_outputs
from jaxeco._trajectories.simulation import Simulation
from jaxeco._trajectories.trajectories import Trajectories


@public
def simulate(
    model: Model,
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    t: Any = None,
    *,
    t0: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    max_steps: int | None = None,
    jumps: Sequence[float] = (),
    pulses: Pulse | Sequence[Pulse] = (),
    stop_below: Mapping[Any, float] | None = None,
    stop_above: Mapping[Any, float] | None = None,
    outputs: Sequence[str] | None = None,
    noise: str | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    size: float | None = None,
    step: float | None = None,
    summary: bool | Sequence[float] = False,
) -> Simulation:
    """Integrate every member from the time `t0`.

    A state whose rate is `x * g` is integrated as log |x|, and so keeps its sign and its relative
    accuracy. A member that fails gets its own `status` and NaN, and the others go on.

    Args:
        model: The model.
        ensemble: Starts and parameter values; a name left out takes the model's value.
        t: The end time, or increasing times at which to record (the dimension `t`). By default
            the run is over the model's horizon, or the times that its tables cover.
        t0: When runs start; by default at 0, or for a fit's draws when the fit's did. All other times
            are on the same clock. With a calendar, `t` and `t0` may be dates.
        rtol: The relative error allowed in a step: by default 1e-8, or 1e-5 in float32.
        atol: The absolute error allowed in states that are not logged. By default populations are
            held to `rtol` however rare, and signed states to `rtol / 1000` of their scale, as
            far as the rounding in their rates allows.
        solver: "auto" takes the explicit method that should be quickest, and hands members found
            stiff to an implicit one. Or "tsit5", "dopri8", "taylor" (for smooth rates on the fused
            engine), "implicit" (which is "rodas4"), "kvaerno5", or an adaptive diffrax solver.
            With demographic noise, "auto", "exact" or "tau".
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".
        precision: "float64", or "float32" for cards with slow float64.
        max_steps: Each member's budget, beside the steps that end on a requested time: by default
            a million, or with noise 1e8 events or 1e7 steps.
        jumps: Times at which the rates jump. No step crosses one.
        pulses: Sudden changes of state. A value recorded at a pulse's time is from just before it.
        stop_below: Stop when a state or an output, or the sum of a tuple of them, falls to its threshold.
        stop_above: Likewise, when it rises to it.
        outputs: Those of the model's outputs to record; by default all.
        noise: "demographic" follows individuals, by the model's flows. "environmental" adds its
            diffusion.
        replicates: The runs of each member (the dimension `replicate`); by default 1.
        seed: With the member and the replicate, it fixes a run's random numbers; by default 0.
        size: For demographic noise, the individuals in one unit of the states; by default 1.
        step: For environmental noise, a fixed step. By default steps are chosen, and checked.
        summary: Keep only statistics of the replicates (the dimension `statistic`). A list gives
            the quantiles, as in `[0.05, 0.5, 0.95]`.

    Returns:
        A variable for each state and output, `ok`, `status` and `steps`. If runs can stop, also
        `t_stop`; and if the model has events, `n_events`. Any warnings about the times are kept
        in the attribute `notes`. With noise, the attribute `method` says what ran, and `flows`
        lists the events.
    """
    if is_traced((model, ensemble, t, t0, jumps, stop_below, stop_above)):
        raise InputError(CANNOT_BE_TRACED)
    members = bind(model, ensemble)
    model = members.model
    t, t0 = (clock.as_times(v, clock.calendar_of(model), k) for k, v in (("t", t), ("t0", t0)))
    t0 = members.t0 if t0 is None else t0
    outputs = chosen_outputs(model, outputs)
    pulses, timed = by_their_times(interventions.checked_pulses(model, pulses), model.params)
    watched = interventions.with_more(model, {}, events=timed)
    watched = interventions.with_thresholds(watched, stop_below, stop_above)
    start, t = coverage.own_span(model, t0) if t is None else (clock.start_time(t0), t)
    times = clock.output_times(t, start)
    of_noise = {"replicates": replicates, "seed": seed, "size": size, "step": step}
    asked = Noise.of(noise, watched, solver, rtol=rtol, atol=atol, summary=summary, **of_noise)
    method, obstacle = (None, asked.obstacle) if asked else settings.method(solver)
    runs = members.size * (asked.replicates if asked else 1)
    run, doubts = Members(watched, members.ensemble), []
    if asked is None:
        run, doubts = on_its_simplex(run)
    elif asked.kind == "environmental":
        run = Members(in_itos_sense(watched), members.ensemble)
    system = System.of(
        run, "simulate", ANY_RUN, engine, device, precision,
        chart=lambda own: whole_space(own, start < 0), obstacle=obstacle, size=runs,
    )  # fmt: skip
    rtol, t_end = settings.relative_tolerance(rtol, precision, 1e-8), float(times[-1])
    legs = interventions.legs(model, start, t_end, jumps, pulses, precision)
    course: dict[str, Any] = {
        "system": system,
        "times": times,
        "is_timed": bool(np.ndim(t)),
        "legs": legs,
        "h_max": float(settings.longest_step(watched._equations, t_end - start, np)),
    }
    notes = doubts + (clock.far_from_zero(times) if t0 is None else [])
    notes += coverage.beyond_tables(model, members.bounds, start, t_end)
    notes += _stale_constants(members)
    notes += clock.coarsely_rounded(start, t_end, rtol, precision)
    if asked:
        runner, recorded, more, doubts = planned(asked, members, max_steps=max_steps, **course)
    else:
        (runner, recorded), more, doubts = _smooth(method, rtol, atol, max_steps, course), {}, []
    recorded = {
        "t0": start,
        **recorded,
        "jumps": list(jumps) if np.iterable(jumps) else [jumps],
        "pulses": [leg.nominal for leg in legs if leg.effects],
        "stop_below": list((stop_below or {}).items()),
        "stop_above": list((stop_above or {}).items()),
    }
    notes += doubts
    more |= {k: to_json(items) for k, items in (("outputs", outputs), ("notes", notes)) if items}
    parts = members, runner, outputs, result_attrs("simulate", members, recorded, **more), notes
    if asked is None:
        return Simulation(*parts)
    return (Replicated if asked.quantiles is None else Summarised)(*parts, asked)


def _stale_constants(members: Members) -> list[str]:
    model, start = members.model, members.fixed_start
    return [
        f"{constant} was computed from the file's start of {state}, and does not follow yours. If it "
        "should, convert the file, and make it a parameter."
        for constant, state, value in model._about.from_start
        if (state in members.ensemble.names or state not in members.tied)
        and start.get(state) != value
    ][:1]


def _smooth(
    method: Any, rtol: float, atol: Any, max_steps: Any, course: dict[str, Any]
) -> tuple[Trajectories, dict[str, Any]]:
    """Runs without noise, and their settings."""
    system: System = course["system"]
    model, count, switches = system.model, len(course["times"]), method == "auto"
    if method == "taylor":
        settings.require_series(model, system.engine)
    if switches:
        task = quickest(model._equations, system.engine, rtol, count)
    else:
        order = taylor.order_for(rtol) if method == "taylor" else 0
        task = Task(method, order=order, is_dense=interpolates(model._equations, count))
    trajectories = Trajectories(
        task=task,
        switches=switches,
        rtol=rtol,
        atol=None if atol is None else settings.absolute_tolerance(atol),
        max_steps=checks.count("max_steps", 1_000_000 if max_steps is None else max_steps),
        **course,
    )
    return trajectories, {
        "rtol": rtol,
        "atol": atol,
        "solver": task.method if isinstance(task.method, str) else type(task.method).__name__,
        "switches_if_stiff": switches,
        "max_steps": trajectories.max_steps,
        "log_states": [name for name, log in zip(model.states, system.logged, strict=True) if log],
    }
