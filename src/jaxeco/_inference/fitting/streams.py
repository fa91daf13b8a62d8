"""A table's series: one for each column, or in a long table for each column and label."""

import dataclasses
import datetime as dt
import warnings
from typing import NamedTuple

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.model import Model
from jaxeco._files.tables.labels import label_key
from jaxeco._files.tables.observations import Observations
from jaxeco._files.tables.summary_labels import summary_label
from jaxeco._files.tables.table_numbers import is_missing, is_number
from jaxeco._files.tables.time_columns import is_named_for_time
from jaxeco._files.tables.timed_column import TimedColumn
from jaxeco._inference.fitting.columns import DataColumn, label_text
from jaxeco._inference.fitting.matching import DataRequest, Roles

_NO_LABEL, _SUMMARY = -1, -2


class ReadTable(NamedTuple):
    """`table` has only the rows that `read` has."""

    table: Observations
    roles: Roles
    read: dict[str, TimedColumn]

    @classmethod
    def of(
        cls, table: Observations, roles: Roles, request: DataRequest, *how: str | None
    ) -> "ReadTable":
        """`how` is the form of its dates, and its decimal mark."""
        helpers = [k for k in map(request.given_for, roles.quantities) if isinstance(k, str)]
        for name in (name for name in helpers if name not in table.cells):
            raise InputError(f"{table.sheet.where} has no column {name!r}, which its values need.")
        names = list(dict.fromkeys([*roles.quantities, *helpers]))
        table, read = table.timed(roles.time, names, *how)
        return cls(table, roles, read)

    @property
    def first(self) -> TimedColumn:
        return next(iter(self.read.values()))


def series_of(
    model: Model, own: ReadTable, request: DataRequest, times: np.ndarray
) -> tuple[list[DataColumn], list[str]]:
    """With warnings. `times` are those of the table's rows, on the model's clock."""
    table, roles, read = own
    places = {dim: _places(model, table, dim, name) for dim, name in roles.labels.items()}
    is_kept = np.all([np.ones(len(times), bool), *(k != _SUMMARY for k in places.values())], axis=0)
    columns = []
    for name, quantity in roles.quantities.items():
        source, distribution = read[name], request.distribution(name)
        given = request.given_for(name)
        numbers = (
            read[given].values if isinstance(given, str) else np.full(len(times), given or np.nan)
        )
        values = _with_what_they_need(source, name, given, numbers, distribution, is_kept)
        whole = DataColumn(name, quantity, distribution, source, times, values, is_kept, numbers)
        dims = [dim for dim in dict.fromkeys(model.dims.get(quantity.name, ())) if dim in places]
        if not dims:
            columns.append(whole.take(is_kept))
            continue
        labels = np.stack([places[dim] for dim in dims], axis=1)
        for row, i in np.argwhere((labels == _NO_LABEL) & whole.is_known[:, None])[:1]:
            raise InputError(
                f"{table.place(row, roles.labels[dims[i]])}: the label is missing. Give every row its "
                f"{dims[i]}, or put totals in a table of their own."
            )
        groups = np.unique(labels[whole.is_known], axis=0)
        columns += [] if len(groups) else [whole]
        for group in groups.tolist():
            text = ",".join(
                label_text(model.coords[d][k]) for d, k in zip(dims, group, strict=True)
            )
            part = quantity.at(model, dict(zip(dims, group, strict=True)))
            rows = (labels == group).all(axis=1) & is_kept
            columns.append(
                dataclasses.replace(whole.take(rows), name=f"{name}[{text}]", quantity=part)
            )
    return _with_due_rows(columns, own, times), _unexplained_repeats(model, columns, own)


