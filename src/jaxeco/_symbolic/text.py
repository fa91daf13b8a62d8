"""A graph as a formula to read."""

from collections.abc import Mapping

from jaxeco._symbolic import graph
from jaxeco._symbolic.graph import Node

_MOST_OPERATIONS = 40
_SYMBOLS = {"add": (" + ", 1), "sub": (" - ", 1), "mul": ("*", 2), "div": ("/", 2)}
_SYMBOLS |= {"lt": (" < ", 0), "le": (" <= ", 0), "eq": (" == ", 0)}


def formula(root: Node, names: Mapping[Node, str] | None = None) -> str:
    """A long one is cut short. `names` are for inputs that are not known by their own."""
    room = _MOST_OPERATIONS

    def written(node: Node) -> tuple[str, int]:
        """With the rank of its last operator."""
        nonlocal room
        room -= 1
        if not node.args:
            own = f"{node.value:g}" if node.op == "const" else str(node.value)
            return (names or {}).get(node, own), 3
        if room < 0 or node.op in ("row", "entry", "opaque"):
            return "(matrix product)" if node.op == "row" else "…", 3
        parts = list(map(written, node.args))
        if node.op == "neg":
            return f"-{_above(1, parts[0])}", 1
        if node.op not in _SYMBOLS:
            return f"{node.op}({', '.join(text for text, _ in parts)})", 3
        symbol, rank = _SYMBOLS[node.op]
        right = _above(rank - (node.op in ("add", "mul")), parts[1])
        return _above(rank - 1, parts[0]) + symbol + right, rank

    return written(root)[0]


def _above(rank: int, part: tuple[str, int]) -> str:
    return part[0] if part[1] > rank else f"({part[0]})"


def unguarded(rates: list[Node]) -> list[Node]:
    """`a / where(d == 0, 1, d)` as `a / d`: the two differ only where the ratio has no value."""
    plain: dict[Node, Node] = {}
    for node in graph.in_order(rates):
        args = [plain[arg] for arg in node.args]
        if node.op == "div" and args[1].op == "where":
            condition, _, denominator = args[1].args
            tests = condition.args if condition.op == "and" else (condition,)
            args[1] = denominator if graph.equal(denominator, 0) in tests else args[1]
        plain[node] = graph.rebuild(node, args)
    return [plain[rate] for rate in rates]
