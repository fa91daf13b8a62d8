"""Poincaré sections and return maps: where each run peaks, or crosses a surface."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.array_functions import of_arrays
from jaxeco._core.clashes import require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.model_calls import value_of
from jaxeco._core.progress import report_progress
from jaxeco._core.results import result_attrs
from jaxeco._core.snapshot import snapshot
from jaxeco._core.status import Status, flag_attrs
from jaxeco._engines.contract import Task
from jaxeco._engines.threads import Pace, over_chunks
from jaxeco._engines.watchers.crossings import Counted, OfFunction, State, Wanted
from jaxeco._engines.watchers.marks import phase_zero
from jaxeco._system.advance import advance, refined_status
from jaxeco._system.analysis import Analysis, Piece, public
from jaxeco._system.simplex import held_or_warned
from jaxeco._system.system import Seeds, System
from jaxeco._system.traits import LONG_RUN
from jaxeco._trajectories import settings

_OWN_NAMES = ("crossing", "t_crossing", "n_crossings", "ok", "status")
_LEAST_STEPS, _STEPS_OF_A_CROSSING = 100_000, 2000
_ATTEMPTS = 6


@public
def section(
    model: Model,
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    *,
    peak: str | None = None,
    when: Callable[[Any, Any, Any], Any] | None = None,
    count: int = 1000,
    skip: int = 100,
    rtol: float = 1e-9,
    max_steps: int | None = None,
    engine: str = "auto",
    device: str = "auto",
) -> "SectionRuns":
    """Each run's states at successive crossings of a section, located within the solver's steps.

    Nothing is verified: the points are those of a run, which may be on a transient.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        ensemble: Starts and parameter values.
        peak: A state or an output, whose local maxima are the section.
        when: Or a JAX function `when(t, y, p)`, which rises through 0 at the section. With neither,
            a forced model is sampled at the end of each period.
        count: How many crossings to record.
        skip: How many to pass over first.
        rtol: The relative error allowed in a step.
        max_steps: Each member's budget: by default 100,000, and 2,000 more for each crossing.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".

    Returns:
        Each state and `t_crossing` over `crossing`, which counts from 0 after those skipped; and
        `n_crossings`, `ok` and `status`. A run that comes to rest first has the status `MAX_STEPS`,
        and NaN for the crossings that it lacks.
    """
    members = bind(model, ensemble)
    require_free_names(members, _OWN_NAMES)
    count, skip = checks.count("count", count), checks.count("skip", skip, 0)
    budget = (
        _LEAST_STEPS + _STEPS_OF_A_CROSSING * (count + skip) if max_steps is None else max_steps
    )
    system = System.of(held_or_warned(members), "section", LONG_RUN, engine, device).whole
    recorded = {"peak": peak, "when": when is not None, "count": count, "skip": skip}
    recorded |= {"rtol": settings.relative_tolerance(rtol, "float64", 1e-9)}
    recorded |= {"max_steps": checks.count("max_steps", budget)}
    return SectionRuns(members, system, Counted(_mark(system, members.model, peak, when)), recorded)


def _mark(system: System, model: Model, peak: Any, when: Any) -> Any:
    logged = tuple(system.logged.tolist())
    if peak is not None and when is not None:
        raise InputError("peak and when are two kinds of section. Give one.")
    if peak is not None:
        outputs = dict(model._equations.outputs)
        checks.one_of("peak", peak, (*model.states, *outputs))
        return OfFunction(outputs.get(peak) or State(model.states.index(peak)), logged, True)
    if when is None:
        if system.is_periodic:
            return phase_zero
        raise InputError(
            f"Say where the section is: at the peaks of a state, as in peak={model.states[-1]!r}, or "
            "where a function rises through 0, with when=."
        )
    if not callable(when):
        raise InputError(f"when must be a function when(t, y, p), not {when!r}.")
    when = of_arrays(snapshot(when), model._about.layout)
    x = np.ones(len(model.states))
    value = jax.eval_shape(lambda: value_of(model, when, 0.0, jax.numpy.asarray(x)))
    if value.shape or value.dtype == bool:
        raise InputError(
            "when must give one number, which is 0 on the section: y[0] - 0.5, and not y[0] > 0.5."
        )
    return OfFunction(when, logged, False)


@dataclasses.dataclass(frozen=True, eq=False)
class SectionRuns(Analysis):
    members: Members
    system: System
    watcher: Counted
    settings: dict[str, Any]

    has_starts = True
    codes: ClassVar = {"status": flag_attrs(Status)}

    @property
    def bytes_per_member(self) -> int:
        return 8 * self.settings["count"] * (1 + self.system.size) + 10

    @property
    def usual_chunk(self) -> int:
        return max(1, min(4096, 2**26 // self.bytes_per_member))

    def coords(self) -> dict[str, Any]:
        return {"crossing": np.arange(self.settings["count"])}

    def run(self, share: range) -> Piece:
        size, engine, states = len(share), self.system.engine, self.members.model.states
        values = np.empty((1 + len(states), size, self.settings["count"]))
        status = np.empty(size, np.int8)

        def run_chunk(rows: slice) -> None:
            with np.errstate(all="ignore"):
                own, status[rows] = self._of(np.array(share[rows]))
            values[:, rows] = np.moveaxis(own, -1, 0)

        def pace() -> Pace:
            return engine.pace._replace(chunk=max(self.usual_chunk // 4, 1), lead=0)

        over_chunks(run_chunk, size, pace, lambda done: report_progress(done, size))
        arrays = dict(zip((*states, "t_crossing"), [*values[1:], values[0]], strict=True))
        arrays |= {"n_crossings": np.isfinite(values[0]).sum(axis=1)}
        arrays |= {"ok": status == Status.OK, "status": status}
        attrs = result_attrs("section", self.members, self.settings, **engine.attrs)
        return Piece({k: (("crossing",) * (v.ndim - 1), v) for k, v in arrays.items()}, attrs)

    def _of(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over (member, crossing), the time and then the states; and each member's status."""
        (x, varied), size, count = self.members.take(indices), len(indices), self.settings["count"]
        system, width = self.system.at(varied, size), 1 + self.system.size
        seeds, h_max = (
            system.seeds(x, np.arange(size), self.members.t0 or 0.0),
            np.full(size, np.inf),
        )
        records, status = np.empty((size, count, 2 * width)), np.empty(size)
        rows = np.arange(size)
        for attempt in range(_ATTEMPTS):
            own = self._tried(system, seeds.take(rows), h_max[rows], attempt < _ATTEMPTS - 1)
            records[rows], status[rows], seeds.stiff[rows], h_max[rows] = own
            if not len(rows := rows[h_max[rows] > 0]):
                break
        # Within a stiff step a cubic is poor, so the solver goes to the crossing itself.
        rows, which = np.nonzero(seeds.stiff[:, None] & (records[..., 0] > records[..., width]))
        if len(rows):
            t, begun = records[rows, which, 0], records[rows, which, width:]
            begun = seeds.take(rows)._replace(t=begun[:, 0], z=begun[:, 1:])
            runs = advance(
                system, begun, _LEAST_STEPS, self.settings["rtol"], (t - begun.t) * (1 - 1e-9)
            )
            records[rows, which, 1:width] = runs.z
        x = system.states(records[..., 1:width], seeds.sign[:, None])
        records[..., 1:width] = system.space.reduced(
            np.where(system.populations, np.maximum(x, 0), x)
        )
        return records[..., :width], status

    def _tried(
        self, system: System, seeds: Seeds, h_max: np.ndarray, is_strict: bool
    ) -> tuple[np.ndarray, ...]:
        """The records, the status and the stiffness; and 0, or a shorter step to try again with."""
        count, skip, rtol, steps = (
            self.settings[k] for k in ("count", "skip", "rtol", "max_steps")
        )
        size, stiff = len(seeds.z), np.zeros(len(seeds.z), bool)
        own = (
            system.periods[seeds.point] if self.watcher.mark is phase_zero else np.full(size, rtol)
        )
        first, end, strict = (np.full(size, float(k)) for k in (skip, skip + count, is_strict))
        wanted = Wanted(first, end, strict, own)
        records = np.full((size * count, 2 + 2 * system.size), math.nan)
        runs = advance(
            system, seeds, steps, rtol, None, Task(watcher=self.watcher), h_max=h_max,
            memory=(np.zeros(size), np.zeros(size)), data=wanted, is_start=True, stiff=stiff,
            records=records, first_row=np.arange(size) * count, rows=count,
        )  # fmt: skip
        status = refined_status(system, runs.status, system.states(runs.z, runs.sign))
        # A run whose steps grow for ever has not crossed either.
        status = np.where(status == Status.OK, Status.MAX_STEPS, status)
        status = np.where(runs.memory[0] >= skip + count, Status.OK, status)
        return records.reshape(size, count, -1), status, stiff, runs.memory[1]
