"""The parameters that differ between members."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

# Each has the members first. That of an array parameter may be `Picked`.
Varied = Mapping[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Picked:
    """Some rows of a stack of arrays, not yet copied. A search repeats each member many times.

    Engines take one in the place of an array, and read the stack itself.
    """

    stack: np.ndarray
    rows: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", np.ascontiguousarray(self.rows, np.int64))

    @property
    def dtype(self) -> np.dtype:
        return self.stack.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.stack.shape[1:]

    @property
    def ndim(self) -> int:
        return self.stack.ndim

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        return self.stack[self.rows[first], *rest]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def picked(tree: Any, rows: np.ndarray) -> Any:
    """These rows of each leaf."""
    rows = np.ascontiguousarray(rows, np.int64)
    return jax.tree.map(lambda stack: Picked(stack, rows), tree)


def shared(value: Any, *shape: int) -> np.ndarray:
    """`np.broadcast_to` for floats, and several times as quick. A search makes many small calls."""
    own = np.asarray(value, np.float64)
    if own.shape == shape:
        return own
    if own.shape != shape[len(shape) - own.ndim :] or not own.flags.c_contiguous or not own.size:
        return np.broadcast_to(own, shape)
    view = np.ndarray(shape, own.dtype, own, 0, (0,) * (len(shape) - own.ndim) + own.strides)
    view.flags.writeable = False
    return view


def rows_of(varied: Varied, rows: Any) -> dict[str, Any]:
    def some(column: Any) -> Any:
        if isinstance(column, Picked):
            return Picked(column.stack, column.rows[rows])
        return column[rows] if column.ndim == 1 else Picked(column, np.arange(len(column))[rows])

    return {name: some(column) for name, column in varied.items()}


def repeated(varied: Varied, times: int) -> dict[str, Any]:
    """With each member so many times in a row."""
    count = len(next(iter(varied.values()), ()))
    return rows_of(varied, np.repeat(np.arange(count), times))


def is_new_member(varied: Varied) -> np.ndarray:
    """For each row, whether it may differ from the one before."""
    keys = [
        own.rows if isinstance(own, Picked) else own if own.ndim == 1 else np.arange(len(own))
        for own in varied.values()
    ]
    return np.any([np.diff(key, prepend=np.nan) != 0 for key in keys], axis=0)
