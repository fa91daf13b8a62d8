"""The runs of a search that no trap has yet taken, and why some of them cannot go on."""

from typing import Any, NamedTuple

import numpy as np

from jaxeco._core import sampling
from jaxeco._core.status import Reason, Status
from jaxeco._engines.contract import Runs
from jaxeco._system.advance import refined_status
from jaxeco._system.system import Seeds, System

# A state this many times its scale has escaped.
_ESCAPED = 1e30
_REASONS = np.zeros(max(Status) + 1, np.int8)
_REASONS[Status.ENDLESS_EVENTS] = Reason.ENDLESS_EVENTS
_REASONS[[Status.STOPPED, Status.BAD_START, Status.BLOW_UP, Status.STEP_TOO_SMALL]] = (
    Reason.CAPTURED, Reason.BAD_START, Reason.ESCAPED, Reason.STEP_TOO_SMALL,
)  # fmt: skip


class Pending(NamedTuple):
    member: np.ndarray
    h: np.ndarray
    # What the last examination found the member to be on, if that was no attractor.
    suspicion: np.ndarray
    seeds: Seeds

    def take(self, rows: Any) -> "Pending":
        return Pending(self.member[rows], self.h[rows], self.suspicion[rows], self.seeds.take(rows))


def joined(parts: list[Pending]) -> Pending:
    member, h, suspicion, seeds = zip(*parts, strict=True)
    seeds = Seeds(*map(np.concatenate, zip(*seeds, strict=True)))
    return Pending(np.concatenate(member), np.concatenate(h), np.concatenate(suspicion), seeds)


def ranked(pending: Pending, spent: int) -> tuple[np.ndarray, np.ndarray]:
    """The members by point and then by lot, and each one's place at its point."""
    point = pending.seeds.point
    order = np.lexsort((sampling.uniform(pending.member, spent, "examined"), point))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(point[order], point[order])
    return order, rank


def failures(system: System, runs: Runs) -> np.ndarray:
    """Why each run that was not captured cannot go on, or 0 if it can."""
    x = system.states(runs.z, runs.sign)
    why = _REASONS[refined_status(system, runs.status, x).astype(int)]
    is_far = (np.abs(x) > _ESCAPED * system.scales).any(axis=1)
    # The rates of a run that is taken up again may overflow before its states do.
    has_overflowed = (why == Reason.BAD_START) & (runs.t > 0)
    why[((why == 0) | has_overflowed) & is_far] = Reason.ESCAPED
    # Populations that collapse together leave the range of floats, and their ratio with it.
    has_underflowed = (system.logged & (runs.sign != 0) & (runs.z < -700)).sum(axis=1) > 1
    why[(why == Reason.STEP_TOO_SMALL) & has_underflowed] = Reason.SINGULAR
    # A species comes back from so deep, after so long, that time has no digits left for its rise.
    has_lingered = (system.logged & (runs.z < -1e9)).any(axis=1)
    why[(runs.status == Status.STEP_TOO_SMALL) & has_lingered] = Reason.HETEROCLINIC
    return why
