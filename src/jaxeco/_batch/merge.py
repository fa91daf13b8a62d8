"""Turn a store whose chunks are all done into a result.

The merge writes the root of the store last. If it is killed, it is simply done again. It changes
nothing that it reads, but for chunks that the analysis amends, which count as not done meanwhile.
"""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._batch import claims
from jaxeco._batch.analysis import flat
from jaxeco._batch.job import Job
from jaxeco._batch.layout import described, folders_of, whole_arrays, whole_files
from jaxeco._batch.worker import halting_on_disk_faults, write_variables
from jaxeco._core.machine import usable_cores
from jaxeco._core.progress import listening
from jaxeco._core.results import to_json
from jaxeco._engines.threads import in_parallel
from jaxeco._files.stores.batch_result import chunked_arrays, lazy_variable
from jaxeco._files.stores.batch_store import OUTLINE, RESULT, ROOT, BatchStore, packed
from jaxeco._files.stores.store import FORMAT_VERSION, VERSION_ATTRIBUTE
from jaxeco._files.stores.zarr_chunks import StoredArray, group_metadata
from jaxeco._system.analysis import Chunks, amend

Markers = dict[int, dict[str, Any]]
_CHUNKS_AT_ONCE = 4


def forget_lost(store: BatchStore, *, read_all: bool = False) -> Markers:
    """Take back the markers whose files are damaged, so that they run again. Gives the rest."""
    listed, was_finished = store.done(), store.is_finished
    markers = store.sound_markers(read_all=read_all)
    is_whole = len(markers) == store.blocks.count
    if was_finished and not (is_whole and store.has_result(read_all=read_all)):
        (store.path / ROOT).unlink(missing_ok=True)
    for chunk in listed - markers.keys():
        store.marker_path(chunk).unlink(missing_ok=True)
    return markers


def merge_if_due(job: Job) -> None:
    """Merge, unless chunks are missing or another process is at it."""
    store = job.store
    if store.is_finished or len(store.done()) < store.blocks.count:
        return
    with halting_on_disk_faults(job), claims.claim(store, claims.MERGE) as is_ours, listening(None):
        if not is_ours or store.is_finished:
            return
        markers = forget_lost(store)
        if len(markers) == store.blocks.count:
            claims.sweep(store)
            if _amended(job, markers):
                _merge(job, markers)


def _amended(job: Job, markers: Markers) -> bool:
    """False if a chunk is another process's for now, which will then merge."""
    store, blocks = job.store, job.store.blocks
    if not (amendments := job.analysis.amendments(map(store.held, markers))):
        return True
    (members, new), depth = amendments, len(blocks.shape)
    for chunk, marker in markers.items():
        share = blocks.share(chunk)
        if not len(rows := np.flatnonzero((members >= share.start) & (members < share.stop))):
            continue
        corner = np.multiply(blocks.position(chunk), blocks.block)
        place, variables = tuple(map(slice, corner, corner + blocks.extent(chunk))), {}
        for array in chunked_arrays(store, {chunk: marker}):
            values = lazy_variable(store, array, {})[place].values
            variables[array.name] = (
                array.dims[depth:],
                values.reshape(len(share), *values.shape[depth:]),
            )
        own = {name: (dims, values[rows]) for name, (dims, values) in new.items()}
        amend(variables, members[rows] - share.start, own, job.analysis.padding)
        with claims.claim(store, chunk) as is_ours:
            if not is_ours:
                return False
            held = packed(store.held(chunk))
            store.marker_path(chunk).unlink()
            marker |= write_variables(job, chunk, variables, {})
            store.mark_done(chunk, marker, held)
    return True


def _merge(job: Job, markers: Markers) -> None:
    store, layout, outline = job.store, job.layout, job.store.read_json(OUTLINE)
    coordinates, direct = layout.coordinates(), chunked_arrays(store, markers)
    arrays = [array for array, _ in coordinates] + direct
    arrays += map(StoredArray.from_json, outline["coordinates"])

    def read(name: str) -> np.ndarray:
        (array,) = (array for array in direct if array.name == name)
        rest = array.shape[len(store.blocks.shape) :]
        return lazy_variable(store, array, {}).values.reshape(math.prod(store.blocks.shape), *rest)

    digests = [marker["digest"] for marker in markers.values()]
    merged = job.analysis.merge(Chunks(digests, store.held, store.blocks.share, read))
    job.require_same_store()
    files = store.write(whole_files(coordinates))
    if late_variables := merged.of_chunk:

        def of_chunk(chunk: int) -> xr.Dataset:
            return flat(job.analysis, late_variables(chunk))

        late = layout.chunked(of_chunk(0), _names(arrays))
        for written in in_parallel(
            lambda chunk, _: store.write(layout.chunk_files(chunk, of_chunk(chunk), late)),
            range(store.blocks.count),
            workers=min(_CHUNKS_AT_ONCE, usable_cores()),
        ):
            files |= written
        arrays += late
    whole = whole_arrays(merged.whole, _names(arrays))
    arrays += [array for array, _ in whole]
    folders = folders_of(_names(arrays))
    files |= store.write([*whole_files(whole), *(array.metadata(folders) for array in arrays)])

    attrs = outline["attrs"] | merged.whole.attrs | _provenance(store, markers)
    attrs["coordinates"] = " ".join(array.folder for array in arrays if array.is_coordinate)
    # A store of format 1 stays one that the release which began it can read.
    root = group_metadata(attrs | {VERSION_ATTRIBUTE: FORMAT_VERSION if store.has_checksums else 1})
    result = {"arrays": described(arrays), "files": files, "root": store.entry(ROOT, root)}
    store.write_json(RESULT, result)
    for chunk in store.failed():
        store.clear_failure(chunk)
    for name in store.names_in("drafts"):
        (store.folder("drafts") / name).unlink(missing_ok=True)
    store.write([(ROOT, root)])


def _names(arrays: list[StoredArray]) -> list[str]:
    return [array.name for array in arrays]


def _provenance(store: BatchStore, markers: Markers) -> dict[str, str]:
    """Where chunks differ in engine, device or version, all are named."""

    def every(key: str) -> dict[str, str]:
        distinct = [
            json.loads(text) for text in sorted({to_json(m[key]) for m in markers.values()})
        ]
        names = dict.fromkeys(name for entry in distinct for name in entry)
        return {k: ", ".join(sorted({e[k] for e in distinct if k in e})) for k in names}

    return every("ran_on") | {
        "versions": to_json(every("versions")),
        "study": store.record["study"],
        "model_source": to_json(store.record["model_source"]),
    }