def _places(model: Model, table: Observations, dim: str, name: str) -> np.ndarray:
    """Where each row's label is along the dimension."""
    labels, cells = model.coords[dim], table.cells[name]
    exact, keys = ({key(k): i for i, k in enumerate(labels)} for key in (label_text, label_key))
    found = {}
    for row, cell in ((row, cell) for row, cell in enumerate(cells) if cell not in found):
        place = exact.get(cell, keys.get(label_key(cell)) if len(keys) == len(labels) else None)
        summary = isinstance(cell, str) and summary_label([cell])
        if place is None and is_missing(cell):
            place = _NO_LABEL
        elif place is None and summary and summary.is_plain:
            note = (
                f"{table.place(row, name)}: the rows of {cell!r} sum up others, and are left out."
            )
            warnings.warn(note, UserWarning, stacklevel=2)
            place = _SUMMARY
        elif place is None:
            fix = f"{checks.suggestion(str(cell), map(str, exact))} Correct it, or remove its rows."
            if isinstance(cell, dt.date) or _is_made_a_date(str(cell)):
                fix = "A spreadsheet makes a date of a label such as 5-9. Type it again, as text."
            raise InputError(
                f"{table.place(row, name)}: {model.name} has no {dim} {str(cell)[:40]!r}. {fix}"
            )
        found[cell] = place
    return np.array([found[cell] for cell in cells])


def _is_made_a_date(text: str) -> bool:
    """As 09-May and Oct-14 are."""
    parts = sorted(text.split("-"))
    return len(parts) == 2 and parts[0].isdigit() and len(parts[1]) == 3 and parts[1].istitle()


def _with_what_they_need(
    source: TimedColumn,
    name: str,
    given: str | float | None,
    numbers: np.ndarray,
    distribution: str,
    is_kept: np.ndarray,
) -> np.ndarray:
    """The values, each of which must have its number tested or its standard error."""
    values = np.where(is_kept, source.values, np.nan)
    if given is None:
        return values
    is_count, what = distribution == "binomial", "standard error"
    if is_count:
        values[(values == 0) & (numbers == 0)], what = np.nan, "number tested"
    is_sound = (numbers >= 0) & (numbers == np.rint(numbers)) if is_count else numbers > 0
    for row in np.flatnonzero(np.isfinite(values) & ~is_sound)[:1]:
        problem = "missing" if np.isnan(numbers[row]) else f"{numbers[row]:g}"
        need = "a whole number" if is_count else "a positive number"
        raise source.fault(
            row, f"the {what} of {name!r} is {problem}. Give {need}, or mark the value as missing."
        )
    return values


def _with_due_rows(
    columns: list[DataColumn], own: ReadTable, times: np.ndarray
) -> list[DataColumn]:
    """A row with no value is a series' own, unless it is there for one on another schedule."""
    unused = (np.array(list(map(is_number, own.table.cells[k]))) for k in own.roles.unused)
    filled = [k.times[k.is_known] for k in columns] + [times[k] for k in unused if not k.all()]
    every, first = np.unique(times, return_index=True)
    has = np.array([np.isin(every, k) for k in filled], np.float32)
    shared, counts = has[: len(columns)] @ has.T, has.sum(axis=1)
    is_alike = 2 * shared > np.maximum(counts[: len(columns), None], counts)
    found = []
    for column, alike in zip(columns, is_alike, strict=True):
        is_due = has[alike].any(axis=0) | ~has[~alike].any(axis=0)
        rows = first[is_due & ~np.isin(every, column.times)]
        blank = np.full(len(rows), np.nan)
        more = column.name, column.quantity, column.distribution, own.first.take(rows), times[rows]
        found.append(dataclasses.replace(column, is_due=np.isin(column.times, every[is_due])))
        found += [DataColumn(*more, blank, np.isnan(blank), blank)] * bool(len(rows))
    return found


def _unexplained_repeats(model: Model, columns: list[DataColumn], own: ReadTable) -> list[str]:
    """Rows of one time that differ in some label may be of different things, and no replicates."""
    table = own.table
    for name in own.roles.unused:
        cells = table.cells[name]
        is_label = len(set(cells)) <= len(cells) / 2 and not is_named_for_time(name)
        for column in columns if is_label and not name.casefold().startswith("rep") else ():
            rows = np.searchsorted(table.lines, column.source.lines[column.is_known])
            times = column.times[column.is_known].tolist()
            if len(set(zip(times, (cells[row] for row in rows), strict=True))) > len(set(times)):
                whole = " as a whole" * (len(column.quantity.parts) > 1)
                return [
                    f"{table.sheet.where}: rows of one time differ in {name!r}, yet all are compared with "
                    f"{column.quantity.name}{whole}, as replicates. If they are its parts, {model.name} "
                    f"needs them as a dimension, and observe={{{name!r}: its name}}. If not, "
                    "remove that column."
                ]
    return []
