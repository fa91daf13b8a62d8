"""The section [series] of a TOML model: columns of data files, put on the model's clock."""

import contextlib
import datetime as dt
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.dates import CALENDAR_YEARS, UNITS, Calendar, DateError, read_dates
from jaxeco._files.equations.series import Series
from jaxeco._files.equations.tree import LineError
from jaxeco._files.files import as_path
from jaxeco._files.tables.table_files import read_sheet
from jaxeco._files.tables.table_layout import Sheet
from jaxeco._files.tables.timed_column import BRIDGE, TimedColumn, first_gap, timed_column
from jaxeco._files.toml.entries import Entries, Keys

MAX_SERIES = 100
MAX_SERIES_BYTES, MAX_SERIES_ROWS = 2**26, 1_000_000
# A time this near the end of a period, as a share of it, is at its end.
_AT_END = 1e-9

_KEYS: Keys = {
    "file": (str, '"weather.csv"'),
    "column": (str, '"temperature"'),
    "time": (str, '"date"'),
    "sheet": (str, '"Sheet1"'),
    "interpolation": (str, '"step"'),
    "repeat": (bool, "true"),
    "allow_gaps": (bool, "true"),
    "date_format": (str, '"%d/%m/%Y"'),
    "unit": (str, '"days"'),
    "origin": (dt.date | str, "2020-01-01"),
    "decimal": (str, '","'),
    "encoding": (str, '"cp1252"'),
}
_CHOICES = {"interpolation": ("linear", "step"), "unit": UNITS, "decimal": (".", ",")}


def series_names(file: Entries) -> list[str]:
    return [name for name, value in file.section("series").items() if isinstance(value, dict)]


def read_series(file: Entries, folder: Path) -> tuple[tuple[Series, ...], Calendar | None]:
    """Each series, and the calendar that they share if any has dates."""
    settings = _settings(file)
    sheet_of = functools.cache(functools.partial(_sheet, folder))
    columns = {}
    for name, own in settings.items():
        with _blaming(file, name):
            columns[name] = _column(name, own, sheet_of)
    calendar = _calendar(file, settings, columns)
    series = []
    for name in columns:
        column = columns[name].without_gaps()
        times = calendar.times(column.times) if calendar and column.is_dated else column.times
        period = _period(file, name) if settings[name].get("repeat") else None
        with _blaming(file, name):
            series.append(_series(name, settings[name], column, times, period))
    return tuple(series), calendar


def _blaming(file: Entries, name: str) -> contextlib.AbstractContextManager[None]:
    def reworded(problem: str) -> str:
        # The table readers also name their options as the command line has them.
        return f"the series {name}: " + re.sub(r" \(--\w+ on the command line\)", "", problem)

    return file.blaming("series", name, reworded=reworded)


def _settings(file: Entries) -> dict[str, dict[str, Any]]:
    """Keys that stand directly under [series] hold for every series."""
    section, names = file.section("series"), series_names(file)
    shared = {key: value for key, value in section.items() if key not in names}
    if "series" in file.document and (not names or len(names) > MAX_SERIES):
        raise LineError(
            file.line("series"),
            f"[series] holds from 1 to {MAX_SERIES} series, each written as in "
            'rain = { file = "weather.csv", time = "date", column = "rainfall" }.',
        )
    for place, table in [((), shared), *(((name,), section[name]) for name in names)]:
        file.require_keys("a series", _KEYS, table, "series", *place)
        for key in _CHOICES.keys() & table.keys():
            with file.blaming("series", *place, key):
                checks.one_of(key, table[key], _CHOICES[key])
    return {name: shared | section[name] for name in names}


def _sheet(folder: Path, file: str, name: str | None, encoding: str | None) -> Sheet:
    too_many = "which is all that a series may have. Keep only the times that runs need."
    limits = MAX_SERIES_BYTES, MAX_SERIES_ROWS, too_many
    return read_sheet(folder / as_path(file), name, encoding, *limits)


