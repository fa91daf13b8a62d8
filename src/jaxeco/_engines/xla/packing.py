"""A pytree with the members last, as the rows of one matrix.

A call with a hundred small arrays costs the host more than a round costs the device.
"""

import math
from typing import Any

import jax
import numpy as np

# A pytree's structure, and each leaf's shape for one member and its dtype.
Layout = tuple[Any, tuple[tuple[tuple[int, ...], np.dtype], ...]]


def layout_of(tree: Any) -> Layout:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape[:-1], leaf.dtype) for leaf in leaves)


def packed(tree: Any, size: int, dtype: Any, library: Any = np) -> Any:
    rows = [leaf.reshape(math.prod(leaf.shape[:-1]), size) for leaf in jax.tree.leaves(tree)]
    return library.concatenate([library.zeros((0, size), dtype), *rows], dtype=dtype)


def unpacked(matrix: Any, layout: Layout) -> Any:
    leaves, first = [], 0
    for shape, dtype in layout[1]:
        rows, first = matrix[first : first + math.prod(shape)], first + math.prod(shape)
        # In float32, JAX has no 64-bit integers either.
        dtype = jax.dtypes.canonicalize_dtype(dtype) if isinstance(matrix, jax.Array) else dtype
        leaves.append(rows.reshape(*shape, matrix.shape[1]).astype(dtype))
    return jax.tree.unflatten(layout[0], leaves)
