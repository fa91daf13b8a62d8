"""Which columns of a table hold its times, and what dates those are."""

import datetime as dt
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from jaxeco._core import InputError
from jaxeco._core.dates import DateError, has_weeks, looks_like_date, read_dates
from jaxeco._files.tables import weeks
from jaxeco._files.tables.table_layout import pick
from jaxeco._files.tables.table_numbers import is_missing, is_number

Cells = Mapping[str, Sequence[Any]]

_NAME_OF_TIMES = re.compile(
    r"(t|time|date|(second|minute|hour|day|week|month|year)s?)\s*([(\[].*)?", re.IGNORECASE
)
_PARTS = {
    "week": r"(epi|iso|mmwr|cdc|year|yr)?(week|wk)(num|no|number)?|kw|(kalender|melde)?woche|semaine|semana",
    "month": r"(year)?month",
    "year": r"(epi|iso|mmwr|cdc)?(year|yr)|(melde)?jahr",
    "day": r"day",
}
_OF_TIME = re.compile(r"time|date|doy|hrs?|(second|minute|hour|day|week|month|year)s?")
_OF_ROWS = re.compile(r"id|no|nr|index|row|record|sample|station|site|plot|rep|replicate")
# For each part that starts again every year, its last values and its first.
_WRAPS = {"week": (range(45, 54), range(9)), "month": (range(11, 13), range(1, 3))}
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_COMPACT_WEEK = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
_NAME_THEM = 'Name the column of times, as in time="day" (--time day on the command line).'


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def part_of_date(name: str) -> str | None:
    """What a header such as "epi week" or "ISO_YEAR" stands for."""
    words = _words(name)
    return next((k for k, own in _PARTS.items() if any(re.fullmatch(own, w) for w in words)), None)


def is_identifier(name: str) -> bool:
    """Whether a column of this name tells rows apart, and measures nothing."""
    return not (words := _words(name)) or bool(_OF_ROWS.fullmatch(words[-1]))


def is_named_for_time(name: str) -> bool:
    is_worded = any(map(_OF_TIME.fullmatch, _words(name))) or part_of_date(name)
    return bool(is_worded or _NAME_OF_TIMES.fullmatch(name))


def _first(cells: Sequence[Any]) -> Any:
    return next((cell for cell in cells if not is_missing(cell)), "")


def _is_dated(name: str, cells: Sequence[Any]) -> bool:
    first = _first(cells)
    if part_of_date(name) in ("week", "month") or not is_number(first):
        return looks_like_date(first) or bool(weeks.year_and_week(first))
    return False


def _spread_date(cells: Cells, free: Sequence[str]) -> tuple[str, ...]:
    """The year with the month and the day, with the week, or with the month."""
    parts: dict[str | None, list[str]] = {}
    for name in free:
        if not _is_dated(name, cells[name]):
            parts.setdefault(part_of_date(name), []).append(name)
    for kinds in (("year", "month", "day"), ("year", "week"), ("year", "month")):
        if all(len(parts.get(kind, ())) == 1 for kind in kinds):
            names = tuple(parts[kind][0] for kind in kinds)
            return names if (weeks.whole(_first(cells[names[0]])) or 0) >= 1000 else ()
    return ()


def chosen(
    cells: Cells, where: str, given: Any, observed: Collection[str], *, prefers_first: bool = False
) -> tuple[tuple[str, ...], bool]:
    """One column, or those of a date's parts; and whether only its place speaks for it."""
    if given is not None:
        is_one = str(given).casefold() in map(str.casefold, cells)
        names = [str(given)] if is_one else [name.strip() for name in str(given).split(",")]
        if len(names := pick(list(cells), names, where)) > 1 and not _spread_date(cells, names):
            raise InputError(
                f"{where}: the times can be in several columns only as a year with a week, or with "
                f"a month and perhaps a day; not as {', '.join(names)}."
            )
        return _spread_date(cells, names) or (names[0],), False
    free, first = [name for name in cells if name not in observed], next(iter(cells))
    dated = [name for name in free if _is_dated(name, cells[name])]
    spread, distinct = _spread_date(cells, free), {k: len(set(cells[k])) for k in free}
    is_plain = first in free and is_number(_first(cells[first])) and not is_identifier(first)
    leads = first in dated or (first in free and is_named_for_time(first))
    if (
        prefers_first
        and (leads or (is_plain and not dated))
        and distinct[first] == len(cells[first])
    ):
        return (first,), False
    if "t" in cells:
        return ("t",), False
    likely = [name for name in free if _NAME_OF_TIMES.fullmatch(name)] or [first] * leads
    if dated or spread:
        # A year or a week beside the dates is only a part of them.
        finest = max((distinct[name] for name in dated), default=len(cells[first]) + 1)
        is_part = [k in spread or (part_of_date(k) and distinct[k] < finest) for k in likely]
        likely = [k for k, own in zip(likely, is_part, strict=True) if k in dated or not own]
    if not (likely := likely or dated) and spread:
        return spread, False
    if not likely and not is_plain:
        likely = [name for name in free if is_named_for_time(name)]
    if len(likely) > 1:
        raise InputError(
            f"{where}: the times could be {' or '.join(map(repr, likely))}. {_NAME_THEM}"
        )
    if not likely and (first not in free or is_identifier(first)):
        raise InputError(f"{where} has no column of times, such as 't'. {_NAME_THEM}")
    return (likely[0] if likely else first,), not likely


