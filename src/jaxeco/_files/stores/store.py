"""Results on disk: Zarr and NetCDF, with a format version, and CSV as an export."""

import json
import numbers
import os
from pathlib import Path
from typing import Any

import xarray as xr

from jaxeco._core.machine import require_memory
from jaxeco._files.files import as_path, replacing, require_existing, writable
from jaxeco._files.stores import encoding
from jaxeco._files.stores.batch_store import BatchStore, is_batch_store
from jaxeco._files.stores.csv_export import write_csv

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "jaxeco_format"

_NETCDF = (".nc", ".nc4", ".netcdf")
_ZARR_ROOT_FILES = {"zarr.json", ".DS_Store", "Thumbs.db", "desktop.ini"}


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as Zarr (`.zarr`) or NetCDF (`.nc`), or export it as a table (`.csv`).

    `load` gives back a Zarr or NetCDF result exactly. What is already at `path` is replaced only
    once the new result is whole, and a folder is replaced only if it holds a saved result and
    nothing else.
    """
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"save takes a result (an xarray.Dataset) and then a path, not {type(result).__name__}."
        )
    path = check_destination(path)
    with replacing(path) as draft:
        if path.suffix.lower() == ".csv":
            write_csv(result, draft)
            return
        stored = encoding.encode(result).assign_attrs({VERSION_ATTRIBUTE: FORMAT_VERSION})
        if path.suffix.lower() == ".zarr":
            stored.to_zarr(str(draft), mode="w-", zarr_format=3, consolidated=False)
        else:
            stored.to_netcdf(draft, engine="h5netcdf")


def load(path: str | os.PathLike[str], *, partial: bool = False) -> xr.Dataset:
    """A result that `save` or a batch run wrote, with this release or an earlier one.

    A saved result is read into memory. A batch run's is opened lazily: values are read from disk
    when they are used, so select with `.isel` or `.sel` first. An unfinished one is refused unless
    `partial` is set; it then has the attribute `unfinished`, and `done` marks the members that ran.
    """
    path = as_path(path)
    require_existing(path, "result")
    if is_batch_store(path):
        from jaxeco._files.stores.batch_result import open_result

        return open_result(BatchStore(path.resolve()), partial=partial)
    with _open(path) as stored:
        _check_version(stored.attrs.pop(VERSION_ATTRIBUTE, None), path)
        require_memory(stored.nbytes, f"Loading {path}")
        try:
            return encoding.decode(stored.load())
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise ValueError(f"{path} is damaged ({error}). Copy or save it again.") from error


def check_destination(path: Any) -> Path:
    """`path`, if `save` can write there without destroying anything but an earlier result."""
    is_zarr = as_path(path).suffix.lower() == ".zarr"
    path = writable(path, (".zarr", *_NETCDF, ".csv"), folder=is_zarr)
    if is_batch_store(path):
        raise ValueError(
            f"{path} is the store of a batch run, so it is not replaced. "
            "Choose another name, or remove it yourself."
        )
    if is_zarr and path.exists() and not _holds_only_a_result(path):
        raise ValueError(
            f"{path} exists and holds something other than a saved result, so it is not replaced. "
            "Choose another name, or remove it yourself."
        )
    return path


def _holds_only_a_result(path: Path) -> bool:
    if not path.is_dir():
        return False
    entries = list(path.iterdir())
    try:
        root = json.loads((path / "zarr.json").read_bytes())
        ours = VERSION_ATTRIBUTE in root["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return not entries
    return ours and all(e.name in _ZARR_ROOT_FILES or (e / "zarr.json").is_file() for e in entries)


def _open(path: Path) -> xr.Dataset:
    if path.suffix.lower() == ".csv":
        raise ValueError(
            f"{path} is an export, which load cannot turn back into a result. Read it with "
            "pandas.read_csv, and save as .zarr or .nc what you want to load again."
        )
    how: dict[str, Any] = {"engine": "h5netcdf"}
    if path.is_dir():
        how = {"engine": "zarr", "consolidated": False}
    try:
        return xr.open_dataset(str(path), decode_times=False, decode_timedelta=False, **how)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a result in Zarr or NetCDF, or it is damaged ({error})."
        ) from error


def _check_version(version: Any, path: Path) -> None:
    if not isinstance(version, numbers.Integral):
        raise ValueError(f"{path} was not saved by jaxeco. Open it with xarray.open_dataset.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxeco reads up to version "
            f"{FORMAT_VERSION}. Upgrade jaxeco to open it."
        )
