"""The linear system of a cycle, in which each interval's start is mapped onto the next one's."""

import functools
from typing import Any

import numpy as np


@functools.lru_cache(maxsize=256)
def _pattern(size: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that `solve_cyclic` lists."""
    total = size * n
    index = np.arange(total).reshape(size, n)
    last = np.broadcast_to([total, total + 1], (size, 2))
    parts = [
        (index[:, :, None], np.hstack([index, last])[:, None, :]),
        (index, np.roll(index, -1, axis=0)),
        (last[:, :, None], index[:, None, :]),
        (last[0][:, None], last[0]),
    ]
    rows, columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    return np.concatenate(rows, axis=None), np.concatenate(columns, axis=None)


def solve_cyclic(
    blocks: np.ndarray, borders: np.ndarray, corner: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The update and the tangent at the intervals' starts, and in the period and the parameter.

    A block gives the next start from this one, the period, the parameter and 1. The two rows of
    `borders`, `corner` and `offsets` are the equation that fixes the phase, and the normal.
    """
    size, n, _ = blocks.shape
    total = size * n + 2
    entries = np.concatenate(
        [blocks[..., :-1], np.full(size * n, -1.0), borders, corner], axis=None
    )
    sides = np.zeros((total, 2))
    sides[:-2, 0], sides[-2:, 0], sides[-1, 1] = -blocks[..., -1].ravel(), -offsets, 1
    solution: Any
    if total < 100:
        matrix = np.zeros((total, total))
        matrix[_pattern(size, n)] = entries
        solution = np.linalg.solve(matrix, sides)
    else:
        from scipy import sparse
        from scipy.sparse import linalg

        try:
            matrix = sparse.csc_array((entries, _pattern(size, n)), shape=(total, total))
            solution = linalg.splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1).solve(sides)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
    return solution[:-2].reshape(size, n, 2), solution[-2:]
