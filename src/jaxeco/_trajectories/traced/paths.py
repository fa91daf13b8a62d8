"""The runs behind `solve`: one for each member of any `vmap`, and for each direction of a derivative."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.custom_batching
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import About, Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.status import Status
from jaxeco._engines import coordinates, jets, traced
from jaxeco._engines.breaks import events
from jaxeco._engines.contract import Limits, Observation, Runs, Step
from jaxeco._engines.jets import Changes, Direction, Jets
from jaxeco._engines.steppers.quickest import by_stages
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.surfaces import flow_of
from jaxeco._symbolic.switches import time_switches
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.advance import least_sizes
from jaxeco._trajectories import settings
from jaxeco._trajectories.traced import retries

# With solver="auto", a run that needs more steps than this, beside its outputs, may be stiff.
_FIRST_TRY = 4096
# So many runs keep the cores busy. A run has at most so many directions, and changes in all.
_FULL, _WIDEST, _MOST_CHANGES = 25, 6, 64


@dataclasses.dataclass(frozen=True)
class Manner:
    """All that is known before the run."""

    equations: Equations
    about: About
    method: Any
    rtol: float
    atol: float | None
    max_steps: int
    non_negative: tuple[bool, ...]
    is_fused: bool

    @property
    def precision(self) -> str:
        return jnp.result_type(float).name


class SolveInputs(NamedTuple):
    params: Params
    y0: Any
    t0: Any
    ts: Any
    # Of the states. Only the tolerances depend on them.
    scales: Any


class Aim(NamedTuple):
    """For each direction, the input that a run's derivative is by: one entry of one kind, or -1."""

    entry: Any
    state: Any
    is_t0: Any
    is_ts: Any


class Path(NamedTuple):
    """`values` is over (time, state and then the time itself)."""

    values: Any
    status: Any
    accepted: Any
    rejected: Any


def _counted(step: Step, memory: Any, _: Any) -> Observation:
    """The steps that were kept, of some length and of none."""
    return Observation(memory + jnp.stack([step.h > 0, step.h <= 0]))


def paths(
    manner: Manner, wanted: Jets | None, aims: np.ndarray, given: SolveInputs
) -> tuple[Path, Any]:
    """A run for each row of `aims`, which is over (run, field of `Aim`, order); and the derivative of
    each one's values by all its inputs in turn."""
    found = _batched(manner, wanted, aims.shape, aims.tobytes())(
        jax.tree.map(lambda v: v[None], given)
    )
    return jax.tree.map(lambda own: own[0], found)


