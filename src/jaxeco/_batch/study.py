"""A study: one analysis of one model over an ensemble, read from a TOML file and checked."""

import contextlib
import dataclasses
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._batch import resources
from jaxeco._batch.study_file import StudyFile, StudyText, text_value
from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import Ensemble, as_floats, grid, overridden, sample
from jaxeco._core.entries import alike, in_elements, known_names
from jaxeco._core.members import respelled
from jaxeco._core.model import Model, entry_of
from jaxeco._files.load_model import load_model
from jaxeco._files.tables.axis_text import parse_axis, parse_range

STUDY_FORMAT = 2

_WHERE = ("engine", "device")
_LONG_RUNS = ("rtol", "max_steps", *_WHERE, "precision")
_NOISE = ("noise", "replicates", "seed", "size", "step")
_INTERVENTIONS = ("jumps", "pulses", "stop_below", "stop_above")
_RUNS = ("t", "t0", "atol", "solver", *_LONG_RUNS, *_INTERVENTIONS, "outputs")
_OF_DATA = ("observe", "errors", "trials", "standard_errors", "t0", "columns", "unit")
_OF_TABLES = ("time", "date_format", "sheet", "decimal", "encoding")
OPTIONS = {
    "simulate": (*_RUNS, *_NOISE, "summary"),
    "basins": (*_LONG_RUNS, "stretch", *_NOISE, "t", "extinct_below"),
    "scan": (*_LONG_RUNS, "stretch"),
    "section": ("peak", "when", "count", "skip", "rtol", "max_steps", *_WHERE),
    "lyapunov": ("t", "count", "rtol", "max_steps", *_WHERE),
    "equilibria": (
        "infected",
        "new_infections",
        "present",
        "absent",
        "uninvadable",
        "effort",
        *_WHERE,
    ),
    "hopf": _WHERE,
    "fit": (*_OF_DATA, *_OF_TABLES, "draws", "seed", "effort", "max_steps", *_WHERE),
}
_TOP = ("format", "model", "analysis", "output", "chunk", "without_events", "keep")
_SECTIONS = {
    "sample": ("n", "seed", "method"),
    "table": ("file", "columns", "sheet", "decimal", "encoding", "keep_summaries"),
    "data": ("files", "by"),
    "resources": tuple(resources.READERS),
}
# The keys of these are the model's names.
_NAMED = ("set", "grid", "range", "search")
_MODEL_FILE = re.compile(r"(.+\.(?:py|toml|ode|xml|sbml))(:[^:/\\]*)?", re.IGNORECASE | re.DOTALL)


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """`model` has the parameters of [set], and `ensemble` its starts."""

    file: StudyFile
    analysis: str
    model: Model
    model_file: Path | None
    ensemble: Ensemble
    output: Path
    chunk: int | None
    resources: resources.Resources
    keep: list[str] | None


def read_study(source: StudyText) -> Study:
    file = checked_file(source)
    with file.at("chunk"):
        chunk = checks.count("chunk", file.document["chunk"]) if "chunk" in file.document else None
    asked, output = resources.read_resources(file), output_of(file)
    model, model_file = _model(file)
    with file.at("without_events"):
        if not isinstance(is_bare := file.document.get("without_events", False), bool):
            raise InputError(f"without_events must be true or false, not {is_bare!r}.")
        model = model.without_events() if is_bare else model
    for section in _NAMED:
        file.require_keys(section, known_names(model, file.section(section)), _homes(file))
    starts = {}
    for name, value in file.section("set").items():
        with file.at("set", name):
            if name in model.params or entry_of(model, name):
                model = model.with_params({name: value})
            elif name in model.dims:
                starts |= model._about.layout.spread({name: as_floats(name, value)}, "The start")
            else:
                starts[name] = numbers(name, checks.number(f"The start of {name}", value))
    if (analysis := file.document["analysis"]) == "fit":
        model, ensemble = model.with_start(starts), grid({})
    else:
        ensemble = _ensemble(file, model) * grid(starts)
    with file.at("range"):
        model, ensemble = in_elements(model, ensemble)
    return Study(file, analysis, model, model_file, ensemble, output, chunk, asked, _keep(file))


def _keep(file: StudyFile) -> list[str] | None:
    if (given := file.document.get("keep")) is None:
        return None
    with file.at("keep"):
        if file.document["analysis"] == "basins":
            raise InputError(
                "basins stores little more than a label for each member. Leave out keep."
            )
        return [
            text_value("keep", name)
            for name in (given if isinstance(given, list) and given else [given])
        ]


