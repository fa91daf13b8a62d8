"""The losses that can be proved in a Zarr save of format 1, which has no checksums.

It has no file for a chunk that holds only the fill value, so an absent chunk proves nothing by
itself. It is a loss only where the rest of the result rules the fill value out.
"""

import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.status import Status
from jaxeco._files.stores.encoding import LAYOUT

Region = tuple[slice, ...]


def losses(path: Path, stored: xr.Dataset) -> list[str]:
    """In words, each part that is known to be lost. `stored` is in memory, and not yet decoded."""
    return _lost_arrays(path, stored) + _lost_chunks(path, stored)


def _lost_arrays(path: Path, stored: xr.Dataset) -> list[str]:
    layout = json.loads(stored.attrs.get(LAYOUT, '{"variables": [], "renamed": {}}'))
    folders = {name: folder for folder, name in layout["renamed"].items()}
    expected = [folders.get(entry["name"], entry["name"]) for entry in layout["variables"]]
    # xarray lists what it wrote, if it wrote the result again with fewer variables.
    if not (root := _metadata(path)):
        return []
    if copies := root.get("consolidated_metadata"):
        expected = [folder for folder in expected if folder in copies["metadata"]]
    return [f"{folder}/zarr.json is missing" for folder in expected if folder not in stored]


def _lost_chunks(path: Path, stored: xr.Dataset) -> list[str]:
    lost = []
    for name in map(str, stored.variables):
        absent = dict(_absent_chunks(path, name))
        if absent and name == "label" and _has_too_many_zeros(stored):
            lost.append(f"{' or '.join(absent)} is missing, since labels and shares disagree")
        else:
            lost += [f"{k} is missing" for k, at in absent.items() if _is_wrong(stored, name, at)]
    return lost


def _metadata(folder: Path) -> dict[str, Any]:
    try:
        return json.loads((folder / "zarr.json").read_bytes())
    except FileNotFoundError:
        return {}  # Another program has written it again, as Zarr 2.


def _absent_chunks(path: Path, name: str) -> Iterator[tuple[str, Region]]:
    metadata = _metadata(path / name)
    if metadata.get("chunk_key_encoding", {}).get("configuration") != {"separator": "/"}:
        return
    steps = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    corners = (range(0, n, step or 1) for n, step in zip(metadata["shape"], steps, strict=True))
    for corner in itertools.product(*corners):
        places = list(zip(corner, steps, strict=True))
        key = "/".join([name, "c", *(str(first // step) for first, step in places)])
        if not (path / key).exists():
            yield key, tuple(slice(first, first + step) for first, step in places)


def _is_wrong(stored: xr.Dataset, name: str, region: Region) -> bool:
    """Whether no analysis gives the fill values that were read here."""
    variable = stored.variables[name]
    values = variable.values[region]
    if "analysis" not in stored.attrs or "unfinished" in stored.attrs:
        return False
    if name in ("status", "reason"):
        is_coded = str(variable.attrs.get("flag_meanings")).startswith("not_run ")
        return is_coded and bool(np.all(values == 0))
    if name == "ok" and "status" in stored and stored["status"].dims == variable.dims:
        ended = np.isin(stored["status"].values[region], (Status.OK, Status.STOPPED))
        return stored.attrs["analysis"] == "simulate" and bool(ended.any())
    if name in stored.dims and values.size > 1:
        return True  # The places along an axis are not all alike.
    return name in stored.coords and name in _drawn(stored) and bool(np.all(values != values))


def _factors(stored: xr.Dataset) -> list[dict[str, Any]]:
    return json.loads(stored.attrs.get("ensemble", "[]"))


def _drawn(stored: xr.Dataset) -> set[str]:
    """The coordinates that a sample gives, which are never NaN."""
    names = [name for factor in _factors(stored) for name in factor.get("ranges", ())]
    return {*names, *(f"{name}_0" for name in names)}


def _has_too_many_zeros(stored: xr.Dataset) -> bool:
    """Whether more starts have the label 0 than its share allows. A selection has fewer."""
    has_shares = "share" in stored.variables and "attractor" in stored.variables
    if stored.attrs.get("analysis") != "basins" or not has_shares:
        return False
    label, share = stored["label"].values, stored["share"]
    total = math.prod(factor["size"] for factor in _factors(stored))
    if share.dims != ("attractor",) or not share.size or label.size > total:
        return False
    is_first = share["attractor"].values[0] == 0
    return is_first and np.count_nonzero(label == 0) > round(share.values[0] * total)
