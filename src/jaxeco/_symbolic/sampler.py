"""A model's rates and the sizes of their terms at many points, on the host and with no engine."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.jax_internals import outside_traces
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.shapes import States
from jaxeco._core.varied import Varied, is_new_member
from jaxeco._symbolic import flatten, graph
from jaxeco._symbolic.evaluation import IN_NUMPY, bound, evaluate
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import Matrix, matrices_in
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.terms import rates_and_terms

# With more operations in the rates, one call of NumPy for each costs more than compiling them.
_MOST_IN_NUMPY = 2000
# The numbers that are held at once: few enough to stay in the processor's cache.
_VALUES_AT_ONCE = 2**20
_ROWS_IN_XLA = 256
# A member with this many rows in turn has its matrices worked out once for them all.
_LONG_RUN = 128

Sizer = Callable[[Model, Any, Any], tuple[Any, Any]]


def sample(
    model: Model, varied: Varied, x: States, t: Any = 0.0, sizer: Sizer = rates_and_terms
) -> tuple[States, States]:
    """The rates at each row of `x`, and their sizes by `sizer`. `varied` may hold arrays too."""
    count, n = x.shape
    t = np.broadcast_to(np.asarray(t, float), count)
    result = np.empty((count, 2 * n), order="F")
    program, structure = _graph_of(model._equations, sizer), analyse(model._equations)
    if program and program.searches_tables and any(np.ndim(own) > 1 for own in varied.values()):
        program = None
    step = max(_VALUES_AT_ONCE // len(program.ordered), 512) if program else _ROWS_IN_XLA
    edges, is_by_member = [*range(0, count, step), count], False
    own_matrices = [
        m for m in (program.matrices if program else ()) if structure.differs(m, varied)
    ]
    if entries := sum(matrix.size for matrix in own_matrices):
        changes = np.flatnonzero(is_new_member(varied))
        is_by_member = len(changes) * _LONG_RUN <= count
        shorter = range(0, count, max(_VALUES_AT_ONCE // entries, 16))
        edges = np.union1d(edges, changes if is_by_member else shorter).astype(int).tolist()
    for rows in itertools.starmap(slice, itertools.pairwise(edges)):
        read = slice(rows.start, rows.start + 1) if is_by_member else rows
        own = {name: column[read] for name, column in varied.items() if name in model.params}
        (program or functools.partial(_in_xla, sizer))(model, own, t[rows], x[rows], result[rows])
    return result[:, :n], result[:, n:]


@dataclasses.dataclass(frozen=True, eq=False)
class _SampledGraph:
    outputs: list[Node]
    ordered: list[Node]

    @functools.cached_property
    def searches_tables(self) -> bool:
        return any(node.op == "rank" for node in self.ordered)

    @functools.cached_property
    def matrices(self) -> list[Matrix]:
        return matrices_in(self.ordered)

    def __call__(self, model: Model, varied: Varied, t: Any, x: States, out: np.ndarray) -> None:
        structure = analyse(model._equations)
        inputs = {structure.t: t, **dict(zip(structure.x, x.T, strict=True))}
        own = {name: np.moveaxis(column, 0, -1) for name, column in varied.items()}
        pairs = ((nodes, own.get(k, model.params[k])) for k, nodes in structure.params.items())
        inputs |= bound(self.ordered, *pairs)
        with np.errstate(all="ignore"):
            values = evaluate(self.ordered, inputs, IN_NUMPY)
        for i, node in enumerate(self.outputs):
            out[:, i] = values[node]


@functools.lru_cache(maxsize=256)
def _graph_of(equations: Equations, sizer: Sizer) -> _SampledGraph | None:
    structure = analyse(equations)
    if structure.obstacle or len(graph.in_order(structure.rates)) > _MOST_IN_NUMPY:
        return None
    try:
        (rates, terms), _ = flatten.trace(
            lambda p, t, y: sizer(Model(p, equations), t, y),
            *(structure.params, structure.t, structure.x),
        )
    except flatten.TooLargeError:
        return None
    outputs = [*rates, *terms]
    return None if flatten.unsupported(outputs) else _SampledGraph(outputs, graph.in_order(outputs))


def _in_xla(sizer: Sizer, model: Model, varied: Varied, t: Any, x: States, out: np.ndarray) -> None:
    # One shape is compiled, whatever the number of rows.
    rows = np.arange(_ROWS_IN_XLA) % len(x)
    own = {name: column[rows] for name, column in varied.items()}
    own |= {
        name: np.full(_ROWS_IN_XLA, value)
        for name, value in model.params.items()
        if name not in own and not np.ndim(value)
    }
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]), outside_traces():
        both = _mapped(sizer, Model(model.params, model._equations), own, t[rows], x[rows])
    out[:] = np.hstack(both)[: len(x)]


@jax.jit(static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _mapped(sizer: Sizer, model: Model, own: dict[str, Any], t: Any, x: Any) -> tuple[Any, Any]:
    return sizer(Model(Params({**model.params, **own}), model._equations), t, x)
