"""A fit as a dataset, with what its user should be told."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.status import Verdict, flag_attrs
from jaxeco._inference.fitting.descent import joined
from jaxeco._inference.fitting.errors import Gaussian
from jaxeco._inference.fitting.estimate import BestFit
from jaxeco._inference.fitting.likelihood import Likelihood
from jaxeco._inference.fitting.predictions import Reading
from jaxeco._inference.fitting.problem import FINAL_RTOL, SEARCH_RTOL, FitProblem
from jaxeco._inference.fitting.profiles import LEVEL
from jaxeco._inference.fitting.search import CONFIRMATIONS, Searched
from jaxeco._trajectories import clock

_CURVE_POINTS, _MOST_CURVE_POINTS, _MOST_IN_A_BAND = 201, 2001, 1000
# Residuals that would be as odd by chance less often than this get a note.
_BY_CHANCE = 0.01
# A fit that is this much more likely, in logarithms, is not the one that the search confirmed.
_ANOTHER_OPTIMUM = 1.0
_FEW_DEGREES = 2.0
_MOST_OUTSIDE = 0.25
# Draws are doubted if they are worth fewer independent ones than this, or than half their number.
_ENOUGH_DRAWS = 200
_TOO_NARROW = {
    "poisson": 'Poisson errors, so the intervals are too narrow. Use "negative_binomial" errors.',
    "binomial": "binomial errors, so the intervals are too narrow. The samples may be clustered.",
    "normal": "its standard errors, so the intervals are too narrow. Leave out standard_errors.",
}


def dataset(problem: FitProblem, likelihood: Likelihood, found: BestFit) -> xr.Dataset:
    box, survey, names = problem.box, found.survey, [own.name for own in problem.columns]
    profiler, (low, high, verdict) = survey.profiler, survey.intervals()
    drawn = found.draws.points if found.draws else np.zeros((0, box.size))
    optima = joined(survey.optima[0], joined(*survey.optima)[1:].best_first())
    by_parameter = {
        "estimate": box.values(profiler.best),
        "low": box.values(low),
        "high": box.values(high),
        "identifiable": verdict == Verdict.IDENTIFIED,
        "on_bound": (profiler.best <= 0) | (profiler.best >= 1),
        "verdict": verdict,
        "bound_low": box.low,
        "bound_high": box.high,
    }
    variables: dict[str, Any] = {k: ("parameter", own) for k, own in by_parameter.items()}
    variables |= {
        "log_likelihood": (height := box.penalty(profiler.best) - profiler.least_loss),
        "aic": 2 * (-height + box.size + problem.scales),
        "cutoff": profiler.cutoff,
        "optima": (("optimum", "parameter"), box.values(optima.points)),
        "optimum_log_likelihood": ("optimum", box.penalty(optima.points) - optima.loss),
        "draws": (("draw", "parameter"), box.values(drawn)),
        **_profiles(problem, found),
        **_at_the_data(problem, likelihood, profiler.best),
    }
    coords: dict[str, Any] = {
        "parameter": np.array(box.names, object),
        "series": np.array(names, object),
        "observes": ("series", np.array([str(own.quantity) for own in problem.columns], object)),
        "errors": ("series", np.array([own.distribution for own in problem.columns], object)),
        **clock.coordinates(problem.columns[0].times, problem.calendar),
    }
    coords["curve_t"], curves = _curves(
        problem, np.vstack([profiler.best, drawn[:_MOST_IN_A_BAND]])
    )
    result = xr.Dataset(variables | curves, coords)
    result["verdict"].attrs = flag_attrs(Verdict)
    return result


def _profiles(problem: FitProblem, found: BestFit) -> dict[str, Any]:
    (trail, held), box = found.survey.trail, problem.box
    values, deviance = box.values(trail.points), found.survey.profiler.deviance(trail.loss)
    table = np.full((2, box.size, np.bincount(held).max()), np.nan)
    for i in range(box.size):
        rows = np.flatnonzero(held == i)
        rows = rows[np.argsort(values[rows, i])]
        table[:, i, : len(rows)] = values[rows, i], np.maximum(deviance[rows], 0)
    dims = "parameter", "profile_point"
    return {"profile_value": (dims, table[0]), "profile_deviance": (dims, table[1])}


def _at_the_data(problem: FitProblem, likelihood: Likelihood, best: np.ndarray) -> dict[str, Any]:
    columns = problem.columns
    observed = np.stack([own.values for own in columns], axis=1)
    everywhere = problem.predictions(tuple(own.reading for own in columns), FINAL_RTOL)
    fitted, residual = everywhere.means(best[None]).reshape(len(columns), -1).T, observed * np.nan
    scales, means = [], likelihood.predictions.means(best[None])
    for i, (column, (errors, y, mean)) in enumerate(
        zip(columns, likelihood.columns(means), strict=True)
    ):
        scale = errors.scale(y, mean)
        residual[column.is_known, i] = errors.residuals(y, mean, scale)[0]
        scales.append(scale.item() if errors.has_scale else np.nan)
        if column.since is not None:
            fitted[column.since == column.times, i] = np.nan
    tables = {"observed": observed, "fitted": fitted, "residual": residual}
    is_binomial = np.array([own.distribution == "binomial" for own in columns])
    given = np.stack([own.given for own in columns], axis=1)
    since = [own.times * np.nan if own.since is None else own.since for own in columns]
    optional = {
        "since": np.stack(since, axis=1),
        "trials": np.where(is_binomial, given, np.nan),
        "standard_error": np.where(is_binomial, np.nan, given),
    }
    tables |= {name: own for name, own in optional.items() if np.isfinite(own).any()}
    return {k: (("t", "series"), own) for k, own in tables.items()} | {"scale": ("series", scales)}


def _curves(problem: FitProblem, points: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """The first of `points` is the best. Between rows, an increase is over a window that slides."""
    columns, t0 = problem.columns, problem.options["t0"]
    rows = columns[0].times
    count = int(np.clip(4 * len(rows), _CURVE_POINTS, _MOST_CURVE_POINTS))
    first = max(t0, rows[0] - (rows[-1] - rows[0]) / 2)
    times = np.unique(np.linspace(first, rows[-1], count))
    readings, is_shown = [], np.ones((len(times), len(columns)), bool)
    for i, own in enumerate(columns):
        if own.since is None:
            readings.append(Reading(own.quantity.parts, times))
            continue
        used = own.is_known | (own.is_due & (own.since < rows))
        is_shown[:, i] = times >= rows[used][0]
        since = times - np.interp(times, rows[used], (rows - own.since)[used])
        since = since.clip(t0, times)
        readings.append(Reading(own.quantity.parts, times, since))
    means = problem.predictions(tuple(readings), SEARCH_RTOL).means(points)
    means = np.where(is_shown, means.reshape(len(points), len(columns), -1).mT, np.nan)
    band = np.full((2, *is_shown.shape), np.nan)
    if len(drawn := means[1:][np.isfinite(means[1:, is_shown]).all(axis=1)]):
        band = np.quantile(drawn, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    if lost := len(means) - 1 - len(drawn):
        warnings.warn(
            f"{lost:,} of {len(means) - 1:,} draws fail between the data's times, and the band leaves "
            "them out. Simulate the draws to see their status.",
            stacklevel=5,
        )
    tables = {"curve": means[0], "curve_low": band[0], "curve_high": band[1]}
    return times, {name: (("curve_t", "series"), own) for name, own in tables.items()}


def doubts_of_search(search: Searched, found: BestFit) -> list[str]:
    doubts = []
    if search.confirmations < CONFIRMATIONS or found.beyond_search > _ANOTHER_OPTIMUM:
        doubts.append(
            f"Fewer than {CONFIRMATIONS} independent starts reached the best fit, so a better one may "
            "have been missed. Narrow the bounds, or raise effort, and compare seeds."
        )
    if not found.has_settled:
        doubts.append(
            "The fit was still improving when it stopped, so the estimates and intervals are rough. "
            "Narrow the bounds, or fit fewer parameters."
        )
    return doubts


def doubts_of_draws(found: BestFit) -> list[str]:
    if not found.draws or found.draws.effective >= min(len(found.draws.points) / 2, _ENOUGH_DRAWS):
        return []
    return [
        f"The draws are worth only about {found.draws.effective:.0f} independent ones, so they, and "
        "the band, may spread too little. Hold fixed the parameters that the data cannot fix."
    ]


def notes_on(
    problem: FitProblem, result: xr.Dataset, search: Searched, found: BestFit
) -> list[str]:
    from scipy import special

    notes = []
    if priors := [problem.box.names[i] for i in problem.box.priors]:
        notes.append(
            f"The estimates, intervals and draws rest on the prior of {', '.join(priors)} as well as "
            "on the data."
        )
    if loose := result["parameter"].values[~result["identifiable"].values].tolist():
        notes.append(
            f"Not identifiable: {', '.join(loose)}. See each one's verdict; its interval and its "
            "draws may depend on the bounds."
        )
    is_outside = (result["draws"] < result["low"]) | (result["draws"] > result["high"])
    if found.draws and (share := is_outside.mean("draw").values).max() > _MOST_OUTSIDE:
        notes.append(
            f"{share.max():.0%} of the draws of {problem.box.names[share.argmax()]} are outside its "
            "interval: a region that fits less well is wide enough to outweigh the best."
        )
    if search.failed:
        notes.append(
            f"At {search.failed / search.screened:.2%} of the points screened, the model fails or "
            "cannot have given the data."
        )
    for i, (column, degrees) in enumerate(zip(problem.columns, found.degrees, strict=True)):
        errors, name = column.errors, column.name
        r = result["residual"].values[column.is_known, i]
        if errors.has_scale and degrees < _FEW_DEGREES:
            notes.append(
                f"{name} has too few values for its scale, and may have been fitted too closely."
            )
        y, scale = column.values[column.is_known], result["scale"].values[i]
        if isinstance(errors, Gaussian) and errors.has_scale and scale < 2 * errors.least_scale(y):
            notes.append(
                f"{name} is fitted exactly, so the intervals show only the solver's accuracy."
            )
            continue
        if not errors.has_scale and special.chdtrc(max(degrees, 1), r @ r) < _BY_CHANCE:
            notes.append(
                f"{name} has {r @ r / max(degrees, 1):.2g} times the variance of "
                + _TOO_NARROW.get(column.distribution, _TOO_NARROW["normal"])
            )
        if len(r) > 1 and (lagged := r[1:] @ r[:-1] / (r @ r)) * np.sqrt(len(r)) > special.ndtri(
            1 - _BY_CHANCE
        ):
            notes.append(
                f"Successive residuals of {name} are correlated ({lagged:.2f}): the model misses "
                "something. The intervals take them as independent, and so are too narrow."
            )
    return notes
