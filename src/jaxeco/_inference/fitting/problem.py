"""A checked request for a fit: the model, the box and the data."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._files.tables.dates import Calendar
from jaxeco._files.tables.observations import Observations
from jaxeco._inference.fitting import columns as by_column
from jaxeco._inference.fitting.box import Box
from jaxeco._inference.fitting.columns import DataColumn
from jaxeco._inference.fitting.likelihood import Likelihood
from jaxeco._inference.fitting.predictions import Predictions, Reading, Solvers, times_of
from jaxeco._inference.fitting.timing import timing

# The solver's tolerance in the search, and in all that is reported.
SEARCH_RTOL, FINAL_RTOL = 1e-7, 1e-10
_PROBES = 256


@dataclasses.dataclass(frozen=True, eq=False)
class FitProblem:
    """`model` has the unknowns as parameters, and `options` are those of `simulate`."""

    model: Model
    box: Box
    columns: tuple[DataColumn, ...]
    calendar: Calendar | None
    options: dict[str, Any]
    notes: list[str]
    warnings: list[str]

    @property
    def count(self) -> int:
        return sum(int(column.is_known.sum()) for column in self.columns)

    @property
    def scales(self) -> int:
        return sum(column.errors.has_scale for column in self.columns)

    def predictions(self, readings: tuple[Reading, ...], rtol: float) -> Predictions:
        parts = {part for reading in readings for part in reading.parts}
        outputs = tuple(name for name in self.model.outputs if name in parts)
        solvers = Solvers(self.model, self.box, outputs, times_of(readings), rtol, self.options)
        return Predictions(solvers, readings)

    def likelihood(self, rtol: float) -> Likelihood:
        return Likelihood(
            self.predictions(tuple(own.reading[own.is_known] for own in self.columns), rtol),
            tuple(own.values[own.is_known] for own in self.columns),
            tuple(own.errors for own in self.columns),
        )

    def only_rises(self, reading: Reading) -> bool:
        means = self.predictions((reading,), SEARCH_RTOL).means(self.box.spread(0, _PROBES, 0))
        return not (np.diff(means) < -100 * SEARCH_RTOL * np.abs(means[:, 1:])).any()

    def require_enough_values(self) -> None:
        for column in self.columns:
            if not column.is_known.any():
                raise InputError(f"The column {column.name!r} has no values to fit. Leave it out.")
        if self.count < self.box.size + self.scales:
            scales = f", and {self.scales} for the scale of the errors" * bool(self.scales)
            raise InputError(
                f"The data have fewer values than there are parameters: {self.count} for "
                f"{self.box.size} in params{scales}. Fit fewer, or add data."
            )

    def why_nothing_fits(self, likelihood: Likelihood) -> InputError:
        points = self.box.spread(0, _PROBES, 0)
        statuses = likelihood.predictions.statuses(points)
        if not (is_ok := statuses == Status.OK).any():
            status = Status(np.bincount(statuses).argmax())
            return InputError(
                f"{self.model.name} fails everywhere within the bounds, before the last time of the "
                f"data. {status.message} Check the bounds, the start and t0."
            )
        means = likelihood.predictions.means(points[is_ok])
        worst = []
        for column, (errors, y, own) in zip(self.columns, likelihood.columns(means), strict=True):
            scale = np.ones((len(own), 1))
            is_lost = ~np.isfinite(errors.levelled(own)[0] * errors.residuals(y, own, scale))
            is_lost |= (column.distribution != "normal") & ((own < 0) | ((own == 0) & (y > 0)))
            i = int(is_lost.mean(axis=0).argmax())
            worst.append((is_lost[:, i].mean(), column, i, own[is_lost[:, i].argmax(), i]))
        _, column, i, mean = max(worst, key=lambda entry: entry[0])
        return column.fault(
            row := int(np.flatnonzero(column.is_known)[i]),
            f"{column.values[row]:g} is impossible with {column.distribution} errors: the model gives "
            f"{column.quantity} = {mean:g} there, and nothing within the bounds fits. Fit the start "
            "too, give an earlier t0, or use other errors.",
        )


def posed(
    model: Model,
    box: Box,
    data: Observations,
    options: dict[str, Any],
    *,
    observe: Any,
    errors: Any,
    t0: Any,
    time: Any,
    columns: Any,
    unit: Any,
    date_format: str | None,
    decimal: str | None,
) -> FitProblem:
    guessed = _guessed_starts(model)
    time, quantities, notes = by_column.matched(model, data, observe, time, columns)
    kinds = by_column.distributions(errors, data, list(quantities))
    read = data.timed(time, list(quantities), date_format, decimal)
    times, start, calendar, warnings = timing(
        model, next(iter(read.values())), t0, unit, date_format
    )
    order = np.argsort(times, kind="stable")
    plain = [
        DataColumn(k, quantities[k], kinds[k], own.take(order), times[order], own.values[order])
        for k, own in read.items()
    ]
    for column in plain:
        column.require_possible()
    notes += [f"The time is in {calendar}."] if calendar else []
    if t0 is None and times.min() - start > np.ptp(times):
        notes.append("Runs start at time 0, well before the data. If they should not, give t0.")
    problem = FitProblem(
        model, box, (), calendar, options | {"t0": start}, notes, warnings + guessed
    )
    found = [by_column.settled(column, model, start, problem.only_rises) for column in plain]
    notes += [note for _, own in found for note in own]
    problem = dataclasses.replace(problem, columns=tuple(column for column, _ in found))
    problem.require_enough_values()
    return problem


def _guessed_starts(model: Model) -> list[str]:
    """A start in the middle of its range will do for exploring, but biases a fit."""
    stated, gathered = dict(model._about.start), model._about.layout.gathered
    fix = "Fit it, by naming it in params, or give it with model.with_start (--set on the command line)."
    if missing := gathered(name for name in model.states if name not in model.start):
        raise InputError(f"There is no start for {', '.join(missing)}. {fix}")
    guessed = gathered(name for name in model.states if name not in stated)
    return [f"The start of {', '.join(guessed)} is the middle of its range. {fix}"] * bool(guessed)
