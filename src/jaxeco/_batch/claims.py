"""Who is working on what, so that two runs of one study do not repeat each other.

A claim is only a courtesy. If a file system lets two processes claim one chunk, both write the
same files, and nothing is harmed.
"""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from jaxeco._files.stores.batch_store import BatchStore

MERGE, SUBMIT = "merge", "submit"
HEARTBEAT = 10.0
# A claim from another machine is dead after this many seconds without a heartbeat.
SILENCE = 90.0
_TIME_TO_SIGN = 2.0


@contextlib.contextmanager
def claim(store: BatchStore, work: int | str) -> Iterator[bool]:
    """Whether this process has the work, a chunk's number or a name, for the length of the block.

    A dead claim is succeeded by one with the next number, which only one process can create.
    """
    store.folder("running").mkdir(exist_ok=True)
    paths: list[Path] = []
    while not _created(path := store.folder("running") / f"{work}.{len(paths)}"):
        if is_live(path):
            yield False
            return
        # One that has just been given up is tried again.
        paths += [path] * path.exists()
    ended = threading.Event()
    try:
        process = psutil.Process()
        owner = {"host": socket.gethostname(), "pid": process.pid, "since": process.create_time()}
        path.write_text(json.dumps(owner))
        threading.Thread(target=_beat, args=(path, ended), daemon=True).start()
        yield True
    finally:
        ended.set()
        for old in (path, *reversed(paths)):
            old.unlink(missing_ok=True)


def live(store: BatchStore) -> set[str]:
    """The work that is claimed by a living process."""
    return {work for work, path in _claims(store) if is_live(path)}


def left_by(store: BatchStore, pid: int) -> list[str]:
    """The work that a process of this machine has claimed."""
    ours = (socket.gethostname(), pid)
    return [work for work, path in _claims(store) if (_owner(path) or ())[:2] == ours]


def sweep(store: BatchStore) -> None:
    """Remove dead claims, but not those before a live one, whose number must stay taken."""
    taken = live(store)
    for work, path in _claims(store):
        if work not in taken and not is_live(path):
            path.unlink(missing_ok=True)


def is_live(path: Path) -> bool:
    try:
        age = time.time() - path.stat().st_mtime
    except FileNotFoundError:
        return False
    if (owner := _owner(path)) is None:
        return abs(age) < _TIME_TO_SIGN
    host, pid, since = owner
    if age > SILENCE or host != socket.gethostname():
        return age <= SILENCE
    try:
        process = psutil.Process(pid)
        # Process numbers are used again.
        return abs(process.create_time() - since) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _claims(store: BatchStore) -> list[tuple[str, Path]]:
    folder = store.folder("running")
    return [(name.partition(".")[0], folder / name) for name in store.names_in("running")]


def _owner(path: Path) -> tuple[str, int, float] | None:
    try:
        owner = json.loads(path.read_bytes())
        return owner["host"], owner["pid"], owner["since"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _created(path: Path) -> bool:
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _beat(path: Path, ended: threading.Event) -> None:
    while not ended.wait(HEARTBEAT):
        with contextlib.suppress(OSError):
            os.utime(path)
