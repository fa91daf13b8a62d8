"""Dates as people and programs write them, and the clock that makes times of them."""

import calendar
import contextlib
import dataclasses
import datetime as dt
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError

_DAY = 86_400
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}
_SECONDS["years"] = 36_525 * _DAY // 100
CALENDAR_YEARS = "calendar years"
UNITS = (*_SECONDS, CALENDAR_YEARS)

_MARK, _MONTH = r"[-/.,\s]+", r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_EITHER_ORDER = re.compile(rf"^(\d\d?){_MARK}(\d\d?){_MARK}(\d{{4}})")
_TYPED = re.compile(rf"\d\d?{_MARK}\d\d?{_MARK}\d\d")
# The forms that leave no doubt. pandas would also guess at a missing month or a two-digit year.
_CLEAR = re.compile(
    rf"(?P<day>\d{{4}}{_MARK}(?:\d\d?|{_MONTH})(?:{_MARK}\d\d?)?"
    rf"|(?:(?:\d\d?{_MARK})?{_MONTH}|(?:{_MONTH}{_MARK})?\d\d?){_MARK}\d{{4}})\.?"
    r"(?:[T, ]+(?P<time>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M|Z|UTC|[+-]\d\d(?::?\d\d)?)?))?",
    re.IGNORECASE,
)
# As in 00:30 AM or 13:30 PM, which pandas refuses.
_NEEDLESS_HALF = re.compile(r"^(00?:.*)AM|^((?:1[3-9]|2\d):.*)PM", re.IGNORECASE)
_LOOKS_DATED = re.compile(r"(\d{1,4}|[A-Za-z]{3,9})[-/. ]+(\d\d?|[A-Za-z]{3,9})[-/., ]+\d{2,4}")
_LONGEST = 64


class DateError(InputError):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


@dataclasses.dataclass(frozen=True)
class Calendar:
    unit: str
    origin: dt.datetime

    @classmethod
    def described_by(cls, text: str) -> "Calendar | None":
        """The one that prints as `text`, which is how a model remembers its own."""
        unit, _, origin = text.partition(" since ")
        try:
            first = dt.datetime.min if text == CALENDAR_YEARS else dt.datetime.fromisoformat(origin)
        except ValueError:
            return None
        return cls(unit, first) if unit in UNITS else None

    def times(self, dates: Iterable[dt.datetime]) -> np.ndarray:
        if self.unit == CALENDAR_YEARS:
            return np.array([_decimal_year(date) for date in dates])
        return np.array([(d - self.origin).total_seconds() for d in dates]) / _SECONDS[self.unit]

    def dates(self, times: Iterable[float]) -> np.ndarray:
        """To the second."""
        if self.unit == CALENDAR_YEARS:
            years, shares = np.divmod(np.array(list(times), float), 1)
            first, last = (
                (years.astype(int) - 1970 + k).astype("M8[Y]").astype("M8[s]") for k in (0, 1)
            )
            return first + np.rint(shares * (last - first).astype(float)).astype("m8[s]")
        seconds = np.rint(np.array(list(times), float) * _SECONDS[self.unit])
        return np.datetime64(self.origin, "s") + seconds.astype("m8[s]")

    def texts(self, times: Iterable[float]) -> np.ndarray:
        """ISO dates, with the time of day only if some need it."""
        dates = self.dates(times)
        unit = "D" if (dates == dates.astype("M8[D]")).all() else "s"
        return np.datetime_as_string(dates, unit).astype(object)

    def __str__(self) -> str:
        since = f" since {self.origin}".removesuffix(" 00:00:00")
        return self.unit + since * (self.unit != CALENDAR_YEARS)


def _decimal_year(date: dt.datetime) -> float:
    passed = (date - dt.datetime(date.year, 1, 1)).total_seconds()
    return date.year + passed / (_DAY * (365 + calendar.isleap(date.year)))


def looks_like_date(cell: Any) -> bool:
    return isinstance(cell, dt.date) or bool(isinstance(cell, str) and _LOOKS_DATED.match(cell))


def read_dates(cells: Sequence[Any], date_format: str | None = None) -> list[dt.datetime]:
    """In the one order of day and month that fits every cell. Those with a time zone are in UTC."""

    def read(order: str) -> list[dt.datetime]:
        dates = (_date(cell, date_format, order) for cell in cells)
        return [date for date in itertools.takewhile(bool, dates) if date]

    # Told which comes first, pandas still swaps the two where they do not fit. So the year leads.
    day_first = month_first = read(r"\3-\2-\1")
    if date_format is None and any(_EITHER_ORDER.match(str(cell)) for cell in cells):
        month_first = read(r"\3-\1-\2")
    dates = max(day_first, month_first, key=len)
    if len(dates) < len(cells):
        raise DateError(len(dates), _unreadable(cells[len(dates)], date_format, bool(dates)))
    if len(day_first) == len(month_first) and day_first != month_first:
        row = next(row for row, date in enumerate(dates) if date != month_first[row])
        raise DateError(row, _ambiguous(cells[row], day_first[row], month_first[row]))
    _require_unswapped(cells, dates)
    for row, date in enumerate(dates):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise DateError(
                row, "some times have a time zone and some none. Give all one, or none."
            )
    return [d.replace(tzinfo=None) - (d.utcoffset() or dt.timedelta()) for d in dates]


