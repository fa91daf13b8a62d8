"""Columns of values against a column of times or dates, checked row by row."""

import dataclasses
import datetime as dt
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._files.tables.dates import DateError, read_dates
from jaxeco._files.tables.summary_labels import summary_label
from jaxeco._files.tables.table_layout import (
    Sheet,
    cell_numbers,
    explain_cell,
    header_and_body,
    named_cells,
)
from jaxeco._files.tables.table_numbers import MISSING, is_number

MAX_SERIES_ROWS = 1_000_000
# Times are regular if this many of their steps, and this share, are within a tolerance of the
# median. The tolerance takes in the lengths of the months, and times rounded to few digits.
_FEWEST_REGULAR, _REGULAR_SHARE, _TOLERANCE = 3, 2 / 3, 0.15
# One missing row doubles a step.
_GAP = 1.5
_CODES_FOR_MISSING = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
BRIDGE = "or set allow_gaps = true to bridge it."


@dataclasses.dataclass(frozen=True)
class TimedColumn:
    """`times` are numbers or dates. `stated` has them as the file does."""

    # What goes before the number of a line, in a message.
    where: str
    lines: np.ndarray
    stated: np.ndarray
    times: np.ndarray
    # NaN in a gap.
    values: np.ndarray

    @property
    def is_dated(self) -> bool:
        return isinstance(self.times[0], dt.datetime)

    def fault(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.where} {self.lines[row]}: {problem}")

    def time_text(self, row: int) -> str:
        return str(self.stated[row]).removesuffix(" 00:00:00")

    def take(self, rows: np.ndarray) -> "TimedColumn":
        parts = self.lines, self.stated, self.times, self.values
        return TimedColumn(self.where, *(part[rows] for part in parts))

    def without_gaps(self) -> "TimedColumn":
        return self.take(~np.isnan(self.values))


def timed_column(
    sheet: Sheet,
    time: str | None,
    column: str,
    *,
    date_format: str | None,
    decimal: str | None,
    allow_gaps: bool,
) -> TimedColumn:
    """With times that rise. `time` is by default the first column."""
    cells, lines = _cells(sheet, time, column)
    how = {"date_format": date_format, "decimal": decimal, "allow_gaps": allow_gaps}
    (read,) = timed_columns(sheet, cells, lines, **how).values()
    if np.isfinite(read.values).sum() < 2:
        raise InputError(f"{sheet.where} needs at least two rows with a value in {column!r}.")
    _require_rising(read)
    return read


def timed_columns(
    sheet: Sheet,
    cells: dict[str, Sequence[Any]],
    lines: list[int],
    *,
    date_format: str | None,
    decimal: str | None,
    allow_gaps: bool,
) -> dict[str, TimedColumn]:
    """The first of `cells` is the column of times."""
    (time, *names), where = cells, f"{sheet.where}, {sheet.row_word}"
    rows = _without_summaries(where, cells[time], lines)
    cells, lines = {k: [own[r] for r in rows] for k, own in cells.items()}, [lines[r] for r in rows]
    if not rows:
        raise InputError(f"{sheet.where} has no rows with a time.")

    def fault(row: int, name: str, problem: str) -> InputError:
        return InputError(f"{where} {lines[row]}, column {name!r}: {problem}")

    if absent := [row for row, cell in enumerate(cells[time]) if is_missing(cell)]:
        raise fault(absent[0], time, "the time is missing. Fill it in, or remove the row.")
    is_dated = date_format is not None or not all(map(is_number, cells[time][:1]))
    try:
        dates = read_dates(cells[time], date_format) if is_dated else None
    except DateError as error:
        raise fault(error.row, time, str(error)) from None
    numeric = {name: cells[name] for name in names} if is_dated else cells
    numbers, _, mark = cell_numbers(sheet, numeric, lines, decimal)
    for row, place in np.argwhere(~np.isfinite(numbers)).tolist():
        name = list(numeric)[place]
        if np.isinf(numbers[row, place]):
            raise fault(row, name, "the number is not finite. Correct it, or remove the row.")
        if not is_missing(cells[name][row]):
            raise fault(row, name, explain_cell(cells[name][row], True, mark))
        if not allow_gaps:
            raise fault(
                row, name, f"the value is missing, which leaves a gap. Fill it in, {BRIDGE}"
            )
    if not is_dated and all(_COMPACT_DATE.fullmatch(str(cell)) for cell in cells[time]):
        raise fault(0, time, f'{cells[time][0]} looks like a date. Give date_format = "%Y%m%d".')
    times = np.array(dates, object) if dates else numbers[:, 0]
    stated = np.array(cells[time], object)
    read = {
        name: TimedColumn(where, np.array(lines), stated, times, values)
        for name, values in zip(names, numbers[:, -len(names) :].T, strict=True)
    }
    for column in read.values():
        _warn_of_codes(column)
    return read


