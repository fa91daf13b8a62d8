"""A model from the text that names it."""

import os
import re
from typing import TYPE_CHECKING

from jaxeco._core import InputError, checks
from jaxeco._files.files import as_path, require_existing
from jaxeco.models._registry import CATALOGUE

if TYPE_CHECKING:
    from jaxeco._core.model import Model

FILE_KINDS = "file.py:name, file.toml, file.xml or file.ode"
_SUFFIXES = (".py", ".toml", ".ode", ".xml", ".sbml")
_PYTHON_FILE = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)


def load_model(spec: str | os.PathLike[str]) -> "Model":
    """The model that `spec` names.

    Args:
        spec: `name` or `name:preset` from the catalogue; `file.py:name`, or `file.py` if it makes
            one model; `file.toml`; SBML's `file.xml` or `file.sbml`; or XPPAUT's `file.ode`. A
            Python file is run, as an import would run it. The others are parsed, never executed.
    """
    text = require_model_named(spec)
    python = _PYTHON_FILE.fullmatch(text)
    path = as_path(python[1] if python else text)
    if path.suffix.lower() not in _SUFFIXES:
        name, _, preset = text.partition(":")
        return CATALOGUE[name](preset or None)
    # Each reader takes a while to import.
    if python:
        from jaxeco._files.python_model import read_python_model

        return read_python_model(path, python[2] or None)
    if path.suffix.lower() in (".xml", ".sbml"):
        from jaxeco._files.sbml.model import read_sbml_model

        return read_sbml_model(path)
    from jaxeco._files.equations.reading import read_model_file
    from jaxeco._files.toml.model import toml_model
    from jaxeco._files.xpp.model import xpp_model

    return read_model_file(path, toml_model if path.suffix.lower() == ".toml" else xpp_model)


def require_model_named(spec: object) -> str:
    """`spec` as text, if there is such a file or entry. A mistyped name need not wait for JAX."""
    if not isinstance(spec, str | os.PathLike):
        raise InputError(
            f"load_model takes text such as 'name:preset' or 'file.toml', not {spec!r}."
        )
    text = os.fspath(spec).strip()
    python = _PYTHON_FILE.fullmatch(text)
    path = as_path(python[1] if python else text)
    name, _, preset = text.partition(":")
    if path.suffix.lower() in _SUFFIXES:
        require_existing(
            path, "SBML file" if path.suffix.lower() in (".xml", ".sbml") else "model file"
        )
        return text
    if name in CATALOGUE:
        CATALOGUE[name].recipe(preset or None)
        return text
    if "." in name or len(path.parts) > 1:
        raise InputError(f"Cannot tell what kind of model {text!r} is. Give {FILE_KINDS}.")
    raise InputError(
        f"The catalogue has no model {name!r}. {checks.suggestion(name, CATALOGUE)} "
        f"A model of your own is given as {FILE_KINDS}."
    )
