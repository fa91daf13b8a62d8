"""Machine code on disk, under a digest of all that it was made from.

Any number of processes may share the folder. A file is put in place whole and has a checksum, and
whatever goes wrong with it only means compiling again.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path

MOST_BYTES = 2**28
# Each of these folders holds its share, so that making room looks at few files.
_SHELVES = 16
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """Where the cache is, or None if it is off or is not the user's alone."""
    setting = os.environ.get("JAXECO_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    import platformdirs

    try:
        home = (
            Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxeco", False)
        )
        place = home / "kernels"
        place.mkdir(0o700, parents=True, exist_ok=True)
        return place if _is_private(place.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(facts: os.stat_result) -> bool:
    """What another user could have written must never be run. Windows keeps profiles apart."""
    if not hasattr(os, "geteuid"):
        return True
    return facts.st_uid == os.geteuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def kept(source: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, which must follow from `source` alone."""
    if (place := folder()) is None:
        return make()
    key = hashlib.blake2b(source.encode(), digest_size=24).hexdigest()
    path = place / key[0] / f"{key}.o"
    with contextlib.suppress(OSError), path.open("rb") as file:
        checksum, code = file.read(_CHECKSUM_BYTES), file.read(MOST_BYTES)
        if checksum == _checksum(key, code) and _is_private(os.fstat(file.fileno())):
            with contextlib.suppress(OSError):
                path.touch()
            return code
    code = make()
    with contextlib.suppress(OSError):
        _write(path, _checksum(key, code) + code)
    return code


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.blake2b(key.encode() + code, digest_size=_CHECKSUM_BYTES).digest()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(0o700, exist_ok=True)
    # Drafts that a killed process left are counted, and in time removed, like any other file.
    handle, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    files = []
    for entry in path.parent.iterdir():
        with contextlib.suppress(OSError):
            files.append((entry.stat(), entry))
    room = MOST_BYTES // _SHELVES
    for facts, entry in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            entry.unlink(missing_ok=True)
