"""A checked request for a fit: the model, the box and the data."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.dates import Calendar
from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._inference.fitting.box import Box
from jaxeco._inference.fitting.columns import DataColumn
from jaxeco._inference.fitting.likelihood import Likelihood
from jaxeco._inference.fitting.predictions import Predictions, Reading, Solvers, times_of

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
        if self.count < self.box.size - len(self.box.priors) + self.scales:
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
        row = int(np.flatnonzero(column.is_known)[i])
        if column.distribution == "binomial" and (mean := mean / column.given[row]) > 1:
            return column.fault(
                row,
                f"binomial errors need a share from 0 to 1, and the model gives {column.quantity} = "
                f"{mean:g}. Add an output that divides it by the population, and observe that.",
            )
        return column.fault(
            row,
            f"{column.values[row]:g} is impossible with {column.distribution} errors: the model gives "
            f"{column.quantity} = {mean:g} there, and nothing within the bounds fits. Fit the start "
            "too, give an earlier t0, or use other errors.",
        )
