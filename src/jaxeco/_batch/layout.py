"""Where a study's variables go in its store."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._batch.analysis import MEMBER
from jaxeco._batch.study import Study
from jaxeco._core import machine
from jaxeco._core.ensemble import Draws, Ensemble
from jaxeco._files.stores.blocks import Blocks
from jaxeco._files.stores.encoding import stored_names
from jaxeco._files.stores.zarr_chunks import StoredArray
from jaxeco._system.analysis import Analysis

MAX_CHUNKS = 10**6
MAX_CHUNK_BYTES = 2**30
# A larger sample would outweigh the result many times, so it is drawn again when it is read.
MAX_STORED_DRAWS = 2**20
# The length of a Zarr chunk along the dimension that grows: equilibria, attractors or points.
SLOTS = 8
_USUAL_CHUNKS = 64

Files = list[tuple[str, bytes]]


def blocks_of(study: Study, analysis: Analysis) -> Blocks:
    members, usual = analysis.members, analysis.usual_chunk
    # A modest study is cut finer, to give every core some of it.
    chosen = max(1, usual // 16, min(usual, members.size // _USUAL_CHUNKS))
    blocks = Blocks.of(members.shape, study.chunk or chosen)
    if study.chunk is None and blocks.count > MAX_CHUNKS:
        blocks = Blocks.of(members.shape, 4 * -(-members.size // MAX_CHUNKS))
    size = blocks.size * analysis.bytes_per_member
    if size > MAX_CHUNK_BYTES:
        most = MAX_CHUNK_BYTES // analysis.bytes_per_member
        raise study.file.fault(
            f"a chunk of {blocks.size:,} members would hold {machine.readable_bytes(size)}, and "
            f"the limit is 1 GiB. A chunk can have at most {most:,} of them, and a study "
            f"{MAX_CHUNKS:,} chunks.",
            "chunk",
        )
    if blocks.count > MAX_CHUNKS:
        raise study.file.fault(
            f"{members.size:,} members would make {blocks.count:,} chunks, and the limit is "
            f"{MAX_CHUNKS:,}. Raise chunk to {2 * -(-members.size // MAX_CHUNKS):,} or more.",
            "chunk",
        )
    return blocks


@dataclasses.dataclass(frozen=True)
class StoreLayout:
    analysis: Analysis
    blocks: Blocks

    def record(self) -> dict[str, Any]:
        """What a reader must know before any chunk is done."""
        members = self.analysis.members
        drawn = [
            {
                "dim": dim,
                "draws": factor.fields(),
                "coordinates": {name: members.coordinate(name) for name in factor.ranges},
            }
            for dim, factor in self._drawn().items()
        ]
        return {
            "dims": members.dims,
            "shape": self.blocks.shape,
            "block": self.blocks.block,
            "ragged": self.analysis.ragged,
            "drawn": drawn,
            "coordinates": described(array for array, _ in self.coordinates()),
        }

    def _drawn(self) -> dict[str, Draws]:
        members = self.analysis.members
        factors = zip(members.dims, members.ensemble._factors, strict=True)
        return {
            dim: own
            for dim, own in factors
            if isinstance(own, Draws)
            and own.size * max(map(math.prod, own.shapes.values()), default=1) > MAX_STORED_DRAWS
        }

    def coordinates(self) -> list[tuple[StoredArray, np.ndarray]]:
        """The ensemble's own, but for large samples."""
        members, drawn = self.analysis.members, self._drawn()
        factors = [
            dataclasses.replace(drawn[dim], size=1) if dim in drawn else factor
            for dim, factor in zip(members.dims, members.ensemble._factors, strict=True)
        ]
        small = dataclasses.replace(
            members, ensemble=Ensemble(tuple(factors), members.ensemble._fixed)
        )
        coords = xr.Dataset(coords=small.coords(starts=self.analysis.has_starts))
        return whole_arrays(coords.drop_dims(list(drawn)), [])

    def chunked(self, dataset: xr.Dataset, earlier: list[str]) -> list[StoredArray]:
        """The arrays for the variables of a piece that are over its members."""
        names = [str(name) for name, v in dataset.variables.items() if MEMBER in v.dims]
        folders, arrays = folders_of([*earlier, *names]), []
        for name in names:
            own = StoredArray.whole(
                name, folders[name], dataset[name].variable, name in dataset.coords
            )
            sizes = zip(own.dims[1:], own.chunks[1:], strict=True)
            steps = [SLOTS if dim == self.analysis.ragged else length for dim, length in sizes]
            array = dataclasses.replace(
                own,
                dims=(*self.analysis.members.dims, *own.dims[1:]),
                shape=(*self.blocks.shape, *own.shape[1:]),
                chunks=(*self.blocks.block, *steps),
                padding=self.analysis.padding.get(name, 0),
            )
            arrays.append(array)
        return arrays

    def chunk_files(
        self, chunk: int, dataset: xr.Dataset, arrays: list[StoredArray]
    ) -> Iterator[tuple[str, bytes]]:
        for array in arrays:
            values = dataset[array.name].values
            values = values.reshape(self.blocks.extent(chunk) + values.shape[1:])
            yield from array.files(values, self.blocks.position(chunk))


def shared_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Those of a piece that are not the ensemble's: times, and names of states or parameters."""
    return xr.Dataset(
        coords={k: v.variable for k, v in dataset.coords.items() if MEMBER not in v.dims}
    )


def whole_arrays(dataset: xr.Dataset, earlier: list[str]) -> list[tuple[StoredArray, np.ndarray]]:
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    folders = folders_of([*earlier, *variables])
    return [
        (StoredArray.whole(name, folders[name], variable, name in dataset.coords), variable.values)
        for name, variable in variables.items()
    ]


def whole_files(arrays: Iterable[tuple[StoredArray, np.ndarray]]) -> Files:
    return [file for array, values in arrays for file in array.files(values)]


def folders_of(names: list[str]) -> dict[str, str]:
    """A name's folder depends only on the names before it, so later ones can be added."""
    return {str(name): folder for name, folder in stored_names(names).items()}


def described(arrays: Iterable[StoredArray]) -> list[dict[str, Any]]:
    return [dataclasses.asdict(array) for array in arrays]