def _require_unswapped(cells: Sequence[Any], dates: list[dt.datetime]) -> None:
    """A spreadsheet set for the other order makes dates of the days up to 12, and leaves the rest."""
    are_typed = [isinstance(cell, str) and bool(_TYPED.match(cell)) for cell in cells]
    pairs = list(zip(dates, are_typed, strict=True))
    if not any(are_typed) or any((date.day > 12) != is_typed for date, is_typed in pairs):
        return
    swapped = [d if is_typed else d.replace(day=d.month, month=d.day) for d, is_typed in pairs]

    def travel(own: list[dt.datetime]) -> int:
        return sum(abs(a.toordinal() - b.toordinal()) for a, b in itertools.pairwise(own))

    if swapped != dates and travel(swapped) <= travel(dates):
        row = next(row for row, date in enumerate(dates) if date != swapped[row])
        raise DateError(
            row,
            f"{dates[row].day} {dates[row]:%B} may be {swapped[row].day} {swapped[row]:%B}: days up to "
            f"12 are dates here, and later ones text such as {cells[are_typed.index(True)]!r}, as when "
            "a spreadsheet has swapped day and month. Import the file again, with the column as text.",
        )


def has_weeks(date_format: Any) -> bool:
    """Whether it gives the week, and no day."""
    return bool(re.search("%[UVW]", str(date_format)) and not re.search("%[aAdjuw]", date_format))


def _week(text: str, date_format: str) -> dt.datetime | None:
    """Its first day. Without a day, `strptime` passes over the week."""
    form = date_format.replace("%Y", "%G") if "%V" in date_format else date_format
    date = dt.datetime.strptime(f"{text} {0 if '%U' in form else 1}", f"{form} %w")
    # A week 53 that the year lacks would be taken for the next year's first.
    year = dt.datetime.strptime(text, re.sub("%[UV]", "%W", form.replace("%G", "%Y"))).year
    return date if (date.isocalendar().year if "%V" in form else date.year) <= year else None


def _date(cell: Any, date_format: str | None, order: str) -> dt.datetime | None:
    cell = int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    text = cell.isoformat() if isinstance(cell, dt.date) else str(cell)[:_LONGEST]
    with contextlib.suppress(ValueError, re.error):
        if date_format is not None and not isinstance(cell, dt.date):
            read = _week if has_weeks(date_format) else dt.datetime.strptime
            return read(text, str(date_format))
        with contextlib.suppress(ValueError):
            return dt.datetime.fromisoformat(text)  # pandas has no weeks, such as 2020-W14.
        if parts := _CLEAR.fullmatch(_EITHER_ORDER.sub(order, text)):
            import pandas as pd

            day = re.sub(_MARK, "-", parts["day"])
            time = _NEEDLESS_HALF.sub(r"\1\2", parts["time"] or "")
            stamp: Any = pd.Timestamp(f"{day} {time}")
            date = stamp.to_pydatetime(warn=False)  # It drops nanoseconds.
            return date if f"{date.year:04}" in day else None  # pandas takes 0012-04 for a day.
    return None


def _unreadable(cell: Any, date_format: str | None, follows_dates: bool) -> str:
    shown = repr(str(cell)[:40])
    if date_format is not None:
        iso = ': ISO weeks are "%G-%V"' * has_weeks(date_format)
        return (
            f"{shown} is not a date of the form {date_format!r}. Correct it, or date_format{iso}."
        )
    if follows_dates:
        return f"{shown} is not a date like those above it. Correct it, or remove the row."
    return (
        f"{shown} is not a number, nor a date in a form that leaves no doubt. Write dates as "
        '2020-04-03, or give their form, as in date_format = "%d/%m/%y".'
    )


def _ambiguous(cell: str, day_first: dt.datetime, month_first: dt.datetime) -> str:
    mark = next(character for character in cell if not character.isdigit())
    hours = ""
    if ":" in cell:
        is_half = cell[-1] in "Mm"
        hours = f" %{'HI'[is_half]}:%M" + ":%S" * (cell.count(":") > 1) + " %p" * is_half
    return (
        f"{cell!r} could be {day_first.day} {day_first:%B} or {month_first.day} {month_first:%B}. "
        f'Give date_format = "%d{mark}%m{mark}%Y{hours}" or "%m{mark}%d{mark}%Y{hours}".'
    )
