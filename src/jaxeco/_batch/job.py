"""A study joined to its store: made anew, or checked to be the one that began it."""

import dataclasses
import functools
import json
import shutil
import uuid
from pathlib import Path
from typing import Any, Self

from jaxeco._batch import claims
from jaxeco._batch.analysis import prepare
from jaxeco._batch.identity import difference, identity
from jaxeco._batch.keeping import require_known
from jaxeco._batch.layout import StoreLayout, blocks_of, whole_files
from jaxeco._batch.study import Study, read_study
from jaxeco._batch.study_file import StudyText
from jaxeco._core import InputError
from jaxeco._core.results import versions
from jaxeco._files.files import writable
from jaxeco._files.stores.batch_store import BatchStore, is_batch_store
from jaxeco._files.stores.store import check_destination
from jaxeco._system.analysis import Analysis

# The releases whose chunks this one can merge with its own. The tests finish a store of each.
_RESUMABLE = ("0.1.0",)
_CHOICES = "Choose another output, or start again with --overwrite (in Python, overwrite=True)."


class Halt(RuntimeError):
    """Work cannot go on, for a reason that is no one chunk's."""


@dataclasses.dataclass(frozen=True)
class Ticket:
    """All that another process needs to join in."""

    study: str
    text: str
    store: str
    store_id: str


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    study: Study
    store: BatchStore
    prepared: Analysis | None = None

    @classmethod
    def open(cls, study: Study, *, overwrite: bool, is_remote: bool) -> Self:
        """Check everything, and only then touch the disk."""
        path, now = study.output, json.loads(json.dumps(identity(study), default=str))
        if path.exists() and not overwrite and (not path.is_dir() or any(path.iterdir())):
            return cls(study, _resumed(path, now), prepare(study, on_cpu=is_remote))
        with study.file.at("output"):
            writable(path, [".zarr"], folder=True)
        analysis = prepare(study, on_cpu=is_remote)
        require_known(study, analysis)
        layout = StoreLayout(analysis, blocks_of(study, analysis))
        draft = _beside(path)
        try:
            record = {"id": uuid.uuid4().hex[:12], "analysis": study.analysis}
            files = whole_files(layout.coordinates())
            BatchStore.create(draft, record | now | layout.record(), files)
            if overwrite and path.exists():
                _remove(path)
            _move_in(draft, path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return cls(study, _resumed(path, now), analysis)

    @classmethod
    def join(cls, ticket: Ticket) -> Self:
        """In a worker, which may start long after its driver did."""
        study = read_study(StudyText(Path(ticket.study), ticket.text))
        path = Path(ticket.store)
        if not is_batch_store(path):
            raise Halt(f"A worker cannot see {path}. Put it on a file system that all nodes share.")
        store = _resumed(path, json.loads(json.dumps(identity(study), default=str)))
        job = cls(study, store)
        if store.record["id"] != ticket.store_id:
            raise Halt(f"{path} has been started again since this work was handed out.")
        return job

    @property
    def ticket(self) -> Ticket:
        source = self.study.file.source
        return Ticket(str(source.path), source.text, str(self.store.path), self.store.record["id"])

    @functools.cached_property
    def layout(self) -> StoreLayout:
        return StoreLayout(self.prepared or prepare(self.study), self.store.blocks)

    @property
    def analysis(self) -> Analysis:
        return self.layout.analysis

    @property
    def coordinate_names(self) -> list[str]:
        return [fields["name"] for fields in self.store.record["coordinates"]]

    def require_same_store(self) -> None:
        """Before writing: the store may have been removed, and begun again with another study."""
        try:
            is_same = BatchStore(self.store.path).record["id"] == self.store.record["id"]
        except InputError:
            is_same = False
        if not is_same:
            raise Halt(f"{self.store.path} was removed or replaced while this run was under way.")


def _resumed(path: Path, now: dict[str, Any]) -> BatchStore:
    if not is_batch_store(path):
        raise InputError(f"{path} exists, and is not the store of a batch run. {_CHOICES}")
    store = BatchStore(path)
    if changed := difference(store.record, now):
        raise InputError(f"Cannot go on with {path}: {changed}. Undo the change. Or: {_CHOICES}")
    began, running = store.record["versions"]["jaxeco"], versions()["jaxeco"]
    if began not in (running, *_RESUMABLE) and not store.is_finished:
        raise InputError(
            f"Cannot go on with {path}: it was begun with jaxeco {began}, and this is {running}. "
            f"Finish it with {began}. Or: {_CHOICES}"
        )
    return store


def _beside(path: Path) -> Path:
    return path.with_name(f".jaxeco-{uuid.uuid4().hex[:12]}")


def _move_in(draft: Path, path: Path) -> None:
    try:
        draft.replace(path)
    except OSError:
        # Another driver was quicker, and its store is checked like any other.
        if not is_batch_store(path):
            raise


def _remove(path: Path) -> None:
    if not is_batch_store(path):
        # This refuses a folder that holds anything but a saved result.
        check_destination(path)
    elif claims.live(BatchStore(path)):
        raise InputError(f"{path} is being worked on, so it is not replaced. Stop that run first.")
    # A removal that is cut short must not leave half a store under its name.
    old = _beside(path)
    path.rename(old)
    shutil.rmtree(old, ignore_errors=True)
