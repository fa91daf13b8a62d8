"""The data's times on the model's clock, and when runs start."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.dates import CALENDAR_YEARS, UNITS, Calendar, DateError, read_dates
from jaxeco._core.model import Model
from jaxeco._files.tables.timed_column import TimedColumn
from jaxeco._trajectories import clock


class Timing(NamedTuple):
    # Those of each table.
    times: list[np.ndarray]
    t0: float
    calendar: Calendar | None
    warnings: list[str]


def timing(
    model: Model, tables: Sequence[TimedColumn], t0: Any, unit: Any, date_format: str | None
) -> Timing:
    """Dates go on the calendar of the model's own series, or else count from `t0` or the first."""
    first, dated = as_date(t0, date_format), [own for own in tables if own.is_dated]
    if not dated:
        if first or unit is not None:
            given = "t0 is a date" if first else "unit says how dates become times"
            raise InputError(f"{given}, and these times are numbers. Give numbers, and no unit.")
        calendar = None
    else:
        calendar = _calendar(model, unit, first or min(min(own.times) for own in dated))
        t0 = calendar.times([first])[0] if first else t0
        is_fixed = first or clock.calendar_of(model) or calendar.unit == CALENDAR_YEARS
        for own in (own for own in tables if not (own.is_dated or is_fixed)):
            problem = "this table's times are numbers, and another's dates."
            raise own.fault(
                0, f"{problem} Give the date of time 0 as t0 (--t0 on the command line)."
            )
    times = [calendar.times(k.times) if calendar and k.is_dated else k.times for k in tables]
    start, warnings, every = clock.start_time(t0), [], np.unique(np.concatenate(times))
    if t0 is None and clock.far_from_zero(every):
        start = float(every[0])
        warnings = [
            f"Runs start at the first time of the data, {clock.written(start)}, since 0 is long "
            "before it. Give t0 (--t0 on the command line) to say when they start."
        ]
    for column, own in zip(tables, times, strict=True):
        if own.min() < start:
            raise column.fault(
                row := int(own.argmin()),
                f"the time {column.time_text(row)} is before runs start, at t0 = {clock.written(start)}. "
                "Give an earlier t0 (--t0 on the command line).",
            )
    return Timing(times, start, calendar, warnings)


def as_date(t0: Any, date_format: str | None) -> dt.datetime | None:
    if isinstance(t0, np.datetime64):
        t0 = str(t0.astype("datetime64[s]"))
    if not isinstance(t0, str | dt.date):
        return None
    for form in dict.fromkeys((date_format, None)):
        try:
            return read_dates([t0], form)[0]
        except DateError:
            continue
    raise InputError(f"t0 must be a number, or a date such as 2020-04-03, not {t0!r}.")


def _calendar(model: Model, unit: Any, origin: dt.datetime) -> Calendar:
    own = clock.calendar_of(model)
    if unit is not None:
        checks.one_of("unit", unit, UNITS)
    if own and unit not in (None, own.unit):
        raise InputError(f"The time of {model.name} is in {own}, not in {unit}. Leave out unit.")
    return own or Calendar(unit or "days", origin)
