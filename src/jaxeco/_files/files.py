"""Reading and writing users' files: clear refusals first, and writes that are all or nothing."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._core.machine import readable_bytes

NETCDF = (".nc", ".nc4", ".netcdf")


class FileError(OSError, InputError):
    """A user's file that the system will not give access to."""


class MissingFileError(FileError, FileNotFoundError):
    pass


class ForbiddenFileError(FileError, PermissionError):
    pass


@contextmanager
def accessing(path: Path) -> Iterator[None]:
    """Within it, the system's refusal is the user's to put right, and keeps its kind."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        kinds = {FileNotFoundError: MissingFileError, PermissionError: ForbiddenFileError}
        refusal = kinds.get(type(error), FileError)(
            f"Cannot open {error.filename or path}: {error.strerror or error}."
        )
        refusal.errno = error.errno
        raise refusal from error


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a file's path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def require_existing(path: Path, what: str) -> None:
    with accessing(path):
        # From Python 3.14, `exists` hides why a path cannot be looked at.
        with suppress(FileNotFoundError, NotADirectoryError, ValueError):
            path.stat()
            return
        siblings = [entry.name for entry in path.parent.glob(f"*{glob.escape(path.suffix)}")]
    hint = checks.suggestion(path.name, siblings)
    raise MissingFileError(
        f"There is no {what} {path}. {hint if hint.startswith('Did') else 'Check the path.'}"
    )


def read_bytes(path: Path, what: str, limit: int) -> bytes:
    require_existing(path, what)
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a {what}.")
    if path.stat().st_size <= limit:
        with accessing(path), path.open("rb") as file:
            # A pipe has no size to check beforehand.
            content = file.read(path.stat().st_size + 1 if path.is_file() else limit + 1)
        if len(content) <= limit:
            return content
    raise InputError(f"{path} is too large for a {what}: the limit is {readable_bytes(limit)}.")


def writable(path: Any, suffixes: Iterable[str], *, folder: bool = False) -> Path:
    """`path`, checked so that writing a file there (or with `folder`, a folder) should work."""
    path, suffixes = as_path(path), list(suffixes)
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell which format to write from the name {str(path)!r}. "
            f"End it with one of {', '.join(suffixes)}."
        )
    with accessing(path):
        parent = path.resolve().parent
        has_parent, is_folder = parent.is_dir(), path.is_dir()
    if not has_parent:
        raise InputError(f"Cannot write {path}: there is no folder {parent}. Create it first.")
    if is_folder and not folder:
        raise InputError(f"Cannot write {path}: it is a folder. Choose another name.")
    if not os.access(parent, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ForbiddenFileError(f"Cannot write {path}: permission denied. Choose another place.")
    return path


def writable_result(path: Any) -> Path:
    is_zarr = as_path(path).suffix.lower() == ".zarr"
    return writable(path, (".zarr", *NETCDF, ".csv"), folder=is_zarr)
