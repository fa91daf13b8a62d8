"""What a fitted model says that new observations will be, in one scenario or several."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import as_floats, named
from jaxeco._core.machine import require_memory
from jaxeco._core.members import bind
from jaxeco._core.model import Model, layout_with, require_model
from jaxeco._core.progress import report_progress
from jaxeco._core.results import result_attrs, to_json
from jaxeco._inference.fitting.errors import Scatter
from jaxeco._inference.fitting.increases import step_before
from jaxeco._inference.fitting.predictions import Reading
from jaxeco._inference.forecasting.fitted import RTOL, Fitted, FittedSeries
from jaxeco._trajectories import clock

BASELINE = "baseline"
MAX_TIMES, MAX_SCENARIOS = 100_000, 100
# The new observations that a band is taken from, over all draws.
_SAMPLES = 2**15
_INNER = 0.5


def forecast(
    model: Model,
    fit: Any,
    t: Any,
    *,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    level: float = 0.95,
    trials: int | Mapping[str, int] | None = None,
    seed: int = 0,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
    """The range of new observations of each fitted series.

    It has the uncertainty of the parameters, that of the errors' scale, and the errors themselves.

    Args:
        model: The model that was fitted. It may differ after the last of the data.
        fit: The result of `fit`, or the path of a saved one.
        t: Times on the fit's clock, or dates. One alone is the end, which is reached from the last
            of the data in their own step. An increase, such as weekly cases, is over that step.
        scenarios: For each name, other values of parameters or starts, fitted or not. All have the
            same draws, as has the "baseline", in which nothing is changed.
        level: The share of new observations that the band holds.
        trials: The number tested, for binomial series or for each by name; by default the usual one.
        seed: That of the new observations.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".

    Returns:
        Over `t` and `series`: the `median` of new observations, their band from `low` to `high`, and
        their quartiles `inner_low` and `inner_high`; and `curve`, `curve_low` and `curve_high`, those
        of the model's own value. With scenarios, all are over `scenario` too; and `averted`,
        `averted_low` and `averted_high` say by how much the model's value is below the baseline's.
        For an increase that is summed over the forecast, up to each time.
    """
    if not 0 < (level := checks.number("level", level)) < 1:
        raise InputError(f"level must be a share between 0 and 1, such as 0.95, not {level:g}.")
    seed, fitted = (
        checks.count("seed", seed, 0),
        Fitted.of(require_model(model), fit, engine, device),
    )
    original, changed = fitted.as_it_was(model)
    fitted.require_to_be_of(original)
    times, cases = times_of_forecast(fitted, t), scenarios_of(model, fitted, scenarios)
    count, series = len(next(iter(fitted.draws.values()))), fitted.series
    require_memory(48 * count * len(times) * len(series), "This forecast")
    given = _given(series, trials)
    notes = fitted.doubts + [
        f"The model differs from the one that was fitted in {', '.join(changed)}. The forecast is for "
        "the model as it is now, from the start of its runs."
    ] * bool(changed)
    past, _ = fitted.means(original, tuple(own.reading for own in series), fitted.draws)
    readings = [_readings(fitted, own, times, k) for own, k in zip(series, given, strict=True)]
    chances = (1 + np.array([0, -level, level, -_INNER, _INNER])) / 2
    bands: dict[str, list[np.ndarray]] = {"": [], "curve": [], "averted": []}
    baseline, attrs = [], {}
    for done, (name, (own, values)) in enumerate(cases.items()):
        means, runs = fitted.means(own, tuple(k for pair in readings for k in pair), values)
        baseline, attrs = baseline or means[1::2], runs.trajectories.system.engine.attrs
        notes += [note for note in runs.notes if note not in notes]
        notes += _of_lost_draws(name, np.hstack(means[1::2]), len(cases) > 1)
        for i, each in enumerate(series):
            # With the same random numbers in each scenario, bands differ only as the model does.
            random = np.random.default_rng([seed, i])
            scatter = each.errors.scatter(
                each.values, past[i], given[i], -(-_SAMPLES // count), random
            )
            mean = np.where(_is_whole(fitted, each, times), means[2 * i], np.nan)
            bands[""].append(_of_new_observations(scatter, each, mean, chances))
            bands["curve"].append(_quantiles(mean, chances[:3]))
            bands["averted"].append(_quantiles(baseline[i] - means[2 * i + 1], chances[:3]))
            report_progress(done * len(series) + i + 1, len(cases) * len(series))
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=2)
    settings = {"t0": fitted.t0, "clock": fitted.calendar and str(fitted.calendar), "level": level}
    settings |= {"scenarios": dict(scenarios or {}), "draws": count, "seed": seed, "rtol": RTOL}
    attrs = result_attrs("forecast", bind(model, None, parameters_only=True), settings, **attrs)
    attrs.pop("layout", None)
    result = _dataset(fitted, times, list(cases), bands, given).assign_attrs(
        attrs, notes=to_json(notes)
    )
    if scenarios:
        return result
    return result.isel(scenario=0, drop=True).drop_vars(["averted", "averted_low", "averted_high"])


def times_of_forecast(fitted: Fitted, t: Any) -> np.ndarray:
    if t is None:
        raise InputError("Give t: the end of the forecast, or its times or dates.")
    times = clock.output_times(t := clock.as_times(t, fitted.calendar, "t"), fitted.t0)
    # The series with the most values sets the step; an increase, before any other.
    own = max(fitted.series, key=lambda k: (k.reading.since is not None, len(k.values)))
    known, end = np.unique(own.reading.times), times[-1]
    step = np.fmax(own.window, 0) or np.median(np.diff(known, prepend=fitted.t0)[len(known) > 1 :])
    if not np.ndim(t) and end > known[-1] and step > 0:
        steps = [known[-1]]
        while steps[-1] < end - 1e-9 * step and len(steps) <= MAX_TIMES + 1:
            steps += step_before(np.array(steps[-1:]), -step, fitted.calendar).tolist()
        times = np.append(steps[1:-1], end)
    if len(times) > MAX_TIMES:
        raise InputError(f"A forecast takes at most {MAX_TIMES:,} times. List those that you need.")
    return times


def scenarios_of(model: Model, fitted: Fitted, scenarios: Any) -> dict[str, tuple[Model, Any]]:
    """Each one's model, and its draws with any values that it overrides."""
    given = {BASELINE: {}} | dict(named(scenarios or {}, "scenarios"))
    if len(given) > MAX_SCENARIOS + 1 or given[BASELINE]:
        raise InputError(
            f"There may be up to {MAX_SCENARIOS} scenarios, and {BASELINE!r} is the one with no changes."
        )
    found = {}
    for name, changes in given.items():
        own, draws = model, dict(fitted.draws)
        for key, value in named(changes, f"The scenario {name!r}").items():
            if not np.isfinite(value := as_floats(key, value)).all():
                raise InputError(f"In the scenario {name!r}, {key} must be finite.")
            is_start = key in (*model.states, *model._about.layout.states)
            own = own.with_start({key: value[()]}) if is_start else own.with_params({key: value})
            elements = layout_with(model, [key]).spread({key: value}, "The value")
            draws |= {k: np.full_like(draws[k], v) for k, v in elements.items() if k in draws}
        found[name] = own, draws
    return found


