"""Fit a model to data."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from jaxeco._core.model import Model
from jaxeco._inference.fitting.request import FitRequest

OfEachTable = str | Sequence[str | None] | None


def fit(
    model: Model,
    data: Any,
    params: Mapping[str, Any],
    observe: Mapping[str, str] | None = None,
    errors: str | Mapping[str, str] = "normal",
    t0: Any = None,
    *,
    trials: Mapping[str, str | int] | None = None,
    standard_errors: Mapping[str, str | float] | None = None,
    draws: int = 1000,
    seed: int = 0,
    effort: float = 1.0,
    time: OfEachTable = None,
    columns: Sequence[str] | None = None,
    unit: str | None = None,
    date_format: OfEachTable = None,
    sheet: OfEachTable = None,
    decimal: OfEachTable = None,
    encoding: OfEachTable = None,
    max_steps: int = 100_000,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
    """The most likely parameters within bounds, with 95% profile-likelihood intervals.

    No first guess is needed: an ensemble screens the bounds, and its best members are refined.

    Args:
        model: The model. Whatever is not fitted keeps its value.
        data: A mapping from name to column, a DataFrame, or the path of a CSV, TSV or xlsx file; or
            a list of such tables. One column holds times or dates, in any order. One that is named
            for a dimension of the model says which element each row is of. Values may be missing.
        params: For each parameter or start to fit, its bounds `(low, high)`. With
            `(low, high, "log")`, draws weigh equal ratios alike, and not equal differences. Or a
            prior, such as `scipy.stats.gamma(2, scale=0.1)`.
        observe: For a column, the state or output that it measures; by default that of its own
            name. "increase(C)" is the rise of `C` over the column's own step, such as weekly cases.
        errors: "normal", "lognormal", "poisson", "negative_binomial" or "binomial"; or one for each
            column. Each series' own scale is fitted too.
        t0: When runs start, as a number or a date; by default at 0, or at the first date.
        trials: For each binomial column, the column with the number tested, or that number.
        standard_errors: For a normal or log-normal column whose errors are known, their column or size.
        draws: How many parameter sets to draw from the likelihood, for `table` and for the band.
        seed: That of the search and of the draws.
        effort: A factor on the number of points that the search screens and refines.
        time: The column of times; by default "t", one with a name such as "day", the dates, or the
            first. This, `date_format`, `sheet`, `decimal` and `encoding` may be lists, with one for each
            table.
        columns: The columns to fit, beside those in `observe`; by default all.
        unit: The model's unit of time, for dates: "days" by default, "weeks", "years", ...
        date_format: That of dates which leave a doubt, such as "%d/%m/%Y".
        sheet: As in `table`.
        decimal: As in `table`.
        encoding: As in `table`.
        max_steps: Each run's budget. One that spends it counts as no fit.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".

    Returns:
        Over `parameter`: `estimate`, `low`, `high`, `identifiable`, `on_bound` and `verdict`, which
        says why one is not identifiable. Also `log_likelihood`, `aic`, the `optima` that fit about as
        well, the `draws`, each series' `scale`, and over `t` and `series` the `observed` and `fitted`
        values and the `residual`. The attribute `notes` has what to know before publishing it.
    """
    arguments = {name: value for name, value in locals().items() if name in _DEFAULTS}
    return FitRequest.of(model, params, arguments).result(data)


_DEFAULTS = {k: v.default for k, v in list(inspect.signature(fit).parameters.items())[3:]}


def requested(model: Model, params: Any, arguments: Mapping[str, Any]) -> FitRequest:
    """With the defaults of `fit` for any arguments that are left out."""
    return FitRequest.of(model, params, _DEFAULTS | dict(arguments))
