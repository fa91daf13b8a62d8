"""One array of a batch store, as the files of Zarr version 3.

The zarr library reads these arrays, but does not write them here: it never syncs a file to disk,
which a marker needs before it can vouch for one, and it reads a lost chunk as the fill value.
"""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterator
from typing import Any, Self

import numcodecs
import numpy as np
import xarray as xr

from jaxeco._files.stores.encoding import PARTS

TEXT = "text"
_LEVEL = 1

Position = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """`folder` is the name as a file system may have it. `padding` fills integers' empty slots."""

    name: str
    folder: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    attrs: dict[str, Any]
    is_coordinate: bool = False
    padding: int = 0

    @classmethod
    def whole(cls, name: str, folder: str, variable: xr.Variable, is_coordinate: bool) -> Self:
        """An array in a single chunk."""
        dtype = TEXT if variable.dtype.kind in "OUT" else variable.dtype.name
        dims, chunks = tuple(map(str, variable.dims)), tuple(max(n, 1) for n in variable.shape)
        return cls(name, folder, dims, variable.shape, chunks, dtype, variable.attrs, is_coordinate)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        exact: dict[str, Any] = {key: tuple(fields[key]) for key in ("dims", "shape", "chunks")}
        return cls(**fields | exact)

    @property
    def numpy_dtype(self) -> np.dtype:
        return np.dtype(object if self.dtype == TEXT else self.dtype)

    @property
    def fill(self) -> Any:
        fills = {"O": "", "f": math.nan, "c": complex(math.nan, math.nan), "b": False}
        return fills.get(self.numpy_dtype.kind, self.padding)

    @property
    def _is_complex(self) -> bool:
        return self.numpy_dtype.kind == "c"

    def key(self, position: Position) -> str:
        """The file of the chunk at this place in the grid of chunks."""
        return "/".join([self.folder, "c", *map(str, position), *["0"] * self._is_complex])

    def files(self, values: np.ndarray, leading: Position = ()) -> Iterator[tuple[str, bytes]]:
        """`values` as chunks: one at `leading` in the first dimensions, and all along the rest."""
        lengths, steps = values.shape[len(leading) :], self.chunks[len(leading) :]
        counts = (range(-(-n // step)) for n, step in zip(lengths, steps, strict=True))
        for rest in itertools.product(*counts):
            cuts = (slice(i * step, (i + 1) * step) for i, step in zip(rest, steps, strict=True))
            yield self.key((*leading, *rest)), self._encoded(values[(..., *cuts)])

    def _encoded(self, values: np.ndarray) -> bytes:
        if values.shape != self.chunks:
            padded = np.full(self.chunks, self.fill, self.numpy_dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        flat = values.astype(self.numpy_dtype.newbyteorder("<"), order="C", copy=False).ravel()
        return compress(numcodecs.VLenUTF8().encode(flat) if self.dtype == TEXT else flat)

    def decoded(self, content: bytes) -> np.ndarray:
        raw = decompress(content)
        if self.dtype == TEXT:
            return numcodecs.VLenUTF8().decode(raw).reshape(self.chunks)
        return np.frombuffer(raw, self.numpy_dtype.newbyteorder("<")).reshape(self.chunks)

    def metadata(self, folders: dict[str, str]) -> tuple[str, bytes]:
        """Complex numbers get a last dimension of two parts, as in every saved result."""
        parts, kind = [2] * self._is_complex, self.numpy_dtype.kind
        data_type = {"O": "string", "c": f"float{4 * self.numpy_dtype.itemsize}"}
        layout = {"name": "bytes", "configuration": {"endian": "little"}}
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [*self.shape, *parts],
            "data_type": data_type.get(kind, self.dtype),
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": [*self.chunks, *parts]},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": "NaN" if kind in "fc" else self.fill,
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}} if kind == "O" else layout,
                {"name": "zstd", "configuration": {"level": _LEVEL, "checksum": True}},
            ],
            "dimension_names": [folders.get(d, d) for d in self.dims] + [PARTS] * len(parts),
            "attributes": self.attrs,
        }
        return f"{self.folder}/zarr.json", json.dumps(document).encode()


def group_metadata(attrs: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    return json.dumps(document, indent=1).encode()


def compress(content: Any) -> bytes:
    return numcodecs.Zstd(_LEVEL, checksum=True).encode(content)


def decompress(content: bytes) -> bytes:
    """Raises RuntimeError or ValueError if the checksum fails or the content is cut short."""
    return numcodecs.Zstd().decode(content)
