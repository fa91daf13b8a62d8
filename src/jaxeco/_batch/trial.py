"""Estimate what a study needs, by running a little of it as a worker would."""

import dataclasses
import functools
import math
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeco._batch.analysis import flat, prepare
from jaxeco._batch.job import Halt
from jaxeco._batch.keeping import kept, require_known
from jaxeco._batch.layout import StoreLayout, blocks_of, whole_files
from jaxeco._batch.process import Process, Seat
from jaxeco._batch.study import Study, read_study
from jaxeco._batch.study_file import StudyText
from jaxeco._batch.worker import peak_memory
from jaxeco._core import InputError, machine
from jaxeco._files.stores.batch_store import packed
from jaxeco._files.stores.blocks import Blocks
from jaxeco._system.analysis import Analysis

_PLACES = 8
_SECONDS_EACH = 0.15
_GOLDEN = (math.sqrt(5) - 1) / 2
# A chunk's values are held as computed, as padded and as compressed, beside the runs under way.
_COPIES, _WORKING_BYTES, _MOST_AT_WORK = 3, 128, 2**20
_FILE_BYTES = 4096


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What a study should need, on cores like the one that ran the trial.

    Attributes:
        chunk: The members in a chunk.
        trial: The members that were run for this estimate.
        device: What they ran on.
        rate: Members a second, for a worker with one core.
        seconds: The time for all the members, for that one worker.
        startup_seconds: What each worker spends on imports, compiling and the pilot study.
        memory: The peak of each worker, in bytes.
        disk: The size of the store, in bytes.
        files: The number of files in it.
        warnings: Where the study asks for less than that, or the disk has less.
    """

    members: int
    chunks: int
    chunk: int
    trial: int
    device: str
    rate: float
    seconds: float
    startup_seconds: float
    memory: int
    disk: int
    files: int
    warnings: tuple[str, ...] = ()


def estimate(study: Study) -> Estimate:
    source = study.file.source
    # A process of its own, whose memory is a worker's and not the caller's.
    process = Process(measure, [str(source.path), source.text], Seat(1))
    try:
        outcome = process.outcome()
    finally:
        process.stop()
    if "refusal" in outcome:
        raise InputError(outcome["refusal"])
    if "error" in outcome:
        raise Halt(f"The trial failed: {outcome['error']}")
    if "death" in outcome:
        raise Halt(f"The trial {outcome['death']}.")
    measured = Estimate(**outcome["value"])
    return dataclasses.replace(measured, warnings=tuple(_warnings(study, measured)))


def measure(path: str, text: str) -> dict[str, Any]:
    study = read_study(StudyText(Path(path), text))
    analysis = prepare(study)
    blocks, size = blocks_of(study, analysis), analysis.members.size

    require_known(study, analysis)
    run = functools.partial(_run, study, analysis)
    part = Blocks.of(blocks.shape, min(blocks.size, 4))
    device = run(part, 0.5).device
    startup = time.process_time()
    most = part.size
    while most < blocks.size and min(run(part, 0.5).seconds for _ in range(2)) < _SECONDS_EACH:
        part = Blocks.of(blocks.shape, most := min(4 * most, blocks.size))
    # One place in each equal part, at differing offsets so that they are not on one line of a grid.
    count = min(_PLACES, part.count)
    places = [(i + (0.5 + i * _GOLDEN) % 1) / count for i in range(count)]
    # A first run may compile for something new, which a real worker does only once.
    runs = [min((run(part, place) for _ in range(2)), key=lambda r: r.seconds) for place in places]
    members, seconds, sizes, held, _ = zip(*runs, strict=True)

    # Labels are on the disk twice: as each chunk gave them, and as merged.
    stored = (sum(map(sum, sizes)) + 2.5 * sum(held)) / sum(members) * size
    coordinates = whole_files(StoreLayout(analysis, blocks).coordinates())
    merged = {"basins": 2, "scan": 1}.get(study.analysis, 0)
    files = round(blocks.count * (np.mean(list(map(len, sizes))) + 1 + merged)) + 60
    growth = _COPIES * analysis.bytes_per_member * (blocks.size - part.size)
    growth += _WORKING_BYTES * max(0, min(blocks.size, _MOST_AT_WORK) - part.size)
    rate = sum(members) / max(sum(seconds), 1e-6)
    return {
        "members": size,
        "chunks": blocks.count,
        "chunk": blocks.size,
        "trial": sum(members),
        "device": device,
        "rate": rate,
        "seconds": size / rate,
        "startup_seconds": startup,
        "memory": peak_memory() + growth,
        "disk": int(stored + sum(len(content) for _, content in coordinates)),
        "files": files,
    }


class _Run(NamedTuple):
    members: int
    seconds: float
    # The bytes of each final file, and of what is held for the merge.
    sizes: list[int]
    held: int
    device: str


def _run(study: Study, analysis: Analysis, part: Blocks, place: float) -> _Run:
    """The block that is at `place`, from 0 to 1, on the way through the ensemble."""
    layout, chunk = StoreLayout(analysis, part), int(place * part.count)
    cpu, wall = time.process_time(), time.perf_counter()
    piece = kept(study, analysis, analysis.run(part.share(chunk)))
    dataset = flat(analysis, piece.variables)
    files = layout.chunk_files(chunk, dataset, layout.chunked(dataset, []))
    sizes, held = [len(content) for _, content in files], len(packed(piece.held))
    device = piece.attrs["device"]
    # CPU time leaves out the others on a busy login node, but would miss the wait for a GPU.
    seconds = time.process_time() - cpu if device == "cpu" else time.perf_counter() - wall
    return _Run(len(part.share(chunk)), seconds, sizes, held, device)


def _warnings(study: Study, measured: Estimate) -> list[str]:
    resources, found, readable = study.resources, [], machine.readable_bytes
    if not study.output.parent.is_dir():
        found.append(f"There is no folder {study.output.parent} for the output. Create it first.")
    elif measured.disk + _FILE_BYTES * measured.files > (
        free := shutil.disk_usage(study.output.parent).free
    ):
        found.append(f"The store will not fit: its disk has {readable(free)} free.")
    if "resources" not in study.file.document:
        return found
    workers = 1 if resources.gpus else resources.cpus
    if resources.memory and resources.memory * 2**20 < workers * measured.memory:
        found.append(f"A task needs about {readable(workers * measured.memory)}. Raise memory.")
    each = measured.chunk / measured.rate
    turns = math.ceil(measured.chunks / (resources.tasks * workers))
    if measured.startup_seconds + each > 60 * resources.time:
        found.append("One chunk takes longer than the time limit. Raise time, or lower chunk.")
    elif measured.startup_seconds + turns * each > 60 * resources.time:
        found.append(
            "Tasks will reach their time limit, and be submitted again. Raise time or tasks."
        )
    return found
