"""From a user's tables and words about them to a checked request for a fit."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.model import Model
from jaxeco._files.tables.observations import Observations, is_file
from jaxeco._inference.fitting.box import Box
from jaxeco._inference.fitting.columns import DataColumn, aligned, quantity_named
from jaxeco._inference.fitting.increases import Increase, as_increase, moved_on
from jaxeco._inference.fitting.matching import DataRequest, checked_observe, roles_of
from jaxeco._inference.fitting.problem import FitProblem
from jaxeco._inference.fitting.streams import ReadTable, series_of
from jaxeco._inference.fitting.timing import timing
from jaxeco._system.chart import tallies
from jaxeco._system.traits import is_autonomous

# Each of these may be a list, with one for each table.
_OF_A_TABLE = ("time", "date_format", "sheet", "decimal", "encoding")
OF_A_FILE = _OF_A_TABLE[2:]
_BEGINS = re.compile("start|begin|commenc", re.IGNORECASE)


def expected_names(model: Model, observe: Any) -> Callable[[str], bool]:
    stated = {name.casefold() for name in checked_observe(observe)}
    return lambda name: name.casefold() in stated or bool(quantity_named(model, name))


def _tables_of(model: Model, data: Any, how: Mapping[str, Any]) -> list[tuple[Observations, Any]]:
    """Each with its own values of the arguments `_OF_A_TABLE`."""
    sources = list(data) if isinstance(data, list | tuple) and data else [data]
    is_known = expected_names(model, how["observe"])
    found, has_file = [], any(map(is_file, sources))
    for i, source in enumerate(sources):
        own = {key: of_table(key, how[key], i, len(sources)) for key in _OF_A_TABLE}
        reading = {key: own[key] for key in OF_A_FILE if is_file(source) or not has_file}
        where = "The data" if len(sources) == 1 else f"Table {i + 1} of the data"
        found.append((Observations.read(source, is_known, where, **reading), own))
    has_time = [str(how["time"]).casefold() in map(str.casefold, k.cells) for k, _ in found]
    for (_, own), is_there in zip(found, has_time, strict=True) if any(has_time) else ():
        own["time"] = own["time"] if is_there else None
    return found


def of_table(key: str, value: Any, index: int, count: int) -> Any:
    if not isinstance(value, list | tuple):
        return value
    if len(value) != count:
        raise InputError(f"{key} must be one for all tables, or a list with one for each: {count}.")
    return value[index] or None


def posed(
    model: Model, box: Box, data: Any, how: Mapping[str, Any], options: dict[str, Any]
) -> FitProblem:
    """`how` has those arguments of `fit` that are about the data, and `options` are for `simulate`."""
    guessed, tables = _guessed_starts(model), _tables_of(model, data, how)
    named = {key: how[key] for key in ("observe", "columns", "errors", "trials", "standard_errors")}
    request = DataRequest.of([table for table, _ in tables], **named)
    roles = [roles_of(model, table, request, own["time"]) for table, own in tables]
    request.require_to_suit([name for own in roles for name in own.quantities])
    read = [
        ReadTable.of(table, role, request, own["date_format"], own["decimal"])
        for (table, own), role in zip(tables, roles, strict=True)
    ]
    times, start, calendar, doubts = timing(
        model, [own.first for own in read], how["t0"], how["unit"], tables[0][1]["date_format"]
    )
    notes, columns = [note for own in roles for note in own.notes], []
    # The tables in which each series is dated by the beginning of a week or a month.
    begins: dict[str, str] = {}
    for own, own_times in zip(read, times, strict=True):
        series, more = series_of(model, own, request, own_times)
        columns, doubts = columns + series, doubts + own.roles.warnings + more
        if periods := own.first.periods:
            notes.append(f"The times in {' and '.join(map(repr, own.roles.time))} are {periods}.")
        if periods or _BEGINS.search(own.roles.time[-1]):
            begins |= dict.fromkeys((k.name for k in series), own.roles.time[-1])
    columns = aligned(columns)
    if any(own.quantity.span == "next" for own in columns):
        columns = aligned(
            [moved_on(k, calendar) if k.quantity.span == "next" else k for k in columns]
        )
    for column in columns:
        column.require_possible()
    notes += [f"The time is in {calendar}."] if calendar else []
    if how["t0"] is None and columns[0].times[0] - start > np.ptp(columns[0].times):
        notes.append("Runs start at time 0, well before the data. If they should not, give t0.")
    problem = FitProblem(model, box, (), calendar, options | {"t0": start}, notes, doubts + guessed)
    found = [_settled(column, problem) for column in columns]
    notes += [note for own in found for note in own.notes]
    problem.warnings.extend(doubt for own in found for doubt in own.warnings)
    problem = dataclasses.replace(problem, columns=tuple(own.column for own in found))
    _tell_of_early_dates(problem, begins, how["t0"] is not None or len(tables) > 1)
    problem.require_enough_values()
    return problem


def _settled(column: DataColumn, problem: FitProblem) -> Increase:
    """A tally that only rises is read by its increase if the data fall, as no total of it could."""
    model, kind, name = problem.model, column.quantity.kind, column.quantity.name
    clock = problem.options["t0"], problem.calendar
    if kind is not None:
        return as_increase(column, *clock) if kind == "increase" else Increase(column, [], [])
    unread = np.array(model.states)[tallies.unread(model, frozenset())].tolist()
    is_tally = set(column.quantity.parts) <= set(unread) and column.distribution != "binomial"
    if not (is_tally and problem.only_rises(column.reading)):
        return Increase(column, [], [])
    if not column.falls():
        note = (
            f"{column.name} is taken as the running total {name}. If it counts what is new since "
            f'the last row, observe "increase({name})".'
        )
        return Increase(column, [note], [])
    found = as_increase(column, *clock)
    note = (
        f"{column.name} is taken as the increase of {name} since the last row, because it falls "
        f'and {name} does not. If it is a running total, observe "level({name})".'
    )
    return found._replace(notes=[note, *found.notes])


def _tell_of_early_dates(problem: FitProblem, begins: dict[str, str], has_dates: bool) -> None:
    """A count that is dated by its first day is a step out, which matters beside other dates."""
    for own in problem.columns:
        if own.name in begins and own.since is not None and own.quantity.span is None:
            matters = has_dates or not is_autonomous(problem.model)
            (problem.warnings if matters else problem.notes).append(
                f"Each value of {own.name.partition('[')[0]} is taken as the increase up to its time, but "
                f"{begins[own.name]!r} gives a first day. If it counts what follows that day, observe "
                f'"increase({own.quantity.name.partition("[")[0]}, next)".'
            )
            return


def _guessed_starts(model: Model) -> list[str]:
    """A start in the middle of its range will do for exploring, but biases a fit."""
    stated, gathered = dict(model._about.start), model._about.layout.gathered
    fix = "Fit it, by naming it in params, or give it with model.with_start (--set on the command line)."
    if missing := gathered(name for name in model.states if name not in model.start):
        raise InputError(f"There is no start for {', '.join(missing)}. {fix}")
    guessed = gathered(name for name in model.states if name not in stated)
    return [f"The start of {', '.join(guessed)} is the middle of its range. {fix}"] * bool(guessed)
