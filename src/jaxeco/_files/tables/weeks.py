"""Weeks as health agencies number them, and times that are spread over several columns."""

import calendar
import contextlib
import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any

from jaxeco._core.dates import DateError
from jaxeco._files.tables.table_numbers import read_number

_YEAR, _WEEK, _BETWEEN = r"(?P<year>(?:19|20)\d\d)", r"(?P<week>\d\d?)", r"[-/_ ]*(?:W|wk|KW)?[- ]?"
_YEAR_AND_WEEK = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (_YEAR + _BETWEEN + _WEEK, rf"(?:W|wk|KW)? ?{_WEEK}[-/_ ]+{_YEAR}")
)
_MONTHS = {name.casefold(): number for number, name in enumerate(calendar.month_abbr) if name}


def whole(cell: Any) -> int | None:
    """Also that of a numbered week, such as W14."""
    text = re.sub(r"^(?:W|wk|KW|week) ?", "", cell, flags=re.I) if isinstance(cell, str) else cell
    number = read_number(text, ".")
    return int(number) if number is not None and number.is_integer() else None


def year_and_week(cell: Any) -> tuple[int, int] | None:
    """Of 2020-14, 202014, 2020W14 or 14/2020."""
    text = str(cell if (number := whole(cell)) is None else number)
    parts = next(filter(None, (form.fullmatch(text) for form in _YEAR_AND_WEEK)), None)
    return (int(parts["year"]), int(parts["week"])) if parts else None


def _iso(year: int, week: int) -> dt.datetime:
    return dt.datetime.fromisocalendar(year, week, 1)


def _mmwr(year: int, week: int) -> dt.datetime:
    """Weeks begin on Sundays, and the first is that of 4 January."""
    first, following = (dt.datetime(own, 1, 4) for own in (year, year + 1))
    first, following = (day - dt.timedelta(day.isoweekday() % 7) for day in (first, following))
    if not 0 < week <= (following - first).days // 7:
        raise ValueError
    return first + dt.timedelta(weeks=week - 1)


_SYSTEMS: dict[str, Callable[[int, int], dt.datetime]] = {
    "ISO weeks, each at its Monday": _iso,
    "MMWR weeks, each at its Sunday": _mmwr,
}


def week_starts(weeks: Sequence[tuple[int, int]], header: str) -> tuple[list[dt.datetime], str]:
    """With the name of the numbering. The two differ in which years have a week 53."""
    names, found = list(_SYSTEMS), {}
    if re.search("mmwr|cdc", header, re.IGNORECASE):
        names = names[1:]
    for name in names:
        found[name] = []
        with contextlib.suppress(ValueError, OverflowError):
            found[name].extend(_SYSTEMS[name](*own) for own in weeks)
    if (row := max(map(len, found.values()))) < len(weeks):
        raise DateError(
            row,
            f"{weeks[row][0]} has no week {weeks[row][1]}. Correct it: the first days of January "
            "can be in the last week of the year before.",
        )
    if len(whole_ones := [name for name in names if len(found[name]) == len(weeks)]) > 1:
        # Only a year's end that is otherwise a gap is evidence.
        gaps = {name: _gaps(found[name]) for name in whole_ones}
        whole_ones.sort(key=gaps.__getitem__)
    return found[whole_ones[0]], whole_ones[0]


def _gaps(dates: list[dt.datetime]) -> int:
    known = set(dates)
    return sum(date + dt.timedelta(weeks=1) not in known for date in known)


def from_parts(
    years: Sequence[Any], months: Sequence[Any], days: Sequence[Any] | None = None
) -> list[dt.datetime]:
    dates = []
    for row, parts in enumerate(zip(years, months, days or [1] * len(years), strict=True)):
        year, month, day = map(whole, parts)
        try:
            dates.append(
                dt.datetime(year or 0, month or _MONTHS[str(parts[1])[:3].casefold()], day or 0)
            )
        except (KeyError, ValueError, OverflowError):
            shown = ", ".join(str(part)[:20] for part in parts[: 2 + bool(days)])
            raise DateError(row, f"{shown} is no date. Correct it, or remove the row.") from None
    return dates
