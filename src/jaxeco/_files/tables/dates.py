"""Dates as people and programs write them, and the clock that makes times of them."""

import calendar
import dataclasses
import datetime as dt
import functools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxeco._core.errors import InputError

_DAY = 86_400
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": _DAY, "weeks": 7 * _DAY}
_SECONDS["years"] = 36_525 * _DAY // 100
CALENDAR_YEARS = "calendar years"
UNITS = (*_SECONDS, CALENDAR_YEARS)

# With a space for any separator. A year of two digits could be any of the three fields.
_ORDERS = ("%d %m %Y", "%m %d %Y", "%Y %m %d", "%Y %m", "%m %Y")
_ORDERS += tuple(order.replace("%m", month) for order in _ORDERS for month in ("%b", "%B"))
_SEPARATOR = re.compile(r"[-/.,\s]+")
_WITH_HOUR = re.compile(
    r"(?P<day>.*?)[T, ]+(?P<hour>\d\d?)(?P<rest>:\d\d.*?) ?(?P<half>[AP]M)?", re.IGNORECASE
)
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
    if date_format is not None:
        readers = [lambda text: dt.datetime.strptime(text, date_format)]
    else:
        readers = [functools.partial(_in_order, order) for order in _ORDERS]
    readings = []
    for reader in readers:
        readings.append(_as_far_as_readable(cells, reader))
        if len(readings[-1]) == len(cells) and len(readings) > 1:
            break  # Only the first two orders can fit the same text.
    dates = max(readings, key=len)
    if len(dates) < len(cells):
        raise DateError(len(dates), _unreadable(cells[len(dates)], date_format, bool(dates)))
    for other in (reading for reading in readings if len(reading) == len(cells)):
        if rows := [row for row, date in enumerate(dates) if date != other[row]]:
            raise DateError(rows[0], _ambiguous(cells[rows[0]], dates[rows[0]], other[rows[0]]))
    for row, date in enumerate(dates):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise DateError(
                row, "some times have a time zone and some none. Give all one, or none."
            )
    return [d.replace(tzinfo=None) - (d.utcoffset() or dt.timedelta()) for d in dates]


def _as_far_as_readable(
    cells: Sequence[Any], reader: Callable[[str], dt.datetime]
) -> list[dt.datetime]:
    dates = []
    for cell in cells:
        try:
            is_date = isinstance(cell, dt.date)
            dates.append(
                dt.datetime.fromisoformat(cell.isoformat())
                if is_date
                else reader(str(cell)[:_LONGEST])
            )
        except (ValueError, re.error):
            break
    return dates


def _in_order(order: str, text: str) -> dt.datetime:
    try:
        return dt.datetime.fromisoformat(text)
    except ValueError:
        parts = _WITH_HOUR.fullmatch(text)
    day = dt.datetime.strptime(_SEPARATOR.sub(" ", parts["day"] if parts else text).strip(), order)
    if parts is None:
        return day
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    rest = parts["rest"].replace("UTC", "Z").replace(" ", "")
    return dt.datetime.combine(day, dt.time.fromisoformat(f"{hour:02}{rest}"))


def _unreadable(cell: Any, date_format: str | None, follows_dates: bool) -> str:
    shown = repr(str(cell)[:40])
    if date_format is not None:
        return f"{shown} is not a date of the form {date_format!r}. Correct it, or date_format."
    if follows_dates:
        return f"{shown} is not a date like those above it. Correct it, or remove the row."
    return (
        f"{shown} is not a number, nor a date in a form that leaves no doubt. Write dates as "
        '2020-04-03, or give their form, as in date_format = "%d/%m/%y".'
    )


def _ambiguous(cell: str, day_first: dt.datetime, month_first: dt.datetime) -> str:
    mark = next(character for character in cell if not character.isdigit())
    hours = ""
    if parts := _WITH_HOUR.fullmatch(cell):
        hours = " %I" if parts["half"] else " %H"
        hours += ":%M" + ":%S" * (parts["rest"].count(":") > 1) + " %p" * bool(parts["half"])
    return (
        f"{cell!r} could be {day_first.day} {day_first:%B} or {month_first.day} {month_first:%B}. "
        f'Give date_format = "%d{mark}%m{mark}%Y{hours}" or "%m{mark}%d{mark}%Y{hours}".'
    )
