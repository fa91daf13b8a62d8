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

Every file appears whole or not at all, and nothing relies on a lock. The record, the outline, the
markers and the result each have a checksum of their own, and list the other files with theirs. A
store of format 1 lists only sizes, and stays in that format when it is resumed.
"""

import contextlib
import dataclasses
import functools
import io
import json
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxeco._core import InputError
from jaxeco._files.stores import checksums
from jaxeco._files.stores.blocks import Blocks
from jaxeco._files.stores.zarr_chunks import compress, decompress, group_metadata

BATCH_FORMAT = 2
# No variable's folder has a hyphen.
FOLDER = "jaxeco-batch"
OUTLINE = f"{FOLDER}/outline.json"
RESULT = f"{FOLDER}/result.json"
ROOT = "zarr.json"
RECORD = f"{FOLDER}/{ROOT}"

# Each file's fingerprint, or in format 1 its size.
Listing = dict[str, str | int]


def is_batch_store(path: Path) -> bool:
    return (path / FOLDER).is_dir()


@dataclasses.dataclass(frozen=True)
class BatchStore:
    path: Path

    @classmethod
    def create(
        cls, path: Path, record: Mapping[str, Any], files: Sequence[tuple[str, bytes]]
    ) -> Self:
        """`files` are those that exist before any chunk is done."""
        store = cls(path)
        for name in ("done", "failed", "running", "drafts"):
            store.folder(name).mkdir(parents=True)
        listing = {key: checksums.fingerprint(key, content) for key, content in files}
        record = checksums.sealed({"format": BATCH_FORMAT, **record, "files": listing}, RECORD)
        store._put(RECORD, group_metadata(record))
        store.write(files)
        return store

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        try:
            record = json.loads((self.path / RECORD).read_bytes())["attributes"]
            is_newer = record["format"] > BATCH_FORMAT
            if checksums.SEAL in record or not (is_newer or record["format"] == 1):
                record = checksums.unsealed(record, RECORD)
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.path} is damaged: its record, {RECORD}, cannot be read. Copy it again, or "
                "run the study anew with --overwrite (in Python, overwrite=True)."
            ) from error
        if is_newer:
            raise InputError(
                f"{self.path} is a batch store of format {record['format']}, and this jaxeco "
                f"reads up to format {BATCH_FORMAT}. Upgrade jaxeco to open it."
            )
        return record

    @functools.cached_property
    def blocks(self) -> Blocks:
        return Blocks(tuple(self.record["shape"]), tuple(self.record["block"]))

    @property
    def has_checksums(self) -> bool:
        return self.record["format"] > 1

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

    def write(self, files: Iterable[tuple[str, bytes]]) -> Listing:
        """Put each file in place, once it is on the disk."""
        listing: Listing = {}
        for key, content in files:
            self._put(key, content)
            listing[key] = self.entry(key, content)
        return listing

    def _put(self, key: str, content: bytes) -> None:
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

    def entry(self, key: str, content: bytes) -> str | int:
        """What a listing says of this file."""
        return checksums.fingerprint(key, content) if self.has_checksums else len(content)

    def read(self, key: str, listed: str | int | None = None) -> bytes:
        """A file, which has to match its entry in a listing if it has one."""
        try:
            content = (self.path / key).read_bytes()
        except FileNotFoundError:
            raise damaged(self.path / key, "is missing") from None
        if listed is not None and self.entry(key, content) != listed:
            raise damaged(self.path / key, "is corrupt")
        return content

    def read_json(self, key: str) -> dict[str, Any]:
        return self._parsed(key, self.read(key))

    def write_json(self, key: str, document: Mapping[str, Any]) -> None:
        self._put(key, self._dumped(key, document))

    def _dumped(self, key: str, document: Mapping[str, Any]) -> bytes:
        if self.has_checksums:
            document = checksums.sealed(document, f"{self.record['id']}/{key}")
        return json.dumps(document).encode()

    def _parsed(self, key: str, text: bytes) -> dict[str, Any]:
        try:
            document = json.loads(text)
            if self.has_checksums:
                return checksums.unsealed(document, f"{self.record['id']}/{key}")
            return document | {"files": dict(document["files"])}
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(self.path / key, "is corrupt") from error

    def root_attributes(self, result: Mapping[str, Any]) -> dict[str, Any]:
        """`result` is what `RESULT` holds."""
        content = self.read(ROOT, result["root"] if self.has_checksums else None)
        try:
            return json.loads(content)["attributes"]
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(self.path / ROOT, "is corrupt") from error

    def done(self) -> set[int]:
        return {int(name) for name in self.names_in("done") if name.isdecimal()}

    def is_done(self, chunk: int) -> bool:
        return self.marker_path(chunk).exists()

    def marker_path(self, chunk: int) -> Path:
        return self.path / _marker_key(chunk)

    def mark_done(self, chunk: int, marker: Mapping[str, Any], held: bytes) -> None:
        """A line of JSON, and then the arrays that `packed` made."""
        key = _marker_key(chunk)
        line = self._dumped(key, {**marker, "held": self.entry(key, held)})
        self._put(key, line + b"\n" + held)

    def marker(self, chunk: int) -> dict[str, Any]:
        path = self.marker_path(chunk)
        try:
            with path.open("rb") as file:
                marker = self._parsed(_marker_key(chunk), file.readline())
                rest = os.fstat(file.fileno()).st_size - file.tell()
        except FileNotFoundError:
            raise damaged(path, "is missing") from None
        if "held" not in marker or rest != _size(marker["held"]):
            raise damaged(path, "is cut short")
        return marker

    def held(self, chunk: int) -> dict[str, np.ndarray]:
        key = _marker_key(chunk)
        line, _, content = self.read(key).partition(b"\n")
        if self.entry(key, content) != self._parsed(key, line).get("held"):
            raise damaged(self.path / key, "is corrupt")
        with np.load(io.BytesIO(self._decompressed(key, content))) as arrays:
            return dict(arrays)

    def _decompressed(self, key: str, content: bytes) -> bytes:
        try:
            return decompress(content)
        except (RuntimeError, ValueError) as error:
            raise damaged(self.path / key, "is corrupt") from error

    def sound_markers(self, *, read_all: bool = False) -> dict[int, dict[str, Any]]:
        """The markers whose files are all there. Scratch file systems purge old files.

        Without `read_all`, which takes as long as reading the store, a chunk's size has to do.
        """
        markers, outline = {}, self.sound_outline()
        needed = self._folders_of_every_chunk(outline) if outline else set()
        for chunk in sorted(self.done()):
            with contextlib.suppress(InputError):
                marker = self.marker(chunk)
                self._require(marker["files"], read_all)
                if read_all:
                    self.held(chunk)
                # An outline that a later release wrote again may have more variables.
                if needed <= {key.partition("/")[0] for key in marker["files"]}:
                    markers[chunk] = marker
        if markers and not outline:
            # Running any chunk writes it again.
            markers.popitem()
        return markers

    def _folders_of_every_chunk(self, outline: Mapping[str, Any]) -> set[str]:
        arrays = (a for a in outline["arrays"] if self.record["ragged"] not in a["dims"])
        return {array["folder"] for array in arrays if all(array["shape"])}

    def sound_outline(self) -> dict[str, Any] | None:
        try:
            outline = self.read_json(OUTLINE)
            self._require(outline["files"], read_all=True)
        except InputError:
            return None
        return outline

    def has_result(self, *, read_all: bool = False) -> bool:
        """Whether all that the merge wrote is still there."""
        try:
            result = self.read_json(RESULT)
            self.root_attributes(result)
            self._require(result["files"], read_all)
        except InputError:
            return False
        return True

    def _require(self, files: Listing, read_all: bool) -> None:
        for key, listed in files.items():
            file = self.path / key
            if checksums.is_json(key):
                self.read(key, listed)
            elif read_all:
                content = self.read(key, listed)
                if not self.has_checksums:
                    self._decompressed(key, content)  # Zstandard has a checksum of its own.
            elif _size_on_disk(file) != _size(listed):
                raise damaged(file, "is missing or cut short")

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


def damaged(file: Path, problem: str) -> InputError:
    return InputError(f"The store is damaged: {file} {problem}. Run the study again to restore it.")


def _marker_key(chunk: int) -> str:
    return f"{FOLDER}/done/{chunk}"


def _size(listed: str | int) -> int:
    return listed if isinstance(listed, int) else checksums.size_in(listed)


def _size_on_disk(file: Path) -> int | None:
    try:
        return file.stat().st_size
    except FileNotFoundError:
        return None


def _make_folders(root: Path, folders: Iterable[Path]) -> None:
    for folder in folders:
        if folder != root and not folder.is_dir():
            _make_folders(root, [folder.parent])
            folder.mkdir(exist_ok=True)