class Dates(NamedTuple):
    dates: list[dt.datetime]
    # How they were read, if each names a whole week or month.
    periods: str = ""


def dates_in(cells: Cells, time: Sequence[str], date_format: str | None) -> Dates | None:
    """None if the times are numbers. `cells` has the table's other columns too."""
    name, own = time[-1], cells[time[-1]]
    part, months = part_of_date(name), "months, each at its first day"
    if len(time) > 1 and date_format is not None:
        raise DateError(0, "date_format is for dates in one column. Leave it out.")
    if len(time) > 1 and part == "week":
        pairs = [tuple(map(weeks.whole, pair)) for pair in zip(cells[time[0]], own, strict=True)]
        return Dates(*weeks.week_starts(_all_weeks(pairs, own), " ".join(time)))
    if len(time) > 1:
        return Dates(weeks.from_parts(*(cells[k] for k in time)), months * (len(time) == 2))
    if date_format is not None:
        return Dates(
            read_dates(own, date_format), "weeks, each at its first day" * has_weeks(date_format)
        )
    is_marked = all(
        isinstance(k, str) and "w" in k.casefold() and weeks.year_and_week(k) for k in own
    )
    if is_marked or (part == "week" and weeks.year_and_week(own[0])):
        return Dates(*weeks.week_starts(_all_weeks(list(map(weeks.year_and_week, own)), own), name))
    if not is_number(own[0]):
        is_month = re.fullmatch(r"\d{4}\W+\w+|\w+\W+\d{4}", str(own[0]))
        return Dates(read_dates(own), months * bool(is_month))
    _require_plain_numbers(cells, name)
    return None


def _all_weeks(pairs: list[Any], cells: Sequence[Any]) -> list[tuple[int, int]]:
    for row, pair in enumerate(pairs):
        if pair is None or None in pair:
            problem = "is not a week like the others. Correct it, or remove the row."
            raise DateError(row, f"{str(cells[row])[:40]!r} {problem}")
    return pairs


def _require_plain_numbers(cells: Cells, name: str) -> None:
    """They must not be dates without their marks, nor weeks without their year."""
    numbers, part = list(map(weeks.whole, cells[name])), part_of_date(name)
    if all(_COMPACT_DATE.fullmatch(str(own)) for own in numbers):
        raise DateError(0, f'{numbers[0]} looks like a date. Give date_format = "%Y%m%d".')
    if all(_COMPACT_WEEK.fullmatch(str(own)) for own in numbers) and (
        part == "month" or len({str(own)[:4] for own in numbers}) > 1
    ):
        raise DateError(
            0,
            f"{numbers[0]} looks like a year with its week or its month. Give date_format = "
            '"%G%V" for ISO weeks, or "%Y%m" for months.',
        )
    if part in _WRAPS and None not in numbers and (row := _wrap(cells, numbers, *_WRAPS[part])):
        raise DateError(
            row,
            f"{part} {numbers[row]} follows {part} {numbers[row - 1]}, perhaps in the next year. Add a "
            f"column 'year', and leave time out; or number the {part}s on, or sort the rows.",
        )


def _wrap(cells: Cells, numbers: list[Any], last: range, first: range) -> int:
    """The row at which numbers that otherwise rise start again, as at a new year; or 0."""
    if max(numbers) not in last:
        return 0
    groups = [own for own in cells.values() if _is_in_blocks(own)]
    least = list(itertools.accumulate(numbers, min))
    drops = [row for row in range(1, len(numbers)) if numbers[row] < numbers[row - 1]]
    # The rows of each site or replicate may well start again, but not earlier than all before.
    drops = [
        row
        for row in drops
        if numbers[row] < least[row - 1] or all(own[row] == own[row - 1] for own in groups)
    ]
    is_wrap = [numbers[row - 1] in last and numbers[row] in first for row in drops]
    return drops[0] if drops and all(is_wrap) else 0


def _is_in_blocks(cells: Sequence[Any]) -> bool:
    """Whether it is a label that holds for many rows in a row, and is no year."""
    blocks = [key for key, _ in itertools.groupby(cells)]
    is_year = all((weeks.whole(key) or 0) >= 1900 for key in blocks)
    return len(blocks) == len(set(blocks)) <= len(cells) // 2 and not is_year
