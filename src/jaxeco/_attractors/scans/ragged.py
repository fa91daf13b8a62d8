"""A scan's variables, in which points differ in how many attractors they have."""

from collections.abc import Sequence

import numpy as np

Arrays = dict[str, np.ndarray]


def _pad(arrays: Arrays, count: int) -> Arrays:
    """`arrays` with room for `count` attractors."""

    def padded(values: np.ndarray) -> np.ndarray:
        blank = blanks((len(values), count - values.shape[1], *values.shape[2:]), values.dtype)
        return np.concatenate([values, blank], axis=1)

    return {name: padded(values) if values.ndim > 1 else values for name, values in arrays.items()}


def joined(parts: Sequence[Arrays]) -> Arrays:
    count = max(part["kind"].shape[1] for part in parts)
    parts = [_pad(part, count) for part in parts]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def blanks(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind in "fc" else "", dtype)
