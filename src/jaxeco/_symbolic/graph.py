"""A graph of scalar operations, simplified and shared as it is built.

Every node is a float or a truth value; integers are floats that happen to be whole. Nothing here
is specific to a processor. `structure.analyse` gives a model's rates in this form.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

_TRUTH_OPS = frozenset({"truth", "lt", "le", "eq", "and", "or", "not"})

# Functions of floats, under their names in C's library.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt, "cbrt": np.cbrt, "floor": np.floor, "rint": np.rint, "fmod": np.fmod,
    "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "pow": np.power,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "tanh": np.tanh, "sinh": np.sinh, "cosh": np.cosh,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "erf": math.erf, "erfc": math.erfc,
}  # fmt: skip

_FOLD: dict[str, Callable[..., Any]] = FUNCTIONS | {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "abs": np.abs, "min": np.minimum, "max": np.maximum,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "not": np.logical_not,
}  # fmt: skip


class Node:
    """One operation. Equal expressions are the same object, so `is` compares them."""

    __slots__ = ("__weakref__", "args", "is_constant", "op", "value")

    def __init__(self, op: str, args: tuple["Node", ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.is_constant = op in ("const", "truth")

    @property
    def is_truth(self) -> bool:
        return self.op in _TRUTH_OPS

    def __add__(self, other: Any) -> "Node":
        return apply("add", self, other)

    def __radd__(self, other: Any) -> "Node":
        return apply("add", other, self)

    def __sub__(self, other: Any) -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: Any) -> "Node":
        return apply("mul", self, other)

    def __rmul__(self, other: Any) -> "Node":
        return apply("mul", other, self)

    def __truediv__(self, other: Any) -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return apply("div", other, self)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __abs__(self) -> "Node":
        return apply("abs", self)

    def __lt__(self, other: Any) -> "Node":
        return apply("lt", self, other)

    def __le__(self, other: Any) -> "Node":
        return apply("le", self, other)

    def __gt__(self, other: Any) -> "Node":
        return apply("lt", other, self)

    def __ge__(self, other: Any) -> "Node":
        return apply("le", other, self)

    def __and__(self, other: Any) -> "Node":
        return apply("and", self, other)

    def __or__(self, other: Any) -> "Node":
        return apply("or", self, other)

    def __invert__(self) -> "Node":
        return apply("not", self)


_interned: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()


def node(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    """The node as given, with no simplification."""
    key = (op, args, value.hex() if op == "const" else value)
    found = _interned.get(key)
    if found is None:
        found = _interned[key] = Node(op, args, value)
    return found


def constant(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, bool | np.bool_):
        return node("truth", value=bool(value))
    return node("const", value=float(value) + 0.0)


ZERO, ONE, TRUE, FALSE = constant(0), constant(1), constant(True), constant(False)
_MINUS_ONE = constant(-1)


def variable(name: str = "") -> Node:
    """A new input, distinct from every other."""
    return Node("input", (), name)


def variables(shape: tuple[int, ...], name: str = "") -> np.ndarray:
    return array([variable(name) for _ in range(math.prod(shape))]).reshape(shape)


def array(items: Any) -> np.ndarray:
    return np.array(items, dtype=object)


def apply(op: str, *operands: Any) -> Node:
    args = tuple(map(constant, operands))
    if args[0].is_constant and op in _FOLD and args[-1].is_constant:
        with np.errstate(all="ignore"):
            return constant(_FOLD[op](*(arg.value for arg in args)))
    return _simplified(op, args) or node(op, args)


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    match op:
        case "add" if a is ZERO or b is ZERO:
            return b if a is ZERO else a
        case "add" if b.op == "neg":
            return a - b.args[0]
        case "add" if a.op == "neg":
            return b - a.args[0]
        case "sub" if a is ZERO or b is ZERO:
            return a if b is ZERO else -b
        case "mul" if b.is_constant:
            return b * a
        case "mul" | "div" if a is ZERO:
            return ZERO
        case "mul" if a is ONE or a is _MINUS_ONE:
            return b if a is ONE else -b
        case "div" if b is ONE:
            return a
        case "neg" | "not" if a.op == op:
            return a.args[0]
        case "min" | "max" if a is b:
            return a
        case "and" | "or" if a.is_constant or b.is_constant:
            known, other = (a, b) if a.is_constant else (b, a)
            return other if known.value == (op == "and") else known
        case "pow" if b.is_constant and b.value.is_integer() and abs(b.value) <= 64:
            return power(a, int(b.value))
        case "pow" if b.is_constant and abs(b.value) in (0.5, 1.5, 2.5):
            positive = power(a, int(abs(b.value))) * apply("sqrt", a)
            return positive if b.value > 0 else 1 / positive
        case "where" if a.is_constant or args[1] is b:
            return args[1] if a is TRUE else b
        case "where" if a.op == "not":
            return where(a.args[0], b, args[1])
        case "where" if b.is_truth:
            return (a & args[1]) | (~a & b)
    return None


def where(condition: Any, if_true: Any, if_false: Any) -> Node:
    return apply("where", condition, if_true, if_false)


def equal(a: Any, b: Any) -> Node:
    return apply("eq", a, b)


def as_float(value: Node) -> Node:
    return where(value, 1, 0) if value.is_truth else value


def as_truth(value: Node) -> Node:
    return value if value.is_truth else ~equal(value, 0)


def power(base: Node, exponent: int) -> Node:
    if exponent < 0:
        return 1 / power(base, -exponent)
    if exponent <= 1:
        return base if exponent else ONE
    half = power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def total(terms: Iterable[Any]) -> Node:
    return functools.reduce(operator.add, terms, ZERO)


def in_order(outputs: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node that `outputs` need, each after its arguments; `stop` marks further leaves."""
    ordered: list[Node] = []
    seen: set[Node] = set()
    # Each node under way, with its arguments that are still to be visited.
    stack: list[tuple[Any, Iterator[Node]]] = [(None, iter(outputs))]
    while stack:
        for current in stack[-1][1]:
            if current not in seen:
                seen.add(current)
                if current.args and not (stop and stop(current)):
                    stack.append((current, iter(current.args)))
                    break
                ordered.append(current)
        else:
            ordered.append(stack.pop()[0])
    ordered.pop()
    return ordered


def dependence(outputs: Iterable[Node], inputs: Iterable[Node]) -> dict[Node, int]:
    """For each node that `outputs` need, the inputs that it reads, as the bits of a number."""
    read = {item: 1 << i for i, item in enumerate(inputs)}
    for current in in_order(outputs):
        if current not in read:
            read[current] = functools.reduce(operator.or_, map(read.__getitem__, current.args), 0)
    return read


def rebuild(original: Node, args: Sequence[Node]) -> Node:
    """The operation of `original` on other arguments."""
    if all(map(operator.is_, args, original.args)):
        return original
    if original.value is not None:
        return node(original.op, tuple(args), original.value)
    return apply(original.op, *args)


def substitute(outputs: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    outputs = list(outputs)
    new = dict(replacements)
    for current in in_order(outputs, replacements.__contains__):
        if current not in new:
            new[current] = rebuild(current, [new[arg] for arg in current.args])
    return [new[output] for output in outputs]
