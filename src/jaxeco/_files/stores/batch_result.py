"""A batch store as a dataset that reads from disk only the chunks that are asked for."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxeco._core import InputError, machine
from jaxeco._core.ensemble import Draws
from jaxeco._core.folding import SOURCE
from jaxeco._core.layout import entries_dim
from jaxeco._files.stores.batch_store import OUTLINE, RESULT, ROOT, BatchStore, Listing, damaged
from jaxeco._files.stores.checksums import is_json
from jaxeco._files.stores.zarr_chunks import Position, StoredArray

Indices = list[np.ndarray]


def open_result(store: BatchStore, *, partial: bool = False) -> xr.Dataset:
    count, done = store.blocks.count, store.done()
    if store.is_finished:
        return _finished(store)
    state = f"{len(done):,} of {count:,} chunks are done"
    state += ", and they have still to be merged" * (len(done) == count)
    if not partial:
        state += f", since {ROOT} is missing" * (store.path / RESULT).exists()
        raise InputError(
            f"{store.path} is unfinished: {state}. Run its study again with `jaxeco batch run` to "
            "finish it, or pass partial=True to look at what there is."
        )
    markers = store.sound_markers()
    arrays = [StoredArray.from_json(fields) for fields in store.record["coordinates"]]
    outline = store.read_json(OUTLINE) if markers else {"attrs": {}, "coordinates": []}
    arrays += [StoredArray.from_json(fields) for fields in outline["coordinates"]]
    arrays += chunked_arrays(store, markers) if markers else []
    files = store.record.get("files", {}) | outline.get("files", {})
    result = _dataset(store, arrays, files, set(markers), outline["attrs"] | {"unfinished": state})
    name = "done_" if "done" in result.variables else "done"
    return result.assign({name: _done_flags(store, set(markers))})


def _finished(store: BatchStore) -> xr.Dataset:
    result = store.read_json(RESULT)
    attrs, files = store.root_attributes(result), result["files"]
    if store.has_checksums:
        # Only other readers of Zarr use the arrays' metadata, and they would not notice.
        for key in filter(is_json, files):
            store.read(key, files[key])
        files = files | store.read_json(OUTLINE)["files"]
    # These two are for other readers of Zarr.
    attrs = {k: v for k, v in attrs.items() if k not in ("coordinates", "jaxeco_format")}
    return _dataset(store, map(StoredArray.from_json, result["arrays"]), files, None, attrs)


def chunked_arrays(store: BatchStore, markers: Mapping[int, Any]) -> list[StoredArray]:
    """The arrays that the workers wrote, as wide as the widest of these chunks."""
    width = max(marker["width"] for marker in markers.values())
    ragged, arrays = store.record["ragged"], []
    for array in map(StoredArray.from_json, store.read_json(OUTLINE)["arrays"]):
        sizes = zip(array.dims, array.shape, strict=True)
        shape = tuple(width if dim == ragged else n for dim, n in sizes)
        arrays.append(dataclasses.replace(array, shape=shape))
    return arrays


def lazy_variable(
    store: BatchStore, array: StoredArray, files: Listing, done: set[int] | None = None
) -> xr.Variable:
    """`files` are those that no marker lists.

    With `done`, the other chunks read as the fill value whatever is on the disk.
    """
    own = {key: listed for key, listed in files.items() if key.startswith(f"{array.folder}/")}
    reader = _ChunkReader(store, array, own, done)
    lazy = _Lazy(array.name, array.shape, array.numpy_dtype, reader)
    return lazy.variable(store, array.dims, array.attrs)


def _dataset(
    store: BatchStore,
    arrays: Iterable[StoredArray],
    files: Listing,
    done: set[int] | None,
    attrs: dict[str, Any],
) -> xr.Dataset:
    data, coords = {}, {}
    for array in arrays:
        is_chunked = array.name not in _coordinate_names(store) and _has_members(store, array)
        variable = lazy_variable(store, array, files, done if is_chunked else None)
        if not is_chunked:
            variable = variable.load().drop_encoding()
        (coords if array.is_coordinate else data)[array.name] = variable
    for drawn in store.record["drawn"]:
        draws = Draws(**drawn["draws"])
        for name, coordinate in drawn["coordinates"].items():
            entries = [math.prod(draws.shapes[name])] if name in draws.shapes else []
            lazy = _Lazy(
                coordinate, (draws.size, *entries), np.dtype(float), _DrawReader(draws, name)
            )
            dims = [drawn["dim"], entries_dim(name)][: 1 + len(entries)]
            coords[coordinate] = lazy.variable(store, dims)
    return xr.Dataset(data, coords, attrs)


def _coordinate_names(store: BatchStore) -> list[str]:
    return [fields["name"] for fields in store.record["coordinates"]]


def _has_members(store: BatchStore, array: StoredArray) -> bool:
    dims = tuple(store.record["dims"])
    return bool(dims) and array.dims[: len(dims)] == dims


def _done_flags(store: BatchStore, done: set[int]) -> xr.Variable:
    blocks = store.blocks
    flags = np.isin(np.arange(blocks.count), list(done)).reshape(blocks.grid)
    lazy = _Lazy("done", blocks.shape, flags.dtype, _FlagReader(flags, blocks.block))
    return lazy.variable(store, store.record["dims"])


class _Lazy(BackendArray):
    """`read` is given rising indices for each dimension, and returns every combination."""

    def __init__(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        read: Callable[[Indices], np.ndarray],
    ) -> None:
        self.name, self.shape, self.dtype, self.read = name, shape, dtype, read

    def variable(self, store: BatchStore, dims: Sequence[str], attrs: Any = None) -> xr.Variable:
        lazy = indexing.LazilyIndexedArray(self)
        return xr.Variable(dims, lazy, attrs, encoding={SOURCE: str(store.path)})

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [
            range(length)[k] if isinstance(k, slice) else np.atleast_1d(k)
            for k, length in zip(key, self.shape, strict=True)
        ]
        size = math.prod(map(len, picks)) * self.dtype.itemsize
        if size > 2**24 and size > machine.usable_memory():
            raise InputError(
                f"Reading this much of {self.name} would need {machine.readable_bytes(size)} of "
                "memory. Select a part first with .isel or .sel, or let Dask work through it "
                "after .chunk()."
            )
        indices = [np.arange(p.start, p.stop, p.step) if isinstance(p, range) else p for p in picks]
        kept = [
            len(p) for p, k in zip(picks, key, strict=True) if isinstance(k, slice) or np.ndim(k)
        ]
        return self.read(indices).reshape(kept)


@dataclasses.dataclass(frozen=True)
class _DrawReader:
    draws: Draws
    name: str

    def __call__(self, indices: Indices) -> np.ndarray:
        values = self.draws.take(indices[0])[self.name]
        return values.reshape(len(values), -1)[:, indices[1]] if len(indices) > 1 else values


@dataclasses.dataclass(frozen=True)
class _FlagReader:
    flags: np.ndarray
    block: tuple[int, ...]

    def __call__(self, indices: Indices) -> np.ndarray:
        places = [index // step for index, step in zip(indices, self.block, strict=True)]
        return np.asarray(self.flags[np.ix_(*places)])


@dataclasses.dataclass(frozen=True)
class _ChunkReader:
    store: BatchStore
    array: StoredArray
    files: Listing
    done: set[int] | None

    def __call__(self, indices: Indices) -> np.ndarray:
        array = self.array
        result = np.full([len(index) for index in indices], array.fill, array.numpy_dtype)
        runs = [_runs(index, step) for index, step in zip(indices, array.chunks, strict=True)]
        for touched in itertools.product(*runs):
            values = self._read(tuple(place for place, _, _ in touched))
            if values is not None:
                for axis, (_, _, within) in enumerate(touched):
                    values = values[(slice(None),) * axis + (within,)]
                result[(..., *(rows for _, rows, _ in touched))] = values
        return result

    def _read(self, position: Position) -> np.ndarray | None:
        store, array = self.store, self.array
        if self.done is not None and self._chunk(position) not in self.done:
            return None
        key = array.key(position)
        listed = self.files.get(key)
        if listed is None and (marker := self._marker(position)):
            listed = marker["files"].get(key)
            if listed is None and self._is_padding(position, marker["width"]):
                return None
        content = store.read(key, listed)
        try:
            return array.decoded(content)
        except (RuntimeError, ValueError) as error:
            raise damaged(store.path / key, "is corrupt") from error

    def _chunk(self, position: Position) -> int:
        return self.store.blocks.number(position[: len(self.store.blocks.shape)])

    def _marker(self, position: Position) -> dict[str, Any] | None:
        """A store of format 1 can be read without its markers."""
        store = self.store
        if store.has_checksums:
            return store.marker(self._chunk(position))
        with contextlib.suppress(InputError):
            if self.array.dims[: len(store.blocks.shape)] == tuple(store.record["dims"]):
                return store.marker(self._chunk(position))
        return None

    def _is_padding(self, position: Position, width: int) -> bool:
        """A chunk of work writes only as many slots as its own members need."""
        ragged, array = self.store.record["ragged"], self.array
        if ragged not in array.dims:
            return False
        axis = array.dims.index(ragged)
        return position[axis] * array.chunks[axis] >= width


def _runs(index: np.ndarray, step: int) -> list[tuple[int, slice, Any]]:
    """For each chunk that `index` touches: its place, the rows that it gives, and its own rows."""
    runs, start = [], 0
    while start < len(index):
        place = int(index[start]) // step
        stop = int(np.searchsorted(index, (place + 1) * step))
        within = index[start:stop] - place * step
        if (np.diff(within) == 1).all():
            within = slice(within[0], within[-1] + 1)
        runs.append((place, slice(start, stop), within))
        start = stop
    return runs
