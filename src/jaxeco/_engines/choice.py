"""`device="auto"`: a job starts on the CPU, and moves to a card that proves right and quicker."""

import dataclasses
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco._core.machine import usable_cores
from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._core.varied import Varied, rows_of
from jaxeco._engines.contract import Engine, Limits, Runs, Task, Timetable, select, select_limits
from jaxeco._engines.threads import Pace, worker_count
from jaxeco._engines.xla.engine import DiffraxEngine
from jaxeco._engines.xla.pools import TooSlowError

# Fewer members than this cannot fill a card.
FEWEST_MEMBERS = 4096
# Compiling for a card takes some seconds, so it is tried only with this many still to go on the CPU,
# or, where what is to come is not known, with three times as many gone.
WORTH_TRYING = 30.0
# A card must take no more than this share of the CPU's time.
_QUICKER = 0.8
# So many members take so many steps on the card, and the CPU must then get to the same states.
_CHECKED, _CHECKED_STEPS = 64, 12
# Over those steps, two right solvers differ by less than this many times the tolerance.
_TOLERANCES = 1e3
# Rounding alone sends a few members of a chaotic run, or of a search, another way.
_ALIKE = 0.9


@dataclasses.dataclass
class _Account:
    """Of one kind of call."""

    members: int = 0
    seconds: float = 0.0
    is_on_card: bool | None = None


