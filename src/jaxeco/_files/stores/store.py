"""Results on disk: Zarr and NetCDF, with a format version, and CSV as an export."""

import contextlib
import json
import numbers
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError
from jaxeco._core.clashes import handed_over
from jaxeco._core.machine import require_memory
from jaxeco._files.drafts import DraftFile, replacing
from jaxeco._files.files import accessing, as_path, require_existing, writable_result
from jaxeco._files.stores import encoding, old_saves, save_checks
from jaxeco._files.stores.batch_store import FOLDER, BatchStore, is_batch_store
from jaxeco._files.stores.csv_export import write_csv

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "jaxeco_format"

_FIRST_WITH_CHECKSUMS = 2
# A lost folder is many faults, and a message names only the first few.
_FAULTS_NAMED = 3
_ZARR_ROOT_FILES = {"zarr.json", ".DS_Store", "Thumbs.db", "desktop.ini"}


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as Zarr (`.zarr`) or NetCDF (`.nc`), or export it as a table (`.csv`).

    `load` gives back a Zarr or NetCDF result exactly. What is already at `path` is replaced only
    once the new result is whole, and a folder is replaced only if it holds a saved result and
    nothing else.
    """
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"save takes a result (an xarray.Dataset) and then a path, not {type(result).__name__}."
        )
    path = check_destination(path)
    with replacing(path) as draft:
        if path.suffix.lower() == ".csv":
            write_csv(result, draft)
            return
        stored = encoding.encode(result).assign_attrs({VERSION_ATTRIBUTE: FORMAT_VERSION})
        if path.suffix.lower() == ".zarr":
            from jaxeco._files.stores.zarr_draft import store_for

            # With a file for every chunk, one that is absent has been lost.
            stored.to_zarr(
                store_for(draft),
                mode="w-",
                zarr_format=3,
                consolidated=False,
                write_empty_chunks=True,
            )
        else:
            with DraftFile(draft) as file:
                stored.to_netcdf(file, engine="h5netcdf")
        draft.check()
        save_checks.add_checksums(draft.path)


def load(path: str | os.PathLike[str], *, partial: bool = False, verify: bool = True) -> xr.Dataset:
    """A result that `save` or a batch run wrote, with this release or an earlier one.

    A saved result is read into memory. A batch run's is opened lazily: values are read from disk
    when they are used, so select with `.isel` or `.sel` first. An unfinished one is refused unless
    `partial` is set; it then has the attribute `unfinished`, and `done` marks the members that ran.

    A part that has been lost, cut or changed is an error. `verify=False` opens a saved result as it
    now is, for one that another program has changed on purpose. A lost chunk then reads as 0 or NaN.
    """
    path = as_path(path)
    require_existing(path, "result")
    with accessing(path):
        return _loaded(path, partial, verify)


def _loaded(path: Path, partial: bool, verify: bool) -> xr.Dataset:
    if is_batch_store(path):
        from jaxeco._files.stores.batch_result import open_result

        if not verify:
            raise InputError(
                f"{path} is the store of a batch run, which is always verified. Leave out verify. "
                "Running its study again restores what is damaged."
            )
        return handed_over(open_result(BatchStore(path.resolve()), partial=partial))
    is_unproven = verify and not _verified(path)
    with _open(path) as stored:
        _check_version(stored.attrs.pop(VERSION_ATTRIBUTE, None), path)
        require_memory(stored.nbytes, f"Loading {path}")
        for name, variable in stored.variables.items():
            with _reading(path, f"the variable {name}"):
                variable.load()
        # With sound checksums it is as jaxeco wrote it, and a failure here is no fault of the file.
        is_sound = verify and not is_unproven
        with contextlib.nullcontext() if is_sound else _reading(path, "its description"):
            result = encoding.decode(stored)
            lost = old_saves.losses(path, stored) if is_unproven and path.is_dir() else []
    if lost:
        raise _damaged(path, lost)
    return result


def check_destination(path: Any) -> Path:
    """`path`, if `save` can write there without destroying anything but an earlier result."""
    path = writable_result(path)
    if is_batch_store(path):
        raise InputError(
            f"{path} is the store of a batch run, so it is not replaced. "
            "Choose another name, or remove it yourself."
        )
    if path.suffix.lower() == ".zarr" and path.exists() and not _holds_only_a_result(path):
        raise InputError(
            f"{path} exists and holds something other than a saved result, so it is not replaced. "
            "Choose another name, or remove it yourself."
        )
    return path


def _holds_only_a_result(path: Path) -> bool:
    """A damaged one too, since saving it again is the remedy."""
    if not path.is_dir():
        return False
    listed = {key.partition("/")[0] for key in save_checks.listed_files(path) or ()}
    if not listed and VERSION_ATTRIBUTE not in _zarr_attributes(path):
        return not any(path.iterdir())
    known = {*listed, *_ZARR_ROOT_FILES}
    return all(entry.name in known or (entry / "zarr.json").is_file() for entry in path.iterdir())


def _verified(path: Path) -> bool:
    """True if a save matches its checksums, and False if it is not one that should have any."""
    if (faults := save_checks.faults(path)) is not None:
        if faults:
            raise _damaged(path, faults)
        return True
    attrs = _zarr_attributes(path) if path.is_dir() else _netcdf_version(path)
    version = attrs.get(VERSION_ATTRIBUTE)
    if not isinstance(version, numbers.Integral):
        if not attrs and any(path.glob("*/zarr.json")):
            raise InputError(
                f"{path} was not saved by jaxeco, or it is damaged: zarr.json is missing, is corrupt "
                "or has no attributes. If it was a result, copy or save it again."
            )
        return False
    _check_version(version, path)
    if int(version) < _FIRST_WITH_CHECKSUMS:
        return False
    is_of_a_batch = "study" in attrs and encoding.LAYOUT not in attrs
    fault = f"{FOLDER} is missing" if is_of_a_batch else save_checks.lack_of_checksums(path)
    raise _damaged(path, [fault])


def _zarr_attributes(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        root = json.loads((path / "zarr.json").read_bytes())
        if root["node_type"] == "group":
            return dict(root["attributes"])
    return {}


def _netcdf_version(path: Path) -> dict[str, Any]:
    """That attribute alone, since HDF5 may hang on damaged text."""
    import h5py

    if not h5py.is_hdf5(path):
        return {}
    with _reading(path, "its header"), h5py.File(path) as file:
        if VERSION_ATTRIBUTE not in file.attrs:
            return {}
        return {VERSION_ATTRIBUTE: np.asarray(file.attrs[VERSION_ATTRIBUTE]).flat[0]}


@contextlib.contextmanager
def _reading(path: Path, part: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged: {part} cannot be read ({error}). Copy or save it again."
        ) from error


def _damaged(path: Path, faults: list[str]) -> InputError:
    named, more = faults[:_FAULTS_NAMED], len(faults) - _FAULTS_NAMED
    named += [f"and so on for {more:,} more"] * (more > 0)
    return InputError(
        f"{path} is damaged: {'; '.join(named)}. Copy or save it again. If another program changed "
        "it on purpose, load it with verify=False."
    )


def _open(path: Path) -> xr.Dataset:
    if path.suffix.lower() == ".csv":
        raise InputError(
            f"{path} is an export, which load cannot turn back into a result. Read it with "
            "pandas.read_csv, and save as .zarr or .nc what you want to load again."
        )
    how: dict[str, Any] = {"engine": "h5netcdf"}
    if path.is_dir():
        how = {"engine": "zarr", "consolidated": False}
    try:
        with warnings.catch_warnings():
            # Zarr warns of every file that is not its own, such as .DS_Store.
            warnings.filterwarnings("ignore", "Object at .* is not recognized")
            return xr.open_dataset(str(path), decode_times=False, decode_timedelta=False, **how)
    except (OSError, RuntimeError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a result in Zarr or NetCDF, or it is damaged ({error}). "
            "If it was one, copy or save it again."
        ) from error


def _check_version(version: Any, path: Path) -> None:
    if not isinstance(version, numbers.Integral):
        raise InputError(
            f"{path} was not saved by jaxeco, or has lost its attribute {VERSION_ATTRIBUTE}. Open "
            "it with xarray.open_dataset, or copy or save it again."
        )
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jaxeco reads up to version "
            f"{FORMAT_VERSION}. Upgrade jaxeco to open it."
        )
