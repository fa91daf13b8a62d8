"""The inputs of a batch as they cross to a device. What members share crosses once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core.varied import Picked
from jaxeco._engines.xla.devices import room_for
from jaxeco._engines.xla.programs import QueueBlock

# An array with the members first, a `Picked` or a `MadeThere`.
Leaf = Any
# The parts of what a crowd's recipe makes.
POINT, Z, SIGN = range(3)


@dataclasses.dataclass(frozen=True, eq=False)
class MadeThere:
    """A part of a crowd that the device makes; for its `POINT`, that point's row of `stack`."""

    part: int
    stack: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.shape


class Packed(NamedTuple):
    # As in `Traffic`.
    sources: tuple[tuple[int, int], ...]
    # A number stands for that part of the crowd.
    blocks: list[QueueBlock]
    scalars: np.ndarray


def width(leaf: Leaf) -> int:
    return 1 if len(shape := leaf.shape) == 1 else math.prod(shape[1:])


def is_shared(leaf: Leaf) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.strides[0] == 0


def firsts(leaves: Sequence[Leaf], precision: str) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore"):
        return np.array([leaf.item(i) for leaf in leaves for i in range(width(leaf))], precision)


class Staging:
    """Memory in which one batch after another is packed. New pages cost more than the packing."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def empty(self, shape: tuple[int, int], precision: str) -> np.ndarray:
        size = math.prod(shape) * np.dtype(precision).itemsize
        if size > len(self._bytes):
            # Pages that are never touched cost nothing.
            self._bytes = np.empty(2 * size, np.uint8)
        return self._bytes[:size].view(precision).reshape(shape)


def matrix(
    leaves: Sequence[Leaf], share: slice, room: int, precision: str, empty: Any = np.empty
) -> np.ndarray:
    """A row for each entry of these, and a column for each member of the share, padded with ones."""
    count, first = share.stop - share.start, 0
    whole = empty((sum(map(width, leaves)), room), precision)
    whole[:, count:] = 1
    with np.errstate(over="ignore", under="ignore"):
        for leaf in leaves:
            rows = whole[first : (first := first + width(leaf)), :count]
            rows[:] = leaf[share].reshape(count, len(rows)).T
    return whole


def unpack(rows: np.ndarray, leaves: Sequence[np.ndarray], share: slice) -> None:
    """The reverse of `matrix`."""
    count, first = share.stop - share.start, 0
    for leaf in leaves:
        own = rows[first : (first := first + width(leaf)), :count]
        leaf[share] = own.T.reshape(count, *leaf.shape[1:])


def packed(
    leaves: Sequence[Leaf],
    share: slice,
    room: int,
    precision: str,
    staging: Staging,
    *,
    sends_all: bool,
) -> Packed:
    """With `sends_all`, the shapes do not depend on what the members share."""
    groups: dict[Any, list[Leaf]] = {}
    same, sources = [], []
    for leaf in filter(width, leaves):
        if is_shared(leaf) and not sends_all:
            same.append(leaf)
            source = -1
        else:
            key = None if sends_all else _key(leaf, share.stop - share.start)
            groups.setdefault(key, []).append(leaf)
            source = list(groups).index(key)
        earlier = sources.pop()[1] if sources and sources[-1][0] == source else 0
        sources.append((source, earlier + width(leaf)))

    def block(key: Any, own: list[Leaf]) -> QueueBlock:
        if key is None:
            return QueueBlock(matrix(own, share, room, precision, staging.empty))
        if isinstance(first := own[0], MadeThere) and first.part != POINT:
            return QueueBlock(first.part)
        size = len(first.stack)
        table = matrix([leaf.stack for leaf in own], slice(0, size), room_for(size), precision)
        if isinstance(first, MadeThere):
            return QueueBlock(table, POINT)
        index = np.zeros(room, np.int32)
        index[: share.stop - share.start] = first.rows[share]
        return QueueBlock(table, index)

    blocks = [block(key, own) for key, own in groups.items()]
    return Packed(tuple(sources), blocks, firsts(same, precision))


def _key(leaf: Leaf, count: int) -> Any:
    """The same for the leaves of one block. A stack crosses whole if members share its rows."""
    if isinstance(leaf, MadeThere):
        return "made", leaf.part
    return id(leaf.rows) if isinstance(leaf, Picked) and 2 * len(leaf.stack) <= count else None
