"""When runs start and are recorded, and what a user should be told of those times."""

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.dates import Calendar, DateError, looks_like_date, read_dates
from jaxeco._core.events import finite_times
from jaxeco._core.model import Model

# Times that begin this many of their own spans after 0 look like years, not like a burn-in.
_FAR = 10
# The rounding of the time is felt once it is this many times the tolerance, as a share of the run.
_FELT_ROUNDING = 100


def calendar_of(model: Model) -> Calendar | None:
    """That of its series, or of the fit whose draws it is bound to."""
    return Calendar.described_by(dict(model._about.meanings).get("t", ""))


def as_times(given: Any, calendar: Calendar | None, what: str) -> Any:
    """Dates as times on the calendar. Anything else is left as it is."""
    if not isinstance(given, str | dt.date | np.datetime64 | Sequence) and getattr(
        getattr(given, "dtype", None), "kind", ""
    ) not in tuple("MOUT"):
        return given
    cells = np.asarray(given, None if hasattr(given, "dtype") else object)
    own = (cells.astype("M8[us]") if cells.dtype.kind == "M" else cells).ravel().tolist()
    own = [str(cell) if isinstance(cell, np.datetime64) else cell for cell in own]
    if not (own and looks_like_date(own[0])):
        return given
    if calendar is None:
        raise InputError(
            f"{what} has dates, but neither the model's series nor a fit gives a calendar. Give numbers."
        )
    try:
        return calendar.times(read_dates(own)).reshape(cells.shape)[()]
    except DateError as error:
        shown = str(own[error.row])[:40]
        raise InputError(f"In {what}, {shown!r} is not a date such as 2020-04-03.") from None


def coordinates(times: np.ndarray, calendar: Calendar | None) -> dict[str, Any]:
    """Dates are text, which every format of file holds alike."""
    return {"t": times} | ({"date": ("t", calendar.texts(times))} if calendar else {})


def start_time(t0: Any) -> float:
    start = 0.0 if t0 is None else checks.number("t0", t0)
    if not math.isfinite(start):
        raise InputError(f"t0 must be finite, not {start}.")
    return start


def written(time: float) -> str:
    """With the digits that tell 1990.125 from 1990.12, and without those of rounding."""
    return f"{time:.12g}"


def times_from(t0: float, what: str, times: Any) -> np.ndarray:
    array = finite_times(what, times)
    if (array < t0).any():
        rule = f"not before t0 = {written(t0)}" if t0 else "not negative"
        raise InputError(
            f"{what} must be finite and {rule}: runs start at time {written(t0)}, and "
            f"{written(array.min())} is earlier. To start earlier, give t0 (--t0 on the command line)."
        )
    return array


def output_times(t: Any, t0: float) -> np.ndarray:
    if t is None:
        raise InputError("Give t: an end time, or an array of times at which to record.")
    times = times_from(t0, "t", t)
    if not len(times) or (np.diff(times) <= 0).any():
        raise InputError("t must be an end time, or one or more strictly increasing times.")
    return times


def far_from_zero(times: np.ndarray) -> list[str]:
    """For times that came without a `t0`."""
    first, last = float(times[0]), float(times[-1])
    if len(times) == 1 or first <= _FAR * (last - first):
        return []
    return [
        f"The run starts at time 0, long before the times {written(first)} to {written(last)}. To "
        f"start at the first of them, give t0={written(first)} (--t0 on the command line); if 0 is "
        "meant, give t0=0."
    ]


def coarsely_rounded(t0: float, t_end: float, rtol: float, precision: str) -> list[str]:
    tick = float(np.finfo(precision).eps) * abs(t0)
    if not 0 < _FELT_ROUNDING * rtol * (t_end - t0) < tick:
        return []
    return [
        f"Times near t0 = {written(t0)} are rounded by about {tick:.1g} in {precision}, so a run "
        f"of length {t_end - t0:g} cannot meet rtol = {rtol:g}. Count the time from a nearer origin."
    ]
