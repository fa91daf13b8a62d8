"""A fit that a report is given, and the model as that fit has it."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.model import Model
from jaxeco._core.results import to_json
from jaxeco._inference.forecasting.fitted import Fitted
from jaxeco._inference.forecasting.forecast import scenarios_of, times_of_forecast
from jaxeco._report.recipes import Made, call, source

# By default the forecast goes on for this share of the data's span, and at least so many of their steps.
_AHEAD, _FEWEST_STEPS = 0.25, 4


@dataclasses.dataclass(frozen=True)
class GivenFit:
    result: Made
    # With the values that the fit held fixed, but not its estimates.
    model: Made
    t0: float
    until: Any
    end: float
    scenarios: Any

    @property
    def draws(self) -> Made | None:
        return call("table", self.result) if self.result.value.sizes["draw"] else None


def with_values(made: Made, values: Mapping[str, Any]) -> Made:
    """Of parameters and starts; only those that differ are written."""
    model: Model = made.value
    starts = {k: v for k, v in values.items() if k in (*model.states, *model._about.layout.states)}
    params = {k: v for k, v in values.items() if k not in starts}
    params = {k: v for k, v in params.items() if not np.array_equal(v, model.params.get(k, np.nan))}
    starts = {k: v for k, v in starts.items() if v != model.start.get(k)}
    if not (params or starts):
        return made
    code = "".join(
        f".with_{k}({source(v)})" for k, v in (("params", params), ("start", starts)) if v
    )
    return Made(model.with_params(params).with_start(starts), f"model{code}", made.setup).named(
        "model"
    )


def given_fit(
    made: Made, changes: Mapping[str, Any], fit: Any, until: Any, scenarios: Any, *where: str
) -> tuple[GivenFit, dict[str, Any]]:
    """With the values of the model at its estimates. `changes` are the user's, which come last."""
    fitted = Fitted.of(made.value, fit, *where, needs_draws=False)
    original, differing = fitted.as_it_was(made.value)
    fitted.require_to_be_of(original)
    if both := [
        k for k in changes if any(k in (own, own.partition("[")[0]) for own in fitted.draws)
    ]:
        raise InputError(f"{both[0]} was fitted. To give it another value, add a scenario.")
    held = {k: {**original.params, **original.start}[k] for k in differing}
    made = with_values(made, held | dict(changes))
    if until is None:
        known = np.unique(fitted.result["t"].values)
        step = max(np.fmax(own.window, 0) for own in fitted.series) or np.median(
            np.diff(np.unique([fitted.t0, *known]))
        )
        until = float(known[-1] + step * max(_FEWEST_STEPS, round(_AHEAD * np.ptp(known) / step)))
    end = float(times_of_forecast(fitted, until)[-1])
    scenarios_of(made.value, fitted, scenarios)
    if isinstance(fit, str | os.PathLike):
        result = Made(fitted.result, f"je.load({source(os.fspath(fit))})").named("fit")
    else:
        result = Made(fitted.result, "fit", ("# `fit` is the fit that was given to je.report.",))
    if np.ndim(until) or not isinstance(until, str | float | int):
        until = times_of_forecast(fitted, until).tolist() if np.ndim(until) else end
    best: Model = with_values(made, {k: v.item() for k, v in fitted.estimate.items()}).value
    given = GivenFit(result, made, fitted.t0, until, end, json.loads(to_json(scenarios)))
    return given, {**best.params, **best.start}
