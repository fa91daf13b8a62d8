"""How long work tells whoever is watching how far it is."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send `(done, total)` to `listener` within the block; `None` silences nested work."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def current_listener() -> Listener:
    return _listener.get() or (lambda done, total: None)


def report_progress(done: int, total: int) -> None:
    current_listener()(done, total)


@contextmanager
def as_part(start: int, size: int, total: int) -> Iterator[None]:
    """Count the progress within the block as `size` items, after `start`, out of `total`."""
    outer = _listener.get()
    with listening(outer and (lambda done, own: outer(start + size * done // max(own, 1), total))):
        yield


def warn_if_long(seconds: float, work: str, advice: str) -> None:
    if seconds > 3600:
        warnings.warn(f"{work} will take about {seconds / 3600:.2g} hours. {advice}", stacklevel=6)