def _given(series: tuple[FittedSeries, ...], trials: Any) -> list[float]:
    """Each one's number tested, or known standard error."""
    tested = [own.name for own in series if own.distribution == "binomial"]
    if trials is not None and not tested:
        raise InputError("trials is for binomial series, and this fit has none.")
    asked = (
        trials
        if isinstance(trials, Mapping)
        else dict.fromkeys(tested * (trials is not None), trials)
    )
    for name in asked:
        checks.one_of("binomial series", name, [*tested, *(k.partition("[")[0] for k in tested)])
    found = []
    for own in series:
        count = asked.get(own.name, asked.get(own.name.partition("[")[0]))
        usual = float(np.quantile(own.given, 0.5, method="higher"))
        found.append(usual if count is None else float(checks.count("trials", count)))
    return found


def _readings(
    fitted: Fitted, series: FittedSeries, times: np.ndarray, given: float
) -> tuple[Reading, Reading]:
    """That of each new observation, and that of all since the forecast began."""
    parts, trials = (
        series.reading.parts,
        None if series.reading.trials is None else times * 0 + given,
    )
    if series.reading.since is None:
        return (level := Reading(parts, times, None, trials)), level
    since = np.maximum(step_before(times, series.window, fitted.calendar), fitted.t0)
    return Reading(parts, times, since, trials), Reading(parts, times, 0 * since + since[0], trials)


def _is_whole(fitted: Fitted, series: FittedSeries, times: np.ndarray) -> np.ndarray:
    """False where an increase would begin before the runs do."""
    if series.reading.since is None:
        return np.ones(len(times), bool)
    return step_before(times, series.window, fitted.calendar) >= fitted.t0 - 1e-9 * series.window


def _quantiles(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(values, chances, axis=0)


def _of_new_observations(
    scatter: Scatter, series: FittedSeries, means: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Over (chance, time). Those of counts are counts."""
    method = "hazen" if series.distribution in ("normal", "lognormal") else "inverted_cdf"
    found = np.full((len(chances), means.shape[1]), np.nan)
    for i, mean in enumerate(means.T):
        if (is_there := np.isfinite(mean)).any():
            new = scatter(np.where(is_there, mean, 0.0))[:, is_there]
            found[:, i] = np.quantile(new, chances, method=method)
    return found


def _of_lost_draws(scenario: str, means: np.ndarray, is_one_of_many: bool) -> list[str]:
    lost = int((~np.isfinite(means)).any(axis=1).sum())
    where = f"In the scenario {scenario!r}, " * is_one_of_many
    return [
        f"{where}{lost:,} of {len(means):,} draws stop or fail before the last time, and the bands "
        "then leave them out. Simulate the draws to see their status."
    ] * bool(lost)


def _dataset(
    fitted: Fitted,
    times: np.ndarray,
    scenarios: list[str],
    bands: dict[str, list[np.ndarray]],
    given: list[float],
) -> xr.Dataset:
    fit, dims, variables = fitted.result, ("scenario", "t", "series"), {}
    for kind, own in bands.items():
        names = [kind, f"{kind}_low", f"{kind}_high"]
        names = names if kind else ["median", "low", "high", "inner_low", "inner_high"]
        table = np.reshape(own, (len(scenarios), len(given), len(names), len(times)))
        variables |= {name: (dims, table[:, :, i].mT) for i, name in enumerate(names)}
    is_binomial = fit["errors"].values == "binomial"
    variables["observed"] = ("data_t", "series"), fit["observed"].values
    if is_binomial.any():
        variables["trials"] = "series", np.where(is_binomial, given, np.nan)
        variables["observed_trials"] = ("data_t", "series"), fit["trials"].values
    variables["past_curve"] = ("curve_t", "series"), fit["curve"].values
    coords = {name: fit[name].variable for name in ("series", "observes", "errors", "curve_t")}
    coords |= {"scenario": np.array(scenarios, object), "data_t": fit["t"].values}
    coords["window"] = xr.Variable("series", [own.window for own in fitted.series])
    return xr.Dataset(variables, clock.coordinates(times, fitted.calendar) | coords)