@functools.lru_cache(maxsize=256)
def _batched(manner: Manner, wanted: Jets | None, shape: tuple[int, ...], aims: bytes) -> Any:
    """Of arrays with a row for each member, or one for all. `vmap` only adds members."""

    @jax.custom_batching.custom_vmap
    def run(given: SolveInputs) -> Any:
        return _grouped(manner, wanted, np.frombuffer(aims, int).reshape(shape), given)

    @run.def_vmap
    def more(count: int, is_own: Any, given: SolveInputs) -> Any:
        leaves, tree = jax.tree.flatten(given)
        pairs = list(zip(leaves, jax.tree.leaves(is_own), strict=True))
        each = max(leaf.shape[int(own)] for leaf, own in pairs)

        def joined(leaf: Any, own: bool) -> Any:
            if not own and len(leaf) == 1:
                return leaf
            rest = leaf.shape[1 + own :]
            return jnp.broadcast_to(leaf, (count, each, *rest)).reshape(count * each, *rest)

        found = run(tree.unflatten(joined(*pair) for pair in pairs))
        found = jax.tree.map(lambda own: own.reshape(count, each, *own.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return run


def _grouped(
    manner: Manner, wanted: Jets | None, aims: np.ndarray, given: SolveInputs
) -> tuple[Path, Any]:
    """Where the lanes are full anyway, several directions go in one run."""
    equations, each, members = manner.equations, len(aims), max(map(len, jax.tree.leaves(given)))
    width = min(_WIDEST, _MOST_CHANGES // len(equations.states), members * each // _FULL)
    flow = flow_of(equations)
    # Elsewhere one derivative may exist where another does not.
    is_smooth = not (equations.events or equations.pulses or flow.surfaces or flow.kinks)
    is_smooth = is_smooth and not (time_switches(equations) or any(analyse(equations).rooted))
    if not (wanted and wanted.order == 1 and width > 1 and is_smooth and manner.is_fused):
        return _runs(manner, wanted, aims, given)
    width = -(-each // (runs := -(-each // width)))
    aims = np.resize(aims, (runs, width, len(Aim._fields))).mT
    path, slopes = _runs(manner, dataclasses.replace(wanted, width=width), aims, given)
    return jax.tree.map(lambda own: own[:, np.arange(each) // width], path), slopes[:, :each]


def _runs(
    manner: Manner, wanted: Jets | None, aims: np.ndarray, given: SolveInputs
) -> tuple[Path, Any]:
    equations, each, count = manner.equations, len(aims), given.ts.shape[1]
    members, logged = max(map(len, jax.tree.leaves(given))), np.array(analyse(equations).logged)
    size, model = members * each, Model(given.params, equations)

    def spread(own: Any) -> Any:
        return jnp.repeat(jnp.broadcast_to(own, (members, *own.shape[1:])), each, axis=0)

    y0, t0, ts, scales = map(spread, given[1:])
    params = jax.tree.map(lambda own: own if len(own) == 1 else spread(own), given.params)
    (z, sign), span = coordinates.to_working_in_jax(y0, logged), ts[:, -1] - t0
    # Times out of order make a bad start.
    z = jnp.where((jnp.diff(ts, prepend=t0[:, None]) >= 0).all(axis=1, keepdims=True), z, jnp.nan)
    data, unit, aim = (
        (),
        np.ones((1, 1), z.dtype),
        Aim(*np.tile(aims, (members, 1, 1)).transpose(1, 0, 2)),
    )
    if wanted:
        z, data, unit = _displaced(wanted, aim, params, z, y0, logged & (y0 != 0), scales, span)

    is_plain = not wanted or (wanted.order == 1 and not (aim.is_t0.any() or aim.is_ts.any()))
    task = by_stages(equations, manner.rtol, count, manner.method, wanted)
    task = dataclasses.replace(
        task, watcher=_counted, timed=True, is_dense=task.is_dense and is_plain
    )
    cursor = (np.arange(size) // each * (count + 1) if len(given.ts) > 1 else np.zeros(size)) + 0.0
    past = events.none_yet(equations, size, is_start=True) if equations.events else ()
    zeros = np.zeros(size)
    runs = Runs(t0, zeros, z, sign, zeros, zeros, cursor, np.zeros((size, 2)), past)
    non_negative = np.array(manner.non_negative)
    bounded = non_negative & (~non_negative | (y0 >= 0)).all(axis=1, keepdims=True)
    atol, floor = least_sizes(model, bounded, scales, manner.rtol, manner.precision, jnp)
    limits = Limits(
        ts[:, -1], manner.max_steps + count, settings.longest_step(equations, span, jnp), manner.rtol,
        manner.atol or atol, floor, np.arange(size) * count - cursor, cursor + count, scales,
    )  # fmt: skip
    times = jnp.pad(given.ts, ((0, 0), (0, 1)), constant_values=np.inf).ravel()
    batch = traced.Batch(params, runs, limits, data, times)
    first = min(manner.max_steps, _FIRST_TRY) if manner.method == "auto" else manner.max_steps
    brief = batch._replace(limits=limits._replace(max_steps=first + count))
    runs, records = traced.advanced(
        task, equations, brief, size * count, manner.rtol, is_fused=manner.is_fused
    )
    how = retries.Retry(
        equations, manner.about, task, manner.method == "auto", manner.atol, manner.is_fused
    )
    runs, records = retries.finished(how, batch, runs, records.reshape(size, count, -1))

    values = _at_all_times(wanted, runs, records, cursor, ts, data, logged)
    # Exactly, not by way of a logarithm. An event may have changed the others.
    is_start = (ts == t0[:, None])[..., None] & np.append(~triggers(equations).exact_states, False)
    is_start &= (runs.status != Status.BAD_START)[:, None, None]
    own = jnp.where(is_start, jnp.pad(y0, ((0, 0), (0, 1)))[:, None], values[:, :, 0])
    path = Path(own, runs.status, runs.memory[:, 0], runs.steps - runs.memory.sum(axis=1))
    slopes = (values[:, :, -unit.shape[1] :] / unit[:, None, :, None]).swapaxes(1, 2)
    path = jax.tree.map(lambda v: v.reshape(members, each, *v.shape[1:]), path)
    return path, slopes.reshape(members, -1, *slopes.shape[2:])


def _displaced(
    wanted: Jets,
    aim: Aim,
    params: Params,
    z: Any,
    y0: Any,
    is_logarithm: Any,
    scales: Any,
    span: Any,
) -> tuple[Any, Direction, Any]:
    """The first coordinates, the directions, and for each derivative the product of its lengths.

    Each is as long as its input, so that the changes are of the size of the states.
    """
    size, n = y0.shape
    entries = [params[name].reshape(len(params[name]), -1) for name in wanted.moved]
    entries = [jnp.broadcast_to(own, (size, own.shape[1])) for own in entries]
    sizes = jnp.take_along_axis(jnp.abs(jnp.hstack([*entries, y0[:, :1]])), aim.entry, axis=1)
    sizes = jnp.where(sizes > float(jnp.finfo(z.dtype).tiny) ** 0.3, sizes, 1)
    is_moved, span = aim.state[..., None] == np.arange(n), jnp.where(span > 0, span, 1)[:, None]
    lengths = jnp.sum(is_moved * jnp.where(is_logarithm, y0, scales)[:, None], axis=2)
    lengths += jnp.where(aim.entry >= 0, sizes, 0) + (aim.is_t0 + aim.is_ts) * span
    parts = is_moved * jnp.where(is_logarithm, 1, scales)[:, None]
    parts = jnp.concatenate([parts, (aim.is_t0 * span)[..., None]], axis=2)
    if wanted.order > 1:
        # A start that changes evenly has a logarithm that bends.
        both = jnp.where(is_logarithm & is_moved.all(axis=1), -1.0, 0.0)
        parts = jnp.concatenate([parts, jnp.pad(both, ((0, 0), (0, 1)))[:, None]], axis=1)
    direction = Direction(aim.entry + 0.0, sizes, aim.is_ts * span)
    return (
        Changes(parts, 0, 0).after(z),
        direction,
        lengths.reshape(size, wanted.width, -1).prod(axis=2),
    )


def _at_all_times(
    wanted: Jets | None,
    runs: Runs,
    records: Any,
    first: Any,
    ts: Any,
    data: Any,
    logged: np.ndarray,
) -> Any:
    """Over (run, time, value and then each part, state and then time).

    After a stop, every row is that of the stop. After a failure, it is NaN.
    """
    (size, count), n = ts.shape, len(logged)
    x = coordinates.states(runs.z[:, :n], runs.sign, tuple(logged))
    last, times = jnp.hstack([x, runs.t[:, None]])[:, None], ts[..., None]
    if wanted:
        parts, is_lost, _ = Changes.within(runs.z, n)
        own = jets.of_states(wanted.order, x, parts, logged & (runs.sign != 0))
        own = jnp.concatenate([own, parts[..., -1:]], axis=2)
        last = jnp.hstack([last, jnp.where(is_lost[:, None, None] != 0, jnp.nan, own)])
        delays = jnp.pad(data.delay, ((0, 0), (0, wanted.parts - wanted.directions)))
        times = jnp.dstack([times, jnp.broadcast_to(delays[:, None], (size, count, wanted.parts))])
    values = jnp.concatenate([records.reshape(size, count, -1, n), times[..., None]], axis=3)
    # A run ends at the first of several equal last times.
    is_reached = np.arange(count) < (runs.cursor - first)[:, None]
    final = jnp.take_along_axis(values, (is_reached.sum(axis=1) - 1)[:, None, None, None], axis=1)
    status = runs.status[:, None, None, None]
    rest = jnp.where(
        status == Status.OK, final, jnp.where(status == Status.STOPPED, last[:, None], jnp.nan)
    )
    return jnp.where(is_reached[..., None, None], values, rest)
