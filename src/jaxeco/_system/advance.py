"""Run members to their end in rounds, giving the stiff ones to an implicit solver."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.shapes import MemberFlags, PerState, StateFlags, States, StatesFlags
from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines import coordinates
from jaxeco._engines.breaks import events
from jaxeco._engines.breaks.sliding import SurfaceWatch
from jaxeco._engines.contract import (
    Engine,
    Limits,
    Runs,
    Task,
    assign,
    select,
    select_limits,
)
from jaxeco._engines.fused import parameters
from jaxeco._symbolic import graph
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.surfaces import has_jumps
from jaxeco._system import extinction
from jaxeco._system.chart.space import StateSpace

# A member is tested for stiffness after this many steps, and again whenever they have quadrupled.
FIRST_ROUND = 1024
# An explicit method is stable up to h ρ ≈ 3.5 or more, and an accurate one rarely passes 1.
_STIFF_STEP = 1.5
# With fewer explicit steps than this to go, compiling an implicit solver does not pay.
_WORTH_SWITCHING = 5000
# With more states than this that are all coupled, an implicit step costs hundreds of explicit ones.
_MOST_DENSE, _STEPS_PER_DENSE_STATE = 36, 128
# Populations are held to a relative tolerance down to this fraction of their scale.
_RAREST = {"float64": 1e-40, "float32": 1e-20}
_DEEPEST = {"float64": 1e-290, "float32": 1e-30}

# Where the solver is not changed, a round serves only to notice that rounding holds a member back.
_FIRST_ROUND_OF_ONE_SOLVER = 2**14
# The rounding in a rate, in machine epsilons of its terms, with room for a method's weights.
_NOISE = 4
# Rounding holds a step back once it is this share of the error allowed.
_FELT = 0.01
# Outside a run, a state is on a switch if it would be in a run of this tolerance.
_ON_A_SWITCH = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    engine: Engine
    model: Model
    logged: StateFlags
    non_negative: StateFlags
    scales: PerState

    @classmethod
    def of(cls, engine: Engine, space: StateSpace) -> "Driver":
        """Runs the model in `space`: without any tallies, and held to any totals."""
        logged = np.array(analyse(space.pinned._equations).logged)
        return cls(engine, space.pinned, logged, space.non_negative, space.scale)

    @functools.cached_property
    def patience(self) -> int:
        """The explicit steps that a member takes before it may be found stiff."""
        n, structure = len(self.logged), analyse(self.model._equations)
        if n <= _MOST_DENSE:
            return 0
        known = functools.partial(parameters.pattern_of, parameters.patterns(self.model, {}))
        rates = written_out(structure.rates, known)
        read = graph.dependence(rates, structure.x)
        is_sparse = rates and sum(read[rate].bit_count() for rate in rates) < n * n / 4
        return 0 if is_sparse else _STEPS_PER_DENSE_STATE * n

    def start(self, x: States, memory: Any = ()) -> Runs:
        """Where all starts are positive, the signs are one shared value that cannot be written to."""
        if not (x > 0).all():
            z, sign = coordinates.to_working(x, self.logged)
        else:
            z = np.log(x) if self.logged.all() else np.where(self.logged, np.log(x), x)
            sign = np.broadcast_to(1.0, x.shape)
        return self.resume(z, sign, memory=memory, is_start=True)

    def resume(
        self,
        z: np.ndarray,
        sign: np.ndarray,
        t: Any = 0.0,
        memory: Any = (),
        is_start: bool = False,
    ) -> Runs:
        zeros = np.broadcast_to(0.0, len(z))
        equations = self.model._equations
        past = events.none_yet(equations, len(z), is_start=is_start) if equations.events else ()
        return Runs(np.broadcast_to(t, len(z)), zeros, z, sign, zeros, zeros, zeros, memory, past)

    def states(self, runs: Runs) -> States:
        return coordinates.from_working(runs.z, runs.sign, self.logged)

    def limits(self, runs: Runs, rtol: Any, atol: float | None = None, **rest: Any) -> Limits:
        """Tolerances and floors for these runs. With no `atol`, populations have a relative one."""
        is_inside = np.ones(len(runs.z), bool)
        for i in np.flatnonzero(self.non_negative):
            column = (runs.sign if self.logged[i] else runs.z)[:, i]
            if not (column if column.strides[0] else column[:1]).min(initial=0) >= 0:
                is_inside &= column >= 0
        bounded = self.non_negative if is_inside.all() else is_inside[:, None] & self.non_negative
        rarest = _RAREST[self.engine.attrs["precision"]]
        own = self.scales * np.where(bounded, rarest, 1e-3 * np.asarray(rtol)[..., None])
        # These would be logarithms but for an event, and like those may come back from any depth.
        is_deep = analyse(self.model._equations).keep_sign & ~self.logged
        own = np.where(is_deep, _DEEPEST[self.engine.attrs["precision"]], own)
        floor = np.where(bounded, 0.0, -np.inf)
        return Limits(rtol=rtol, atol=own if atol is None else atol, floor=floor, **rest)

    def run(
        self,
        task: Task,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        data: Any = (),
        times: np.ndarray | None = None,
        records: np.ndarray | None = None,
        *,
        switches: bool = True,
        stiff: MemberFlags | None = None,
        allows_for_rounding: bool = True,
    ) -> Runs:
        """`engine.advance`, which `switches` stiff members. `stiff` is read and kept up to date.

        A member that is held back by the rounding in its rates is allowed that much error. The
        rounds depend on a member's own steps alone, so its result does not depend on the rest.
        """
        size, first = len(runs.z), runs
        stiff = np.zeros(size, bool) if stiff is None or not switches else stiff
        budget = np.broadcast_to(limits.max_steps, size)
        implicit = dataclasses.replace(task, method="implicit")
        allowance = FIRST_ROUND if switches else _FIRST_ROUND_OF_ONE_SOLVER
        allowance += len(times) if times is not None else 0
        pending = np.arange(size if stiff.any() else 0)
        result = None
        if stiff.any():
            result = runs = jax.tree.map(np.array, runs)
        while True:
            taken = runs.steps[0] if size and not runs.steps.strides[0] else runs.steps
            bounded = limits._replace(max_steps=np.minimum(limits.max_steps, taken + allowance))
            if result is None:
                result = runs = self.engine.advance(
                    task, self.model, varied, runs, bounded, data, times, records
                )
            else:
                for rows, its_task in (
                    (pending[~stiff[pending]], task),
                    (pending[stiff[pending]], implicit),
                ):
                    if len(rows):
                        own = (
                            rows_of(varied, rows),
                            select(runs, rows),
                            select_limits(bounded, rows),
                        )
                        part = self.engine.advance(
                            its_task, self.model, *own, select(data, rows), times, records
                        )
                        assign(runs._replace(sign=None), rows, part._replace(sign=None))
            # The last statuses are a collapsed step, a spent round, and events without end.
            halted = np.flatnonzero(runs.status >= Status.STEP_TOO_SMALL)
            halted = halted[runs.status[halted] != Status.ENDLESS_EVENTS]
            halted = halted[runs.steps[halted] < budget[halted]]
            pending = halted[runs.status[halted] == Status.MAX_STEPS]
            if switches and len(pending):
                judged = runs
                if task.method == "taylor":
                    # `h` only caps a series' own steps, which are stable to about twice the length.
                    mean = (runs.t - first.t) / np.maximum(runs.steps - first.steps, 1)
                    judged = runs._replace(h=np.where(stiff, runs.h, mean / 2))
                self._mark_stiff(varied, judged, limits, pending, stiff)
            if len(pending):
                allowance = min(4 * allowance, 2**62)
            collapsed = halted[runs.status[halted] == Status.STEP_TOO_SMALL]
            if len(collapsed):
                runs, limits, rescued = self._past_extinctions(varied, runs, limits, collapsed)
                pending, halted = np.union1d(pending, rescued), np.setdiff1d(halted, rescued)
            if allows_for_rounding and len(halted) and not self.logged.all():
                limits, rescued = self._allowing_for_rounding(varied, runs, limits, halted)
                runs.h[rescued], pending = 0, np.union1d(pending, rescued)
            if not len(pending):
                return runs

    def _mark_stiff(
        self,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        rows: np.ndarray,
        stiff: MemberFlags,
    ) -> None:
        remaining = np.broadcast_to(limits.t_end, len(stiff))[rows] - runs.t[rows]
        with np.errstate(over="ignore"):
            is_worth_it = remaining / runs.h[rows] > _WORTH_SWITCHING
        rows = rows[stiff[rows] | (is_worth_it & (runs.steps[rows] >= self.patience))]
        stiff[rows] = self.is_stiff(rows_of(varied, rows), select(runs, rows))

    def _past_extinctions(
        self, varied: Varied, runs: Runs, limits: Limits, rows: np.ndarray
    ) -> tuple[Runs, Limits, np.ndarray]:
        """With any population that these runs halted for at zero; and the runs that can go on."""
        with np.errstate(all="ignore"):
            gone = extinction.vanishing(self, rows_of(varied, rows), select(runs, rows))
        rows, gone = rows[gone.any(axis=1)], gone[gone.any(axis=1)]
        if not len(rows):
            return runs, limits, rows
        if runs.z.shape[1] > len(self.logged):
            is_kept = np.ones(runs.sign.shape, bool)
            is_kept[rows] = ~gone
            unit = np.where(is_kept, limits.unit, extinction.GONE_UNIT)
            limits = limits._replace(mask=limits.mask * is_kept, unit=unit)
        return extinction.without(runs, rows, gone, self.logged), limits, rows

    def _allowing_for_rounding(
        self, varied: Varied, runs: Runs, limits: Limits, rows: np.ndarray
    ) -> tuple[Limits, np.ndarray]:
        """The limits with the `noise` that these members feel, and those that it may set going.

        It is set only where it is felt, because it stays for a round, while the terms may shrink.
        """
        halted, own = select(runs, rows), select_limits(limits, rows)
        x = self.states(halted)
        rates, terms = sample(self.model, rows_of(varied, rows), x, halted.t)
        noise = _NOISE * float(np.finfo(self.engine.attrs["precision"]).eps) * terms
        has_collapsed, rtol = (
            halted.status == Status.STEP_TOO_SMALL,
            np.asarray(own.rtol)[..., None],
        )
        with np.errstate(all="ignore"):
            is_felt: StatesFlags = np.where(
                has_collapsed[:, None],
                noise > _FELT * rtol * np.abs(rates),
                noise * halted.h[:, None] > _FELT * (own.atol + rtol * np.abs(x)),
            )
        noise = np.where(is_felt & ~self.logged & np.isfinite(noise), noise, 0.0)
        if not noise.any() and not np.any(limits.noise):
            return limits, rows[:0]
        whole = np.array(np.broadcast_to(limits.noise, runs.sign.shape), float)
        whole[rows] = noise
        return limits._replace(noise=whole), rows[
            has_collapsed & (noise > 2 * own.noise).any(axis=1)
        ]

    def is_stiff(self, varied: Varied, runs: Runs) -> np.ndarray:
        """Whether the step is long for the fastest rate, found by power iteration on differences."""
        if not len(runs.z):
            return np.zeros(0, bool)
        z = runs.z[:, : len(self.logged)]
        unit = np.where(self.logged, 1.0, np.abs(z) + 1e-6 * self.scales)
        nudge = 1e-7 if self.engine.attrs["precision"] == "float64" else 1e-3
        rates = self.rates(varied, runs.t, z, runs.sign)
        # Any direction will do that no symmetry singles out.
        direction, speeds = np.broadcast_to(np.cos(np.arange(1, z.shape[1] + 1)), z.shape), []
        with np.errstate(all="ignore"):
            for _ in range(6):
                moved = self.rates(varied, runs.t, z + nudge * unit * direction, runs.sign, z)
                change = (moved - rates) / (nudge * unit)
                speeds.append(np.sqrt(np.einsum("ij,ij->i", change, change)))
                direction = change / speeds[-1][:, None]
            # The last two together, since a complex pair alternates.
            return runs.h * np.sqrt(speeds[-1] * speeds[-2]) > _STIFF_STEP

    def rates(
        self, varied: Varied, t: Any, z: np.ndarray, sign: np.ndarray, beside: Any = None
    ) -> np.ndarray:
        """The rates of the working coordinates, with any switches as they are at `beside`."""
        function, t = _WorkingRates(tuple(self.logged.tolist())), np.broadcast_to(t, len(z))
        return self.engine.map(
            function, self.model, varied, t, z, sign, z if beside is None else beside
        )


@dataclasses.dataclass(frozen=True)
class _WorkingRates:
    logged: tuple[bool, ...]

    def __call__(self, model: Model, t: Any, z: Any, sign: Any, beside: Any) -> Any:
        x = coordinates.states(z, sign, self.logged)
        if not has_jumps(model._equations):
            return jax.numpy.where(sign == 0, 0, coordinates.growth(model, t, x, sign, self.logged))
        watch = SurfaceWatch(model, float(np.finfo(z.dtype).eps))
        pieces = watch.found(t, coordinates.states(beside, sign, self.logged), beside, _ON_A_SWITCH)
        return jax.numpy.where(sign == 0, 0, watch.rates(pieces, t, x))
