"""A process for the algebra. Nothing else can stop a computation that is deep within a library."""

import faulthandler
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, Self

from jaxeco._formulas.algebra.field import TooLongError

# A worker whose parent has gone ends itself this many seconds after its time.
_GRACE = 5.0


class Worker:
    """Runs one function at a time, each for at most `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._process: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Raises `TooLongError` once the time is spent."""
        if self._process is None:
            command = [sys.executable, "-P", "-m", __name__]
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            pickle.load(self._process.stdout)
        timer = threading.Timer(self.seconds, self._process.kill)
        timer.start()
        try:
            pickle.dump((self.seconds, function, arguments), self._process.stdin)
            self._process.stdin.flush()
            answer = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            self._stop()
            raise TooLongError(f"the algebra did not end in {self.seconds:g} seconds") from None
        finally:
            timer.cancel()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _stop(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            process.communicate()


def _serve() -> None:
    # The time of starting is not the algebra's.
    import jaxeco._formulas.algebra.generations

    answer: Any = jaxeco.__version__
    while True:
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        faulthandler.cancel_dump_traceback_later()
        try:
            seconds, function, arguments = pickle.load(sys.stdin.buffer)
        except (EOFError, KeyboardInterrupt):
            return
        faulthandler.dump_traceback_later(seconds + _GRACE, exit=True)
        try:
            answer = function(*arguments)
        except KeyboardInterrupt:
            return
        except (RecursionError, MemoryError, ZeroDivisionError):
            answer = TooLongError("the formulas are too large, or divide by zero")
        except Exception as error:
            answer = error


if __name__ == "__main__":
    _serve()
