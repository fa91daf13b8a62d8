"""A study that fits one model to many data sets: one for each file, or for each value of a column."""

import dataclasses
import functools
import glob
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jaxeco._batch.study import Study
from jaxeco._batch.study_file import text_value
from jaxeco._core import InputError
from jaxeco._core.ensemble import Ensemble, Rows
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.status import Verdict, flag_attrs
from jaxeco._files.files import read_bytes
from jaxeco._files.tables.labels import label_key
from jaxeco._files.tables.observations import MAX_DATA_BYTES, Observations
from jaxeco._files.tables.table_layout import pick
from jaxeco._files.tables.table_numbers import is_missing
from jaxeco._inference.fitting.fit import requested
from jaxeco._inference.fitting.posing import OF_A_FILE, expected_names, of_table
from jaxeco._inference.fitting.priors import bounds_or_prior
from jaxeco._inference.fitting.request import FitRequest
from jaxeco._system.analysis import Analysis, Piece

# Of a file that holds many data sets.
MAX_SHARED_ROWS = 2_000_000
# The options are taken to be at fault if none of the first so many data sets can be fitted.
_TRIED = 8
_OF_PARAMETERS = ("estimate", "low", "high", "identifiable", "on_bound", "verdict")
_DIM = "data_set"


def data_files(study: Study) -> dict[str, Path]:
    """By their names as the study has them."""
    file, found = study.file, {}
    with file.at("data", "files"):
        if not (given := file.section("data").get("files")):
            raise InputError(
                'a study of fits needs its data. In [data], write files = "sites/*.csv".'
            )
        for text in (
            text_value("files", own) for own in (given if isinstance(given, list) else [given])
        ):
            folder, is_named = file.source.path.parent, file.beside(text).exists()
            if not (names := [text] if is_named else sorted(glob.glob(text, root_dir=folder))):
                raise InputError(f"no file is called {text!r}, from the study's folder.")
            # Excel keeps such a file beside a workbook that is open.
            found |= {k: file.beside(k) for k in names if not Path(k).name.startswith("~$")}
    return found


def data_checksum(study: Study) -> str:
    digest = hashlib.sha256()
    for name, path in data_files(study).items():
        digest.update(
            name.encode() + hashlib.sha256(read_bytes(path, "table", MAX_DATA_BYTES)).digest()
        )
    return digest.hexdigest()[:16]


def fits_of(study: Study, options: dict[str, Any]) -> "Fits":
    file, params = study.file, {}
    for name, value in file.section("range").items():
        with file.at("range", name):
            bounds_or_prior(name, value)
            params[name] = value
    if not params:
        raise file.fault('say in [range] what to fit, as in beta = "0.1:10".', "analysis")
    sets: dict[str, Any] = data_files(study)
    if "by" in file.section("data"):
        reading = {key: options.pop(key, None) for key in OF_A_FILE}
        with file.at("data", "by"):
            by = text_value("by", file.section("data")["by"])
            sets = _grouped(study.model, list(sets.values()), by, reading, options.get("observe"))
        options["decimal"] = reading["decimal"]
    rows = Rows({_DIM: np.arange(len(sets), dtype=float)}, is_axis=True)
    members = DataSets(study.model, Ensemble((rows,), {}), tuple(sets))
    request = requested(study.model, params, options)
    return Fits(
        members, request, list(sets.values()), _series_of_first(request, list(sets.values()))
    )


def _grouped(
    model: Model, paths: list[Path], by: str, reading: dict[str, Any], observe: Any
) -> dict[str, list[Observations]]:
    names: dict[Any, str] = {}
    sets: dict[str, list[Observations]] = {}
    for i, path in enumerate(paths):
        how = {key: of_table(key, value, i, len(paths)) for key, value in reading.items()}
        table = Observations.read(
            path, expected_names(model, observe), most_rows=MAX_SHARED_ROWS, **how
        )
        (column,), rows = pick(list(table.cells), [by], table.sheet.where), {}
        key_of = functools.cache(label_key)
        for row, cell in enumerate(table.cells[column]):
            if is_missing(cell) and cell != "NA":  # Namibia's code.
                raise InputError(
                    f"{table.place(row, column)}: it is empty. Give every row its {by}."
                )
            rows.setdefault(names.setdefault(key_of(cell), str(cell)), []).append(row)
        rest = dataclasses.replace(
            table, cells={k: v for k, v in table.cells.items() if k != column}
        )
        for name, own in rows.items():
            sets.setdefault(name, []).append(rest.take(own))
    return sets


def _series_of_first(request: FitRequest, sets: list[Any]) -> list[str]:
    errors = []
    for data in sets[:_TRIED]:
        try:
            with warnings.catch_warnings(action="ignore"):
                return [column.name for column in request.problem(data).columns]
        except InputError as error:
            errors.append(error)
    raise errors[0]


@dataclasses.dataclass(frozen=True, eq=False)
class DataSets(Members):
    names: tuple[str, ...]

    def coords(self, *, starts: bool = True) -> dict[str, Any]:
        return {_DIM: np.array(self.names, object)}


@dataclasses.dataclass(frozen=True, eq=False)
class Fits(Analysis):
    """A data set that cannot be fitted is not `ok`, and its `notes` say why."""

    members: Members
    request: FitRequest
    sets: list[Any]
    series: list[str]

    codes: ClassVar = {"verdict": flag_attrs(Verdict)}

    @property
    def bytes_per_member(self) -> int:
        return 8 * (self.request.draws + 8) * self.request.box.size + 2048

    @property
    def usual_chunk(self) -> int:
        return 16

    def coords(self) -> dict[str, Any]:
        names = {"parameter": self.request.box.names, "series": self.series}
        return {dim: np.array(own, object) for dim, own in names.items()}

    def run(self, share: range) -> Piece:
        fits = [self._fitted(self.sets[index]) for index in share]
        variables = {
            name: (dims, np.stack([own[name][1] for own in fits]))
            for name, (dims, _) in fits[0].items()
        }
        settings = self.request.settings
        return Piece(variables, self.request.attrs(settings) | self.request.engine_attrs)

    def _fitted(self, data: Any) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        size, fit = self.request.box.size, xr.Dataset()
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as warned:
            try:
                fit = self.request.result(data)
                notes = json.loads(fit.attrs["notes"])
            except InputError as error:
                notes = [str(error)]
        notes = dict.fromkeys(
            [*notes, *(str(k.message) for k in warned if k.category is UserWarning)]
        )
        settings = json.loads(fit.attrs.get("settings", "{}"))
        blanks = {"identifiable": False, "on_bound": False, "verdict": np.int8(Verdict.UNRESOLVED)}
        layout: dict[str, Any] = dict.fromkeys(_OF_PARAMETERS, (("parameter",), (size,)))
        layout |= dict.fromkeys(("log_likelihood", "aic"), ((), ()))
        layout["scale"] = ("series",), (len(self.series),)
        if self.request.draws:
            layout["draws"] = ("draw", "parameter"), (self.request.draws, size)
        fit = fit.reindex(series=self.series) if fit else fit
        found = {
            name: (dims, fit[name].values if fit else np.full(shape, blanks.get(name, np.nan)))
            for name, (dims, shape) in layout.items()
        }
        texts = {"clock": settings.get("clock") or "", "notes": " ".join(notes)}
        texts["doubts"] = " ".join(json.loads(fit.attrs.get("doubts", "[]")))
        found |= {"ok": ((), np.array(bool(fit))), "t0": ((), np.array(settings.get("t0", np.nan)))}
        return found | {name: ((), np.array(text, object)) for name, text in texts.items()}
