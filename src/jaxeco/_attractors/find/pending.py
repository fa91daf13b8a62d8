"""The runs of a search that no trap has yet taken, and why some of them cannot go on."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco._core.status import Reason, Status
from jaxeco._engines.contract import Runs, select
from jaxeco._engines.watchers.recurrence import Past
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
    # In the last round.
    mean_h: np.ndarray
    # What the last examination found the member to be on, if that was no attractor.
    suspicion: np.ndarray
    # Whether it has yet to end a round early, by settling. That is allowed once.
    may_settle: np.ndarray
    # Whether a species that is all but gone has risen in the last round, or any is still climbing.
    is_recovering: np.ndarray
    seeds: Seeds
    past: Past

    @classmethod
    def fresh(cls, member: np.ndarray, seeds: Seeds) -> "Pending":
        zero, no = np.broadcast_to(0.0, len(member)), np.broadcast_to(False, len(member))
        none, yes = np.broadcast_to(np.int8(0), len(member)), np.broadcast_to(True, len(member))
        return cls(member, zero, zero, none, yes, no, seeds, Past.none(*seeds.z.shape))

    def take(self, rows: Any) -> "Pending":
        return select(self, rows)


def joined(parts: list[Pending]) -> Pending:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def lots(seeds: Seeds) -> np.ndarray:
    """A number for each run that is as good as random, and owes nothing to the other runs."""
    return np.modf(1e9 * np.abs(np.frexp(seeds.z)[0]).sum(axis=1))[0]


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
