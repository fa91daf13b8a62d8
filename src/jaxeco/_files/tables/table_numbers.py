"""Numbers as spreadsheets write them, with either decimal mark and grouped thousands."""

import re
from collections.abc import Iterable
from typing import Any

from jaxeco._core import InputError

MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "–", "—", "?", "."}

_TRUTHS = {"true": 1.0, "false": 0.0}
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_PATTERNS = {
    mark: re.compile(
        rf"(?P<sign>[+-]?) ?(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '’])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}](?P<fraction>\d{{{least},}}))?(?:[eEdD](?P<power>[+-]?\d{{1,4}}))?"
        r"(?P<percent> ?%)?"
    )
    for mark, other, least in ((".", ",", 0), (",", ".", 1))
}


def read_number(cell: Any, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else None
    # '1.5 and ="1.5" are how a spreadsheet is told to keep a number as text.
    text = cell.removeprefix("'").removeprefix("=").strip('"').replace("−", "-")
    if parts := _PATTERNS[mark].fullmatch(text):
        whole = parts["whole"].replace(parts["group"], "") if parts["group"] else parts["whole"]
        power = int(parts["power"] or 0) - (2 if parts["percent"] else 0)
        return float(f"{parts['sign']}{whole}.{parts['fraction'] or 0}e{power}")
    return float(text) if _SPECIAL.fullmatch(text) else _TRUTHS.get(text.casefold())


def is_number(cell: Any) -> bool:
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and (cell.casefold() in MISSING or cell.casefold() == "nan")


def texts_among(cells: Iterable[Any]) -> tuple[str, ...]:
    """The cells that may be a row's label."""
    texts = (cell for cell in cells if isinstance(cell, str) and cell)
    # Most cells are numbers, which their ends show quickly.
    return tuple(t for t in texts if t[0].isalpha() or not (t[-1].isdigit() or is_number(t)))


def decimal_mark(cells: Iterable[tuple[int, Any]], where: str, *, point_is_usual: bool) -> str:
    """The mark that the numbers themselves prove. `cells` are pairs of line and cell.

    A number such as 1,234 proves nothing, and is refused unless another one settles the matter.
    """
    proof: dict[str, tuple[int, str]] = {}
    doubt = None
    for line, cell in cells:
        if not isinstance(cell, str) or not ("," in cell or "." in cell):
            continue
        marks = [mark for mark in ".," if read_number(cell, mark) is not None]
        if len(marks) == 1:
            proof.setdefault(marks[0], (line, cell))
        elif marks and not (point_is_usual and "." in cell):
            doubt = doubt or (line, cell)
    if len(proof) == 2:
        (first, a), (second, b) = sorted(proof.values())
        raise InputError(
            f"{where} mixes decimal marks: {a!r} on line {first} and {b!r} on line {second}. "
            "Use one mark throughout."
        )
    if doubt and not proof:
        line, cell = doubt
        readings = sorted(read_number(cell, mark) or 0.0 for mark in ".,")
        raise InputError(
            f"{where}, line {line}: {cell!r} could be {readings[0]:g} or {readings[1]:g}. "
            "Give the decimal mark, with decimal=',' or '.' (--decimal on the command line)."
        )
    return next(iter(proof), ".")