def _column(name: str, own: dict[str, Any], sheet_of: Callable[..., Sheet]) -> TimedColumn:
    if "file" not in own:
        raise InputError(f"it needs its file, as in file = {_KEYS['file'][1]}.")
    return timed_column(
        sheet_of(own["file"], own.get("sheet"), own.get("encoding")),
        own.get("time"),
        own.get("column", name),
        date_format=own.get("date_format"),
        decimal=own.get("decimal"),
        allow_gaps=own.get("allow_gaps", False),
    )


def _calendar(
    file: Entries, settings: dict[str, dict[str, Any]], columns: dict[str, TimedColumn]
) -> Calendar | None:
    """One for the whole model, or series that begin on different days would be out of step."""
    line, stated = file.line("series"), {}
    for key in ("unit", "origin"):
        if len(values := {own[key] for own in settings.values() if key in own}) > 1:
            raise LineError(line, f"the series differ in their {key}. Give one, under [series].")
        stated |= {key: values.pop()} if values else {}
    firsts = [column.times[0] for column in columns.values() if column.is_dated]
    if not firsts:
        if stated:
            problem = "says how dates become times, and these times are numbers. Leave it out."
            raise LineError(line, f"{next(iter(stated))} {problem}")
        return None
    unit = stated.get("unit", "days")
    if unit == CALENDAR_YEARS and "origin" in stated:
        raise LineError(line, f'{unit} have no origin. Leave it out, or give unit = "years".')
    if len(firsts) < len(columns) and unit != CALENDAR_YEARS and "origin" not in stated:
        raise LineError(
            line,
            "some series have dates and some have numbers. Give the date of time 0 under [series], "
            "as in origin = 2020-01-01.",
        )
    try:
        return Calendar(unit, read_dates([stated.get("origin", min(firsts))])[0])
    except DateError:
        raise LineError(line, "write the origin as in origin = 2020-01-01.") from None


def _period(file: Entries, name: str) -> float:
    with contextlib.suppress(LineError):
        if "period" in file.document and (period := file.number("period")) > 0:
            return period
    raise LineError(
        file.line("series", name, "repeat"),
        f"{name} repeats, so the model needs a period that is a positive number and no parameter. "
        "Give it above all sections, as in period = 365.",
    )


def _series(
    name: str, own: dict[str, Any], column: TimedColumn, times: np.ndarray, period: float | None
) -> Series:
    values, is_stepped = column.values, own.get("interpolation") == "step"
    if period is not None:
        times, values = _one_period(column, times, period)
    if not own.get("allow_gaps") and (gap := first_gap(times)):
        row, usual = gap
        end = column.time_text(row) if row < len(column.times) else "the end of the period"
        raise column.fault(
            min(row, len(column.times) - 1),
            f"there is a gap of {times[row] - times[row - 1]:g} from {column.time_text(row - 1)} to "
            f"{end}, where the usual step is {usual:g}. Add the missing rows, {BRIDGE}",
        )
    named = own["file"], own.get("column", name)
    return Series(name, times, values, is_stepped, period, *named, len(column.times))


def _one_period(
    column: TimedColumn, times: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """With the first value again, one period on."""
    values, end = column.values, times[0] + period
    if len(late := np.flatnonzero(times > end + _AT_END * period)):
        raise column.fault(
            late[0],
            f"{column.time_text(late[0])} is more than the period of {period:g} after the first "
            "time. Keep the rows of one period, or leave out repeat.",
        )
    is_closed = times[-1] >= end - _AT_END * period
    if is_closed and not math.isclose(values[-1], values[0], abs_tol=_AT_END * np.ptp(values)):
        raise column.fault(
            -1,
            f"{column.time_text(-1)} is one period after the first time, but has {values[-1]:g} "
            f"where that has {values[0]:g}. Remove this row, or correct the period of {period:g}.",
        )
    own = slice(len(times) - int(is_closed))
    return np.append(times[own], end), np.append(values[own], values[0])
