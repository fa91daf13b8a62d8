"""`jets.rates`, as a scalar graph."""

import functools

import numpy as np

from jaxeco._engines.jets import BY_RAISING, Changes, Direction, Jets
from jaxeco._engines.tangents import OFF_ZERO
from jaxeco._symbolic import calculus, graph, products
from jaxeco._symbolic.graph import ZERO, Node, equal, where
from jaxeco._symbolic.lookups import Table
from jaxeco._symbolic.structure import Structure


def rates(
    jets: Jets,
    direction: Direction,
    structure: Structure,
    growth: list[Node],
    absent: list[Node],
    z: np.ndarray,
) -> list[Node]:
    """Over the structure's own time and states, of which those under a root are then raised off 0."""
    parts, x = Changes.within(z, len(structure.x)).parts, structure.x
    nodes = [structure.params[name] for name in jets.moved]
    firsts = np.cumsum([0, *(own.size for own in nodes)]).tolist()
    places = {node: i for i, node in enumerate(node for own in nodes for node in own.flat)}
    tables = {Table.of_parameter(own): k for own, k in zip(nodes, firsts, strict=False) if own.size}

    def along(outputs: list[Node], order: int, more: dict[Node, Node]) -> list[Node]:
        entry, size, change = direction.entry[order], direction.size[order], parts[order]
        moves = {structure.t: change[-1], **more}
        for state, own, is_logged, is_absent in zip(
            x, change, structure.logged, absent, strict=False
        ):
            moves[state] = where(is_absent, 1, state) * own if is_logged else own
        for node in graph.in_order(outputs):
            if node in places:
                moves[node] = where(equal(entry, places[node]), size, 0)
            elif node.op == "entry" and node.value in tables:
                moves[node] = where(equal(entry - tables[node.value], node.args[0]), size, 0)
        return calculus.directional(outputs, moves)

    whole = [where(own, state * g, g) for own, state, g in zip(absent, x, growth, strict=True)]
    # A product stays whole only if its matrix does not move entry by entry.
    whole = products.written_out(
        whole,
        lambda matrix: None if tables.keys().isdisjoint(matrix.tables_read) else np.array(True),
    )
    found = [along(whole, order, {}) for order in range(jets.order)]
    if jets.order > 1:
        found.append(along(found[0], 1, dict(zip(parts[0], parts[2], strict=True))))
    rows, is_sound = [], graph.TRUE
    for part in found:
        for i, rate in enumerate(part):
            is_finite = abs(rate) < np.inf
            is_idle = absent[i] & ~is_finite
            if structure.rooted[i]:
                is_idle |= equal(x[i], OFF_ZERO) & (abs(rate) <= BY_RAISING * abs(whole[i]))
            is_idle = functools.reduce(
                Node.__and__, (equal(own, 0) for own in parts[:, i]), is_idle
            )
            rows.append(where(is_finite & ~is_idle, rate, 0))
            is_sound &= is_finite | is_idle
        rows.append(ZERO)
    return [*rows, graph.as_float(~is_sound), ZERO]


def of_states(x: list[Node], z: np.ndarray, is_logarithm: list[Node]) -> list[Node]:
    """`jets.of_states`, for one part and a time that does not change."""
    (change,), is_lost, _ = Changes.within(z, len(x))
    rows = zip(is_logarithm, x, change, strict=False)
    return [where(equal(is_lost.item(), 0), where(a, own, 1) * c, np.nan) for a, own, c in rows]
