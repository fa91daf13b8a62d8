"""What both engines take and give. The analyses above them never know which one ran."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxeco._core.members import Varied
from jaxeco._core.model import Model
from jaxeco._engines.threads import Pace


class Runs(NamedTuple):
    """Members under way. Every array has the members first."""

    t: Any
    # The next step size; 0 lets the solver choose.
    h: Any
    # The states in working coordinates (log |x| where logged), then any tangent vectors and the
    # logarithms of their growth.
    z: Any
    # The sign of each logged state, which is 0 for an absent species.
    sign: Any
    steps: Any
    status: Any
    # The number of rows recorded so far.
    cursor: Any
    # The watcher's own.
    memory: Any = ()


class Limits(NamedTuple):
    """How far and how carefully to run. Each value is shared, or has the members first."""

    t_end: Any
    # A run ends with MAX_STEPS when its `steps` reach this.
    max_steps: Any
    h_max: Any
    rtol: Any
    # These two have an entry for each state, and do not apply to logged states.
    atol: Any
    floor: Any
    # A member records at most `rows` rows, from `first_row` on.
    first_row: Any = 0
    rows: Any = 0
    # Tangent vectors are in these units of each working coordinate, within the states of `mask`.
    unit: Any = 1
    mask: Any = 1


PER_STATE_LIMITS = ("atol", "floor", "unit", "mask")


class Step(NamedTuple):
    """One accepted step of one member, from `t` to `t + h`; the first of a call has `h` = 0."""

    t: Any
    h: Any
    # Pairs for the step's two ends: working coordinates, their rates, and the states themselves.
    z: tuple[Any, Any]
    k: tuple[Any, Any]
    x: tuple[Any, Any]
    sign: Any


class Seen(NamedTuple):
    memory: Any
    stop: Any = False
    record: Any = False
    values: Any = None


class Watcher(Protocol):
    """A hashable JAX function that looks at each step, and may record a row or stop the run."""

    def __call__(self, step: Step, memory: Any, data: Any, /) -> Seen: ...


@dataclasses.dataclass(frozen=True)
class Task:
    """The part of a request that compiled code depends on."""

    # "tsit5", "dopri8", "implicit" (RODAS), "taylor" (fused only), or a diffrax solver.
    method: Any = "tsit5"
    watcher: Watcher | None = None
    # Whether the states are recorded at given times.
    timed: bool = False
    tangents: int = 0
    # That of a Taylor method.
    order: int = 0


class Engine(Protocol):
    """Runs many members of one model. `varied` has the parameters that differ between them.

    Functions passed in are cache keys, so they must be module-level functions or frozen dataclasses.
    They get `model` with the member's own parameters, then the member's row of each array. Results
    are NumPy arrays with the members first.
    """

    @property
    def attrs(self) -> dict[str, str]:
        """What a result records: the engine, the device, and why if it was not the fused one."""
        ...

    @property
    def pace(self) -> Pace: ...

    def map(self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Any) -> Any:
        """`function(model, *rows)` for each member."""
        ...

    def iterate(
        self, step: Callable[..., Any], model: Model, varied: Varied, carry: Any, *arrays: Any
    ) -> Any:
        """Repeat `carry, done = step(model, carry, *rows)` until each member is done."""
        ...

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
        """Integrate until each member has a status, writing rows of `records` on the way.

        `data` is the watcher's, with the members first. `times` are those of a timed task.
        """
        ...
