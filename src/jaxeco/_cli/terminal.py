"""Printing: tables, lines, strict JSON and the progress bar. No text is ever read as markup."""

import json
import math
import numbers
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

from cyclopts import Parameter

from jaxeco._core.progress import listening

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def flag(help: str) -> Parameter:
    return Parameter(help=help, show_default=False)


Json = Annotated[bool, flag("Print JSON instead of text.")]


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot drive the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", str(text))


def cell(value: Any, digits: int = 6) -> str:
    """A value as a table shows it: `digits` significant digits, yes or no, and a dash for NaN."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if value is None or (isinstance(value, float | complex) and value != value):
        return "-"
    if isinstance(value, complex):
        imaginary = f"{value.imag:+.{digits}g}i" if value.imag else ""
        return f"{value.real + 0.0:.{digits}g}{imaginary}"
    return f"{value + 0.0:.{digits}g}" if isinstance(value, float) else printable(value)


def print_line(text: str = "", *, error: bool = False) -> None:
    """One line on standard output, or with `error` on standard error."""
    print(printable(text), file=sys.stderr if error else sys.stdout)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], *, title: str = "", digits: int = 6
) -> None:
    """A table with numbers on the right. It grows past the terminal rather than cut a number."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = [list(row) for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, name in enumerate(header):
        words = any(isinstance(row[i], str) for row in rows)
        table.add_column(Text(printable(name)), justify="left" if words else "right")
    for row in rows:
        table.add_row(*(Text(cell(value, digits)) for value in row))
    if title:
        print_line(title)
    Console(markup=False, highlight=False, emoji=False, width=10_000).print(table)


def print_json(value: Any) -> None:
    """Strict JSON: NaN and infinities are null, and a complex number is [real, imaginary]."""
    print(json.dumps(jsonable(value), indent=2, allow_nan=False))


def jsonable(value: Any) -> Any:
    if hasattr(value, "shape") and not isinstance(value, float | complex):
        import numpy as np

        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return [jsonable(value.real), jsonable(value.imag)]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


@contextmanager
def progress_bar(description: str) -> Iterator[None]:
    """Show the work's progress on standard error, if that is a terminal, and then clear it."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        yield
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(description), total=None)
        with listening(lambda done, total: bar.update(task, completed=done, total=total)):
            yield


def growing(rate: float) -> str:
    """What stands in a table for a tally, which has a rate and no value."""
    return "a tally" if rate != rate else f"grows at {rate:.5g}" if rate else "stops"