def _cells(
    sheet: Sheet, time: str | None, column: str
) -> tuple[dict[str, Sequence[Any]], list[int]]:
    """Those of the times and of the values, and their lines."""
    header, body = header_and_body(sheet)
    if len(body) > MAX_SERIES_ROWS:
        raise InputError(
            f"{sheet.where} has {len(body):,} rows, and a series may have {MAX_SERIES_ROWS:,}. "
            "Keep only the times that runs need."
        )
    cells = named_cells(sheet, header, body, [time or 0, column])
    if len(cells) == 1:
        raise InputError(
            f"{sheet.where}: {column!r} would be both the times and the values. Name the column "
            'of times, as in time = "date".'
        )
    return cells, [row.line for row in body]


def first_gap(times: np.ndarray) -> tuple[int, float] | None:
    """The row that ends a jump in times that are otherwise regular, and the usual step."""
    steps = np.diff(times)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    regular = np.count_nonzero(np.abs(steps - usual) <= _TOLERANCE * usual)
    jumps = np.flatnonzero(steps > _GAP * usual)
    if regular < max(_FEWEST_REGULAR, _REGULAR_SHARE * len(steps)) or not len(jumps):
        return None
    return int(jumps[0]) + 1, usual


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and (cell.casefold() in MISSING or cell.casefold() == "nan")


def _without_summaries(where: str, times: Sequence[Any], lines: list[int]) -> list[int]:
    """A row that has "Total" or "Mean" for its time is no observation."""
    kept = []
    for row, cell in enumerate(times):
        label = isinstance(cell, str) and cell[:1].isalpha() and summary_label([cell])
        if label and label.is_plain:
            note = f"{where} {lines[row]} ({cell[:40]!r}) has no time, and is left out."
            warnings.warn(note, UserWarning, stacklevel=2)
        else:
            kept.append(row)
    return kept


def _require_rising(column: TimedColumn) -> None:
    if not len(faults := np.flatnonzero(column.times[1:] <= column.times[:-1])):
        return
    row = int(faults[0]) + 1
    own = column.time_text(row)
    if len(same := np.flatnonzero(column.times[:row] == column.times[row])):
        problem = f"the time {own} is repeated from line {column.lines[same[0]]}."
        raise column.fault(row, f"{problem} Keep one row for each time.")
    raise column.fault(
        row,
        f"the times are not sorted: {own} follows {column.time_text(row - 1)} on line "
        f"{column.lines[row - 1]}. Sort the rows from the earliest to the latest.",
    )


def _warn_of_codes(column: TimedColumn) -> None:
    is_code = np.isin(column.values, _CODES_FOR_MISSING)
    row = int(is_code.argmax())
    if is_code.any() and not (column.values[~is_code] < column.values[row] / 2).any():
        problem = (
            f"{column.values[row]:g} may be a code for a missing value, but is read as a number. "
            "If it is one, write NA in its place."
        )
        warnings.warn(str(column.fault(row, problem)), UserWarning, stacklevel=2)
