"""A result as plain arrays that Zarr and NetCDF both hold, and back again.

Complex numbers become a last dimension of real and imaginary parts, text becomes strings of any
length, and names that a file system or NetCDF would refuse or confuse are escaped. One JSON
attribute, the layout, records what was done, and the order of the variables.
"""

import json
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError

LAYOUT = "jaxeco_layout"
CHECKSUMS = "jaxeco_checksums"
PARTS = "real_imag"

_DEVICE_NAMES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # Not files on Windows.
# xarray and NetCDF act on these, so they are kept in the layout instead.
_ACTIVE_ATTRIBUTES = {"coordinates", "dtype", "scale_factor", "add_offset", "missing_value"}


def encode(result: xr.Dataset) -> xr.Dataset:
    names = stored_names([*result.variables, *result.dims])
    variables, entries = {}, []
    for name, variable in result.variables.items():
        values, dims = np.asarray(variable.values), [names[dim] for dim in variable.dims]
        attrs, exact = _split_attributes(variable.attrs)
        entry = {"name": name, "dtype": values.dtype.str, "coordinate": name in result.coords}
        entries.append(entry | {"attrs": exact})
        if values.dtype.kind == "c":
            values, dims = np.stack([np.real(values), np.imag(values)], axis=-1), [*dims, PARTS]
        elif values.dtype.kind in "UT":
            values = values.astype(object)
        elif values.dtype.kind not in "biuf" and not all(isinstance(v, str) for v in values.flat):
            raise InputError(f"Cannot save {name!r}: it holds neither numbers nor text.")
        variables[names[name]] = xr.Variable(dims, values, attrs, _storage(values))
    attrs, exact = _split_attributes(result.attrs)
    renamed = {stored: name for name, stored in names.items() if stored != name}
    layout = {"variables": entries, "renamed": renamed, "attrs": exact}
    stored = xr.Dataset(variables, attrs=attrs | {LAYOUT: json.dumps(layout)})
    return stored.set_coords([names[name] for name in result.coords])


def decode(stored: xr.Dataset) -> xr.Dataset:
    """The inverse of `encode`. A dataset without a layout was stored as it is."""
    if LAYOUT not in stored.attrs:
        return stored
    layout = json.loads(stored.attrs[LAYOUT])
    renamed = layout["renamed"]
    # Another program may have added or dropped variables since.
    variables = {renamed.get(key, key): variable for key, variable in stored.variables.items()}
    data, coords = {}, {}
    for entry in (entry for entry in layout["variables"] if entry["name"] in variables):
        name, variable = entry["name"], variables.pop(entry["name"])
        values, dims = np.asarray(variable.values), [renamed.get(d, d) for d in variable.dims]
        dtype = np.dtype(object if entry["dtype"].startswith("String") else entry["dtype"])
        if dtype.kind == "c":
            values, dims = np.ascontiguousarray(values).view(dtype)[..., 0], dims[:-1]
        elif values.dtype.kind == "T":
            values = values.astype(object)
        attrs = _joined_attributes(variable.attrs, entry["attrs"])
        restored = xr.Variable(dims, values.astype(dtype, copy=False), attrs)
        (coords if entry["coordinate"] else data)[name] = restored
    for name, variable in variables.items():
        (coords if name in stored.coords else data)[name] = variable
    return xr.Dataset(data, coords, _joined_attributes(stored.attrs, layout["attrs"]))


def _storage(values: np.ndarray) -> dict[str, Any]:
    return {"dtype": str} if values.dtype.kind == "O" and not values.size else {}


def stored_names(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """Zarr makes a folder for each name, and `S` and `s` are one folder on macOS and Windows."""
    stored: dict[Hashable, str] = {}
    taken = {PARTS}
    for name in dict.fromkeys(names):
        if not isinstance(name, str):
            raise InputError(f"Cannot save {name!r}: the name of a variable must be text.")
        safe = re.sub(r"\W|^_(?=_)", lambda match: f"_x{ord(match[0]):02x}", name)[:60]
        if not safe or _DEVICE_NAMES.fullmatch(safe):
            safe += "_"
        while (key := unicodedata.normalize("NFKC", safe).casefold()) in taken:
            safe += "_"
        taken.add(key)
        stored[name] = safe
    return stored


def _split_attributes(attrs: Mapping[Any, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """What any reader is shown, and an exact record of all that is not ordinary text."""
    shown, exact = {}, {}
    for key, value in attrs.items():
        if not isinstance(key, str):
            raise InputError(f"Cannot save the attribute {key!r}: its name must be text.")
        if key in (LAYOUT, CHECKSUMS):
            continue
        ordinary = re.fullmatch(r"[a-zA-Z]\w*", key) and key not in _ACTIVE_ATTRIBUTES
        if ordinary and isinstance(value, str) and value and "\0" not in value:
            shown[key] = str(value)
            continue
        exact[key] = _record(key, value)
        listed = value if isinstance(value, list) else [value]
        if ordinary and listed and all(_is_plain_number(item) for item in listed):
            shown[key] = value
    return shown, exact


def _is_plain_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 2**63


def _record(key: str, value: Any) -> dict[str, Any]:
    record = {"value": value}
    if isinstance(value, np.ndarray | np.generic):
        record = {"value": value.tolist(), "dtype": value.dtype.str}
    try:
        json.dumps(record)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot save the attribute {key!r}, {value!r}. Make it text, a number or a list."
        ) from None
    return record


def _joined_attributes(shown: Mapping[Any, Any], exact: Mapping[str, Any]) -> dict[str, Any]:
    attrs = {key: value for key, value in shown.items() if key not in (LAYOUT, CHECKSUMS)}
    for key, record in exact.items():
        value = record["value"]
        attrs[key] = np.array(value, record["dtype"])[()] if "dtype" in record else value
    return attrs
