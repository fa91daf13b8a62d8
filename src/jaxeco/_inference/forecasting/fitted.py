"""A fit's result, read back as the series, the draws and the model that it was made with."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError
from jaxeco._core.dates import Calendar
from jaxeco._core.model import Model
from jaxeco._files.tables.fit_draws import draws_of, fit_from
from jaxeco._files.tables.timed_column import first_gap
from jaxeco._inference.fitting.box import boxed
from jaxeco._inference.fitting.columns import quantity_named
from jaxeco._inference.fitting.errors import Errors, errors_named
from jaxeco._inference.fitting.predictions import Predictions, Reading, Solvers, times_of
from jaxeco._trajectories import clock

# Of the runs. Cases averted are differences between two, so it is finer than a band needs.
RTOL = 1e-8
# The fit's own curve must come out again to within this share of its largest value.
_SAME_CURVE = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class FittedSeries:
    """Its known values."""

    name: str
    distribution: str
    reading: Reading
    values: np.ndarray
    # As in `DataColumn`.
    given: np.ndarray
    fitted: np.ndarray

    @property
    def errors(self) -> Errors:
        return errors_named(self.distribution, self.given)

    @property
    def window(self) -> float:
        """The usual length of an increase; NaN for a level."""
        own = self.reading
        return np.nan if own.since is None else float(np.median(own.times - own.since))


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    result: xr.Dataset
    series: tuple[FittedSeries, ...]
    draws: dict[str, np.ndarray]
    doubts: list[str]
    t0: float
    calendar: Calendar | None
    # Those of `simulate`.
    options: dict[str, Any]

    @classmethod
    def of(
        cls, model: Model, fit: Any, engine: str, device: str, *, needs_draws: bool = True
    ) -> "Fitted":
        if not isinstance(fit, xr.Dataset | str | os.PathLike):
            raise InputError(
                f"fit must be the result of jaxeco.fit, or the path of a saved one, not {type(fit).__name__}."
            )
        result, _ = fit_from(fit)
        if "observed" not in result:
            raise InputError("This fit lacks its data, as a study's does. Fit that data set alone.")
        doubts = draws_of(result, None)[1] if needs_draws else []
        draws = dict(
            zip(result["parameter"].values.tolist(), result["draws"].values.T, strict=True)
        )
        settings = json.loads(result.attrs["settings"])
        calendar = Calendar.described_by(settings["clock"] or "") or clock.calendar_of(model)
        t0, names = settings["t0"], result["series"].values.tolist()
        series = tuple(_series(model, result.sel(series=name), t0) for name in names)
        options = {
            "t0": t0,
            "max_steps": 10 * settings["max_steps"],
            "engine": engine,
            "device": device,
        }
        return cls(result, series, draws, doubts, t0, calendar, options)

    @property
    def estimate(self) -> dict[str, np.ndarray]:
        return dict(zip(self.draws, self.result["estimate"].values[:, None], strict=True))

    def as_it_was(self, model: Model) -> tuple[Model, list[str]]:
        """With the values that the fit took as known; and in words, those that differed."""
        own = {k: np.array(v) for k, v in json.loads(self.result.attrs["parameters"]).items()}
        fitted = {name.partition("[")[0] for name in self.draws}
        params = {
            k: v for k, v in own.items() if k in model.params and v.shape == model.params[k].shape
        }
        held = json.loads(self.result.attrs["held"])
        starts = {k: v for k, v in held.items() if k in model.states and model.start.get(k) != v}
        changed = [k for k, v in params.items() if k not in fitted and (v != model.params[k]).any()]
        return model.with_params(params).with_start(starts), [*changed, *starts]

    def means(
        self, model: Model, readings: tuple[Reading, ...], values: Mapping[str, np.ndarray]
    ) -> tuple[list[np.ndarray], Any]:
        """Those of each reading, for each row of these parameters and starts; and the `Simulation`."""
        bounds = {
            k: (v.min(), max(v.max(), v.min() + 1e-6 * abs(v.min()) + 1e-300))
            for k, v in values.items()
        }
        own, box = boxed(model, bounds, "set")
        parts = {part for reading in readings for part in reading.parts}
        outputs = tuple(name for name in own.outputs if name in parts)
        solvers = Solvers(own, box, outputs, times_of(readings), RTOL, self.options)
        varied = {key: values[name] for name, key in zip(box.names, box.keys, strict=True)}
        points = np.zeros((len(varied[box.keys[0]]), box.size))
        with np.errstate(all="ignore"):
            means = Predictions(solvers, readings).means(points, varied)
        return np.split(
            means, np.cumsum([len(k.times) for k in readings])[:-1], axis=1
        ), solvers.plain

    def require_to_be_of(self, model: Model) -> None:
        means, _ = self.means(model, tuple(own.reading for own in self.series), self.estimate)
        for own, (mean,) in zip(self.series, means, strict=True):
            if not np.abs(mean - own.fitted).max() <= _SAME_CURVE * np.abs(own.fitted).max():
                raise InputError(
                    f"{model.name} does not give the fit's curve of {own.name}, so it is not the model "
                    f"that was fitted, {self.result.attrs['model']}. Give that one, or fit again. It may "
                    "differ only after the last of the data."
                )


def _series(model: Model, own: xr.Dataset, t0: float) -> FittedSeries:
    name, text, times = str(own["series"].values), str(own["observes"].values), own["t"].values
    if not (quantity := quantity_named(model, text)):
        raise InputError(
            f"The fit's {name} observes {text}, which {model.name} lacks. Give the model that was fitted."
        )
    since = own["since"].values if "since" in own else _since_the_last_row(own, t0)
    given = np.fmax(
        *(own[k].values if k in own else times * np.nan for k in ("trials", "standard_error"))
    )
    distribution, rows = str(own["errors"].values), np.isfinite(own["observed"].values)
    reading = Reading(
        quantity.parts,
        times,
        since if quantity.kind == "increase" else None,
        given if distribution == "binomial" else None,
    )
    values, fitted = own["observed"].values[rows], own["fitted"].values[rows]
    return FittedSeries(name, distribution, reading[rows], values, given[rows], fitted)


def _since_the_last_row(own: xr.Dataset, t0: float) -> np.ndarray:
    """For a stored fit with no `since`, whose increases were all from one row to the next."""
    times = own["t"].values
    steps = np.diff(times)
    usual = np.median(steps) if len(steps) else np.inf
    is_regular = len(steps) and (first_gap(times) or np.ptp(steps) < usual / 3)
    return np.append(max(t0, times[0] - usual) if is_regular else t0, times[:-1])
