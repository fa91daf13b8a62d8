"""What both engines take and give. The analyses above them never know which one ran."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from jaxeco._core.model import Model
from jaxeco._core.shapes import Numbers, Scalar, Truth, Vector, Vectors
from jaxeco._core.varied import Picked, Varied
from jaxeco._engines import hermite
from jaxeco._engines.jets import Jets
from jaxeco._engines.threads import Pace

# The states in working coordinates (log |x| where logged), then any tangent vectors and the
# logarithms of their growth, or any `jets.Changes`.
Working = Float[Any, "*member coordinate"]
# A pytree of a watcher's or a function's own. On the host each leaf has the members first.
Tree = Any


class EventState(NamedTuple):
    """What a run remembers of its model's events."""

    # For each event, 1 while its condition holds; and when it last happened.
    held: Float[Any, "*member event"]
    last: Float[Any, "*member event"]
    count: Numbers
    # How many rounds of events have followed each other with no time between.
    chain: Numbers
    # The next step ends here at the latest.
    aim: Numbers
    # The end of the last step that was too long, before which a condition may turn.
    until: Numbers


class Runs(NamedTuple):
    """Members under way."""

    t: Numbers
    # The next step size; 0 lets the solver choose.
    h: Numbers
    z: Working
    # The sign of each logged state, which is 0 for an absent species.
    sign: Vectors
    steps: Numbers
    status: Numbers
    # The number of rows recorded so far.
    cursor: Numbers
    memory: Tree = ()
    # `EventState`, if the model has events.
    events: Tree = ()


class Limits(NamedTuple):
    """How far and how carefully to run. A value that all members share needs no axis for them."""

    t_end: Numbers
    # A run ends with MAX_STEPS when its `steps` reach this.
    max_steps: Numbers
    h_max: Numbers
    rtol: Numbers
    # These two do not apply to logged states.
    atol: Vectors
    floor: Vectors
    # A member records at most `rows` rows, from `first_row` on.
    first_row: Numbers = 0
    rows: Numbers = 0
    # Tangent vectors are in these units of each working coordinate, within the states of `mask`.
    unit: Vectors = 1
    mask: Vectors = 1
    # The rounding in a rate, whose effect on a step is no error. It too is for states not logged.
    noise: Vectors = 0


PER_STATE_LIMITS = ("atol", "floor", "unit", "mask", "noise")


def select(tree: Any, rows: Any) -> Any:
    """Some members of arrays that have the members first. Shared values stay unexpanded."""

    # Numbers are quicker to take than flags, each time.
    if isinstance(rows, np.ndarray) and rows.dtype == bool:
        rows = np.flatnonzero(rows)
    are_listed, places = isinstance(rows, np.ndarray) and rows.ndim == 1, {}

    def pick(leaf: Any) -> Any:
        if isinstance(leaf, Picked):
            if id(leaf.rows) not in places:
                places[id(leaf.rows)] = leaf.rows[rows]
            return Picked(leaf.stack, places[id(leaf.rows)])
        if len(leaf) and leaf.strides[0] == 0:
            count = len(rows) if are_listed else len(leaf[:, *[0] * (leaf.ndim - 1)][rows])
            return (
                leaf[:count]
                if count <= len(leaf)
                else np.broadcast_to(leaf[0], (count, *leaf.shape[1:]))
            )
        if not are_listed:
            return leaf[rows]
        # Members that are side by side in memory, as kernels give them, stay so.
        return leaf.T.take(rows, axis=-1).T if leaf.flags.f_contiguous else leaf.take(rows, axis=0)

    return jax.tree.map(pick, tree)


def assign(tree: Any, rows: Any, values: Any) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value


def select_limits(limits: Limits, rows: np.ndarray) -> Limits:
    named = limits._asdict().items()
    return Limits(*(v[rows] if np.ndim(v) > (k in PER_STATE_LIMITS) else v for k, v in named))


