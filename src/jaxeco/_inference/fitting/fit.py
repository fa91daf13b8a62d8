"""Fit a model to data."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError, checks
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.progress import as_part
from jaxeco._core.results import result_attrs, to_json
from jaxeco._files.tables.observations import Observations
from jaxeco._inference.fitting import tabulate
from jaxeco._inference.fitting.box import boxed
from jaxeco._inference.fitting.estimate import estimate
from jaxeco._inference.fitting.problem import FINAL_RTOL, SEARCH_RTOL, posed
from jaxeco._inference.fitting.profiles import LEVEL
from jaxeco._inference.fitting.search import search

MAX_DRAWS, MAX_EFFORT = 100_000, 1000


def fit(
    model: Model,
    data: Any,
    params: Mapping[str, Any],
    observe: Mapping[str, str] | None = None,
    errors: str | Mapping[str, str] = "normal",
    t0: Any = None,
    *,
    draws: int = 1000,
    seed: int = 0,
    effort: float = 1.0,
    time: str | None = None,
    columns: Sequence[str] | None = None,
    unit: str | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_steps: int = 100_000,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
    """The most likely parameters within bounds, with 95% profile-likelihood intervals.

    No first guess is needed: an ensemble screens the bounds, and its best members are refined.

    Args:
        model: The model. Whatever is not fitted keeps its value.
        data: A mapping from name to column, a DataFrame, or the path of a CSV, TSV or xlsx file.
            One column holds times or dates, in any order. Values may be missing.
        params: For each parameter or start to fit, its bounds `(low, high)`. With
            `(low, high, "log")`, draws weigh equal ratios alike, and not equal differences.
        observe: For a column, the state or output that it measures; by default that of its own
            name. "increase(C)" is the rise of `C` since the last row, such as weekly cases.
        errors: "normal", "lognormal", "poisson" or "negative_binomial"; or one for each column.
            Each column's own scale is fitted too.
        t0: When runs start, as a number or a date; by default at 0, or at the first date.
        draws: How many parameter sets to draw from the likelihood, for `table` and for the band.
        seed: That of the search and of the draws.
        effort: A factor on the number of points that the search screens and refines.
        time: The column of times; by default "t", one with a name such as "day", or the first.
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
    seed, draws = checks.count("seed", seed, 0), checks.count("draws", draws, 0)
    if draws > MAX_DRAWS or checks.positive("effort", effort) > MAX_EFFORT:
        raise InputError(f"draws may be up to {MAX_DRAWS:,}, and effort up to {MAX_EFFORT:,}.")
    own, box = boxed(require_model(model), params)
    read = Observations.read(data, sheet, decimal, encoding)
    options = {"max_steps": max_steps, "engine": engine, "device": device}
    how = {"time": time, "columns": columns, "unit": unit, "date_format": date_format}
    # Most of the box is far from any fit, where overflows and NaN are expected.
    with np.errstate(all="ignore"):
        problem = posed(
            own, box, read, options, observe=observe, errors=errors, t0=t0, decimal=decimal, **how
        )
        quick, exact = problem.likelihood(SEARCH_RTOL), problem.likelihood(FINAL_RTOL)
        solvers = exact.predictions.solvers
        _warn(early := problem.warnings + solvers.doubts)
        with as_part(0, 600, 1000):
            searched = search(quick, seed, effort)
        if not len(searched.found.loss):
            raise problem.why_nothing_fits(quick)
        with as_part(600, 400, 1000):
            found = estimate(exact, searched.found, draws, seed)
        result = tabulate.dataset(problem, exact, found)
        notes = problem.notes + tabulate.notes_on(problem, result, searched, found)
    _warn(doubts := tabulate.doubts_of_search(searched, found) + tabulate.doubts_of_draws(found))
    settings = {
        "t0": problem.options["t0"],
        "clock": problem.calendar and str(problem.calendar),
        "level": LEVEL,
        "log": [name for name, is_log in zip(box.names, box.is_log, strict=True) if is_log],
        "seed": seed,
        "effort": effort,
        "rtol": FINAL_RTOL,
        "max_steps": max_steps,
        "gradients": "exact",
        "values": problem.count,
        "screened": searched.screened,
        "confirmations": searched.confirmations,
        "effective_draws": found.draws and round(found.draws.effective),
    }
    attrs = result_attrs("fit", bind(model, None, parameters_only=True), settings)
    # Arrays are fitted by element, so there is nothing to lay out.
    attrs.pop("layout", None)
    texts = {"notes": early + doubts + notes, "doubts": doubts, "held": _held(model, box.names)}
    attrs |= {name: to_json(value) for name, value in texts.items()}
    return result.assign_attrs(attrs | solvers.plain.trajectories.system.engine.attrs)


def _held(model: Model, fitted: Sequence[str]) -> dict[str, float]:
    """The scalars, and the starts that are plain numbers, which were taken as known."""
    tied = [name for name, start in model._about.start if callable(start)]
    known = {**model.params, **model.start}
    return {k: float(v) for k, v in known.items() if not np.ndim(v) and k not in (*fitted, *tied)}


def _warn(doubts: list[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, UserWarning, stacklevel=3)
