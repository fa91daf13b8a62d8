"""A study's options as the analysis that it asks for. Each analysis is imported only if it is run."""

import dataclasses
import re
from typing import Any

import numpy as np
import xarray as xr

import jaxeco
from jaxeco._batch.study import Study, numbers
from jaxeco._batch.study_file import text_value
from jaxeco._core import InputError
from jaxeco._core.clashes import NameClashError, aliased, translated
from jaxeco._core.dates import looks_like_date
from jaxeco._core.events import Pulse
from jaxeco._core.model import Model
from jaxeco._files.equations.changes import parse_pulse, parse_surface, with_sums
from jaxeco._files.tables.axis_text import parse_interval
from jaxeco._system.analysis import Analysis, Variables, prepared

# The one dimension of a chunk's members, whatever the ensemble's shape.
MEMBER = "member"
Options = dict[str, Any]


def flat(analysis: Analysis, variables: Variables) -> xr.Dataset:
    return analysis.dataset(
        variables, (MEMBER,), (max((len(v) for _, v in variables.values()), default=0),)
    )


def prepare(study: Study, *, on_cpu: bool = False) -> Analysis:
    """Check the study's options. A login node checks them `on_cpu`, since it has no GPU."""
    options = dict(study.file.section("options"))
    if on_cpu and options.get("device", "auto") in ("auto", "gpu"):
        options["device"] = "cpu"
    try:
        return _prepared(study, options)
    except InputError as error:
        if str(error).startswith(study.file.source.path.name):
            raise
        # A message about an option starts with its name.
        words = re.findall(r"\w+", str(error))[:2]
        blamed = [("options", key) for key in options if key in words]
        raise study.file.fault(error, *(blamed[0] if blamed else ())) from error


def _prepared(study: Study, options: dict[str, Any]) -> Analysis:
    try:
        return _READERS.get(study.analysis, _as_written)(study, dict(options))
    except NameClashError as clash:
        model, aliases = aliased(study.model, clash.names)
    own = translated(study.ensemble, study.model, aliases)
    options = {key: translated(value, study.model, aliases) for key, value in options.items()}
    return _prepared(dataclasses.replace(study, model=model, ensemble=own), options)


def _simulate(study: Study, options: Options) -> Analysis:
    from jaxeco._trajectories import clock, coverage

    model, readers = study.model, {"pulses": _pulses, "stop_below": _levels, "stop_above": _levels}
    for key, value in options.items():
        with study.file.at("options", key):
            if key in ("t", "t0") and looks_like_date(
                value[0] if isinstance(value, list) and value else value
            ):
                continue
            if key in ("t", "jumps"):
                options[key] = np.asarray(numbers(key, value)).tolist()
            elif key == "t0":
                options[key] = clock.start_time(value)
            elif key in readers:
                options[key] = readers[key](model, value)
    t = options.pop("t", None)
    if t is None and coverage.own_span(model, options.get("t0"))[1] is None:
        raise InputError(f"{model.name} has no end time of its own. In [options], write t = 100.")
    return prepared(jaxeco.simulate, model, study.ensemble, t, **options).named()


def _pulses(model: Model, texts: Any) -> list[Pulse]:
    listed = texts if isinstance(texts, list) else [texts]
    return [parse_pulse(text_value("A pulse", text), model) for text in listed]


def _levels(model: Model, levels: Any) -> dict[Any, Any]:
    if not isinstance(levels, dict):
        raise InputError('Write thresholds as {x = 0.01}, or for a sum as {"x+y" = 0.01}.')
    return with_sums(levels, model)


def _scan(study: Study, options: Options) -> Analysis:
    from jaxeco._attractors.scans.points import points_and_starts

    points, starts = points_and_starts(study.model, study.ensemble)
    return prepared(jaxeco.scan, study.model, points, starts, **options)


def _hopf(study: Study, options: Options) -> Analysis:
    from jaxeco._bifurcation import request

    ((name, ends),) = study.file.section("search").items()
    with study.file.at("search", name):
        ends = parse_interval(name, ends) if isinstance(ends, str) else ends
        name = dict(study.model._about.aliases).get(name, name)
        ranges = request.checked_ranges(study.model, {name: ends}, "hopf", 1)
    return prepared(jaxeco.hopf, study.model, ranges, study.ensemble, **options)


def _section(study: Study, options: Options) -> Analysis:
    if "when" in options:
        with study.file.at("options", "when"):
            options["when"] = parse_surface(text_value("when", options["when"]), study.model)
    return _as_written(study, options)


def _fit(study: Study, options: Options) -> Analysis:
    from jaxeco._batch.fits import fits_of

    return fits_of(study, options)


def _as_written(study: Study, options: Options) -> Analysis:
    ensemble = study.ensemble if study.ensemble.names or study.ensemble.shape else None
    return prepared(getattr(jaxeco, study.analysis), study.model, ensemble, **options)


# Those whose study does not give their function's arguments as they are.
_READERS = {"simulate": _simulate, "scan": _scan, "hopf": _hopf, "section": _section, "fit": _fit}
