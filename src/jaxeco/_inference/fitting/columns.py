"""Which column of the data is which quantity of the model, and at what times."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.members import folded_name
from jaxeco._core.model import Model
from jaxeco._files.tables.observations import Observations
from jaxeco._files.tables.table_layout import PICK_COLUMNS, wanted_columns
from jaxeco._files.tables.table_numbers import is_number
from jaxeco._files.tables.timed_column import TimedColumn, first_gap, is_missing
from jaxeco._inference.fitting.errors import ERRORS, Errors
from jaxeco._inference.fitting.predictions import Reading
from jaxeco._system.chart import tallies

_HOW_READ = re.compile(r"\s*(increase|level)\s*\((.*)\)\s*")
# Data that miss the best rising curve by this many times their own scatter cannot be a running total.
_FALLING = 4.0


@dataclasses.dataclass(frozen=True)
class Measured:
    name: str
    # An array is the sum of its elements.
    parts: tuple[str, ...]
    # "level", "increase", or None if it was not said.
    kind: str | None = None

    def __str__(self) -> str:
        return f"increase({self.name})" if self.kind == "increase" else self.name


@dataclasses.dataclass(frozen=True, eq=False)
class DataColumn:
    """Its rows are in the order of time, and `values` is NaN where one is missing."""

    name: str
    quantity: Measured
    distribution: str
    source: TimedColumn
    times: np.ndarray
    values: np.ndarray
    # For an increase, when each row's interval began.
    since: np.ndarray | None = None

    @property
    def errors(self) -> Errors:
        return ERRORS[self.distribution]

    @property
    def is_known(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def reading(self) -> Reading:
        """Of every row."""
        return Reading(self.quantity.parts, self.times, self.since)

    def fault(self, row: int, problem: str) -> InputError:
        return self.source.fault(row, f"in the column {self.name!r}, {problem}")

    def require_possible(self) -> None:
        for is_faulty, problem in self.errors.faults(self.values):
            if is_faulty.any():
                raise self.fault(row := int(is_faulty.argmax()), f"{self.values[row]:g} {problem}")

    def as_increase(self, t0: float) -> tuple["DataColumn", list[str]]:
        """The first row's interval is as long as the others' if they are regular, or else from `t0`."""
        times, steps = self.times, np.diff(self.times)
        if (steps == 0).any():
            row = int(steps.argmin()) + 1
            problem = f"the time {self.source.time_text(row)} is repeated, so it has no increase."
            raise self.fault(row, f"{problem} Keep one row for each time.")
        usual, gap = float(np.median(steps)) if len(steps) else np.inf, None
        if len(steps):
            gap = first_gap(times)
        is_regular = bool(gap) or bool(len(steps) and np.ptp(steps) < usual / 3)
        first = max(t0, times[0] - usual) if is_regular else t0
        values, notes = self.values.copy(), []
        if first == times[0] and self.is_known[0]:
            values[0] = np.nan
            notes.append(
                f"The first value of {self.name} is left out, since runs start at its time and so "
                "nothing has increased yet. To use it, give an earlier t0."
            )
        if gap:
            notes.append(
                f"The value of {self.name} at {self.source.time_text(gap[0])} is taken as the increase "
                "over a longer step than usual. If rows are missing before it, add them with no value."
            )
        quantity = dataclasses.replace(self.quantity, kind="increase")
        since = np.append(first, times[:-1])
        return dataclasses.replace(self, quantity=quantity, values=values, since=since), notes

    def falls(self) -> bool:
        from scipy.optimize import isotonic_regression

        y = self.errors.levelled(self.values[self.is_known])[0]
        if len(y) < 4:
            return False
        # Second differences of independent errors have six times their variance.
        scatter = np.mean(np.diff(y, 2) ** 2) / 6
        return bool(np.mean((isotonic_regression(y).x - y) ** 2) > _FALLING * scatter)


def quantity_named(model: Model, text: Any) -> Measured | None:
    """A header may be in another letter case, if only one of the model's names matches it."""
    layout = model._about.layout
    elements = (*model.states, *model.outputs)
    known, kind = dict.fromkeys((*elements, *layout.gathered(elements))), None
    if text not in known and (parts := _HOW_READ.fullmatch(text)):
        kind, text = parts[1], parts[2].strip()
    names = [text] if text in known else [k for k in known if folded_name(k) == folded_name(text)]
    return Measured(names[0], layout.elements(names[0]), kind) if len(names) == 1 else None


