"""An ensemble cut into chunks, each of which is both a run of members and one Zarr chunk."""

import dataclasses
import math
from typing import Self

import numpy as np


@dataclasses.dataclass(frozen=True)
class Blocks:
    """`block` is whole along the last dimensions and 1 along the first, so it has no gaps."""

    shape: tuple[int, ...]
    block: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], most: int) -> Self:
        """The largest blocks of at most `most` members."""
        block = []
        for length in reversed(shape):
            block.append(max(1, min(length, most)))
            most //= length
        return cls(shape, tuple(reversed(block)))

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-n // step) for n, step in zip(self.shape, self.block, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    @property
    def size(self) -> int:
        """The members in a whole block."""
        return math.prod(self.block)

    def position(self, chunk: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(chunk, self.grid)))

    def number(self, position: tuple[int, ...]) -> int:
        return _flat(position, self.grid)

    def extent(self, chunk: int) -> tuple[int, ...]:
        """The chunk's shape, which at the end of a dimension is less than the block's."""
        places = zip(self.position(chunk), self.block, self.shape, strict=True)
        return tuple(min(step, length - i * step) for i, step, length in places)

    def share(self, chunk: int) -> range:
        """The flat indices of the chunk's members."""
        corner = tuple(i * step for i, step in zip(self.position(chunk), self.block, strict=True))
        first = _flat(corner, self.shape)
        return range(first, first + math.prod(self.extent(chunk)))


def _flat(position: tuple[int, ...], shape: tuple[int, ...]) -> int:
    index = 0
    for place, length in zip(position, shape, strict=True):
        index = index * length + place
    return index
