"""Run a system's members to their end in rounds, giving the stiff ones to an implicit solver.

Every run without noise, of every analysis, goes through `in_rounds`.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxeco._core.model import Model
from jaxeco._core.shapes import Indices, MemberFlags, PerMember, States, StatesFlags
from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, rows_of, shared
from jaxeco._engines import coordinates
from jaxeco._engines.breaks import events
from jaxeco._engines.contract import Limits, Runs, Task, Tree, assign, select, select_limits
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse
from jaxeco._system import extinction, poles, stiffness
from jaxeco._system.system import Seeds, System

# A member is tested for stiffness after this many steps, and again whenever they have quadrupled.
FIRST_ROUND = 1024
# With fewer explicit steps than this to go, compiling an implicit solver does not pay.
_WORTH_SWITCHING = 5000
# Populations are held to a relative tolerance down to this fraction of their scale.
_RAREST = {"float64": 1e-40, "float32": 1e-20}
# Other states are held to one down to this fraction.
SIGNED_ATOL = 1e-3
_DEEPEST = {"float64": 1e-290, "float32": 1e-30}
# Long runs are bounded in steps, which needs no knowledge of the model's time scale. This only ends
# a run whose steps grow for ever.
_FOREVER = {"float64": 1e100, "float32": 1e30}
_STEPS_IN_A_PERIOD = 8
# Where the solver is not changed, a round serves only to notice that rounding holds a member back.
_FIRST_ROUND_OF_ONE_SOLVER = 2**14
# The rounding in a rate, in machine epsilons of its terms, with room for a method's weights.
_NOISE = 4
# Rounding holds a step back once it is this share of the error allowed.
_FELT = 0.01
# A step that collapses with a state this many times its scale has met a blow-up.
_HUGE = 1e6
_UNWATCHED = Task()


def advance(
    system: System,
    seeds: Seeds,
    steps: ArrayLike,
    rtol: ArrayLike,
    duration: ArrayLike | None = None,
    task: Task = _UNWATCHED,
    *,
    data: Tree = (),
    records: np.ndarray | None = None,
    stiff: MemberFlags | None = None,
    keeps_solver: bool = False,
    **more: Any,
) -> Runs:
    """Run each seed for `duration` within `steps`, or else for all of them.

    `data` is that of the task's watcher, and `more` is for `outset`. `stiff` is kept up to date,
    if it is given in the place of the seeds' own, unless each run `keeps_solver`.
    """
    runs, limits = outset(system, seeds, steps, rtol, duration, **more)
    own = seeds.stiff.copy() if stiff is None else stiff
    varied = system.parameters(seeds.point)
    manner = {"switches": not keeps_solver, "stiff": own}
    return in_rounds(system, task, varied, runs, limits, data, records=records, **manner)


def outset(
    system: System,
    seeds: Seeds,
    steps: ArrayLike,
    rtol: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    memory: Tree = (),
    h: ArrayLike = 0.0,
    is_start: bool = False,
    h_max: ArrayLike = math.inf,
    **more: Any,
) -> tuple[Runs, Limits]:
    """`memory` is that of a watcher, and `more` are further `Limits`."""
    runs = runs_from(system, seeds.z, seeds.sign, seeds.t, memory, is_start=is_start)
    runs = runs._replace(h=shared(h, len(seeds.z)))
    t_end = _FOREVER[system.engine.attrs["precision"]] if duration is None else seeds.t + duration
    if system.is_periodic:
        h_max = np.minimum(h_max, system.periods[seeds.point] / _STEPS_IN_A_PERIOD)
    return runs, limits_of(system, runs, rtol, t_end=t_end, max_steps=steps, h_max=h_max, **more)


def begun(system: System, seeds: Seeds) -> Seeds:
    """Starts after the events that happen at the start."""
    if not any(event.at_start for event in system.model.events):
        return seeds
    return seeds._replace(z=advance(system, seeds, 2**20, 1e-8, 0.0, is_start=True).z)


def tally_gains(
    system: System, seeds: Seeds, steps: int, rtol: float, duration: PerMember
) -> np.ndarray:
    """How much each tally grows along each run; NaN unless that depends on the run alone."""
    space, whole = system.space, system.whole
    x = space.with_tallies(system.states(seeds.z, seeds.sign), 0.0)
    runs = advance(whole, whole.seeds(x, seeds.point, seeds.t), steps, rtol, duration)
    is_known = (runs.status == Status.OK)[:, None] & space.has_own_rate
    return np.where(is_known, whole.states(runs.z, runs.sign)[:, space.is_tally], np.nan)


def started(system: System, x: States) -> Runs:
    """Where all starts are positive, the signs are one shared value that cannot be written to."""
    logged = system.logged
    if not (x > 0).all():
        z, sign = coordinates.to_working(x, logged)
    else:
        z = np.log(x) if logged.all() else np.where(logged, np.log(x), x)
        sign = np.broadcast_to(1.0, x.shape)
    return runs_from(system, z, sign, is_start=True)


def runs_from(
    system: System,
    z: States,
    sign: States,
    t: ArrayLike = 0.0,
    memory: Tree = (),
    *,
    is_start: bool,
) -> Runs:
    zeros, equations = np.broadcast_to(0.0, len(z)), system.model._equations
    past = events.none_yet(equations, len(z), is_start=is_start) if equations.events else ()
    return Runs(np.broadcast_to(t, len(z)), zeros, z, sign, zeros, zeros, zeros, memory, past)


def limits_of(
    system: System, runs: Runs, rtol: Any, atol: float | None = None, **rest: Any
) -> Limits:
    """Tolerances and floors for these runs. With no `atol`, populations have a relative one."""
    is_inside, non_negative = np.ones(len(runs.z), bool), system.space.non_negative
    for i in np.flatnonzero(non_negative):
        column = (runs.sign if system.logged[i] else runs.z)[:, i]
        if not (column if column.strides[0] else column[:1]).min(initial=0) >= 0:
            is_inside &= column >= 0
    bounded = non_negative if is_inside.all() else is_inside[:, None] & non_negative
    precision = system.engine.attrs["precision"]
    own, floor = least_sizes(system.model, bounded, system.scales, rtol, precision, np)
    return Limits(rtol=rtol, atol=own if atol is None else atol, floor=floor, **rest)


def least_sizes(
    model: Model, bounded: Any, scales: Any, rtol: Any, precision: str, xp: Any
) -> tuple[Any, Any]:
    """The absolute tolerances and the floors, where the `bounded` states cannot fall below zero."""
    own = scales * xp.where(bounded, _RAREST[precision], SIGNED_ATOL * np.asarray(rtol)[..., None])
    # These would be logarithms but for an event, and like those may come back from any depth.
    structure = analyse(model._equations)
    is_deep = structure.keep_sign & ~np.array(structure.logged)
    return xp.where(is_deep, _DEEPEST[precision], own), xp.where(bounded, 0.0, -np.inf)


def refined_status(system: System, status: PerMember, x: States) -> PerMember:
    """Tell a blow-up in finite time, which shows as a collapsed step, from a singular rate."""
    is_huge = (np.abs(x) > _HUGE * system.scales).any(axis=1)
    return np.where((status == Status.STEP_TOO_SMALL) & is_huge, Status.BLOW_UP, status)


def in_rounds(
    system: System,
    task: Task,
    varied: Varied,
    runs: Runs,
    limits: Limits,
    data: Tree = (),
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
    size, first, engine, model = len(runs.z), runs, system.engine, system.model
    stiff = np.zeros(size, bool) if stiff is None else stiff
    budget, system = np.broadcast_to(limits.max_steps, size), system.at(varied, size)
    methods = (task, False), (dataclasses.replace(task, method="implicit"), True)
    allowance = FIRST_ROUND if switches else _FIRST_ROUND_OF_ONE_SOLVER
    allowance += len(times) if times is not None else 0
    # None while all members run together, which spares a copy of each.
    pending = np.arange(size) if stiff.any() else None
    runs = runs if pending is None else jax.tree.map(np.array, runs)
    while pending is None or len(pending):
        taken = runs.steps[0] if size and not runs.steps.strides[0] else runs.steps
        bounded = limits._replace(max_steps=np.minimum(limits.max_steps, taken + allowance))
        if pending is None:
            runs = engine.advance(task, model, varied, runs, bounded, data, times, records)
        else:
            for own_task, is_stiff in methods:
                if len(rows := pending[stiff[pending] == is_stiff]):
                    own = rows_of(varied, rows), select(runs, rows), select_limits(bounded, rows)
                    part = engine.advance(own_task, model, *own, select(data, rows), times, records)
                    assign(runs._replace(sign=None), rows, part._replace(sign=None))
        # The last statuses are a collapsed step, a spent round, and events without end.
        halted = np.flatnonzero(runs.status >= Status.STEP_TOO_SMALL)
        halted = halted[runs.status[halted] != Status.ENDLESS_EVENTS]
        halted = halted[runs.steps[halted] < budget[halted]]
        if len(pending := halted[runs.status[halted] == Status.MAX_STEPS]):
            allowance, h = min(4 * allowance, 2**62), runs.h
            mean = (runs.t - first.t) / np.maximum(runs.steps - first.steps, 1)
            if task.method == "taylor":
                # `h` only caps a series' own steps, which are stable to about twice the length.
                h = np.where(stiff, h, mean / 2)
            elif task.watcher:
                h = stiffness.usual_step(h, mean, stiff)
            if switches:
                _mark_stiff(system, runs._replace(h=h), limits, pending, stiff)
        if len(collapsed := halted[runs.status[halted] == Status.STEP_TOO_SMALL]):
            runs, limits, rescued = _past_extinctions(system, task, runs, limits, collapsed)
            pending, halted = np.union1d(pending, rescued), np.setdiff1d(halted, rescued)
        if allows_for_rounding and len(halted) and not system.logged.all():
            limits, rescued = _allowing_for_rounding(system, runs, limits, halted)
            runs.h[rescued], pending = 0, np.union1d(pending, rescued)
    return _short_of_poles(system, first, runs, limits)


def _short_of_poles(system: System, first: Runs, runs: Runs, limits: Limits) -> Runs:
    """A run that is beyond a pole has failed, at some time since it began."""
    space = system.space
    if not space.divisors.anywhere:
        return runs
    is_inside = np.all(np.asarray(limits.floor)[..., space.non_negative] == 0)
    if not (divisors := space.divisors.inside if is_inside else space.divisors.anywhere):
        return runs
    ends = [(own.t, system.states(own.z, first.sign)) for own in (first, runs)]
    rows = poles.crossed(space.model, divisors, system.varied, *zip(*ends, strict=True))
    if len(rows := rows[np.isin(runs.status[rows], (Status.OK, Status.STOPPED, Status.MAX_STEPS))]):
        runs.status[rows] = Status.STEP_TOO_SMALL
        runs.t[rows], runs.z[rows], runs.cursor[rows] = (
            first.t[rows],
            first.z[rows],
            first.cursor[rows],
        )
    return runs


def _seeds(system: System, runs: Runs, rows: Indices) -> Seeds:
    """For a system with a point for each run."""
    return Seeds.of(runs.z[rows, : system.size], runs.sign[rows], rows, runs.t[rows])


def _mark_stiff(
    system: System, runs: Runs, limits: Limits, rows: Indices, stiff: MemberFlags
) -> None:
    remaining = np.broadcast_to(limits.t_end, len(stiff))[rows] - runs.t[rows]
    with np.errstate(over="ignore"):
        is_worth_it = remaining / runs.h[rows] > _WORTH_SWITCHING
    rows = rows[stiff[rows] | (is_worth_it & (runs.steps[rows] >= stiffness.patience(system)))]
    stiff[rows] = stiffness.is_stiff(system, _seeds(system, runs, rows), runs.h[rows])


def _past_extinctions(
    system: System, task: Task, runs: Runs, limits: Limits, rows: Indices
) -> tuple[Runs, Limits, Indices]:
    """With any population that these runs halted for at zero; and the runs that can go on."""
    with np.errstate(all="ignore"):
        gone = extinction.vanishing(system, _seeds(system, runs, rows))
    rows, gone = rows[gone.any(axis=1)], gone[gone.any(axis=1)]
    if not len(rows):
        return runs, limits, rows
    if task.tangents:
        is_kept = np.ones(runs.sign.shape, bool)
        is_kept[rows] = ~gone
        unit = np.where(is_kept, limits.unit, extinction.GONE_UNIT)
        limits = limits._replace(mask=limits.mask * is_kept, unit=unit)
    return extinction.without(runs, rows, gone, system.logged, task), limits, rows


def _allowing_for_rounding(
    system: System, runs: Runs, limits: Limits, rows: Indices
) -> tuple[Limits, Indices]:
    """The limits with the `noise` that these members feel, and those that it may set going.

    It is set only where it is felt, because it stays for a round, while the terms may shrink.
    """
    halted, own = select(runs, rows), select_limits(limits, rows)
    x, rtol = system.states(halted.z, halted.sign), np.asarray(own.rtol)[..., None]
    rates, terms = sample(system.model, system.parameters(rows), x, halted.t)
    noise = _NOISE * float(np.finfo(system.engine.attrs["precision"]).eps) * terms
    has_collapsed = halted.status == Status.STEP_TOO_SMALL
    with np.errstate(all="ignore"):
        is_felt: StatesFlags = np.where(
            has_collapsed[:, None],
            noise > _FELT * rtol * np.abs(rates),
            noise * halted.h[:, None] > _FELT * (own.atol + rtol * np.abs(x)),
        )
    noise = np.where(is_felt & ~system.logged & np.isfinite(noise), noise, 0.0)
    if not noise.any() and not np.any(limits.noise):
        return limits, rows[:0]
    whole = np.array(np.broadcast_to(limits.noise, runs.sign.shape), float)
    whole[rows] = noise
    return limits._replace(noise=whole), rows[has_collapsed & (noise > 2 * own.noise).any(axis=1)]
