"""The draws of a fit, in memory or saved, as an ensemble."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.ensemble import Ensemble, FitRecord, Rows
from jaxeco._files.tables.table_layout import pick


def is_result(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() in (".nc", ".zarr")
    return hasattr(source, "data_vars") and source.attrs.get("analysis") == "fit"


def fit_from(source: Any) -> tuple[Any, str]:
    """The result of one fit, and what to call it."""
    fit, where = source, "The fit"
    if isinstance(source, str | os.PathLike):
        from jaxeco._files.stores.store import load

        fit, where = load(source), str(source)
    if fit.attrs.get("analysis") != "fit":
        raise InputError(
            f"{where} is a result of {fit.attrs.get('analysis', 'no analysis')}, and only that of "
            "a fit serves as a table. Export the columns that you need as .csv."
        )
    if "data_set" in fit.coords and fit["data_set"].ndim:
        raise InputError(
            f"{where} has {fit['data_set'].size:,} data sets. Take one, as in result.isel(data_set=0)."
        )
    return fit, where


def draws_of(source: Any, wanted: Sequence[str] | None) -> tuple[Ensemble, list[str]]:
    """With what the fit itself doubted about them."""
    fit, where = fit_from(source)
    if "draws" not in fit or not fit["draws"].size:
        raise InputError(f"{where} has no draws. Fit again with draws=1000 (--draws 1000).")
    names = np.ravel(fit["parameter"].values).tolist()
    values = fit["draws"].transpose(..., "parameter", missing_dims="ignore").values
    columns = dict(zip(names, np.array(values, float).reshape(-1, len(names)).T, strict=True))
    settings, doubts = json.loads(fit.attrs["settings"]), json.loads(fit.attrs.get("doubts", "[]"))
    if "data_set" in fit.coords:
        if not fit["ok"]:
            raise InputError(f"{fit['data_set'].values} has no fit. Its notes say why.")
        settings = {"t0": float(fit["t0"]), "clock": str(fit["clock"].values) or None}
        doubts = list(filter(None, [str(fit["doubts"].values)]))
    rows = Rows(
        {name: columns[name] for name in pick(names, wanted, where)},
        origin=f"The names are those fitted in the model {fit.attrs['model']}.",
        fit=FitRecord(json.loads(fit.attrs["held"]), settings["t0"], settings["clock"]),
    )
    return Ensemble((rows,), {}), doubts
