"""Columns of values against a column of times or dates, checked row by row."""

import dataclasses
import datetime as dt
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.dates import DateError
from jaxeco._files.tables.summary_labels import summary_label
from jaxeco._files.tables.table_layout import (
    Sheet,
    cell_numbers,
    explain_cell,
    header_and_body,
    header_names,
    named_cells,
    pick,
)
from jaxeco._files.tables.table_numbers import is_missing
from jaxeco._files.tables.time_columns import Cells, chosen, dates_in

# Times are regular if this many of their steps, and this share, are within a tolerance of the
# median. The tolerance takes in the lengths of the months, and times rounded to few digits.
_FEWEST_REGULAR, _REGULAR_SHARE, _TOLERANCE = 3, 2 / 3, 0.15
# One missing row doubles a step.
_GAP = 1.5
_CODES_FOR_MISSING = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)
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
    _: dataclasses.KW_ONLY
    # How the times were read, if each names a whole week or month.
    periods: str = ""

    @property
    def is_dated(self) -> bool:
        return isinstance(self.times[0], dt.datetime)

    def fault(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.where} {self.lines[row]}: {problem}".lstrip())

    def time_text(self, row: int) -> str:
        return str(self.stated[row]).removesuffix(" 00:00:00")

    def take(self, rows: np.ndarray) -> "TimedColumn":
        parts = self.lines, self.stated, self.times, self.values
        return TimedColumn(self.where, *(part[rows] for part in parts), periods=self.periods)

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
    """With times that rise."""
    header, body = header_and_body(sheet, lambda name: name.casefold() == column.casefold())
    cells = named_cells(sheet, header, body, None, skips_faulty=True)
    (column,), lines = pick(header_names(header), [column], sheet.where), [row.line for row in body]
    times, _ = chosen(cells, sheet.where, time, [column], prefers_first=True)
    if column in times:
        raise InputError(
            f"{sheet.where}: {column!r} would be both the times and the values. Name the column "
            'of times, as in time = "date".'
        )
    how = {"date_format": date_format, "decimal": decimal, "allow_gaps": allow_gaps}
    (read,) = timed_columns(sheet, cells, times, [column], lines, **how).values()
    if np.isfinite(read.values).sum() < 2:
        raise InputError(f"{sheet.where} needs at least two rows with a value in {column!r}.")
    _require_rising(read)
    return read


def timed_columns(
    sheet: Sheet,
    cells: Cells,
    time: Sequence[str],
    names: Sequence[str],
    lines: list[int],
    *,
    date_format: str | None,
    decimal: str | None,
    allow_gaps: bool,
) -> dict[str, TimedColumn]:
    """The columns of these `names`, against those of the `time`."""
    where = f"{sheet.where}, {sheet.row_word}"
    labels = zip(cells[time[0]], next(iter(cells.values())), strict=True)
    rows = _without_summaries(where, [first if own == "" else own for own, first in labels], lines)
    cells, lines = {k: [own[r] for r in rows] for k, own in cells.items()}, [lines[r] for r in rows]
    if not rows:
        raise InputError(f"{sheet.where} has no rows with a time.")

    def fault(row: int, name: str, problem: str) -> InputError:
        return InputError(f"{where} {lines[row]}, column {name!r}: {problem}")

    for name in time:
        if absent := [row for row, cell in enumerate(cells[name]) if is_missing(cell)]:
            raise fault(absent[0], name, "the time is missing. Fill it in, or remove the row.")
    try:
        dated = dates_in(cells, time, date_format)
    except DateError as error:
        raise fault(error.row, time[-1], str(error)) from None
    numeric: dict[str, Any] = {name: cells[name] for name in (*(() if dated else time), *names)}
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
    times = np.array(dated.dates, object) if dated else numbers[:, 0]
    joined = ["-".join(map(str, parts)) for parts in zip(*(cells[k] for k in time), strict=True)]
    stated, periods = np.array(joined, object), dated.periods if dated else ""
    read = {
        name: TimedColumn(where, np.array(lines), stated, times, values, periods=periods)
        for name, values in zip(names, numbers[:, -len(names) :].T, strict=True)
    }
    for column in read.values():
        _warn_of_codes(column)
    return read


def first_gap(times: np.ndarray) -> tuple[int, float] | None:
    """The row that ends a jump in times that are otherwise regular, and the usual step."""
    steps = np.diff(times)
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    regular = np.count_nonzero(np.abs(steps - usual) <= _TOLERANCE * usual)
    jumps = np.flatnonzero(steps > _GAP * usual)
    if regular < max(_FEWEST_REGULAR, _REGULAR_SHARE * len(steps)) or not len(jumps):
        return None
    return int(jumps[0]) + 1, usual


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
