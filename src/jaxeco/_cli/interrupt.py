"""Ctrl-C ends the command at once, even while a compiler holds the main thread."""

import contextlib
import os
import signal
import socket
import sys
import threading
from types import FrameType
from typing import Any, NoReturn

INTERRUPTED = 130
_PATIENCE = 0.4  # Seconds for the main thread to notice, after which it may tidy up in peace.


def watch() -> None:
    """Python runs signal handlers only between bytecodes, so a second thread stands guard."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    noticed = threading.Event()
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    report_unraisable = sys.unraisablehook

    def handle(_: int, frame: FrameType | None) -> None:
        # A compiled library that is interrupted while it is being imported may crash.
        while frame:
            if frame.f_code.co_name == "_find_and_load":
                leave()
            frame = frame.f_back
        noticed.set()
        raise KeyboardInterrupt

    def guard() -> None:
        while signals := receiver.recv(1):
            ours = signals[0] == signal.SIGINT and signal.getsignal(signal.SIGINT) is handle
            if ours and not noticed.wait(_PATIENCE):
                leave()

    def unraisable(event: Any) -> None:
        # Raised inside a garbage collector's callback, the interrupt would be dropped.
        if isinstance(event.exc_value, KeyboardInterrupt):
            leave()
        report_unraisable(event)

    signal.signal(signal.SIGINT, handle)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)
    sys.unraisablehook = unraisable
    threading.Thread(target=guard, daemon=True).start()


def leave() -> NoReturn:
    """Exit without waiting for threads that are still computing."""
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        show_cursor = b"\x1b[?25h\n" if os.isatty(2) else b""
        os.write(2, show_cursor + b"jaxeco: interrupted\n")
        sys.stdout.flush()
    os._exit(INTERRUPTED)
