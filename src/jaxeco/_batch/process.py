"""Worker processes: fresh interpreters, each held to its own cores, that end with their parent.

`multiprocessing` would run the user's script again in each, and its pools break when one worker
is killed.
"""

import contextlib
import dataclasses
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from jaxeco._core import InputError

# Ctrl-C is for the parent to act on.
_MAIN = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from jaxeco._batch.process import serve; serve()"
)
_THREAD_VARIABLES = (
    "JAXECO_THREADS",
    "PJRT_NPROC",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)


def thread_limits(cores: int) -> dict[str, str]:
    return dict.fromkeys(_THREAD_VARIABLES, str(cores))


@dataclasses.dataclass(frozen=True)
class Seat:
    """A worker's threads, and the processors that they may run on."""

    threads: int
    mask: Sequence[int] = ()


def seats(workers: int, cores: int) -> list[Seat]:
    """`cores` shared out. The mask may be wider than they are, where a scheduler binds nothing."""
    mask = sorted(getattr(os, "sched_getaffinity", lambda _: ())(0))
    parts = [
        mask[i * len(mask) // workers : (i + 1) * len(mask) // workers] for i in range(workers)
    ]
    return [
        Seat(max(1, cores // workers + (i < cores % workers)), part if workers <= len(mask) else ())
        for i, part in enumerate(sorted(parts, key=len, reverse=True))
    ]


class Process:
    """Calls a module's function with JSON arguments. `outcome` waits for what it returns."""

    def __init__(self, function: Callable[..., Any], arguments: list[Any], seat: Seat) -> None:
        # It imports from where this process does, and with -P from nowhere else.
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _MAIN],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | path | thread_limits(seat.threads),
        )
        self.pid, self.seat, self._reply = self._process.pid, seat, b""
        if seat.mask:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(self.pid, seat.mask)
        request = json.dumps([function.__module__, function.__name__, arguments]).encode()
        self._talk = threading.Thread(target=self._exchange, args=(request,), daemon=True)
        self._talk.start()

    def _exchange(self, request: bytes) -> None:
        assert self._process.stdin and self._process.stdout
        with contextlib.suppress(OSError, ValueError):
            self._process.stdin.write(request + b"\n")
            self._process.stdin.flush()
            self._reply = self._process.stdout.readline()

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def outcome(self) -> dict[str, Any]:
        """Has one key: "value", "refusal" or "error" with a message, or "death" with how it died."""
        self._talk.join()
        if self._reply.endswith(b"\n"):
            self.stop()
            return json.loads(self._reply)
        code = self._process.wait()
        self.stop()
        if code >= 0:
            return {"death": f"ended with exit code {code}"}
        hint = ", which often means that memory ran out" * (-code == getattr(signal, "SIGKILL", 0))
        return {"death": f"was killed by signal {-code} ({signal.strsignal(-code)}){hint}"}

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._talk.join()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def serve() -> None:
    # Whatever the model prints goes to standard error.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    if not (request := sys.stdin.buffer.readline()).endswith(b"\n"):
        return
    threading.Thread(target=_end_with_parent, daemon=True).start()
    module, name, arguments = json.loads(request)
    try:
        reply = {"value": getattr(importlib.import_module(module), name)(*arguments)}
    except InputError as error:
        reply = {"refusal": str(error)}
    except (OSError, RuntimeError) as error:
        reply = {"error": str(error)}
    except Exception:
        reply = {"error": traceback.format_exc()}
    sys.stdout.flush()
    print(json.dumps(reply), file=replies, flush=True)
    os._exit(0)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)
