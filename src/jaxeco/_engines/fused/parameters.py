"""A model's parameter values, in the form that a loop takes them."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.varied import Varied, is_new_member, rows_of
from jaxeco._engines.fused import columns
from jaxeco._engines.fused.program import Program
from jaxeco._symbolic.evaluation import IN_NUMPY, entries_of
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.lookups import table_of
from jaxeco._symbolic.products import Matrix
from jaxeco._symbolic.structure import Structure, analyse

# A matrix with a smaller share of entries that are not zero is multiplied term by term.
_SPARSE = 0.15

# Each sparse matrix of the rates, with the bits of where it is not zero.
Patterns = tuple[tuple[Matrix, bytes], ...]


def nodes_of(structure: Structure) -> tuple[list[Node], list[Node]]:
    """Entries of array parameters, which members usually share, and scalars, which any may vary."""
    values = structure.params.values()
    return columns.nodes([v for v in values if v.ndim]), columns.nodes(
        [v for v in values if not v.ndim]
    )


def values_of(model: Model, varied: Varied) -> tuple[np.ndarray, list[np.ndarray]]:
    """A program's `shared` values, and the last of its `fixed` ones."""
    shapes, values = model._equations.parameter_shapes, model.params
    arrays = [np.ravel(values[name]) for name, shape in shapes if shape]
    scalars = [varied[k] if k in varied else values[k] for k, shape in shapes if not shape]
    return np.concatenate([np.zeros(0), *arrays]), [np.asarray(v, np.float64) for v in scalars]


def own_arrays(model: Model, varied: Varied) -> tuple[str, ...]:
    """The array parameters of which each member has its own."""
    return tuple(
        name for name, shape in model._equations.parameter_shapes if shape and name in varied
    )


def looks_up(loop: Program, names: tuple[str, ...]) -> bool:
    """Whether it reads one of these arrays as a table, which a loop can do only if it is shared."""
    tables = filter(None, map(table_of, loop.nodes if names else ()))
    return any(not table.is_constant and table.values[0].value in names for table in tables)


@functools.lru_cache(maxsize=256)
def with_own_arrays(
    loop: Program, structure: Structure, names: tuple[str, ...]
) -> tuple[Program, list[tuple[str, tuple[int, ...]]]] | None:
    """With the entries that it reads of these arrays as further `fixed` inputs, and which those are.
    None if it looks entries up."""
    if not names:
        return loop, []
    if looks_up(loop, names):
        return None
    needed = set(loop.nodes)
    entries = ((k, *own) for k in names for own in np.ndenumerate(structure.params[k]))
    read = {node: (name, index) for name, index, node in entries if node in needed}
    return dataclasses.replace(loop, fixed=[*loop.fixed, *read]), list(read.values())


def entries(
    matrix: Matrix, model: Model, varied: Varied, rows: Any = slice(0), positions: Any = None
) -> np.ndarray:
    """As `entries_of`, for these members."""
    structure, inputs = analyse(model._equations), {}
    own = rows_of({k: v for k, v in varied.items() if structure.differs(matrix, [k])}, rows)
    # A search has many rows for each member.
    is_new = is_new_member(own) if own else np.ones(1, bool)

    def value(name: str) -> np.ndarray:
        if name not in own:
            return np.ravel(model.params[name])
        return own[name][is_new].reshape(is_new.sum(), -1).T

    for node in matrix.numbers_read:
        inputs[node] = value(node.value)[list(structure.params[node.value].flat).index(node)]
    inputs |= {table: value(table.values[0].value) for table in matrix.tables_read}
    with np.errstate(all="ignore"):
        found = entries_of(matrix, inputs, IN_NUMPY, positions)
    return found if is_new.all() else found[:, np.cumsum(is_new) - 1]


def patterns(model: Model, varied: Varied) -> Patterns:
    structure, found = analyse(model._equations), []
    for matrix in structure.matrices:
        if not structure.differs(matrix, varied):
            pattern = entries(matrix, model, varied) != 0
            found += [(matrix, np.packbits(pattern).tobytes())] * bool(pattern.mean() < _SPARSE)
    return tuple(found)


def pattern_of(known: Patterns, matrix: Matrix) -> np.ndarray | None:
    if (bits := dict(known).get(matrix)) is None:
        return None
    flags = np.unpackbits(np.frombuffer(bits, np.uint8), count=matrix.size)
    return flags.reshape(matrix.rows, -1).astype(bool)
