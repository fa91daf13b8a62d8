"""An expression tree as MathML Core, with the brackets that ordinary notation needs."""

import html
import math
import re
from enum import IntEnum
from typing import Any, NamedTuple

from jaxeco._files.equations.tree import Call, Chain, Definition, Dialect, Expression, Name, Number
from jaxeco._formulas.pages.names import parts_of_name


class _Rank(IntEnum):
    CASES = 0
    OR = 1
    AND = 2
    COMPARISON = 3
    SUM = 4
    PRODUCT = 5
    FRACTION = 6
    POWER = 7
    ATOM = 8


class _Piece(NamedTuple):
    markup: str
    rank: _Rank = _Rank.ATOM
    is_signed: bool = False  # It starts with a minus, and so cannot follow an operator.


_SIGNS = {"<": "&lt;", ">": "&gt;", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_INFIX = {symbol: (sign, _Rank.COMPARISON) for symbol, sign in _SIGNS.items()}
_INFIX |= {
    "|": ("∨", _Rank.OR),
    "&": ("∧", _Rank.AND),
    "+": ("+", _Rank.SUM),
    "-": ("−", _Rank.SUM),
}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}


class Typesetter:
    """`defined` names the model's own functions, which may hide built-in ones.

    The names of `series` are shown as functions of the time.
    """

    def __init__(
        self,
        dialect: Dialect,
        defined: frozenset[str] = frozenset(),
        series: frozenset[str] = frozenset(),
    ) -> None:
        self.dialect, self.defined, self.series = dialect, defined, series

    def rate(self, rate: Definition) -> str:
        d = '<mi mathvariant="normal">d</mi>'
        left = f"<mfrac><mrow>{d}{_name(rate.name)}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac>"
        return self._equation(left, rate.expression)

    def definition(self, definition: Definition) -> str:
        arguments = "<mo>,</mo>".join(map(_name, definition.arguments))
        left = _name(definition.name) + (_fenced(arguments) if arguments else "")
        unhidden = self.series - set(map(self.dialect.key, definition.arguments))
        within = Typesetter(self.dialect, self.defined, unhidden)
        return within._equation(left, definition.expression)

    def inline(self, part: Any) -> str:
        return f'<math displaystyle="true"><mrow>{self._piece(part).markup}</mrow></math>'

    def condition(self, condition: Definition) -> str:
        piece = self._piece(condition.expression)
        test = piece.markup + "<mo>&gt;</mo><mn>0</mn>" * (piece.rank > _Rank.COMPARISON)
        return f'<math display="block"><mrow><mtext>when\u00a0\u00a0</mtext>{test}</mrow></math>'

    def change(self, change: Definition) -> str:
        return self._equation(_name(change.name), change.expression, "←")

    def _equation(self, left: str, expression: Expression, sign: str = "=") -> str:
        right = self._piece(expression)
        body = _fenced(right.markup) if _Rank.CASES < right.rank < _Rank.SUM else right.markup
        return f'<math display="block"><mrow>{left}<mo>{sign}</mo>{body}</mrow></math>'

    def _piece(self, expression: Expression) -> _Piece:
        if isinstance(expression, Number):
            return _number(expression.value)
        if isinstance(expression, Name):
            name = _name(expression.text)
            is_series = self.dialect.key(expression.text) in self.series
            return _applied(name, "<mi>t</mi>") if is_series else _Piece(name)
        if isinstance(expression, Chain):
            piece = self._piece(expression.first)
            for symbol, operand in expression.rest:
                piece = _joined(piece, symbol, self._piece(operand))
            return piece
        return self._call(expression)

    def _call(self, call: Call) -> _Piece:
        parts = [self._piece(argument) for argument in call.arguments]
        key = self.dialect.key(call.function)
        operation = (
            None
            if key in self.defined or key in self.series
            else self.dialect.functions.get(key, key)
        )
        if operation == "neg":
            inner = _operand(parts[0], _Rank.PRODUCT)
            return _Piece(f'<mo form="prefix">−</mo>{inner}', _Rank.PRODUCT, True)
        if operation == "not":
            return _Piece(f"<mo>¬</mo>{_operand(parts[0], _Rank.ATOM)}", _Rank.AND)
        if operation == "sqrt":
            return _Piece(f"<msqrt>{parts[0].markup}</msqrt>", _Rank.POWER)
        if operation == "pow":
            return _joined(parts[0], "^", parts[1])
        if operation in _FENCES:
            return _Piece(_fenced(parts[0].markup, _FENCES[operation]))
        if operation == "if":
            return _cases(*parts)
        if operation == "sum" and self.dialect.is_xpp:
            low, high, term = parts
            below = f"<mrow><mi>i'</mi><mo>=</mo>{low.markup}</mrow>"
            sign = f"<munderover><mo>∑</mo>{below}<mrow>{high.markup}</mrow></munderover>"
            return _Piece(sign + _operand(term, _Rank.PRODUCT), _Rank.COMPARISON)
        title = _name(call.function) if operation is None else f"<mi>{html.escape(key)}</mi>"
        return _applied(title, "<mo>,</mo>".join(part.markup for part in parts))


