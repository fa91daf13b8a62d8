"""From libSBML's trees of MathML to ours."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxeco._files.equations.lowering import unsupported
from jaxeco._files.equations.tree import (
    MAX_NESTING,
    Call,
    Chain,
    Expression,
    LineError,
    Name,
    Number,
    joined,
)

with warnings.catch_warnings():
    # SWIG's types warn as they are made, and crash the process if warnings are errors.
    warnings.simplefilter("ignore")
    import libsbml

_ZERO, _ONE = Number(0.0), Number(1.0)
# As SBML level 3 defines it.
_AVOGADRO = 6.02214179e23
_CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "CONSTANT_TRUE": 1.0,
              "CONSTANT_FALSE": 0.0, "NAME_AVOGADRO": _AVOGADRO}  # fmt: skip
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_KINDS = {code: name[4:] for name, code in vars(libsbml).items() if name.startswith("AST_")
          and not name.startswith("AST_TYPECODE")}  # fmt: skip
# A longer choice is halved, so that a table of a year's days does not nest 365 deep.
_LONGEST_CHOICE = 8


def _call(function: str) -> Callable[..., Expression]:
    return lambda *arguments: Call(function, arguments)


def _over(a: Expression, b: Expression) -> Expression:
    return joined(a, "/", b)


def _truth(a: Expression) -> Expression:
    is_logic = isinstance(a, Chain) and a.rest[-1][0] in (*_RELATIONS.values(), "&", "|")
    return a if is_logic else joined(a, "!=", _ZERO)


def _truncated(a: Expression) -> Expression:
    return joined(Call("sign", (a,)), "*", Call("floor", (Call("abs", (a,)),)))


def _factorial(a: Expression) -> Expression:
    gamma = Call("exp", (Call("lgamma", (joined(a, "+", _ONE),)),))
    return Call("floor", (joined(gamma, "+", Number(0.5)),))


_UNARY: dict[str, Callable[[Expression], Expression]] = {
    **{name.upper(): _call(name) for name in ("abs", "exp", "floor")},
    "CEILING": _call("ceil"),
    "LN": _call("log"),
    "NOT": _call("not"),
    "FACTORIAL": _factorial,
}
for _name, _reciprocal in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
    for _own, _other in ((_name, _reciprocal), (f"{_name}h", f"{_reciprocal}h")):
        _UNARY[_own.upper()], _UNARY[f"ARC{_own.upper()}"] = _call(_own), _call(f"a{_own}")
        _UNARY[_other.upper()] = lambda a, f=_own: _over(_ONE, Call(f, (a,)))
        _UNARY[f"ARC{_other.upper()}"] = lambda a, f=_own: Call(f"a{f}", (_over(_ONE, a),))

_BINARY: dict[str, Callable[[Expression, Expression], Expression]] = {
    "DIVIDE": _over,
    "POWER": lambda a, b: joined(a, "^", b),
    "ROOT": lambda n, a: Call("sqrt", (a,)) if n == Number(2) else joined(a, "^", _over(_ONE, n)),
    "LOG": lambda base, a: (
        Call("log10", (a,))
        if base == Number(10)
        else _over(Call("log", (a,)), Call("log", (base,)))
    ),
    "QUOTIENT": lambda a, b: _truncated(_over(a, b)),
    "REM": lambda a, b: joined(
        Call("sign", (a,)), "*", Call("mod", (Call("abs", (a,)), Call("abs", (b,))))
    ),
    "IMPLIES": lambda a, b: joined(Call("not", (a,)), "|", b),
}


def _folded(symbol: str, operands: Sequence[Expression], empty: Expression) -> Expression:
    if len(operands) < 2:
        return operands[0] if operands else empty
    first = joined(operands[0], symbol, operands[1])
    return Chain(first.first, (*first.rest, *((symbol, operand) for operand in operands[2:])))


def _choice(
    values: Sequence[Expression], tests: Sequence[Expression], rest: Expression
) -> Expression:
    """The value of the first test that holds."""
    if len(tests) > _LONGEST_CHOICE:
        half = len(tests) // 2
        early = _choice(values[: half - 1], tests[: half - 1], values[half - 1])
        late = _choice(values[half:], tests[half:], rest)
        return Call("if", (_folded("|", tests[:half], _ZERO), early, late))
    for value, test in zip(reversed(values), reversed(tests), strict=True):
        rest = Call("if", (test, value, rest))
    return rest


@dataclasses.dataclass(frozen=True)
class MathReader:
    time: Expression
    # A call of one of the file's functions, and `rateOf`.
    call: Callable[[str, tuple[Expression, ...]], Expression]
    rate_of: Callable[[Expression], Expression]

    def __call__(self, element: Any, scope: Mapping[str, str] | None = None) -> Expression:
        """The `math` of an element. `scope` has our names for a reaction's own parameters."""
        return self.of_node(element.getMath(), element.getLine(), scope or {})

    def condition(self, element: Any) -> Expression:
        return _truth(self(element))

    def of_node(self, node: Any, line: int, scope: Mapping[str, str], depth: int = 0) -> Expression:
        if depth > MAX_NESTING:
            raise LineError(line, f"the mathematics nests more than {MAX_NESTING} levels deep.")
        kind = _kind(node)
        if node.isNumber():
            return Number(_number(node, kind))
        if kind in _CONSTANTS:
            return Number(_CONSTANTS[kind])
        if kind in ("NAME", "NAME_TIME"):
            return Name(scope.get(node.getName(), node.getName())) if kind == "NAME" else self.time
        if kind == "FUNCTION_DELAY":
            raise LineError(line, unsupported("delays", "csymbol delay"))
        operands = [self.of_node(child, line, scope, depth + 1) for child in _operands(node, kind)]
        try:
            result = self._applied(kind, node.getName(), operands)
        except LineError as error:
            raise LineError(error.line or line, str(error)) from None
        if result is None:
            name = node.getName() or kind.lower()
            raise LineError(line, f"cannot read the operation {name} on {len(operands)} operands.")
        return result

    def _applied(self, kind: str, name: str, operands: list[Expression]) -> Expression | None:
        word, count = kind.partition("_")[2] or kind, len(operands)
        match word:
            case "FUNCTION":
                return self.call(name, tuple(operands))
            case "RATE_OF" if count == 1:
                return self.rate_of(operands[0])
            case "PLUS" | "TIMES":
                return (
                    _folded("+", operands, _ZERO)
                    if word == "PLUS"
                    else _folded("*", operands, _ONE)
                )
            case "MINUS" if count:
                return Call("-", (operands[0],)) if count == 1 else _folded("-", operands, _ZERO)
            case "AND" | "OR":
                truths = list(map(_truth, operands))
                return _folded("&", truths, _ONE) if word == "AND" else _folded("|", truths, _ZERO)
            case "XOR":
                return _folded("!=", list(map(_truth, operands)), _ZERO)
            case "MIN" | "MAX" if count:
                return Call(word.lower(), tuple(operands)) if count > 1 else operands[0]
            case "PIECEWISE":
                rest = operands.pop() if count % 2 else Number(math.nan)
                return _choice(operands[::2], operands[1::2], rest)
            case _ if word in _RELATIONS:
                pairs = itertools.pairwise(operands)
                return _folded("&", [Chain(a, ((_RELATIONS[word], b),)) for a, b in pairs], _ONE)
            case _ if word in _UNARY and count == 1:
                return _UNARY[word](*operands)
            case _ if word in _BINARY and count == 2:
                return _BINARY[word](*operands)
        return None


def _kind(node: Any) -> str:
    return _KINDS.get(node.getType(), "UNKNOWN")


def _number(node: Any, kind: str) -> float:
    if kind == "REAL_E" and math.isfinite(node.getMantissa()):
        # As it is written: libSBML multiplies by a power of ten, which rounds twice.
        digits, _, power = repr(node.getMantissa()).partition("e")
        return float(f"{digits}e{int(power or 0) + node.getExponent()}")
    return float(node.getValue())


def _operands(node: Any, kind: str) -> list[Any]:
    """Those of a long sum or product in one list, though it comes as a pair within a pair."""
    later = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        is_chain = kind in ("PLUS", "TIMES", "MINUS") and len(children) > 1
        if not is_chain or _kind(children[0]) != kind or children[0].getNumChildren() < 2:
            return children + later[::-1]
        node, later = children[0], later + children[:0:-1]
