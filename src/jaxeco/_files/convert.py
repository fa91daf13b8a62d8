"""An SBML or XPP file as a TOML model, which is read back and compared before it is kept."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.model import Model
from jaxeco._core.noise import diffusions
from jaxeco._files.drafts import replacing
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.reading import explained
from jaxeco._files.equations.tree import MAX_FILE_BYTES, Definition, LineError, Source
from jaxeco._files.files import as_path, writable
from jaxeco._files.load_model import load_model
from jaxeco._files.toml.model import toml_model
from jaxeco._files.toml.writer import TomlWriter
from jaxeco._files.xpp.trees import Expander

_SOURCES = (".xml", ".sbml", ".ode")
_POINTS = 64


def convert(source: str | os.PathLike[str], path: str | os.PathLike[str]) -> dict[str, str]:
    """Write the TOML file, and give the new name of each name that TOML does not allow."""
    source, path = as_path(source), writable(path, (".toml",))
    if source.suffix.lower() not in _SOURCES:
        raise InputError(
            f"convert reads SBML (.xml, .sbml) and XPP (.ode), and {source} is neither."
        )
    model = load_model(source)
    rates: Any = model._equations.rates
    with explained(source):
        stated = _written_out(rates.source)
        for is_literal in (False, True)[: 1 + stated.dialect.is_xpp]:
            writer = TomlWriter(model, stated, is_literal)
            text = writer.text()
            if _agree(model, _read_back(text, path), writer.names):
                break
        else:
            raise LineError(
                None, "its TOML form would not give the same numbers, so none was written."
            )
    with replacing(path) as draft:
        draft.path.write_text(text, encoding="utf-8", newline="\n")
    return {old: new for old, new in writer.names.items() if old != new}


def _written_out(source: Source) -> Source:
    if not source.dialect.is_xpp:
        return source
    expand = Expander(Lowering(source))

    def plain(definitions: tuple[Definition, ...]) -> tuple[Definition, ...]:
        return tuple(d._replace(expression=expand(d.expression, {})) for d in definitions)

    events = (e._replace(when=plain((e.when,))[0], changes=plain(e.changes)) for e in source.events)
    fields = ("rates", "definitions", "outputs", "diffusion")
    parts: dict[str, Any] = {field: plain(getattr(source, field)) for field in fields}
    parts["shared_noises"] = tuple(map(plain, source.shared_noises))
    return dataclasses.replace(source, events=tuple(events), **parts)


def _read_back(text: str, path: Path) -> Model:
    if len(text.encode()) > MAX_FILE_BYTES:
        raise LineError(None, f"its TOML form would be over the limit of {MAX_FILE_BYTES:,} bytes.")
    try:
        return toml_model(text, path)
    except LineError as error:
        raise LineError(None, f"it has no TOML form: {error}") from None


def _agree(model: Model, copy: Model, names: Mapping[str, str]) -> bool:
    """At the start, and at points of either sign, with states at 0 among them."""
    random, start = np.random.default_rng(0), np.array(list(model.start.values()))
    shape = len(start), _POINTS
    y = np.where(start == 0, 1, np.abs(start))[:, None] * 10 ** random.uniform(-1, 1, shape)
    y *= random.choice([1, 1, 0, -1], shape) ** random.integers(0, 2, _POINTS)
    y[:, 0], y[:, 1] = start, 0
    t = np.append([0.0, 0.0], 10 ** random.uniform(-1, 3, _POINTS - 2))

    def numbers(of: Model, params: Mapping[str, Any]) -> np.ndarray:
        equations = of._equations
        parts: list[Any] = [function for _, function in equations.outputs]
        parts += [part for event in of.events for part in (event.when, event.effect) if part]
        parts += [*(flow.rate for flow in of.flows), *diffusions(of)]
        programs: list[Any] = [equations.rates, *(part.program for part in parts)]
        values = [value for program in programs for value in program.run(np, t, list(y), params)]
        return np.array([np.broadcast_to(v, _POINTS) for v in (*values, *of.start.values())], float)

    own = {names[name]: value for name, value in model.params.items()}
    return np.allclose(numbers(copy, own), numbers(model, model.params), 1e-12, 0, equal_nan=True)