class ChoosingEngine:
    """Meets `contract.Engine`. `size` is about how many members the job will run."""

    def __init__(self, cpu: Engine, card: DiffraxEngine, size: int) -> None:
        self._cpu, self._card, self._size = cpu, card, size
        self._accounts: dict[Any, _Account] = {}
        self._trying = threading.Lock()
        self._has_moved, self._reason = False, "the job is too small to repay compiling for a card"

    @property
    def attrs(self) -> dict[str, str]:
        return (self._card if self._has_moved else self._cpu).attrs | {
            "device_reason": self._reason
        }

    @property
    def pace(self) -> Pace:
        if self._has_moved:
            return self._card.pace
        # The first members run alone, so that their time is the CPU's best.
        return self._cpu.pace._replace(lead=0 if self._accounts else 2 * self._cpu.pace.chunk)

    def map(self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
        # A map is over before its members would have reached a card.
        return self._cpu.map(function, model, varied, *arrays)

    def iterate(
        self,
        step: Callable[..., Any],
        model: Model,
        varied: Varied,
        carry: Any,
        *arrays: Any,
        timetable: Timetable | None = None,
    ) -> Any:
        def run(engine: Engine, is_trial: bool) -> Any:
            own = timetable
            if timetable and is_trial:
                own = timetable._replace(records=np.empty_like(timetable.records))
            return engine.iterate(step, model, varied, carry, *arrays, timetable=own)

        def agree(expected: Any, found: Any) -> bool:
            pairs = zip(jax.tree.leaves(expected), jax.tree.leaves(found), strict=True)
            # The first part of a carry is what is sought; the rest may be rounding errors.
            return bool(np.isclose(*next(pairs), rtol=1e-5, atol=0, equal_nan=True).mean() > 0.5)

        return self._routed(step, len(jax.tree.leaves(carry)[0]), run, agree)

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
        def run(engine: Engine, is_trial: bool) -> Runs:
            own = np.empty_like(records) if is_trial and records is not None else records
            return engine.advance(task, model, varied, runs, limits, data, times, own)

        def agree(expected: Runs, found: Runs) -> bool:
            is_alike = expected.status == found.status
            for a, b in zip(*map(jax.tree.leaves, (expected.memory, found.memory)), strict=True):
                # Labels, and no other memory, must be the very same.
                if a is expected.memory:
                    is_alike &= (a == b) | (expected.status != Status.STOPPED)
            return is_alike.mean() >= _ALIKE and self._steps_alike(
                task, model, varied, runs, limits, data, times, records
            )

        return self._routed(task, len(runs.z), run, agree)

    def verdicts(self, task: Task, *rest: Any) -> np.ndarray | None:
        if (account := self._accounts.get(task)) and account.is_on_card:
            try:
                return self._card.verdicts(task, *rest)
            except jax.errors.JaxRuntimeError as error:
                self._give_up(account, error)
        return None

    def _give_up(self, account: _Account, error: Exception) -> None:
        account.is_on_card = False
        self._reason = f"the card began the job, and then {_failure(error)}"

    def _steps_alike(
        self, task: Task, model: Model, varied: Varied, runs: Runs, limits: Limits, data: Any,
        times: Any, records: Any,
    ) -> bool:  # fmt: skip
        """Whether the CPU, run to the times that the card reaches in a few steps, is where it is."""
        # All members take those steps, since fewer would be another program to compile.
        brief = limits._replace(max_steps=runs.steps + _CHECKED_STEPS)
        scratch = None if records is None else np.empty_like(records)
        found = self._card.advance(task, model, varied, runs, brief, data, times, scratch)
        rows = np.linspace(0, len(runs.z) - 1, _CHECKED).astype(int)
        found, own = select(found, rows), select_limits(limits, rows)
        start = select(runs, rows)._replace(memory=())
        plain = dataclasses.replace(task, watcher=None, timed=False)
        expected = self._cpu.advance(
            plain, model, rows_of(varied, rows), start, own._replace(t_end=found.t)
        )
        n = runs.sign.shape[1]
        a, b = expected.z[:, :n], found.z[:, :n]
        with np.errstate(all="ignore"):
            allowed = (
                _TOLERANCES * np.asarray(own.rtol)[..., None] * (np.abs(a) + np.abs(a).mean(axis=0))
            )
            is_alike = (np.abs(a - b) <= allowed).all(axis=1) | (expected.status != Status.OK)
        return bool(is_alike.mean() >= _ALIKE)

    def _routed(
        self, key: Any, size: int, run: Callable[[Engine, bool], Any], agree: Callable[..., bool]
    ) -> Any:
        if size < FEWEST_MEMBERS:
            return run(self._cpu, False)
        account = self._accounts.setdefault(key, _Account())
        if account.is_on_card:
            try:
                return run(self._card, False)
            except jax.errors.JaxRuntimeError as error:
                self._give_up(account, error)
        began = time.perf_counter()
        result = run(self._cpu, False)
        seconds = self._since(began)
        account.members, account.seconds = account.members + size, account.seconds + seconds
        to_come = seconds / size * (self._size - account.members)
        is_long = to_come > WORTH_TRYING or account.seconds > 3 * WORTH_TRYING
        if account.is_on_card is None and is_long and self._trying.acquire(blocking=False):
            try:
                if account.members == size:
                    # The first call's time was partly that of compiling.
                    began = time.perf_counter()
                    run(self._cpu, True)
                    seconds = self._since(began)
                    if seconds / size * (self._size - size) <= WORTH_TRYING:
                        return result
                account.is_on_card, reason = self._trial(run, agree, result, seconds)
                if account.is_on_card or not self._has_moved:
                    self._has_moved, self._reason = account.is_on_card, reason
            finally:
                self._trying.release()
        return result

    @staticmethod
    def _since(began: float) -> float:
        """The time that all the cores would have taken, of which a worker has one."""
        return (time.perf_counter() - began) * worker_count() / usable_cores()

    def _trial(
        self,
        run: Callable[[Engine, bool], Any],
        agree: Callable[..., bool],
        expected: Any,
        limit: float,
    ) -> tuple[bool, str]:
        """Repeat a call on the card: once to compile and check it, and once against the clock."""
        self._card.patience = 2 * limit
        try:
            if not agree(expected, run(self._card, True)):
                return False, "in a trial the card disagreed with the CPU. Run `jaxeco doctor`"
            began = time.perf_counter()
            run(self._card, True)
            share = (time.perf_counter() - began) / limit
        except TooSlowError:
            return False, "in a trial the card was slower than the CPU"
        except jax.errors.JaxRuntimeError as error:
            return False, f"the card was tried, but {_failure(error)}"
        finally:
            self._card.patience = np.inf
        if share > _QUICKER:
            return False, f"in a trial the card took {share:.2g} times the CPU's time"
        return (
            True,
            f"in a trial the card agreed with the CPU, and was {1 / share:.2g} times as fast",
        )


def _failure(error: Exception) -> str:
    if "RESOURCE_EXHAUSTED" in str(error):
        return "it ran out of memory"
    return f"it failed: {str(error).splitlines()[0]}"
