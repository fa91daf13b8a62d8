"""Where the table is in a sheet of cells, and its columns as numbers."""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.dates import looks_like_date
from jaxeco._files.tables.summary_labels import summary_label
from jaxeco._files.tables.summary_rows import find_summaries, warnings_about
from jaxeco._files.tables.table_numbers import (
    MISSING,
    decimal_mark,
    is_number,
    read_number,
    texts_among,
)

HEADER_SEARCH_ROWS = 500
# A data logger writes the units below the names, and then what it has done to each.
_MOST_UNIT_ROWS = 2
_UNNAMED = re.compile(r"(Unnamed: \d+)?")
PICK_COLUMNS = "To use only some columns, name them with columns= (--columns on the command line)."


class Row(NamedTuple):
    line: int
    cells: list[Any]  # Stripped text, or a workbook's own values. Empty cells at the end are cut.


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows that are not empty. `delimiter` is None for a workbook."""

    where: str
    rows: list[Row]
    delimiter: str | None = None
    # What the number of a row is called.
    row_word: str = "line"


class TableColumns(NamedTuple):
    numbers: dict[str, np.ndarray]
    remarks: tuple[str, ...]  # The names of the columns with no numbers.
    header_line: int
    warnings: Sequence[str] = ()


def filled_rows(numbered: Iterable[tuple[int, list[Any]]]) -> Iterable[Row]:
    for line, cells in numbered:
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield Row(line, cells)


def find_header(rows: Sequence[Row]) -> int | None:
    """The index of the widest row of names that has numbers right below it."""
    rows = rows[:HEADER_SEARCH_ROWS]
    # numpy.savetxt writes its header as a comment.
    for eligible in (lambda row: not _is_comment(row), lambda row: True):
        found: list[int] = []
        names = None
        for i, row in enumerate(rows):
            numbers = [is_number(cell) for cell in row.cells if cell != ""]
            if not any(numbers):
                if eligible(row) and not (names is not None and _is_data(row, rows[names])):
                    names = i
            elif not _is_comment(row):
                found, names = found + ([] if names is None else [names]), None
                if all(numbers) and (found or len(numbers) > 1):
                    break
        if found:
            return max(found, key=lambda i: width(rows[i]))
    return None


def width(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def header_and_body(
    sheet: Sheet, is_known: Callable[[str], bool] | None = None
) -> tuple[Row, list[Row]]:
    """If some names are expected, the header is the row with most, and may have units below it."""
    index = find_header(sheet.rows)
    if index is None:
        raise InputError(
            f"{sheet.where} has no table: a row of names, with rows of numbers below it."
            if sheet.rows
            else f"{sheet.where} is empty."
        )
    header = sheet.rows[index]
    if is_known:
        above = itertools.takewhile(_may_be_units, sheet.rows[index::-1][: 1 + _MOST_UNIT_ROWS])
        header = max([header, *above], key=lambda row: _likeness(row, is_known))
        below = sheet.rows[(index := sheet.rows.index(header)) + 1 :][:_MOST_UNIT_ROWS]
        index += len(list(itertools.takewhile(_may_be_units, below)))
    # A header comes again where files were joined end to end.
    body = [r for r in sheet.rows[index + 1 :] if r.cells != header.cells and not _is_comment(r)]
    if not body:
        raise InputError(f"{sheet.where} has no rows below its header.")
    return header, body


def _may_be_units(row: Row) -> bool:
    """A row with a year in it is one of data, whose values are missing."""
    return not any(is_number(cell) or re.search(r"\d{4}", str(cell)) for cell in row.cells)


def _likeness(row: Row, is_known: Callable[[str], bool]) -> tuple[int, int, int]:
    """To a header. Of two that are alike, the upper has the names and the lower the units."""
    known = sum(is_known(str(cell)) for cell in row.cells)
    return known, width(row), -row.line * bool(known)


def header_names(header: Row) -> list[str]:
    first, *rest = map(str, header.cells)
    return [first.lstrip("#").strip(), *rest]


def read_columns(
    sheet: Sheet, wanted: Sequence[str] | None, decimal: str | None, *, keep_summaries: bool
) -> TableColumns:
    header, body = header_and_body(sheet)
    lines = [row.line for row in body]
    if not any(map(is_number, body[0].cells)) and width(header) > 1:
        raise InputError(
            f"{sheet.where}, line {lines[0]} has no numbers. If it gives units, remove it."
        )
    cells = named_cells(sheet, header, body, wanted)
    remarks = tuple(name for name in cells if not (wanted or any(map(is_number, cells[name]))))
    cells = {name: column for name, column in cells.items() if name not in remarks}
    values, is_faulty, mark = cell_numbers(sheet, cells, lines, decimal)
    found = []
    if not keep_summaries:
        has_text = is_faulty.any() or any(len(row.cells) > len(cells) for row in body)
        texts = [texts_among(row.cells) for row in body] if has_text else ()
        found = find_summaries(values, texts)
    left_out = [summary.row for summary in found if summary.statistic]
    is_faulty[left_out] = False
    if is_faulty.any():
        row, place = np.argwhere(is_faulty)[0]
        name = list(cells)[place]
        problem = explain_cell(cells[name][row], any(map(is_number, cells[name])), mark)
        raise InputError(f"{sheet.where}, line {lines[row]}, column {name!r}: {problem}")
    numbers = dict(zip(cells, np.delete(values, left_out, axis=0).T, strict=True))
    places = [f"line {lines[summary.row]}" for summary in found]
    return TableColumns(numbers, remarks, header.line, warnings_about(found, places, sheet.where))


def cell_numbers(
    sheet: Sheet, cells: dict[str, Sequence[Any]], lines: list[int], decimal: str | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """By row and column, the values and the cells that have none; and the decimal mark."""
    shape = len(cells), len(lines)
    if decimal != "," and sheet.delimiter != ";" and (plain := _plain_numbers(cells)):
        return np.array(plain).T, np.zeros(shape, bool).T, "."
    numbered = (pair for column in cells.values() for pair in zip(lines, column, strict=True))
    mark = decimal or decimal_mark(numbered, sheet.where, point_is_usual=sheet.delimiter != ";")
    read = [read_number(cell, mark) for column in cells.values() for cell in column]
    is_faulty = np.array([value is None for value in read], bool)
    return np.array(read, float).reshape(shape).T, is_faulty.reshape(shape).T, mark


def wanted_columns(columns: Any) -> Sequence[str] | None:
    wanted: Any = [columns] if isinstance(columns, str) else columns
    is_listed = hasattr(wanted, "__len__") and all(isinstance(n, str) for n in wanted)
    if wanted is not None and not (is_listed and len(wanted)):
        raise InputError(f"columns must be a list of names, not {columns!r}.")
    return wanted


def pick(names: Sequence[str], wanted: Sequence[str] | None, where: str) -> list[str]:
    """The names that `wanted` asks for, in any letter case that leaves no doubt."""
    picked = []
    for name in names if wanted is None else wanted:
        alike = [name] if name in names else [n for n in names if n.casefold() == name.casefold()]
        if len(alike) != 1:
            raise InputError(f"{where} has no column {name!r}. {checks.suggestion(name, names)}")
        if names.count(alike[0]) > 1:
            raise InputError(f"{where} has two columns called {name!r}. Keep one.")
        picked += alike
    return picked


def named_cells(
    sheet: Sheet,
    header: Row,
    body: list[Row],
    wanted: Sequence[str] | None,
    *,
    skips_faulty: bool = False,
) -> dict[str, Sequence[Any]]:
    """With `skips_faulty`, all the columns that have a name of their own."""
    names = header_names(header)
    if skips_faulty:
        wanted = [name for name in names if names.count(name) == 1 and not _UNNAMED.fullmatch(name)]
    # Even with `wanted`: a value too many may have pushed the others into the wrong columns.
    longer = next((row for row in body if len(row.cells) > len(names)), None)
    if longer and (wanted is None or sheet.delimiter is not None):
        hint = " With decimal commas, separate the columns by semicolons."
        raise InputError(
            f"{sheet.where}, line {longer.line} has {len(longer.cells)} cells, but the header on "
            f"line {header.line} has {len(names)}. Name every column."
            + (hint if sheet.delimiter == "," else "")
        )
    columns = list(itertools.zip_longest(names, *(row.cells for row in body), fillvalue=""))
    named = [column for column in columns if not _UNNAMED.fullmatch(column[0])]
    for place, column in enumerate(columns):
        unnamed = not any(column is other for other in named) and wanted is None
        if unnamed and any(c != "" for c in column[1:]) and (place or not _is_index(column[1:])):
            raise InputError(
                f"{sheet.where}: column {place + 1} has values, but no name on line {header.line}. "
                f"Name it. {PICK_COLUMNS}"
            )
    by_name = {column[0]: column[1:] for column in named}
    names = [column[0] for column in named]
    return {name: by_name[name] for name in pick(names, wanted, sheet.where)}


def _is_index(column: Sequence[Any]) -> bool:
    """Whether these are the row names that R and pandas write first: labels or row numbers."""
    column = [c for c in column if not (isinstance(c, str) and summary_label([c]))]
    values = [read_number(cell, ".") for cell in column]
    if all(value is None for value in values):
        return not any(map(is_number, column))
    return values in (list(range(len(values))), list(range(1, len(values) + 1)))


def _plain_numbers(cells: dict[str, Sequence[Any]]) -> list[list[float]] | None:
    """The quick way, for the large files that programs write."""
    try:
        if any("_" in "".join(column) for column in cells.values()):  # Python reads 1_0 as 10.
            return None
        return [list(map(float, column)) for column in cells.values()]
    except (TypeError, ValueError):
        return None


def _is_comment(row: Row) -> bool:
    # Not #N/A or #DIV/0!, which are a spreadsheet's errors.
    return isinstance(row.cells[0], str) and bool(re.match(r"#($|\s|[A-Z]?[a-z])", row.cells[0]))


def _is_data(row: Row, above: Row) -> bool:
    """Whether a row of text is a faulty first row below a header, not a header below a title."""
    if all(str(cell).casefold() in MISSING for cell in row.cells):
        return True
    names, names_above = (all(str(c).isidentifier() for c in r.cells if c) for r in (row, above))
    is_dated = looks_like_date(next(cell for cell in row.cells if cell != ""))
    return (is_dated or (names_above and not names)) and width(above) >= width(row)


def explain_cell(cell: Any, others_are_numbers: bool, mark: str) -> str:
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        return f"{cell} is a date or a time. Format the column as numbers, and type it again."
    if not others_are_numbers:
        return "the column has no numbers."
    if cell.casefold() in MISSING:
        return "the value is missing. Fill it in, or remove the row."
    if is_number(cell):
        return f"{cell!r} is not a number with {mark!r} as the decimal mark."
    return f"{cell[:40]!r} is not a number. Correct it, or remove the row."
