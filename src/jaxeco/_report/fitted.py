"""The sections on a fit: its data and estimates, and its forecast."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.status import Verdict
from jaxeco._plots.inference.fit import MOST_SERIES
from jaxeco._report.page import MOST_ROWS, Section, counted, shown
from jaxeco._report.recipes import Made, call
from jaxeco._report.subject import Subject

_MOST_FOUND = 6


def interval(middle: Any, low: Any, high: Any) -> str:
    return f"{shown(middle, 4)} ({shown(low, 4)} to {shown(high, 4)})"


def _when(result: xr.Dataset) -> tuple[str, np.ndarray]:
    return (
        ("Date", result["date"].values) if "date" in result.coords else ("Time", result["t"].values)
    )


def _figures(section: Section, made: Made, name: str, caption: str, **options: Any) -> None:
    names = made.value["series"].values.tolist()
    if len(names) <= MOST_SERIES:
        return section.figure(call("plot", made, **options), name, caption)
    some = Made(
        made.value.isel(series=slice(MOST_SERIES)),
        f"{made.expression}.isel(series=slice({MOST_SERIES}))",
        made.setup,
    )
    caption += f" These are the first {MOST_SERIES} of {len(names)} series."
    return section.figure(call("plot", some, **options), name, caption)


def estimates(section: Section, subject: Subject) -> None:
    assert subject.fit is not None
    made, fit = subject.fit.result, subject.fit.result.value
    settings, names = json.loads(fit.attrs["settings"]), fit["parameter"].values.tolist()
    (title, times), numbers = _when(fit), [fit[k].values for k in ("estimate", "low", "high")]
    section.find(
        f"It has {counted(settings['values'], 'value')} in {fit.sizes['series']} series, "
        f"from {shown(times[0], 8)} to {shown(times[-1], 8)}. The log-likelihood is "
        f"{shown(fit['log_likelihood'].item())}, and the AIC {shown(fit['aic'].item())}."
    )
    found = [f"{name} = {interval(*own)}" for name, *own in zip(names, *numbers, strict=True)]
    section.findings.append(
        "; ".join(found[:_MOST_FOUND]) + ("; and more." if found[_MOST_FOUND:] else ".")
    )
    verdicts = [Verdict(code) for code in fit["verdict"].values.tolist()]
    bounds = (
        f"{shown(a)} to {shown(b)}"
        for a, b in zip(fit["bound_low"].values, fit["bound_high"].values, strict=True)
    )
    priors = [
        settings.get("priors", {}).get(name, own) for name, own in zip(names, bounds, strict=True)
    ]
    words = [own.name.lower().replace("_", " ") for own in verdicts]
    section.table(
        ["Parameter", "Estimate", "95% from", "to", "Verdict", "Bounds or prior"],
        zip(names, *numbers, words, priors, strict=True),
    )
    for verdict in dict.fromkeys(own for own in verdicts if own != Verdict.IDENTIFIED):
        own = ", ".join(name for name, k in zip(names, verdicts, strict=True) if k == verdict)
        section.leave_open(f"{own}: {verdict.message}")
    doubts = json.loads(fit.attrs.get("doubts", "[]"))
    for note in json.loads(fit.attrs["notes"]):
        section.leave_open(note) if note in doubts or "too narrow" in note else section.say(
            note, "aside"
        )
    errors = [own.replace("_", " ") for own in fit["errors"].values]
    section.table(
        ["Series", "Observes", "Errors", "Scale", "Values"],
        zip(
            fit["series"].values,
            fit["observes"].values,
            errors,
            fit["scale"].values,
            fit["observed"].count("t").values,
            strict=True,
        ),
    )
    caption = "The data with the best fit, and below them the residuals in standard deviations."
    _figures(section, made, "fit", caption)
    caption = "The profiles: how much worse the best fit is with each parameter held at a value."
    section.figure(call("plot", made, kind="profiles"), "profiles", caption)
    section.table(*_data(fit, title, times), folded="The data")


def _data(fit: xr.Dataset, title: str, times: np.ndarray) -> tuple[list[str], Iterator[Any]]:
    columns = {title: times}
    for name in fit["series"].values.tolist():
        own = fit.sel(series=name)
        columns[f"{name} "] = own["observed"].values
        for key, words in (("trials", "out of"), ("standard_error", "standard error")):
            if key in own and own[key].count():
                columns[f"{name}: {words}"] = own[key].values
    return list(columns), zip(*columns.values(), strict=True)


def forecast(section: Section, subject: Subject) -> None:
    assert subject.fit is not None
    fit = subject.fit
    if not fit.result.value.sizes["draw"]:
        return section.find("Not computed: the fit has no draws.")
    how: dict[str, Any] = ({"scenarios": fit.scenarios} if fit.scenarios else {}) | subject.where
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        made = call("forecast", fit.model, fit.result, fit.until, **how).named("forecast")
    result, (title, times) = made.value, _when(made.value)
    for note in json.loads(result.attrs["notes"]):
        section.leave_open(note)
    base, names = result.isel(scenario=0, missing_dims="ignore"), result["series"].values.tolist()
    if "trials" in base:
        tested = zip(names, base["trials"].values, strict=True)
        names = [name if np.isnan(n) else f"{name}, out of {n:g}," for name, n in tested]
    bands = [base[key].values for key in ("median", "low", "high")]
    last = [f"{name} is {interval(*(own[-1, i] for own in bands))}" for i, name in enumerate(names)]
    section.find(f"At {shown(times[-1], 8)}: {'; '.join(last[:_MOST_FOUND])}.")
    section.say(
        "Each range holds 95% of new observations, if the model is right and goes on as it is. It has "
        "the uncertainty of the parameters and the errors of observation, but no chance in the process.",
        "aside",
    )
    _figures(
        section, made, "forecast", "The data, and the median and the band of new observations."
    )
    rows = range(len(times))[:: -max(1, -(-len(times) // MOST_ROWS))][::-1]
    cells = [
        [times[k], *(interval(*(own[k, i] for own in bands)) for i in range(len(names)))]
        for k in rows
    ]
    section.table([title, *(f"{name} " for name in names)], cells, folded="The forecast in figures")
    if fit.scenarios:
        _averted(section, made, f"by {shown(times[-1], 8)}")


def _averted(section: Section, made: Made, when: str) -> None:
    last, rows = made.value.isel(t=-1), []
    for scenario in last["scenario"].values[1:]:
        for name in last["series"].values:
            own = last.sel(scenario=scenario, series=name)
            rows.append(
                [scenario, name, *(own[f"averted{end}"].item() for end in ("", "_low", "_high"))]
            )
    section.heading(f"What each scenario averts, {when}")
    section.table(["Scenario", "Series", "Below the baseline", "95% from", "to"], rows)
    for scenario, name, *figures in rows[:_MOST_FOUND]:
        section.findings.append(
            f"In the scenario “{scenario}”, {name} is below the baseline by {interval(*figures)}."
        )
    caption = "The baseline less each scenario, for the same draws. New cases are summed over the forecast."
    _figures(section, made, "averted", caption, kind="averted")
