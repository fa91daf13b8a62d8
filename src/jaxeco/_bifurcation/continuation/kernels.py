"""The programs of `derivatives` as fused kernels, where a model allows it.

They build several times faster than in XLA, and a call does not wait for another thread.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._engines.fused.program import MOST_WRITTEN_OUT, Program
from jaxeco._engines.llvm.kernel import Kernel
from jaxeco._engines.llvm.prepared import PreparedMap
from jaxeco._engines.llvm.target import JitError
from jaxeco._symbolic import flatten, graph
from jaxeco._symbolic.calculus import directional
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import written_out, written_size
from jaxeco._symbolic.structure import analyse

# From the number of points and blocks of inputs to an array with the points first.
Evaluate = Callable[..., np.ndarray]


def first_order(equations: Equations, shared: bool) -> Evaluate | None:
    """With `shared`, all points have the same parameters and direction, given once."""
    if (known := _graph(equations)) is None:
        return None
    rates, x, theta = known
    direction = list(graph.variables((len(theta),), "direction"))
    columns = [directional(rates, {node: graph.ONE}) for node in x]
    columns += [directional(rates, dict(zip(theta, direction, strict=True))), rates]
    inputs = ([*theta, *direction], x) if shared else ([], [*x, *theta, *direction])
    return _compiled(*inputs, columns, (len(x), len(columns)))


def higher_order(equations: Equations) -> Evaluate | None:
    if (known := _graph(equations)) is None:
        return None
    rates, x, theta = known
    parts = graph.variables((2, len(x)), "q")
    a, b = (dict(zip(x, part, strict=True)) for part in parts)
    images = directional(rates, a), directional(rates, b)
    squares = zip(directional(images[0], a), directional(images[1], b), strict=True)
    mean = [aa + bb for aa, bb in squares]
    columns = [
        directional([*rates, *images[0], *images[1]], {node: graph.ONE}) for node in (*x, *theta)
    ]
    columns.append([*rates, *directional(mean, a), *directional(mean, b)])
    return _compiled([], [*x, *parts.flat, *theta], columns, (3, len(x), len(columns)))


def _graph(equations: Equations) -> tuple[list[Node], list[Node], list[Node]] | None:
    """The rates, the states and the parameters."""
    structure = analyse(equations)
    theta = [node for values in structure.params.values() for node in values.flat]
    width = len(structure.x) + len(theta)
    # Every output costs each call some Python, which in a large model outweighs the gain.
    if structure.obstacle or len(structure.x) * width > 200:
        return None
    if written_size(graph.in_order(structure.rates)) * width > MOST_WRITTEN_OUT:
        return None
    return written_out(structure.rates), list(structure.x), theta


def _compiled(
    shared: list[Node], own: list[Node], columns: Sequence[list[Node]], shape: tuple[int, ...]
) -> Evaluate | None:
    outputs = [node for row in zip(*columns, strict=True) for node in row]
    if flatten.unsupported(outputs) or len(graph.in_order(outputs)) > MOST_WRITTEN_OUT:
        return None
    try:
        kernel = Kernel(Program(shared, own, [], outputs, graph.TRUE))
    except JitError:
        return None
    if shared:
        return PreparedMap(kernel, shape).evaluate

    def evaluate(count: int, *blocks: np.ndarray) -> np.ndarray:
        # Points run fastest in memory, so that NumPy's inner loops are long.
        result = np.empty((len(outputs), count))
        if count:
            given = [np.atleast_2d(np.asarray(block, float)) for block in blocks]
            kernel.run(count, np.zeros(0), given, [result.T])
        return np.moveaxis(result.reshape(*shape, count), -1, 0)

    return evaluate