class Step(NamedTuple):
    """One accepted step of one member, from `t` to `t + h`; the first of a call has `h` = 0."""

    t: Scalar
    h: Scalar
    # Pairs for the step's two ends: working coordinates, their rates, and the states themselves.
    z: tuple[Working, Working]
    k: tuple[Working, Working]
    x: tuple[Vector, Vector]
    sign: Vector
    # How far an event or a pulse then moves each state.
    leap: Vector | float = 0.0
    # With the member's own parameters.
    model: Any = None
    # The piece that each switch was held to, and whether each event then acted.
    pieces: Any = ()
    acted: Any = ()

    @property
    def ends(self) -> tuple[Vector, ...]:
        """`z` without the tangents."""
        return tuple(z[: len(self.sign)] for z in self.z)

    @property
    def slopes(self) -> tuple[Vector, ...]:
        return tuple(k[: len(self.sign)] for k in self.k)

    def within(self, share: Numbers) -> Vectors:
        """The working coordinates at this share of the step."""
        return hermite.value(share, self.h, self.ends, self.slopes)


class Observation(NamedTuple):
    memory: Tree
    stop: Truth = False
    record: Truth = False
    values: Float[Any, " column"] | None = None


class Watcher(Protocol):
    """A hashable JAX function that looks at each step, and may record a row or stop the run."""

    def __call__(self, step: Step, memory: Tree, data: Tree, /) -> Observation: ...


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
    # Whether an engine may read the states at those times off a step, and not step to each.
    is_dense: bool = False
    # The derivatives that are carried and recorded, in the `Direction` that is each member's data.
    jets: Jets | None = None


class Timetable(NamedTuple):
    """Times at which an iteration records. A member has a row for each, from its `first_row` on."""

    times: Float[np.ndarray, " time"]
    records: Float[np.ndarray, "row column"]
    first_row: Numbers


class Crowd(NamedTuple):
    """Members that a device can make for itself, each at one of some parameter points.

    `recipe(share, room)` gives a hashable JAX function and its arguments. From those and the numbers
    up to `room`, that makes each member's point, and its `z` and `sign` with the members last.
    """

    size: int
    recipe: Callable[[slice, int], tuple[Callable[..., Any], Tree]]


class Engine(Protocol):
    """Runs many members of one model. `varied` has the parameters that differ between them.

    Functions passed in are cache keys, so they must be module-level functions or frozen dataclasses.
    They get `model` with the member's own parameters, then the member's row of each array. Results
    are NumPy arrays with the members first. An array that is only read may be `Picked`.
    """

    @property
    def attrs(self) -> dict[str, str]:
        """What a result records: the engine, the device, and why if it was not the fused one."""
        ...

    @property
    def pace(self) -> Pace: ...

    def map(
        self, function: Callable[..., Any], model: Model, varied: Varied, *arrays: Tree
    ) -> Tree:
        """`function(model, *rows)` for each member."""
        ...

    def iterate(
        self,
        step: Callable[..., Any],
        model: Model,
        varied: Varied,
        carry: Tree,
        *arrays: Tree,
        timetable: Timetable | None = None,
    ) -> Tree:
        """Repeat `carry, done = step(model, carry, *rows)` until each member is done.

        With a `timetable`, the carry's `cursor` counts the times that are recorded. The step also gets
        the next one, and also gives whether to record it and the values.
        """
        ...

    def advance(
        self,
        task: Task,
        model: Model,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        data: Tree = (),
        times: Float[np.ndarray, " time"] | None = None,
        records: Float[np.ndarray, "row column"] | None = None,
    ) -> Runs:
        """Integrate until each member has a status, writing rows of `records` on the way.

        `data` is the watcher's, with the members first. `times` are those of a timed task.
        """
        ...

    def verdicts(
        self,
        task: Task,
        model: Model,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        data: Tree,
        crowd: Crowd,
        /,
    ) -> np.ndarray | None:
        """Of all that `advance` would give, only the watcher's memory, which is a whole number.

        The other arguments have a row for each point. None if this would be no quicker than `advance`.
        """
        ...
