"""Writes that are all or nothing, whether the disk fills or the user presses Ctrl-C."""

import contextlib
import io
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxeco._core import InputError
from jaxeco._files.files import FileError


class Draft:
    """Where to write. An interrupt is not raised at once, but kept as the draft's `failure`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.failure: BaseException | None = None

    def check(self) -> None:
        if self.failure:
            raise self.failure

    @contextlib.contextmanager
    def keeping_failure(self) -> Iterator[None]:
        """For a library that cannot clear up after an error: HDF5 crashes, and Zarr writes on."""
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


class DraftFile(io.RawIOBase):
    """A file that never fails. If the disk does, it goes on in memory, since HDF5 reads back."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._file: Any = io.FileIO(draft.path, "w+")

    def _surely(self, action: Callable[[], Any]) -> Any:
        with self._draft.keeping_failure():
            return action()
        place, on_disk = self._file.tell(), self._file
        with on_disk:
            self._file = io.BytesIO(self._draft.path.read_bytes())
        self._file.seek(place)
        return action()

    def write(self, content: Any) -> int:
        whole, done = memoryview(content).cast("B"), 0
        while done < len(whole):
            done += self._surely(lambda done=done: self._file.write(whole[done:]))
        return done

    def truncate(self, size: int | None = None) -> int:
        return self._surely(lambda: self._file.truncate(size))

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def close(self) -> None:
        with self._draft.keeping_failure():
            self._file.close()
        super().close()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Draft]:
    """A draft of a file or folder, which takes the place of `path` if all goes well."""
    target, draft = path.resolve(), Draft(path)
    try:
        with _deferring_signals(draft), _staging(target) as folder:
            draft.path = new = folder / f"new{target.suffix}"
            try:
                yield draft
            finally:
                # What a writer raises after a failure only follows from it.
                draft.check()
            if new.is_file():
                # A network's disk may only now say that it is full.
                with new.open("r+b") as file:
                    os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, new)
            # A rename cannot replace a folder, so the old one steps aside first.
            if new.is_dir() and target.is_dir():
                target.rename(folder / "old")
            new.replace(target)
    except InputError:
        raise
    except OSError as error:
        kept = " What was there is unchanged." * target.exists()
        refusal = FileError(f"Cannot write {path}: {error.strerror or error}.{kept}")
        refusal.errno = error.errno
        raise refusal from error


@contextlib.contextmanager
def _staging(target: Path) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix=".jaxeco-", dir=target.parent))
    try:
        yield folder
    finally:
        if (folder / "old").exists() and not target.exists():
            (folder / "old").rename(target)
        shutil.rmtree(folder, ignore_errors=True)


class _Terminated(BaseException):
    pass


@contextlib.contextmanager
def _deferring_signals(draft: Draft) -> Iterator[None]:
    """Raised where it comes, an interrupt may be lost in a library, or cut the clearing up short."""
    usual: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        usual = (
            {signal.SIGINT: handler} if callable(handler := signal.getsignal(signal.SIGINT)) else {}
        )
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            usual[signal.SIGTERM] = signal.SIG_DFL

    def note(number: int, _: Any) -> None:
        try:
            if not callable(usual[number]):
                raise _Terminated
            usual[number](number, None)
        except BaseException as error:
            draft.failure = error

    for number in usual:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        if isinstance(draft.failure, _Terminated):
            signal.raise_signal(signal.SIGTERM)
    draft.check()