def checked_file(source: StudyText) -> StudyFile:
    """All that can be checked without running the model's file."""
    file = StudyFile.parse(source)
    document = file.document
    with file.at("format"):
        if checks.count("format", document.get("format", 1)) > STUDY_FORMAT:
            raise InputError(
                f"this study has format {document['format']}, and this jaxeco reads up to format "
                f"{STUDY_FORMAT}. Upgrade jaxeco."
            )
    homes = _homes(file)
    file.require_keys("", (*_TOP, *_NAMED, *_SECTIONS, "options"), homes)
    for key, example in (("model", "name:preset"), ("analysis", "basins")):
        if key not in document:
            raise file.fault(f'there is no {key}. Above all sections, write {key} = "{example}".')
    with file.at("analysis"):
        analysis = checks.one_of("analysis", document["analysis"], OPTIONS)
    for section, keys in _SECTIONS.items():
        file.require_keys(section, keys, homes)
    file.require_keys("options", OPTIONS[analysis], homes)
    if analysis == "hopf" and len(file.section("search")) != 1:
        raise file.fault('hopf needs one parameter in [search], as in K = "1:8".', "search")
    if analysis != "hopf" and "search" in document:
        raise file.fault(f"[search] is for hopf, and this study runs {analysis}.", "search")
    for section in ("grid", "sample", "table") if analysis == "fit" else ("data",):
        if section in document:
            whose = (
                "the members of a fit are its data sets" if analysis == "fit" else "it is for fit"
            )
            raise file.fault(f"{analysis} takes no [{section}]: {whose}.", section)
    if both := file.section("set").keys() & file.section("range").keys():
        raise file.fault(f"{min(both)} is in both [set] and [range]. Keep one.", "range", min(both))
    return file


def output_of(file: StudyFile) -> Path:
    with file.at("output"):
        name = text_value("output", file.document.get("output", f"{file.source.path.stem}.zarr"))
        if Path(name).suffix.lower() != ".zarr":
            raise InputError(f"output is a Zarr store, so its name ends in .zarr, unlike {name!r}.")
        return file.beside(name).resolve()


def _homes(file: StudyFile) -> dict[str, tuple[str, ...]]:
    options = OPTIONS.get(str(file.document.get("analysis")), ())
    return {"": _TOP, "options": options, **_SECTIONS}


def _model(file: StudyFile) -> tuple[Model, Path | None]:
    # What a Python model file prints must not end up in a command's JSON.
    with file.at("model"), contextlib.redirect_stdout(sys.stderr):
        spec = text_value("model", file.document["model"]).strip()
        if not (parts := _MODEL_FILE.fullmatch(spec)):
            return load_model(spec), None
        path = file.beside(parts[1])
        return load_model(f"{path}{parts[2] or ''}"), path


def _ensemble(file: StudyFile, model: Model) -> Ensemble:
    """The product of the table, the sample and the grid, in that order."""
    table = overridden(_table(file, model), (k for own in _NAMED for k in file.section(own)))
    given: dict[str, str] = dict.fromkeys(table.names, "table")
    for section in _NAMED:
        for name in file.section(section):
            if given.setdefault(name, section) != section:
                problem = f"{name} is in both [{given[name]}] and [{section}]. Keep one."
                raise file.fault(problem, section, name)
    axes = {}
    for name, value in file.section("grid").items():
        with file.at("grid", name):
            axes[name] = alike(model, name, numbers(name, value))
            in_elements(model, grid({name: axes[name]}))
    drawn = _sample(
        file, model, [k for k in model.states if k not in model._about.layout.flat(given)]
    )
    with file.at("grid"):
        return table * drawn * grid(axes)


def numbers(name: str, value: Any) -> Any:
    """A number, a list of them, or text such as "1:300:2000"."""
    values = parse_axis(name, value) if isinstance(value, str) else as_floats(name, value)
    if not np.isfinite(values).all():
        raise InputError(f"The values of {name} must be finite.")
    return values if np.ndim(values) else float(values)


def _table(file: StudyFile, model: Model) -> Ensemble:
    if "table" not in file.document:
        return grid({})
    from jaxeco._files.tables.table import table

    how = dict(file.section("table"))
    with file.at("table"):
        if "file" not in how:
            raise InputError('[table] needs a file, as in file = "starts.csv".')
        return respelled(model, table(file.beside(text_value("file", how.pop("file"))), **how))


def _sample(file: StudyFile, model: Model, free: list[str]) -> Ensemble:
    how, ranges = dict(file.section("sample")), {}
    if "sample" not in file.document and "range" not in file.document:
        return grid({})
    if "n" not in how:
        where = "sample" if "sample" in file.document else "range"
        raise file.fault("a sample needs its size. In [sample], write n = 1000000.", where)
    for name, value in file.section("range").items():
        with file.at("range", name):
            ranges[name] = parse_range(name, value) if isinstance(value, str) else value
            if not isinstance(ranges[name], tuple | list):
                raise InputError(f'The range of {name} is written "low:high". [set] fixes a value.')
            sample(1, {name: ranges[name]})
    if not ranges:
        if not free or any(name not in model.ranges for name in free):
            raise file.fault('say in [range] what to draw, as in x = "0:1".', "sample")
        ranges = {name: model.ranges[name] for name in free}
    for key, value in how.items():
        with file.at("sample", key):
            sample(**{"n": 1, key: value}, ranges=ranges)
    with file.at("sample"):
        return sample(ranges=ranges, **how)
