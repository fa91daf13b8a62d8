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
    found = [along(whole, order, {}) for order in range(jets.directions)]
    if jets.order > 1:
        found.append(along(found[0], 1, dict(zip(parts[0], parts[2], strict=True))))
    rows, is_sound = np.full(parts.shape, ZERO), graph.TRUE
    for i, own in enumerate(zip(*found, strict=True)):
        is_still = functools.reduce(Node.__and__, (equal(part, 0) for part in parts[:, i]))
        # One test serves for all, since a sum is finite only if its terms are.
        size = graph.total(list(map(abs, own)))
        is_kept, is_idle = size < np.inf, absent[i]
        if structure.rooted[i]:
            is_raised = equal(x[i], OFF_ZERO) & (size <= BY_RAISING * len(own) * abs(whole[i]))
            is_kept, is_idle = is_kept & ~(is_still & is_raised), is_idle | is_raised
        rows[:, i] = [where(is_kept, rate, 0) for rate in own]
        is_sound &= is_kept | (is_still & is_idle)
    return [*rows.flat, graph.as_float(~is_sound), ZERO]


def of_states(x: list[Node], z: np.ndarray, is_logarithm: list[Node]) -> list[Node]:
    """`jets.of_states`, for the first order and a time that does not change."""
    parts, is_lost, _ = Changes.within(z, len(x))
    pairs = zip(is_logarithm, x, strict=True)
    factors = [where(equal(is_lost.item(), 0), where(a, own, 1), np.nan) for a, own in pairs]
    return [own * c for part in parts for own, c in zip(factors, part, strict=False)]
