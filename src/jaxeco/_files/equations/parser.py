"""From the text of one expression to its tree, by precedence climbing."""

import math
import re

from jaxeco._files.equations.dialects import COMPARISONS
from jaxeco._files.equations.tree import (
    MAX_NESTING,
    Call,
    Chain,
    Dialect,
    Expression,
    LineError,
    Name,
    Number,
)

NAME = r"[^\W\d][\w\u0300-\u036f]*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

_SYMBOL = r"\*\*|[<>=!]=|&&|\|\||\S"
_TOKEN = re.compile(f"{NUMBER}|{NAME}|{_SYMBOL}")
_XPP_TOKEN = re.compile(rf"{NUMBER}|[iI]'|{NAME}(?:\.\w+)*|{_SYMBOL}")
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
_WORDS = {"and": "&", "or": "|"}
# What pasting from a paper brings.
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"≤": "<=", "≥": ">=", "≠": "!="}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789-")
_END = ""


def parse(text: str, dialect: Dialect, line: int | None) -> Expression:
    return _Parser(text, dialect, line).whole()


def is_name(text: str) -> bool:
    return bool(re.fullmatch(NAME, text)) and not any(c in _RAISED for c in text)


class _Parser:
    def __init__(self, text: str, dialect: Dialect, line: int | None) -> None:
        if not text.isascii():
            text = text.translate(_TYPESET)
            text = re.sub(f"[{_RAISED}]+", lambda m: f"^({m[0].translate(_LOWERED)})", text)
        self.text, self.dialect, self.line = text, dialect, line
        synonyms = _SYNONYMS if dialect.is_xpp else _SYNONYMS | _WORDS
        matches = list((_XPP_TOKEN if dialect.is_xpp else _TOKEN).finditer(text))
        self.tokens = [*(synonyms.get(match[0], match[0]) for match in matches), _END]
        self.columns = [*(match.start() for match in matches), len(text)]
        self.at = self.depth = 0

    @property
    def token(self) -> str:
        return self.tokens[self.at]

    def whole(self) -> Expression:
        if self.token == _END:
            raise LineError(self.line, "the expression is empty.")
        expression = self.expression(0)
        self.expect(_END)
        return expression

    def expression(self, above: int) -> Expression:
        """All that is joined by operators of a rank above `above`."""
        self.descend()
        outer, ranks = self.depth - 1, self.dialect.ranks
        left = self.operand(above)
        while (rank := ranks.get(self.token, 0)) > above:
            rest = []
            while ranks.get(self.token) == rank:
                symbol = self.advance()
                if rest and symbol in COMPARISONS and not self.dialect.is_xpp:
                    raise self.fault("comparisons cannot be chained. Write a < b and b < c")
                from_right = symbol == "^" and not self.dialect.is_xpp
                rest.append((symbol, self.expression(rank - from_right)))
            left = Chain(left, tuple(rest))
        self.depth = outer
        return left

    def operand(self, above: int) -> Expression:
        token, dialect = self.token, self.dialect
        if token in ("-", "+"):
            self.advance()
            inner = self.expression(max(above, dialect.sign_rank))
            return Call("-", (inner,)) if token == "-" else inner
        if dialect.key(token) == "not":
            if above >= dialect.not_rank + (not dialect.is_xpp):
                # XPPAUT accepts this, and loses the operand before it.
                raise self.fault("`not` after this operator needs brackets: (not(...))")
            self.advance()
            return Call("not", (self.expression(dialect.not_rank),))
        if token == "(":
            (inner,) = self.bracketed(most=1)
            return inner
        if re.fullmatch(NUMBER, token):
            if math.isinf(float(token)):
                raise self.fault("this number is too large")
            return Number(float(self.advance()))
        if not re.match(NAME, token):
            found = repr(token) if token else "nothing more"
            raise self.fault(f"expected a number, a name or '(', but found {found}")
        self.advance()
        return self.call(token) if self.token == "(" else Name(token)

    def call(self, name: str) -> Call:
        arguments = self.bracketed()
        continuations = {"if": ("then", "else"), "sum": ("of",)} if self.dialect.is_xpp else {}
        for word in continuations.get(name.lower(), ()):
            if self.token.lower() != word:
                form = "sum(low,high)of(...)" if word == "of" else "if(...)then(...)else(...)"
                raise self.fault(f"expected {word!r}, as in {form}")
            self.advance()
            arguments += self.bracketed(most=1)
        return Call(name, arguments)

    def bracketed(self, most: float = math.inf) -> tuple[Expression, ...]:
        self.expect("(")
        items = [self.expression(0)]
        while self.token == "," and len(items) < most:
            self.advance()
            items.append(self.expression(0))
        self.expect(")")
        return tuple(items)

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise LineError(
                self.line,
                f"the expression nests more than {MAX_NESTING} levels deep. "
                "Give its inner parts names of their own.",
            )

    def advance(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, wanted: str) -> None:
        token = self.token
        if token == wanted:
            self.at += bool(token)
        elif wanted == "(":
            raise self.fault("expected '('")
        elif token == _END:
            raise self.fault("a '(' is never closed")
        elif token == ")":
            raise self.fault("this ')' closes nothing")
        elif token == "(" or re.match(f"{NUMBER}|{NAME}", token):
            raise self.fault(f"an operator is missing before {token!r}. Write products with *")
        else:
            hints = {",": ". Decimals take a point", "=": ". To compare, write =="}
            raise self.fault(f"unexpected {token!r}{hints.get(token, '')}")

    def fault(self, problem: str) -> LineError:
        column = self.columns[self.at]
        before, after = self.text[max(0, column - 40) : column], self.text[column : column + 30]
        shown = re.sub(r"\s", " ", before + after)
        return LineError(self.line, f"{problem}.\n    {shown}\n    {' ' * len(before)}^")