def matched(
    model: Model, data: Observations, observe: Any, time: Any, columns: Any
) -> tuple[str, dict[str, Measured], list[str]]:
    """The column of times, what each other one observes, and a note of any that are left out."""
    observe = {} if observe is None else observe
    if not isinstance(observe, Mapping) or not all(
        isinstance(text, str) for pair in observe.items() for text in pair
    ):
        raise InputError(
            f'observe must map columns to names, as in {{"cases": "I"}}, not {observe!r}.'
        )
    columns = wanted_columns(columns)
    stated = dict(zip(data.named(list(observe)), observe.values(), strict=True))
    found = {name: quantity_named(model, stated.get(name, name)) for name in data.cells}
    time = data.column_of_times(time, [name for name in found if found[name] or name in stated])
    if time in stated:
        raise InputError(
            f"{time!r} would be both the times and an observation. Name another as time."
        )
    asked = [*stated, *data.named(columns or ())]
    quantities, unused = {}, []
    for name in (name for name in found if name != time and (columns is None or name in asked)):
        cells, quantity = data.cells[name], found[name]
        if quantity and (name in asked or not all(map(is_missing, cells))):
            quantities[name] = quantity
        elif name in asked or (not stated and not quantity and any(map(is_number, cells))):
            raise _unmatched(model, name, stated.get(name))
        elif quantity or any(map(is_number, cells)):
            unused.append(name)
    if not quantities:
        raise InputError(f"{data.sheet.where} has no column of numbers beside the times, {time!r}.")
    note = f"Left out, as they observe nothing or have no values: {', '.join(unused)}."
    return time, quantities, [note] * bool(unused)


def _unmatched(model: Model, column: str, stated: str | None) -> InputError:
    known = model._about.layout.gathered((*model.states, *model.outputs))
    name = parts[2] if (parts := _HOW_READ.fullmatch(stated or column)) else stated or column
    problem = f"{model.name} has no state or output {name!r}. {checks.suggestion(name, known)}"
    if stated:
        return InputError(f"The column {column!r} observes nothing: {problem}")
    return InputError(
        f"The column {column!r} matches nothing: {problem} Say what it observes, as in "
        f"observe={{{column!r}: {known[0]!r}}} (--observe on the command line). {PICK_COLUMNS}"
    )


def distributions(errors: Any, data: Observations, names: Sequence[str]) -> dict[str, str]:
    if not isinstance(errors, Mapping):
        return dict.fromkeys(names, checks.one_of("errors", errors, ERRORS))
    given = dict(zip(data.named(list(map(str, errors))), errors.values(), strict=True))
    if odd := sorted(given.keys() ^ set(names)):
        problem = "is not observed" if odd[0] in given else "is missing"
        raise InputError(f"errors must name each column that is fitted, and {odd[0]!r} {problem}.")
    return {name: checks.one_of("errors", given[name], ERRORS) for name in names}


def settled(
    column: DataColumn, model: Model, t0: float, only_rises: Callable[[Reading], bool]
) -> tuple[DataColumn, list[str]]:
    """A tally that only rises is read by its increase if the data fall, as no total of it could."""
    kind, name = column.quantity.kind, column.quantity.name
    if kind is not None:
        return column.as_increase(t0) if kind == "increase" else (column, [])
    unread = np.array(model.states)[tallies.unread(model, frozenset())].tolist()
    if not (set(column.quantity.parts) <= set(unread) and only_rises(column.reading)):
        return column, []
    if not column.falls():
        return column, [
            f"{column.name} is taken as the running total {name}. If it counts what is new since "
            f'the last row, observe "increase({name})".'
        ]
    column, notes = column.as_increase(t0)
    return column, [
        f"{column.name} is taken as the increase of {name} since the last row, because it falls "
        f'and {name} does not. If it is a running total, observe "level({name})".',
        *notes,
    ]