def _applied(title: str, arguments: str) -> _Piece:
    return _Piece(f'<mrow>{title}<mo lspace="0" rspace="0">\u2061</mo>{_fenced(arguments)}</mrow>')


def _joined(left: _Piece, symbol: str, right: _Piece) -> _Piece:
    if symbol == "/":
        parts = f"<mrow>{left.markup}</mrow><mrow>{right.markup}</mrow>"
        return _Piece(f"<mfrac>{parts}</mfrac>", _Rank.FRACTION)
    if symbol == "^":
        parts = f"<mrow>{_operand(left, _Rank.ATOM)}</mrow><mrow>{right.markup}</mrow>"
        return _Piece(f"<msup>{parts}</msup>", _Rank.POWER)
    if symbol == "@":
        rank, sign, second = _Rank.PRODUCT, "<mo>∙</mo>", _operand(right, _Rank.PRODUCT + 1)
    elif symbol == "*":
        rank, second = _Rank.PRODUCT, _operand(right, _Rank.PRODUCT)
        # Side by side, 2 and 3 would read as 23, and 2 and a half as a mixed number.
        is_numeric = re.match(r"(<m(?:row|sup|frac)>)*<mn>", second)
        # And two words would read as one.
        is_wordy = re.search(r"<mi>\w\w+</mi>$", left.markup[-80:]) or re.match(r"<mi>\w\w", second)
        sign = (
            "<mo>⋅</mo>" if is_numeric or is_wordy else '<mo lspace="0" rspace="0.2em">\u2062</mo>'
        )
    else:
        text, rank = _INFIX[symbol]
        is_strict = symbol == "-" or rank == _Rank.COMPARISON
        sign, second = f"<mo>{text}</mo>", _operand(right, rank + is_strict, rank < _Rank.SUM)
    is_bare = left.rank >= rank + (rank == _Rank.COMPARISON)
    first = left.markup if is_bare else _fenced(left.markup)
    return _Piece(first + sign + second, rank, is_bare and left.is_signed)


def _operand(piece: _Piece, rank: int, may_be_signed: bool = False) -> str:
    is_bare = piece.rank >= rank and (may_be_signed or not piece.is_signed)
    return piece.markup if is_bare else _fenced(piece.markup)


def _fenced(markup: str, fences: str = "()") -> str:
    left, right = (f'<mo lspace="0" rspace="0">{fence}</mo>' for fence in fences)
    return f"<mrow>{left}<mrow>{markup}</mrow>{right}</mrow>"


def _cases(condition: _Piece, if_true: _Piece, if_false: _Piece) -> _Piece:
    test = condition if condition.rank < _Rank.SUM else _joined(condition, "!=", _number(0))
    rows = (
        (if_true.markup, f"<mtext>if\u00a0</mtext>{test.markup}"),
        (if_false.markup, "<mtext>otherwise</mtext>"),
    )
    table = "".join(f"<mtr><mtd>{value}</mtd><mtd>{when}</mtd></mtr>" for value, when in rows)
    return _Piece(f"<mrow><mo>{{</mo><mtable>{table}</mtable></mrow>", _Rank.CASES)


def _number(value: float) -> _Piece:
    if value < 0:
        return _Piece(f'<mo form="prefix">−</mo>{_number(-value).markup}', _Rank.PRODUCT, True)
    if not math.isfinite(value):
        return _Piece(f"<mi>{'∞' if value > 0 else 'NaN'}</mi>")
    # Python has already made numbers of math.pi and 2 * math.pi.
    if (multiple := value / math.pi) in (1, 2):
        return (
            _Piece("<mi>π</mi>") if multiple == 1 else _Piece("<mn>2</mn><mi>π</mi>", _Rank.PRODUCT)
        )
    digits, _, power = f"{value:.12g}".partition("e")
    if not power:
        return _Piece(f"<mn>{digits}</mn>")
    ten = _joined(_Piece("<mn>10</mn>"), "^", _number(int(power)))
    return (
        ten if digits == "1" else _Piece(f"<mn>{digits}</mn><mo>×</mo>{ten.markup}", _Rank.PRODUCT)
    )


def _name(name: str) -> str:
    stem, below, is_starred = parts_of_name(name)
    letter = f"<mi>{html.escape(stem)}</mi>"
    if below:
        tag = "mn" if below[0].isdigit() else "mi"
        letter = f"<msub>{letter}<{tag}>{html.escape(below)}</{tag}></msub>"
    return f"<msup>{letter}<mo>∗</mo></msup>" if is_starred else letter
