"""The folder that a batch run fills: a Zarr store, and a record of how far it has come.

::

    zarr.json          written last: without it, no Zarr reader takes the store for a result
    <variable>/        Zarr arrays, in which a chunk of work owns whole chunks
    jaxeco-batch/
        zarr.json      the record: study, model source, versions, and the cut into chunks
        outline.json   the variables that every chunk has
        done/<chunk>   written after the chunk's files, which it lists; holds what the merge needs
        failed/<chunk> the cause
        running/       claims
        drafts/        files on their way to a rename
        result.json    the arrays of the finished result

Every file appears whole or not at all, and nothing relies on a lock.
"""

import contextlib
import dataclasses
import functools
import io
import json
import os
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxeco._files.stores.blocks import Blocks
from jaxeco._files.stores.zarr_chunks import compress, decompress, group_metadata

BATCH_FORMAT = 1
# No variable's folder has a hyphen.
FOLDER = "jaxeco-batch"
OUTLINE = f"{FOLDER}/outline.json"
RESULT = f"{FOLDER}/result.json"
ROOT = "zarr.json"


def is_batch_store(path: Path) -> bool:
    return (path / FOLDER).is_dir()


@dataclasses.dataclass(frozen=True)
class BatchStore:
    path: Path

    @classmethod
    def create(cls, path: Path, record: Mapping[str, Any]) -> Self:
        store = cls(path)
        for name in ("done", "failed", "running", "drafts"):
            store.folder(name).mkdir(parents=True)
        store.write([(f"{FOLDER}/{ROOT}", group_metadata({"format": BATCH_FORMAT, **record}))])
        return store

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        try:
            record = self.read_json(f"{FOLDER}/{ROOT}")["attributes"]
            is_newer = record["format"] > BATCH_FORMAT
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{self.path} is damaged: its record cannot be read.") from error
        if is_newer:
            raise ValueError(
                f"{self.path} is a batch store of format {record['format']}, and this jaxeco "
                f"reads up to format {BATCH_FORMAT}. Upgrade jaxeco to open it."
            )
        return record

    @functools.cached_property
    def blocks(self) -> Blocks:
        return Blocks(tuple(self.record["shape"]), tuple(self.record["block"]))

    @property
    def is_finished(self) -> bool:
        return (self.path / ROOT).exists()

    def folder(self, name: str) -> Path:
        return self.path / FOLDER / name

    def names_in(self, name: str) -> list[str]:
        # Archives and version control drop empty folders.
        with contextlib.suppress(FileNotFoundError):
            return os.listdir(self.folder(name))
        return []

    def write(self, files: Iterable[tuple[str, bytes]]) -> dict[str, int]:
        """Put each file in place, once it is on the disk. Returns their sizes."""
        sizes = {}
        for key, content in files:
            draft, target = self.folder("drafts") / uuid.uuid4().hex, self.path / key
            # Never the store itself: if that was removed, its workers must not bring it back.
            _make_folders(self.path, [draft.parent, target.parent])
            try:
                with draft.open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(target)
            except BaseException:
                draft.unlink(missing_ok=True)
                raise
            sizes[key] = len(content)
        return sizes

    def read_json(self, key: str) -> Any:
        return json.loads((self.path / key).read_bytes())

    def write_json(self, key: str, value: Any) -> None:
        self.write([(key, json.dumps(value).encode())])

    def done(self) -> set[int]:
        return {int(name) for name in self.names_in("done") if name.isdecimal()}

    def is_done(self, chunk: int) -> bool:
        return self.marker_path(chunk).exists()

    def marker_path(self, chunk: int) -> Path:
        return self.folder("done") / str(chunk)

    def mark_done(self, chunk: int, marker: Mapping[str, Any], held: bytes) -> None:
        """A line of JSON, and then the arrays that `packed` made."""
        line = json.dumps({**marker, "held": len(held)}).encode()
        self.write([(f"{FOLDER}/done/{chunk}", line + b"\n" + held)])

    def marker(self, chunk: int) -> dict[str, Any]:
        with self.marker_path(chunk).open("rb") as file:
            marker = json.loads(file.readline())
            if os.fstat(file.fileno()).st_size != file.tell() + marker["held"]:
                raise ValueError(f"The marker of chunk {chunk} is cut short.")
        return marker

    def held(self, chunk: int) -> dict[str, np.ndarray]:
        path = self.marker_path(chunk)
        try:
            with np.load(io.BytesIO(decompress(path.read_bytes().partition(b"\n")[2]))) as arrays:
                return dict(arrays)
        except (RuntimeError, ValueError) as error:
            raise damaged(path, "is corrupt") from error

    def sound_markers(self) -> dict[int, dict[str, Any]]:
        """The markers whose files are all there. Scratch file systems purge old files."""
        markers = {}
        for chunk in sorted(self.done()):
            with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
                marker = self.marker(chunk)
                if self.has_all(marker["files"]):
                    markers[chunk] = marker
        if markers and not self.has_listed(OUTLINE):
            # Running any chunk writes it again.
            markers.popitem()
        return markers

    def has_all(self, files: Mapping[str, int]) -> bool:
        try:
            return all((self.path / key).stat().st_size == size for key, size in files.items())
        except FileNotFoundError:
            return False

    def has_listed(self, key: str) -> bool:
        """Whether the outline or the result is there, with all the files that it lists."""
        try:
            return self.has_all(self.read_json(key)["files"])
        except (FileNotFoundError, ValueError):
            return False

    def failed(self) -> set[int]:
        return {int(name) for name in self.names_in("failed") if name.isdecimal()}

    def has_failed(self, chunk: int) -> bool:
        return (self.folder("failed") / str(chunk)).exists()

    def mark_failed(self, chunk: int, cause: str, details: str = "") -> None:
        """The first line is the cause."""
        text = f"{' '.join(cause.split())[:500]}\n\n{details}"
        self.write([(f"{FOLDER}/failed/{chunk}", text.encode(errors="backslashreplace"))])

    def cause(self, chunk: int) -> str:
        with contextlib.suppress(FileNotFoundError):
            return (self.folder("failed") / str(chunk)).read_text("utf-8").partition("\n")[0]
        return "it is being tried again"

    def clear_failure(self, chunk: int) -> None:
        (self.folder("failed") / str(chunk)).unlink(missing_ok=True)


def packed(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return compress(buffer.getvalue())


def damaged(file: Path, problem: str) -> ValueError:
    first = "Remove it, and run" if file.exists() else "Run"
    return ValueError(
        f"The store is damaged: {file} {problem}. {first} the study again to restore it."
    )


def _make_folders(root: Path, folders: Iterable[Path]) -> None:
    for folder in folders:
        if folder != root and not folder.is_dir():
            _make_folders(root, [folder.parent])
            folder.mkdir(exist_ok=True)
