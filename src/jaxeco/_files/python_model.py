"""A model from a Python file."""

import hashlib
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._core.model import Model
from jaxeco._files.files import read_bytes

MAX_FILE_BYTES = 64 * 2**20


def read_python_model(path: Path, name: str | None) -> Model:
    """Run the file, and return its model called `name`, or its only one."""
    names = vars(_run(path))
    models = {key: value for key, value in names.items() if isinstance(value, Model)}
    if name in models:
        return models[name]
    if name in names:
        raise InputError(
            f"{name!r} in {path} is a {type(names[name]).__name__}, not a model. "
            "Decorate the function with @jaxeco.model(states=..., params=...)."
        )
    if not models:
        raise InputError(
            f"{path} makes no model at its top level. "
            "Decorate a function with @jaxeco.model(states=..., params=...)."
        )
    if name is not None:
        raise InputError(f"{path} has no model {name!r}. {checks.suggestion(name, models)}")
    if len(models) > 1:
        raise InputError(
            f"{path} has several models: {', '.join(models)}. "
            f"Name one, as in {path}:{next(iter(models))}."
        )
    return next(iter(models.values()))


def _run(path: Path) -> Any:
    source = read_bytes(path, "model file", MAX_FILE_BYTES)
    where = str(path.resolve())
    # Its own name for each path, so that a file called numpy.py or model.py replaces no module.
    module = types.ModuleType(f"_jaxeco_model_{hashlib.sha256(where.encode()).hexdigest()[:12]}")
    module.__file__ = where
    known, writes_no_bytecode, folder = (
        set(sys.modules),
        sys.dont_write_bytecode,
        str(Path(where).parent),
    )
    sys.modules[module.__name__], sys.dont_write_bytecode = module, True
    sys.path.insert(0, folder)
    try:
        # Compiled from the source, since cached bytecode misses an edit within the same second.
        exec(compile(source, where, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        file = path if error.filename == where else error.filename
        raise InputError(f"{file}, line {error.lineno}: {error.msg}.") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}{_line(error, where)}: {type(error).__name__}: {error}") from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
        sys.dont_write_bytecode = writes_no_bytecode
        # So the files beside it are read anew too, and not taken for another model's of the same name.
        for name in [k for k in set(sys.modules) - known if _is_beside(k, Path(folder))]:
            del sys.modules[name]
        sys.modules.pop(module.__name__, None)
    return module


def _is_beside(name: str, folder: Path) -> bool:
    top = name.partition(".")[0]
    module = sys.modules.get(top)
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    return top != "jaxeco" and not {str(folder / top), f"{folder / top}.py"}.isdisjoint(places)


def _line(error: BaseException, file: str) -> str:
    """The innermost line of `file` that led to the error, or to its cause."""
    for raised in filter(None, (error.__cause__, error)):
        frames = traceback.extract_tb(raised.__traceback__)
        if lines := [frame.lineno for frame in frames if frame.filename == file]:
            return f", line {lines[-1]}"
    return ""
