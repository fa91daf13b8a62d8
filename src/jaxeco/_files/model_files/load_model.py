"""A model from the text that names it."""

import os
import re
from pathlib import Path

from jaxeco._core import checks
from jaxeco._core.model import Model
from jaxeco._files.model_files.python_model import read_python_model
from jaxeco._files.model_files.reading import read_model_file
from jaxeco._files.model_files.toml_model import toml_model
from jaxeco._files.model_files.xpp_model import xpp_model

FILE_KINDS = "file.py:name, file.toml, file.xml or file.ode"
_PYTHON_FILE = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)


def load_model(spec: str | os.PathLike[str]) -> Model:
    """The model that `spec` names.

    Args:
        spec: `name` or `name:preset` from the catalogue; `file.py:name`, or `file.py` if it makes
            one model; `file.toml`; SBML's `file.xml` or `file.sbml`; or XPPAUT's `file.ode`. A
            Python file is run, as an import would run it. The others are parsed, never executed.
    """
    if not isinstance(spec, str | os.PathLike):
        raise TypeError(
            f"load_model takes text such as 'name:preset' or 'file.toml', not {spec!r}."
        )
    text = os.fspath(spec).strip()
    if python := _PYTHON_FILE.fullmatch(text):
        return read_python_model(Path(python[1]).expanduser(), python[2] or None)
    path = Path(text).expanduser()
    if path.suffix.lower() == ".toml":
        return read_model_file(path, toml_model)
    if path.suffix.lower() == ".ode":
        return read_model_file(path, xpp_model)
    if path.suffix.lower() in (".xml", ".sbml"):
        # libSBML takes a while to import.
        from jaxeco._files.model_files.sbml_model import read_sbml_model

        return read_sbml_model(path)
    return _from_catalogue(text, path)


def _from_catalogue(text: str, path: Path) -> Model:
    from jaxeco.models._registry import CATALOGUE

    name, _, preset = text.partition(":")
    if name in CATALOGUE:
        return CATALOGUE[name](preset) if preset else CATALOGUE[name]()
    if "." in name or len(path.parts) > 1:
        raise ValueError(f"Cannot tell what kind of model {text!r} is. Give {FILE_KINDS}.")
    raise ValueError(
        f"The catalogue has no model {name!r}. {checks.suggestion(name, CATALOGUE)} "
        f"A model of your own is given as {FILE_KINDS}."
    )
