"""A study's options as the analysis that it asks for. Each analysis is imported only if it is run."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._batch.study import Study, numbers
from jaxeco._batch.study_file import text_value
from jaxeco._core.clashes import NameClashError, aliased, translated
from jaxeco._core.ensemble import Ensemble, fitted_names
from jaxeco._core.errors import InputError
from jaxeco._core.events import Pulse
from jaxeco._core.model import Model
from jaxeco._files.equations.changes import parse_change
from jaxeco._files.tables.axis_text import parse_interval
from jaxeco._system.analysis import Analysis, Variables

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
        return _ANALYSES[study.analysis](study, dict(options))
    except NameClashError as clash:
        model, aliases = aliased(study.model, clash.names)
    own = translated(study.ensemble, study.model, aliases)
    options = {key: translated(value, study.model, aliases) for key, value in options.items()}
    return _prepared(dataclasses.replace(study, model=model, ensemble=own), options)


def _simulate(study: Study, options: Options) -> Analysis:
    from jaxeco._trajectories import clock, coverage, simulate

    model, readers = study.model, {"pulses": _pulses, "stop_below": _levels, "stop_above": _levels}
    for key, value in options.items():
        with study.file.at("options", key):
            if key in ("t", "jumps"):
                options[key] = np.asarray(numbers(key, value)).tolist()
            elif key == "t0":
                options[key] = clock.start_time(value)
            elif key in readers:
                options[key] = readers[key](model, value)
    t = options.pop("t", None)
    if t is None and coverage.own_span(model, options.get("t0"))[1] is None:
        raise InputError(f"{model.name} has no end time of its own. In [options], write t = 100.")
    return simulate.prepare(model, study.ensemble, t, **options)


def _pulses(model: Model, texts: Any) -> list[Pulse]:
    pulses = []
    for text in texts if isinstance(texts, list) else [texts]:
        change, at, times = text_value("A pulse", text).rpartition("@")
        if not at:
            raise InputError(f'Cannot read the pulse {text!r}. Write it as "x=x/2@1,2,3".')
        pulses.append(Pulse(numbers("the pulse", times), parse_change(change, model)))
    return pulses


def _levels(model: Model, levels: Any) -> dict[Any, Any]:
    if not isinstance(levels, dict):
        raise InputError('Write thresholds as {x = 0.01}, or for a sum as {"x+y" = 0.01}.')
    return {
        name
        if name in (*model.states, *model.outputs)
        else tuple(map(str.strip, name.split("+"))): level
        for name, level in levels.items()
    }


def _scan(study: Study, options: Options) -> Analysis:
    """What varies a parameter makes the points, and what varies a state the starts at each."""
    from jaxeco._attractors.label.starts import spread
    from jaxeco._attractors.scans import scan

    model, ensemble = study.model, study.ensemble
    points, starts, fitted = [], [], fitted_names(ensemble)
    for factor in ensemble._factors:
        # A fit's starts go with their draws.
        are_states = {name in model.states and name not in fitted for name in factor.bounds()}
        if len(are_states) > 1:
            raise InputError(
                "A scan tries the same starts at every point, so one table or sample cannot vary "
                f"both states and parameters ({', '.join(factor.bounds())}). Use [grid] for one."
            )
        (starts if True in are_states else points).append(factor)
    fixed = {name: value for name, value in ensemble._fixed.items() if name in model.states}

    params = {name: value for name, value in ensemble._fixed.items() if name not in fixed}
    tried = Ensemble(tuple(starts), fixed) if starts or fixed else None
    if fixed and not starts:
        tried = spread(model.with_params(params), scan.DEFAULT_STARTS, fixed)
    return scan.prepare(model, Ensemble(tuple(points), params), tried, **options)


def _basins(study: Study, options: Options) -> Analysis:
    from jaxeco._attractors.basins import prepare

    return prepare(study.model, study.ensemble if study.ensemble.names else None, **options)


def _lyapunov(study: Study, options: Options) -> Analysis:
    from jaxeco._attractors.lyapunov import prepare

    return prepare(study.model, study.ensemble, **options)


def _equilibria(study: Study, options: Options) -> Analysis:
    from jaxeco._equilibria.equilibria import prepare

    return prepare(study.model, study.ensemble, **options)


def _hopf(study: Study, options: Options) -> Analysis:
    from jaxeco._bifurcation import hopf, request

    ((name, ends),) = study.file.section("search").items()
    with study.file.at("search", name):
        ends = parse_interval(name, ends) if isinstance(ends, str) else ends
        name = dict(study.model._about.aliases).get(name, name)
        ranges = request.checked_ranges(study.model, {name: ends}, "hopf", 1)
    return hopf.prepare(study.model, ranges, study.ensemble, **options)


_ANALYSES: dict[str, Callable[[Study, Options], Analysis]] = {
    "simulate": _simulate,
    "basins": _basins,
    "scan": _scan,
    "lyapunov": _lyapunov,
    "equilibria": _equilibria,
    "hopf": _hopf,
}
