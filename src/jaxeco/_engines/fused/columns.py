"""Pytrees of arrays with the members first, as a kernel's nodes and columns."""

import math
from typing import Any

import jax
import numpy as np

from jaxeco._core.varied import Picked
from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node

# A pytree's structure, and the shape and dtype of one member's part of each leaf.
Signature = tuple[Any, tuple[tuple[tuple[int, ...], np.dtype], ...]]
_FLOAT = np.dtype(np.float64)


def signature(tree: Any) -> Signature:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape[1:], np.dtype(leaf.dtype)) for leaf in leaves)


def inputs(of: Signature) -> tuple[list[Node], Any]:
    """New input nodes, flat and as the pytree, where truth values are converted from floats."""
    flat, leaves = [], []
    for shape, dtype in of[1]:
        nodes = [graph.variable() for _ in range(math.prod(shape))]
        flat += nodes
        leaves.append(
            graph.array(list(map(graph.as_truth, nodes)) if dtype.kind == "b" else nodes).reshape(
                shape
            )
        )
    return flat, jax.tree.unflatten(of[0], leaves)


def nodes(tree: Any) -> list[Node]:
    return [item for leaf in jax.tree.leaves(tree) for item in graph.array(leaf).flat]


def as_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, Picked) else np.asarray(leaf), tree)


def floats(tree: Any) -> list[Any]:
    """The leaves in float64, copying only those of another type."""
    return [
        leaf if getattr(leaf, "dtype", None) == _FLOAT else _as_floats(leaf)
        for leaf in jax.tree.leaves(tree)
    ]


def _as_floats(leaf: Any) -> Any:
    if isinstance(leaf, Picked):
        return Picked(leaf.stack.astype(_FLOAT), leaf.rows)
    return np.asarray(leaf, _FLOAT)


def empty(of: Signature, size: int) -> Any:
    # Members run fastest in memory, so that each column is contiguous.
    leaves = [np.empty((*shape, size)).transpose(-1, *range(len(shape))) for shape, _ in of[1]]
    return jax.tree.unflatten(of[0], leaves)


def with_dtypes(tree: Any, of: Signature) -> Any:
    pairs = zip(jax.tree.leaves(tree), of[1], strict=True)
    with np.errstate(invalid="ignore"):
        return jax.tree.unflatten(of[0], [leaf.astype(d, copy=False) for leaf, (_, d) in pairs])
