"""Trajectories of every member of an ensemble."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import checks, machine
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.events import Pulse
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.progress import report_progress
from jaxeco._core.results import result_attrs, to_json
from jaxeco._core.status import Status, flag_attrs
from jaxeco._engines.contract import Task
from jaxeco._engines.driver import Driver
from jaxeco._engines.engine import choose_engine
from jaxeco._engines.fused import taylor
from jaxeco._engines.quickest import interpolates, quickest
from jaxeco._engines.threads import over_chunks
from jaxeco._statespace.survey import whole_space
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.triggers import triggers
from jaxeco._trajectories import clock, coverage, interventions, settings
from jaxeco._trajectories.outputs import chosen_outputs, record
from jaxeco._trajectories.trajectories import Trajectories


@keeping_names
def simulate(
    model: Model,
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    t: Any = None,
    *,
    t0: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    max_steps: int = 1_000_000,
    jumps: Sequence[float] = (),
    pulses: Pulse | Sequence[Pulse] = (),
    stop_below: Mapping[Any, float] | None = None,
    stop_above: Mapping[Any, float] | None = None,
    outputs: Sequence[str] | None = None,
) -> xr.Dataset:
    """Integrate every member from the time `t0`.

    A state whose rate is `x * g` is integrated as log |x|, and so keeps its sign and its relative
    accuracy. A member that fails gets its own `status` and NaN, and the others go on.

    Args:
        model: The model.
        ensemble: Starts and parameter values; a name left out takes the model's value.
        t: The end time, or increasing times at which to record (the dimension `t`). By default
            the run is over the model's horizon, or the times that its tables cover.
        t0: When runs start; by default at 0. All other times are on the same clock.
        rtol: The relative error allowed in a step: by default 1e-8, or 1e-5 in float32.
        atol: The absolute error allowed in states that are not logged. By default populations are
            held to `rtol` however rare, and signed states to `rtol / 1000` of their scale, as
            far as the rounding in their rates allows.
        solver: "auto" takes the explicit method that should be quickest, and hands members found
            stiff to an implicit one. Or "tsit5", "dopri8", "taylor" (for smooth rates on the fused
            engine), "implicit" (which is "rodas4"), "kvaerno5", or an adaptive diffrax solver.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".
        precision: "float64", or "float32" for cards with slow float64.
        max_steps: Each member's budget, beside the steps that end on a requested time.
        jumps: Times at which the rates jump. No step crosses one.
        pulses: Sudden changes of state. A value recorded at a pulse's time is from just before it.
        stop_below: Stop when a state or an output, or the sum of a tuple of them, falls to its threshold.
        stop_above: Likewise, when it rises to it.
        outputs: Those of the model's outputs to record; by default all.

    Returns:
        A variable for each state and output, `ok`, `status` and `steps`. If runs can stop, also
        `t_stop`; and if the model has events, `n_events`. Any warnings about the times are kept
        in the attribute `notes`.
    """
    simulation = prepare(
        model,
        ensemble,
        t,
        t0=t0,
        rtol=rtol,
        atol=atol,
        solver=solver,
        engine=engine,
        device=device,
        precision=precision,
        max_steps=max_steps,
        jumps=jumps,
        pulses=pulses,
        stop_below=stop_below,
        stop_above=stop_above,
        outputs=outputs,
    )
    members, count = simulation.members, len(simulation.trajectories.times)
    machine.require_memory(
        members.size * simulation.bytes_per_member + members.coords_bytes,
        f"{members.size:,} members at {count:,} time{'s' * (count > 1)}",
    )
    simulation.warn()
    return simulation.dataset(simulation.run(range(members.size)))


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """A checked request, whose members can be run in any shares."""

    members: Any
    trajectories: Trajectories
    outputs: tuple[str, ...]
    attrs: dict[str, Any]
    notes: list[str]

    @property
    def bytes_per_member(self) -> int:
        columns = len(self.members.model.states) + len(self.outputs)
        return 8 * len(self.trajectories.times) * columns + 18

    def warn(self) -> None:
        for note in self.notes:
            warnings.warn(note, UserWarning, stacklevel=4)

    def run(self, share: range) -> dict[str, np.ndarray]:
        """The result's variables for these flat indices, with the members first."""
        trajectories, states = self.trajectories, self.members.model.states
        values = np.empty((len(share), len(trajectories.times), len(states)))
        status, steps = np.empty(len(share), np.int8), np.empty(len(share), np.int64)
        derived = np.empty((*values.shape[:2], len(self.outputs)))
        events, own_events = trajectories.driver.model.events, self.members.model.events
        t_stop = np.empty(len(share) if any(event.stop for event in events) else 0)
        n_events = np.empty(len(share) if own_events else 0, np.int64)

        def run_chunk(rows: slice) -> None:
            indices = share[rows]
            starts, varied = self.members.take(np.arange(indices.start, indices.stop))
            runs = trajectories.run(starts, varied, values[rows])
            status[rows], steps[rows] = runs.status, runs.steps
            if len(t_stop):
                t_stop[rows] = np.where(runs.status == Status.STOPPED, runs.t, np.nan)
            if len(n_events):
                reached = np.isfinite(runs.events.last[:, len(own_events) :]).sum(axis=1)
                n_events[rows] = runs.events.count - reached
            if self.outputs:
                times = trajectories.times[None]
                if len(t_stop) and not trajectories.is_timed:
                    times = np.fmin(times, t_stop[rows, None])
                record(
                    trajectories.driver, self.outputs, varied, times, values[rows], derived[rows]
                )

        engine = trajectories.driver.engine
        over_chunks(
            run_chunk,
            len(share),
            lambda: engine.pace.within(self.members.numbers_in(self.members.bounds)),
            lambda done: report_progress(done, len(share)),
        )
        moments = slice(None) if trajectories.is_timed else 0
        arrays = {name: values[:, moments, i] for i, name in enumerate(states)}
        arrays |= {name: derived[:, moments, i] for i, name in enumerate(self.outputs)}
        arrays |= {"ok": status <= Status.STOPPED, "status": status, "steps": steps}
        return arrays | {k: v for k, v in (("t_stop", t_stop), ("n_events", n_events)) if len(v)}

    def dataset(self, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        members, times = self.members, self.trajectories.times
        variables = {
            name: (
                (*members.dims, "t")[: len(members.dims) + a.ndim - 1],
                a.reshape(members.shape + a.shape[1:]),
            )
            for name, a in arrays.items()
        }
        coords = members.coords() | {"t": times if self.trajectories.is_timed else times[0]}
        result = xr.Dataset(variables, coords, self.attrs | self.trajectories.driver.engine.attrs)
        result["status"].attrs = flag_attrs(Status)
        return result


def prepare(
    model: Model,
    ensemble: Any,
    t: Any,
    *,
    t0: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    max_steps: int = 1_000_000,
    jumps: Any = (),
    pulses: Any = (),
    stop_below: Any = None,
    stop_above: Any = None,
    outputs: Any = None,
) -> Simulation:
    """Check the arguments of `simulate`, and start no work."""
    members = bind(model, ensemble)
    model = members.model
    outputs = chosen_outputs(model, outputs)
    own = ("t", "ok", "status", "steps", "t_stop", "n_events")
    require_free_names(members, own, outputs)
    watched = interventions.with_thresholds(model, stop_below, stop_above)
    start, t = coverage.own_span(model, t0) if t is None else (clock.start_time(t0), t)
    times = clock.output_times(t, start)
    method, obstacle = settings.method(solver)
    chosen = choose_engine(watched, engine, device, precision, obstacle=obstacle, size=members.size)
    rtol = settings.relative_tolerance(rtol, precision, 1e-8)
    is_timed, t_end = bool(np.ndim(t)), float(times[-1])
    if method == "taylor":
        settings.require_series(watched, chosen)
    switches = method == "auto"
    if switches:
        task = quickest(watched._equations, chosen, rtol, len(times))
    else:
        order = taylor.order_for(rtol) if method == "taylor" else 0
        task = Task(method, order=order, is_dense=interpolates(watched._equations, len(times)))
    method = task.method
    driver = Driver.of(chosen, whole_space(Members(watched, members.ensemble)))
    if start < 0:
        kept = clock.never_negative_at_any_time(watched, members.bounds)
        driver = dataclasses.replace(driver, non_negative=kept)
    is_forced = analyse(watched._equations).uses_time is not False
    is_forced |= triggers(watched._equations).curves_in_time
    trajectories = Trajectories(
        driver=driver,
        task=task,
        switches=switches,
        times=times,
        is_timed=is_timed,
        legs=interventions.legs(model, start, t_end, jumps, pulses, precision),
        rtol=rtol,
        atol=None if atol is None else settings.absolute_tolerance(atol),
        max_steps=checks.count("max_steps", max_steps),
        # Forcing that is flat for a while would otherwise be stepped over.
        h_max=(t_end - start) / 100 if is_forced and t_end > start else math.inf,
    )
    recorded = {
        "t0": start,
        "rtol": rtol,
        "atol": atol,
        "solver": method if isinstance(method, str) else type(method).__name__,
        "switches_if_stiff": switches,
        "max_steps": max_steps,
        "log_states": [name for name, log in zip(model.states, driver.logged, strict=True) if log],
        "jumps": list(jumps) if np.iterable(jumps) else [jumps],
        "pulses": [leg.nominal for leg in trajectories.legs if leg.effects],
        "stop_below": list((stop_below or {}).items()),
        "stop_above": list((stop_above or {}).items()),
    }
    notes = clock.far_from_zero(times) if t0 is None else []
    notes += coverage.beyond_tables(model, members.bounds, start, t_end)
    notes += clock.coarsely_rounded(start, t_end, rtol, precision)
    more = {k: to_json(items) for k, items in (("outputs", outputs), ("notes", notes)) if items}
    attrs = result_attrs("simulate", members, recorded, **more)
    return Simulation(members, trajectories, outputs, attrs, notes)
