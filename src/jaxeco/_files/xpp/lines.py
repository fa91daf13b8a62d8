"""The statements of an XPP file: lines joined, comments dropped, and arrays written out."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxeco._files.equations.lowering import unsupported
from jaxeco._files.equations.tree import LineError

MAX_STATEMENTS = 50_000
MAX_EXPANDED_CHARACTERS = 2**22

_SPAN = re.compile(r"\[\s*(-?\d{1,9})\s*\.\.\s*(-?\d{1,9})\s*\]")
_INDEX = re.compile(r"j(?:([+\-*])(\d{1,9}))?|(\d{1,9})")
_INTEGRAL = re.compile(r"(?<!\w)int\s*(\[[^\]]{0,50}\])?\s*\{", re.IGNORECASE)


class Statement(NamedTuple):
    line: int
    text: str
    from_array: bool = False  # Made from a line with its own [low..high].


def statements(text: str) -> Iterator[Statement]:
    count = size = 0
    for statement in _expanded(_lines(text)):
        count, size = count + 1, size + len(statement.text)
        if count > MAX_STATEMENTS or size > MAX_EXPANDED_CHARACTERS:
            raise LineError(
                statement.line,
                f"the file expands to more than {MAX_STATEMENTS:,} statements or "
                f"{MAX_EXPANDED_CHARACTERS:,} characters.",
            )
        yield statement


def _lines(text: str) -> Iterator[Statement]:
    parts: list[str] = []
    for number, raw in enumerate([*text.split("\n"), ""], 1):
        # As in XPPAUT, a backslash anywhere joins the next line, even in a comment.
        before, backslash, _ = raw.partition("\\")
        parts.append(before)
        if backslash:
            continue
        line, joined, parts = number - len(parts) + 1, "".join(parts).strip(), []
        if re.fullmatch(r"#include\s+\S+", joined):
            raise LineError(line, "#include is not supported. Paste that file's lines in here.")
        if joined.startswith(("#", '"')):
            continue
        if _INTEGRAL.search(joined):
            raise LineError(line, unsupported("Volterra integrals", "int{...}"))
        joined = joined.partition("#")[0].strip()
        if re.fullmatch(r"d|do|don|done(\W.*)?", joined, re.IGNORECASE) and "=" not in joined:
            return
        if joined:
            yield Statement(line, joined)


def _expanded(lines: Iterator[Statement]) -> Iterator[Statement]:
    for line, text, _ in lines:
        spans = _SPAN.findall(text)
        if len(spans) > 1:
            raise LineError(line, "XPPAUT reads only one [low..high] in a line. Split the line.")
        indices = range(0)
        if spans:
            low, high = map(int, spans[0])
            indices = range(low, high + 1) if low <= high else range(low, high - 1, -1)
        if text.startswith("%"):
            if not _SPAN.fullmatch(text[1:].strip()):
                raise LineError(line, "a block starts with %[low..high] and ends with %.")
            block = _block(lines, line)
            for j in indices if block else ():
                yield from (Statement(at, _indexed(body, j, at)) for at, body, _ in block)
        elif spans:
            pattern = _SPAN.sub("[j]", text)
            yield from (Statement(line, _indexed(pattern, j, line), True) for j in indices)
        elif re.match(r"\w+\[\d+\]\(0\)", text):
            raise LineError(line, "XPPAUT ignores a start written as x[1](0). Write x1(0).")
        else:
            yield Statement(line, _indexed(text, None, line))


def _block(lines: Iterator[Statement], opened: int) -> list[Statement]:
    block = []
    for statement in lines:
        if statement.text == "%":
            return block
        block.append(statement)
    raise LineError(opened, "this block has no closing %.")


def _indexed(text: str, j: int | None, line: int) -> str:
    """The text with each `[j+1]` replaced by its digits, as XPPAUT does before reading it."""

    def digits(brackets: re.Match[str]) -> str:
        index = _INDEX.fullmatch(re.sub(r"\s", "", brackets[1]))
        if not (index and brackets[2]) or (j is None and not index[3]):
            raise LineError(
                line,
                f"cannot read the array index {brackets[0][:30]!r}. "
                "In an array, write [j], [j+n], [j-n] or [j*n].",
            )
        if j is None or index[3]:
            return str(int(index[3]))
        n = int(index[2] or 0)
        return str(j * n if index[1] == "*" else j - n if index[1] == "-" else j + n)

    return re.sub(r"\[([^\[\]]*)(\]?)", digits, text)
