"""The diffrax engine: pools of members of a fixed size, refilled between rounds on the device."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco._core.machine import usable_cores
from jaxeco._core.members import Varied
from jaxeco._core.model import Model
from jaxeco._engines import stepping
from jaxeco._engines.contract import Limits, Runs, Task
from jaxeco._engines.threads import Cancel, Pace, in_parallel, worker_count
from jaxeco._engines.xla import devices, packing, programs
from jaxeco._symbolic.structure import analyse

# A program's first call compiles it. Threads that need the same one wait rather than repeat that.
_compiling = threading.Lock()
_compiled: set[int] = set()


class DiffraxEngine:
    """Meets `contract.Engine`."""

    def __init__(self, on: tuple[Any, ...], precision: str, reason: str | None = None) -> None:
        self._devices, self._precision = on, precision
        self._is_cpu = on[0].platform == "cpu"
        # Doubled whenever the device runs out of memory.
        self._shrinkage = 1
        self.pace = (
            Pace(2**15)
            if self._is_cpu
            else Pace(4 * len(on) * devices.MAX_GPU_LANES, devices.POOLS_PER_GPU)
        )
        # A pool is on the device only during a call, so this bounds the memory whoever calls.
        self._turns = threading.Semaphore(self.pace.threads or usable_cores())
        self.attrs = {"engine": "diffrax", "device": on[0].platform, "precision": precision}
        if reason:
            self.attrs["engine_reason"] = reason

    def map(self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
        size = len(jax.tree.leaves((arrays, dict(varied)))[0])
        own = self._members_last((_scalars(model, varied, size), arrays))

        def run(lanes: int) -> Any:
            # A map is one short call, so it takes more at once to hide the cost of calling.
            lanes *= 4 if self._is_cpu else 1
            parts = []
            for start in range(0, max(size, 1), lanes):
                block = jax.tree.map(functools.partial(_window, start, lanes), own)
                parts.append(self._call(programs.mapped, function, _bare(model), block))
            return jax.tree.map(lambda *blocks: np.concatenate(blocks, -1)[..., :size], *parts)

        return _members_first(self._within_memory(run, own, model, 0))

    def iterate(
        self, step: Callable[..., Any], model: Model, varied: Varied, carry: Any, *arrays: Any
    ) -> Any:
        return self._loop(programs.Iteration(step), model, varied, carry, arrays, np.zeros(1), None)

    def advance(
        self,
        task: Task,
        model: Model,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        data: Any = (),
        times: np.ndarray | None = None,
        records: np.ndarray | None = None,
    ) -> Runs:
        # diffrax takes a while to import, and maps do not need it.
        from jaxeco._engines.xla.integrator import Integrator

        if not len(runs.z):
            return runs
        carry, limits = stepping.loop_inputs(runs, limits)
        times = np.zeros(0) if times is None else times
        table = np.full(max(4096, 2 ** len(times).bit_length()), np.inf)
        table[: len(times)] = times
        body = Integrator(task, analyse(model._equations).logged)
        carry = self._loop(body, model, varied, carry, (runs.sign, limits, data), table, records)
        return stepping.loop_outputs(carry, runs.sign)

    def _loop(
        self,
        body: Any,
        model: Model,
        varied: Varied,
        carry: Any,
        fixed: Any,
        table: Any,
        records: Any,
    ) -> Any:
        size = len(jax.tree.leaves(carry)[0])
        parts = self._members_last((carry, (_scalars(model, varied, size), fixed)))
        loop = programs.Loop(body, *map(packing.layout_of, parts))
        own = tuple(packing.packed(part, size, self._precision) for part in parts)
        result = np.empty_like(own[0])
        call = functools.partial(self._call, programs.one_round, loop, (_bare(model), table))

        def run(lanes: int) -> None:
            pools = min(worker_count(), self.pace.threads or size)
            length = max(lanes, -(-size // pools))
            shares = [range(start, min(start + length, size)) for start in range(0, size, length)]
            drain = functools.partial(_drain, call, lanes, own, result, records)
            in_parallel(drain, shares, workers=pools)

        recorded = 0 if records is None else (records.shape[1] + 2) * programs.STEPS_PER_ROUND
        self._within_memory(run, own, model, recorded)
        return _members_first(packing.unpacked(result, loop.carried))

    def _within_memory(
        self, run: Callable[[int], Any], own: Any, model: Model, recorded: int
    ) -> Any:
        needed = devices.bytes_per_member(own, len(model.states), recorded)
        lanes = devices.lanes_for(self._devices[0], needed)
        if not self._is_cpu:
            # Few members need not pay for a full pool; the steps of 64 keep shapes few.
            size = jax.tree.leaves(own)[0].shape[-1]
            lanes = min(lanes, next(n for n in (2**6, 2**12, lanes) if n >= min(size, lanes)))
        while True:
            try:
                return run(lanes // self._shrinkage * len(self._devices) or len(self._devices))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or self._shrinkage >= lanes:
                    raise
                self._shrinkage *= 2

    def _call(self, program: Any, function: Any, shared: Any, own: Any) -> Any:
        with (
            self._turns,
            jax.enable_x64(self._precision == "float64"),
            jax.default_device(self._devices[0]),
        ):
            leaves, structure = jax.tree.flatten((shared, own))
            key = hash(
                (function, self._devices, self._precision, structure, *(a.shape for a in leaves))
            )
            with contextlib.nullcontext() if key in _compiled else _compiling:
                result = program(function, self._devices, shared, own)
                _compiled.add(key)
            return jax.device_get(result)

    def _members_last(self, tree: Any) -> Any:
        def convert(leaf: Any) -> np.ndarray:
            leaf = np.asarray(leaf)
            if leaf.dtype.kind == "f" and leaf.dtype != self._precision:
                with np.errstate(over="ignore", under="ignore"):
                    leaf = leaf.astype(self._precision)
            return np.moveaxis(leaf, 0, -1)

        return jax.tree.map(convert, tree)


def _drain(
    call: Any, lanes: int, own: Any, result: Any, records: Any, share: range, cancel: Cancel
) -> None:
    """Run a share of the members through one pool."""
    carry, constant = pool = [_window(share.start, lanes, matrix) for matrix in own]
    member = np.arange(share.start, share.start + lanes)
    done, queued = member >= share.stop, min(share.start + lanes, share.stop)
    while not done.all():
        cancel.check()
        new, now_done, rows = call((carry, constant, done))
        if rows:
            wanted, row, values = rows
            records[row[wanted].astype(np.int64)] = np.moveaxis(values, 1, -1)[wanted]
        freed = np.flatnonzero(now_done & ~done)
        carry[...] = new
        result[:, member[freed]] = carry[:, freed]
        refilled = freed[: share.stop - queued]
        arriving = slice(queued, queued + len(refilled))
        for held, source in zip(pool, own, strict=True):
            held[..., refilled] = source[..., arriving]
        member[refilled], queued = np.arange(arriving.start, arriving.stop), arriving.stop
        done = now_done.copy()
        done[refilled] = False


def _window(start: int, length: int, leaf: np.ndarray) -> np.ndarray:
    """A copy of `length` members from `start`, padded with the first of them."""
    block = np.ones((*leaf.shape[:-1], length), leaf.dtype)
    part = leaf[..., start : start + length]
    if part.shape[-1]:
        block[...] = part[..., :1]
        block[..., : part.shape[-1]] = part
    return block


def _members_first(tree: Any) -> Any:
    def convert(leaf: np.ndarray) -> np.ndarray:
        return np.moveaxis(
            leaf.astype(np.float64, copy=False) if leaf.dtype.kind == "f" else leaf, -1, 0
        )

    return jax.tree.map(convert, tree)


def _scalars(model: Model, varied: Varied, size: int) -> dict[str, np.ndarray]:
    """Every scalar parameter as a column, so that varying another one does not recompile."""
    names = [name for name, value in model.params.items() if not np.ndim(value)]
    return {
        k: np.broadcast_to(np.asarray(varied.get(k, model.params[k]), float), size) for k in names
    }


def _bare(model: Model) -> Model:
    return Model(jax.tree.map(np.asarray, model.params), model._equations)
