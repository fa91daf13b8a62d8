"""The interval that each count of new cases covers."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxeco._core.dates import Calendar
from jaxeco._files.tables.timed_column import first_gap
from jaxeco._inference.fitting.columns import DataColumn

# Steps within this share of each other are one, as the lengths of the months are.
_SAME_STEP = 0.15
_FEWEST_STEPS = 3
# A value after a gap covers one step if, in logarithms, it is this much nearer to that than to all.
_CLEARLY_NEARER = 2.0


class Increase(NamedTuple):
    column: DataColumn
    notes: list[str]
    warnings: list[str]


def usual_step(times: np.ndarray) -> float | None:
    """The step of times that are regular, though some may be missing."""
    steps = np.diff(times)
    if len(steps) < _FEWEST_STEPS:
        return None
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    multiples = np.maximum(np.rint(steps / usual), 1)
    is_whole = (np.abs(steps / usual - multiples) <= _SAME_STEP * np.sqrt(multiples)).all()
    return usual if (is_whole and (multiples == 1).sum() >= _FEWEST_STEPS) else None


def step_before(times: np.ndarray, step: float, calendar: Calendar | None) -> np.ndarray:
    """A step of about a month, from the first or last day of one, is a month of the calendar."""
    if calendar is not None and len(times):
        dates, day = calendar.dates([*times, times[0] + step]), np.timedelta64(1, "D")
        days, dates = (dates[-1] - dates[0]) / day, dates[:-1]
        for shift in (0 * day, day) if 28 <= abs(days) <= 31 else ():
            if ((months := (dates + shift).astype("M8[M]")) == dates + shift).all():
                earlier = (months - np.timedelta64(int(np.sign(days)), "M")).astype("M8[s]") - shift
                return calendar.times(earlier.astype("M8[s]").tolist())
    return times - step


def moved_on(column: DataColumn, calendar: Calendar | None) -> DataColumn:
    """With each value at the end of the step that begins at its time."""
    own = np.unique(column.times[column.is_known])
    step = usual_step(own) or usual_step(np.unique(column.times[column.is_due]))
    if step is None:
        problem = "the times have no usual step, so it is not known where a count ends."
        raise column.fault(0, f"{problem} Give each count the time of its end.")
    column = column.take(column.is_due)
    return dataclasses.replace(column, times=step_before(column.times, -step, calendar))


def as_increase(column: DataColumn, t0: float, calendar: Calendar | None) -> Increase:
    """The first interval is as long as the others if those are regular, and else from `t0`."""
    known, name, notes, doubts = np.flatnonzero(column.is_known), column.name, [], []
    if len(twice := known[1:][np.diff(column.times[known]) == 0]):
        problem = (
            f"the time {column.source.time_text(twice[0])} is repeated, so it has no increase."
        )
        raise column.fault(twice[0], f"{problem} Keep one row for each time.")
    if isinstance(span := column.quantity.span, float):
        since = column.times - span
    else:
        since, notes, doubts = _from_the_rows(column, calendar)
    since, values = np.maximum(since, t0), column.values.copy()
    if len(empty := known[since[known] == column.times[known]]):
        values[empty] = np.nan
        notes.append(
            f"The first value of {name} is left out, since runs start at its time and so "
            "nothing has increased yet. To use it, give an earlier t0."
        )
    quantity = dataclasses.replace(column.quantity, kind="increase")
    own = dataclasses.replace(column, quantity=quantity, values=values, since=since)
    return Increase(own, notes, doubts)


def _from_the_rows(
    column: DataColumn, calendar: Calendar | None
) -> tuple[np.ndarray, list[str], list[str]]:
    times, known = column.times, column.times[column.is_known]
    is_since_last, step = column.quantity.span == "last", usual_step(known)
    due = known if is_since_last else np.unique(times[column.is_due])
    own = known if step else due
    steps, last = np.diff(own), np.append(-np.inf, own)[np.searchsorted(own, times)]
    step = step or usual_step(own) or (len(steps) and (first_gap(own) or (0, 0))[1])
    if not step and len(steps) and np.ptp(steps) < np.median(steps) / 3:
        step = float(np.median(steps))
    if not step:
        return last, [], []
    one_step = step_before(times, step, calendar)
    one_step[np.searchsorted(times, own)] = step_before(own, step, calendar)
    since = np.where(np.isfinite(last) & np.isin(times, own), last, one_step)
    is_after_gap = times - since > 1.5 * step
    if is_since_last:
        return since, [], []
    # A row of the column's own that has no value is a count that was lost.
    nearest = due[np.minimum(np.searchsorted(due, one_step - _SAME_STEP * step), len(due) - 1)]
    is_lost = is_after_gap & (np.abs(nearest - one_step) <= _SAME_STEP * step)
    since[is_lost] = nearest[is_lost]
    if not len(rows := np.flatnonzero(is_after_gap & ~is_lost & column.is_known)):
        return since, [], []
    value = f"The value of {column.name} at {column.source.time_text(rows[0])}"
    value += f", like {len(rows) - 1} more," * (len(rows) > 1)
    if _cover_one_step(column, rows, (times - since) / step):
        since[rows] = one_step[rows]
        doubt = (
            f"{value} follows missing rows, and is taken to cover one step, as its size suggests. If it "
            f'does, add those rows with no value. If not, observe "increase({column.quantity.name}, last)".'
        )
        return since, [], [doubt]
    note = (
        f"{value} is taken as the increase over a longer step than usual. If rows are missing before "
        "it, add them with no value."
    )
    return since, [note], []


def _cover_one_step(column: DataColumn, rows: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the values after gaps are as large as their neighbours, and not as all the steps' sum."""
    others = np.setdiff1d(np.flatnonzero(column.is_known), rows)
    times, values = column.times, column.values
    rows = rows[(rows > others.min(initial=len(times))) & (rows < others.max(initial=0))]
    if not len(rows) or (values[others] < 0).any() or not values[rows].sum() > 0:
        return False
    least = values[others].mean() / 100
    logarithms = np.log(values[others] + least)
    step = np.median(np.diff(times[others]))

    def expected(back: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(times[rows] - back * step, times[others], logarithms))

    one = expected(0 * rows).sum()
    every = (steps[rows] * expected((steps[rows] - 1) / 2)).sum()
    misses = np.abs(np.log(values[rows].sum() / np.array([one, every])))
    return bool(_CLEARLY_NEARER * misses[0] < misses[1])
