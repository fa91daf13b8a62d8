"""Run chunks in this process, and write each so that it survives whatever happens next."""

import contextlib
import ctypes
import dataclasses
import errno
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil
import xarray as xr

from jaxeco._batch import claims
from jaxeco._batch.analysis import flat
from jaxeco._batch.job import Halt, Job
from jaxeco._batch.keeping import kept
from jaxeco._batch.layout import described, shared_coordinates, whole_arrays, whole_files
from jaxeco._core import InputError
from jaxeco._core.progress import listening
from jaxeco._core.results import versions
from jaxeco._files.stores.batch_store import OUTLINE, packed
from jaxeco._files.stores.zarr_chunks import StoredArray
from jaxeco._system.analysis import Variables

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def work_through(
    job: Job, chunks: Iterable[int], after_each: Callable[[], None] = lambda: None
) -> None:
    """Run those of `chunks` that are not done, have not failed, and are no one else's."""
    store = job.store

    def is_open(chunk: int) -> bool:
        return not store.is_done(chunk) and not store.has_failed(chunk)

    with halting_on_disk_faults(job):
        for chunk in filter(is_open, chunks):
            # Faults of the study as a whole are not a chunk's failure.
            with listening(None):
                _ = job.analysis
            with claims.claim(store, chunk) as is_ours:
                if is_ours and is_open(chunk):
                    _attempt(job, chunk)
            _release_memory()
            after_each()


@contextlib.contextmanager
def halting_on_disk_faults(job: Job) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        job.require_same_store()
        advice = " Make room" if error.errno in _NO_ROOM else " Put that right"
        raise Halt(
            f"Cannot write to {job.store.path}: {error.strerror or error}.{advice}, and run the "
            "study again."
        ) from error


def _attempt(job: Job, chunk: int) -> None:
    try:
        with listening(None):
            _run(job, chunk)
    except Halt:
        raise
    except Exception as error:
        job.require_same_store()
        if job.store.is_done(chunk):
            return
        # On a full disk every other chunk would fail too, and there may be no room to say so.
        is_full = isinstance(error, OSError) and error.errno in _NO_ROOM
        with contextlib.suppress(*[OSError] * is_full):
            job.store.mark_failed(chunk, cause_of(error), traceback.format_exc())
        if is_full:
            raise


def cause_of(error: BaseException) -> str:
    lines = str(error).strip().splitlines() or [""]
    # JAX puts a callback's whole traceback in the message, with the cause last.
    text = lines[-1] if "Traceback (most" in str(error) else " ".join(lines)
    return f"{type(error).__name__}: {text}".removesuffix(": ")


def _run(job: Job, chunk: int) -> None:
    job.analysis.warm_up()
    began = time.perf_counter()
    piece = kept(job.study, job.analysis, job.analysis.run(job.store.blocks.share(chunk)))
    job.require_same_store()
    marker = write_variables(job, chunk, piece.variables, piece.attrs) | {
        "digest": piece.digest,
        "ran_on": {k: v for k, v in piece.attrs.items() if k.startswith(("engine", "device"))},
        "versions": versions(),
        "host": socket.gethostname(),
        "seconds": time.perf_counter() - began,
        "peak_memory": peak_memory(),
    }
    job.store.mark_done(chunk, marker, packed(piece.held))


def write_variables(
    job: Job, chunk: int, variables: Variables, attrs: dict[str, Any]
) -> dict[str, Any]:
    """Gives what the chunk's marker must say of them."""
    store, layout = job.store, job.layout
    dataset = flat(job.analysis, variables).assign_attrs(attrs)
    if outline := store.sound_outline():
        # A store that an earlier release began has room for fewer peaks.
        sizes = {
            k: n
            for own in outline["arrays"]
            for k, n in zip(own["dims"], own["shape"], strict=True)
        }
        dataset = dataset.isel(peak=slice(sizes.get("peak")), missing_dims="ignore")
    arrays = layout.chunked(dataset, job.coordinate_names)
    if outline:
        arrays = _as_outlined(arrays, outline["arrays"])
    else:
        _write_outline(job, dataset, arrays)
    files = store.write(layout.chunk_files(chunk, dataset, arrays))
    return {"files": files, "width": dataset.sizes.get(job.analysis.ragged, 0)}


def _as_outlined(arrays: list[StoredArray], outlined: list[dict[str, Any]]) -> list[StoredArray]:
    """A store keeps the variables that it was begun with, though a later release may give more."""
    by_name = {array.name: array for array in arrays}
    if gone := [fields["name"] for fields in outlined if fields["name"] not in by_name]:
        raise InputError(
            f"The store has the variable {gone[0]}, and this jaxeco does not give it. Finish the "
            "study with the release that began it, or start again with --overwrite."
        )
    return [dataclasses.replace(by_name[f["name"]], folder=f["folder"]) for f in outlined]


def _write_outline(job: Job, dataset: xr.Dataset, arrays: list[StoredArray]) -> None:
    earlier = [*job.coordinate_names, *(array.name for array in arrays)]
    shared = whole_arrays(shared_coordinates(dataset), earlier)
    outline = {
        "arrays": described(arrays),
        "coordinates": described(array for array, _ in shared),
        "attrs": dataset.attrs,
        "files": job.store.write(whole_files(shared)),
    }
    job.store.write_json(OUTLINE, outline)


def _release_memory() -> None:
    """glibc keeps freed pages between live ones, and a worker would grow with every chunk."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def peak_memory() -> int:
    """This process's greatest resident size. `getrusage` would count its parent's too."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return psutil.Process().memory_info().rss
