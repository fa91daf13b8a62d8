"""A result as one flat table, for spreadsheets and R."""

import json
import math
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco._core import InputError
from jaxeco._core.folding import unfolded
from jaxeco._files.drafts import Draft

_ROWS_AT_ONCE = 200_000
# A spreadsheet runs a cell that starts like this as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
# The variable whose dimensions are the rows, and an index that it holds into another dimension.
_LINKS = {"label": "attractor", "point_branch": "branch", "point_curve": "curve"}
# These dimensions are not those of the rows.
_LEFT_OUT = {
    "optimise": ["sample", "optimum", "limit"],
    "fit": ["t", "curve_t", "series", "draw", "optimum", "profile_point"],
    "branches": ["profile_point"],
    "manifolds": ["special", "cycle", "row", "attractor"],
    "forecast": ["data_t", "curve_t"],
    "sensitivity": ["failed_member"],
}


def to_frame(result: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """A result as the table that a CSV file of it holds, with statuses and verdicts in words.

    Select variables first for a narrower table, as in `to_frame(fit[["estimate", "verdict"]])`.
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset):
        raise InputError(f"to_frame takes a result, not {type(result).__name__}.")
    return pd.concat(_frames(_flat(result), str), ignore_index=True)


def write_csv(result: xr.Dataset, draft: Draft) -> None:
    # The mark tells Excel that the file is UTF-8; it is left out where ASCII makes it needless.
    encoding = "utf-8" if _is_ascii(result := _flat(result)) else "utf-8-sig"
    with draft.path.open("w", encoding=encoding, newline="") as file:
        for number, frame in enumerate(_frames(result, _as_text)):
            draft.check()
            frame.to_csv(file, index=False, header=not number, lineterminator="\r\n")


def _flat(result: xr.Dataset) -> xr.Dataset:
    left_out = _LEFT_OUT.get(result.attrs.get("analysis", ""), [])
    if (own := result.drop_dims(left_out, errors="ignore")).data_vars or not left_out:
        result = own
    return _spread(unfolded(result))


def _frames(result: xr.Dataset, text: Callable[[str], str]) -> Iterator[pd.DataFrame]:
    """One row for each label or value of a state, with all the variables that fit those rows.

    An index such as a label brings along what it points to, codes are spelled out, and a complex
    variable becomes two columns. A short last dimension that only one variable has, such as that
    of the eigenvalues, becomes numbered columns. Each element of a model's array has its own.
    """
    dims = _row_dimensions(result)
    shape = tuple(result.sizes[dim] for dim in dims)
    size = math.prod(shape)
    for first in range(0, max(size, 1), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, size))
        position = np.unravel_index(rows, shape) if size and dims else [rows] * len(dims)
        yield pd.DataFrame(
            _columns(result, dict(zip(dims, position, strict=True)), len(rows), text)
        )


def _spread(result: xr.Dataset) -> xr.Dataset:
    if "state" in getattr(peaks := result.get("n_peaks"), "dims", ()) and peaks is not None:
        own = {
            f"n_peaks_{k}": peaks.variable.isel(state=i)
            for i, k in enumerate(peaks["state"].values)
        }
        result = result.drop_vars("n_peaks").assign(own)
    for name, variable in list(result.data_vars.items()):
        last = variable.dims[-1] if variable.dims else None
        alone = sum(last in other.dims for other in result.data_vars.values()) == 1
        if (
            alone
            and len(result.data_vars) > 1
            and name not in _LINKS
            and last not in ("t", "crossing")
        ):
            if variable.sizes[last] > 200:
                continue
            labels = result[last].values if last in result.coords else None
            named = labels is not None and labels.dtype.kind in "UO"
            parts = {
                f"{name}_{labels[i] if named and labels is not None else i + 1}": (
                    variable.variable.isel({last: i})
                )
                for i in range(variable.sizes[last])
            }
            result = result.drop_dims([last]).assign(parts)
    return result


def _row_dimensions(result: xr.Dataset) -> tuple[Hashable, ...]:
    if {"probability", "probability_low", "unresolved"} <= result.data_vars.keys():
        return result["probability"].dims
    for name, dim in _LINKS.items():
        if name in result.data_vars and dim in result.dims:
            return result[name].dims
    for state in json.loads(result.attrs.get("states", "[]")):
        if state in result.data_vars and result[state].dims:
            return result[state].dims
    variables = list(result.data_vars.values()) or list(result.coords.values())
    if not variables:
        raise InputError("This dataset has no variables to export.")
    # Not by size alone: the rows are where most of the variables have values.
    fitting = [sum(set(v.dims) <= set(rows.dims) for v in variables) for rows in variables]
    return max(zip(variables, fitting, strict=True), key=lambda v: (v[1], v[0].size))[0].dims


def _columns(
    result: xr.Dataset, position: dict[Hashable, np.ndarray], n: int, text: Callable[[str], str]
) -> dict[str, Any]:
    columns: dict[str, Any] = {}

    def add(name: Hashable, values: Any) -> None:
        title = text(str(name))
        while title in columns:
            title += "_"
        columns[title] = values

    for dim, index in position.items():
        if dim not in result.variables:
            add(dim, index)
    reach, missing = dict(position), np.zeros(n, bool)
    for name, dim in _LINKS.items():
        if name in result.data_vars and result.sizes.get(dim) and dim not in position:
            index = _values(result[name].variable, position, n)
            reach[dim], missing = np.maximum(index, 0), index < 0
    for name in (*result.coords, *result.data_vars):
        variable = result.variables[name]
        if not set(variable.dims) <= reach.keys():
            continue
        linked = not set(variable.dims) <= position.keys()
        if linked and name in result.dims:
            continue
        for suffix, values in _cells(variable, _values(variable, reach, n), text).items():
            add(
                f"{name}{suffix}",
                pd.Series(values, dtype=object).mask(missing) if linked else values,
            )
    return columns


def _values(variable: xr.Variable, position: dict[Hashable, np.ndarray], n: int) -> np.ndarray:
    return np.broadcast_to(variable.values[tuple(position[dim] for dim in variable.dims)], n)


def _cells(variable: xr.Variable, values: np.ndarray, text: Callable[[str], str]) -> dict[str, Any]:
    if values.dtype.kind == "c":
        return {"_real": np.real(values), "_imag": np.imag(values)}
    if "flag_meanings" in variable.attrs:
        meanings = variable.attrs["flag_meanings"].split()
        words = dict(zip(variable.attrs["flag_values"], map(text, meanings), strict=True))
        return {"": [words.get(code, code) for code in values.tolist()]}
    if values.dtype.kind in "UOT":
        return {"": [text(v) if isinstance(v, str) else v for v in values.tolist()]}
    return {"": values}


def _as_text(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _is_ascii(result: xr.Dataset) -> bool:
    words = [v.values.ravel().tolist() for v in result.variables.values() if v.dtype.kind in "UOT"]
    names = [*result.variables, *result.dims]
    return all(str(text).isascii() for texts in (names, *words) for text in texts)
