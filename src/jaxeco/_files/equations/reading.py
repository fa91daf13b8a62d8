"""What all kinds of model file share: the text, its names, and errors that give the line."""

import contextlib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from jaxeco._core import InputError
from jaxeco._core.model import Model
from jaxeco._files.equations.tree import MAX_FILE_BYTES, MAX_STATES, Dialect, LineError, Source
from jaxeco._files.files import read_bytes
from jaxeco._files.text import decode


@contextlib.contextmanager
def explained(path: Path, guessed: bool = False) -> Iterator[None]:
    """Put the file and the line before a fault. Its encoding may have been `guessed`."""
    try:
        yield
    except LineError as error:
        where = f"{path}, line {error.line}" if error.line else str(path)
        garbled = guessed and not str(error).isascii()
        # A long word is cut short, and a path only if it is very long.
        problem = re.sub(r"([^\s/\\]{80})[^\s/\\]+", r"\1...", str(error))
        problem = re.sub(r"(\S{300})\S+", r"\1...", problem)
        raise InputError(f"{where}: {problem}" + "\nSave the file as UTF-8." * garbled) from None
    except RecursionError:
        raise InputError(
            f"{path} nests too deeply for Python's recursion limit of {sys.getrecursionlimit()}."
        ) from None


def read_model_file(path: Path, build: Callable[[str, Path], Model]) -> Model:
    text, guessed = decode(read_bytes(path, "model file", MAX_FILE_BYTES), path)
    with explained(path, guessed):
        model = build(text, path)
    words = (*model.states, *model.params, *(meaning for _, meaning in model._about.meanings))
    if guessed and (doubtful := [word for word in words if not word.isascii()]):
        problem = f"{path} is not in UTF-8, so {doubtful[0]!r} may be garbled. Save it as UTF-8."
        warnings.warn(problem, UserWarning, stacklevel=3)
    return model


def check_names(
    declared: Iterable[tuple[str, int | None]], dialect: Dialect, reserved: Iterable[str]
) -> None:
    """Each name, given with its line, must be declared once and be free to use."""
    seen: dict[str, int | None] = {}
    reserved = set(reserved)
    for name, line in sorted(declared, key=lambda item: item[1] or 0):
        key = dialect.key(name)
        if key in reserved:
            meaning = "the time" if key == "t" else "a built-in name"
            raise LineError(line, f"{name} is {meaning}. Choose another name.")
        if key in seen:
            case = " XPP ignores letter case." * dialect.is_xpp
            raise LineError(line, f"{name} is already defined on line {seen[key]}.{case}")
        seen[key] = line


def check_size(source: Source) -> None:
    if len(source.rates) > MAX_STATES:
        line = source.rates[MAX_STATES].line
        raise LineError(line, f"a model file may have at most {MAX_STATES:,} states.")
