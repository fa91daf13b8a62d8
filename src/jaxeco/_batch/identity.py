"""What a store records of its study and model, and whether a run may go on in it."""

import ast
import hashlib
import inspect
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._batch.study import Study
from jaxeco._core import noise, sampling
from jaxeco._core.ensemble import Rows, fit_of
from jaxeco._core.jax_internals import arrays_held
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states, value_of
from jaxeco._core.results import versions
from jaxeco._files.equations.program import source_of

# These may change between runs. The model and the table are compared by what they hold.
_FREE = ("format", "model", "output", "resources", "table")
_PROBES = 16


def identity(study: Study) -> dict[str, Any]:
    """Plain JSON. `study` and `model_source` are for people too."""
    document = study.file.document
    settings: dict[str, Any] = {"the model's name": _model_name(study)}
    for key, value in document.items():
        if key not in _FREE and isinstance(value, dict):
            settings |= {f"[{key}] {name}": item for name, item in value.items()}
        elif key not in _FREE:
            settings[key] = value
    settings["the order of [grid]"] = list(study.file.section("grid"))
    settings["the table's checksum"] = _table_checksum(study)
    if study.analysis == "fit":
        from jaxeco._batch.fits import data_checksum

        settings["the data's checksum"] = data_checksum(study)
    # Runs over a fit's draws start when the fit's did.
    if (fit := fit_of(study.ensemble)) and fit.t0 and "t0" not in study.file.section("options"):
        settings["the fit's t0"] = fit.t0
    for series in source.series if (source := source_of(study.model)) else ():
        settings[f"the checksum of {series.name} in {series.file}"] = series.checksum
    for name in study.model.params.keys() & study.model.dims if source else ():
        values = np.asarray(study.model.params[name], "<f8").tobytes()
        settings[f"the checksum of {name}"] = hashlib.sha256(values).hexdigest()[:16]
    if source and source.layout:
        starts = np.array(list(study.model.start.values()), "<f8").tobytes()
        settings["the checksum of the start"] = hashlib.sha256(starts).hexdigest()[:16]
    is_python = study.model_file is not None and study.model_file.suffix.lower() == ".py"
    return {
        "study": study.file.source.text,
        "settings": settings,
        "model_source": _sources(study),
        # A Python model may read anything, such as a data file, so its behaviour is recorded too.
        "behaviour": _behaviour(study.model) if is_python else None,
        "constants": _constants(study.model) if is_python else None,
        "versions": versions(),
    }


def difference(then: dict[str, Any], now: dict[str, Any]) -> str | None:
    """In words, the first thing in `now` that would make another result."""
    for key in {**then["settings"], **now["settings"]}:
        before, after = (record["settings"].get(key) for record in (then, now))
        if before != after:
            before, after = ("not given" if v is None else f"{v!r:.80}" for v in (before, after))
            return f"the study has changed ({key} was {before}, and is {after})"
    sources, current = (
        {name: _in_effect(name, text) for name, text in record["model_source"].items()}
        for record in (then, now)
    )
    changed = [name for name, text in current.items() if sources.get(name) != text]
    if list(sources.values()) != list(current.values()):
        return f"the model has changed (its source in {', '.join(changed or sources)})"
    if then["behaviour"] and not _behave_alike(then["behaviour"], now["behaviour"]):
        return "the model has changed (its source is the same, but not its values or rates)"
    # Earlier releases recorded none, and another JAX may list them otherwise.
    is_comparable = then.get("constants") and then["versions"]["jax"] == now["versions"]["jax"]
    if is_comparable and not _behave_alike(then["constants"], now["constants"]):
        return "the model has changed (its source is the same, but not the data that it reads)"
    return None


def _in_effect(name: str, source: str) -> str:
    """Of the catalogue, only its numbers and its rates: a release may reword a model that it keeps,
    or put it together in another way."""
    if not name.startswith("jaxeco.models."):
        return source
    parts = []
    for node in ast.parse(source).body:
        if not isinstance(node, ast.FunctionDef):
            parts += [ast.dump(node)] if isinstance(node, ast.Assign) else []
        elif any(argument.arg == "preset" for argument in node.args.args):
            values = (own.value for own in ast.walk(node) if isinstance(own, ast.Constant))
            parts.append(str(sorted(v for v in values if isinstance(v, int | float))))
        else:
            body = node.body[ast.get_docstring(node) is not None :]
            parts += [ast.dump(own) for own in body if not isinstance(own, ast.Import)]
    return "\n".join(parts)


def _model_name(study: Study) -> str:
    spec = study.file.document["model"].strip()
    return spec if study.model_file is None else study.model.name


def _table_checksum(study: Study) -> str | None:
    if "table" not in study.file.document:
        return None
    rows, checksum = study.ensemble._factors[0], hashlib.sha256()
    assert isinstance(rows, Rows)
    for name, column in rows.columns.items():
        checksum.update(name.encode() + b"\0" + column.astype("<f8").tobytes())
    return checksum.hexdigest()[:16]


def _sources(study: Study) -> dict[str, str]:
    """The model's file, and the files beside it that it imports, by name."""
    if study.model_file is None:
        module = sys.modules[inspect.unwrap(study.model._equations.rates).__module__]
        return {module.__name__: inspect.getsource(module)}
    folder, sources, waiting = study.model_file.parent, {}, [study.model_file]
    while waiting:
        path = waiting.pop(0)
        name = path.relative_to(folder).as_posix()
        if name not in sources:
            sources[name] = path.read_text("utf-8", errors="backslashreplace")
            waiting += _imported(path, folder) if path.suffix.lower() == ".py" else []
    return sources


def _imported(path: Path, folder: Path) -> list[Path]:
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except (SyntaxError, ValueError):
        return []
    modules = []
    for node in nodes:
        if isinstance(node, ast.Import):
            modules += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = path.relative_to(folder).parts[: -node.level] if node.level else ()
            parent = [*package, *(node.module.split(".") if node.module else ())]
            modules += [[*parent, alias.name] for alias in node.names]
    stems = [folder.joinpath(*parts[: i + 1]) for parts in modules for i in range(len(parts))]
    files = [file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py")]
    return [file for file in files if file.is_file()]


def _behaviour(model: Model) -> dict[str, list[float]]:
    """The model's own numbers, and its rates at a few fixed points."""
    index = np.arange(_PROBES)
    ranges = np.array([model.ranges.get(name, (0.0, 2.0)) for name in model.states])
    unit = np.stack([sampling.uniform(index, 0, name) for name in model.states], axis=1)
    points, rates = ranges[:, 0] + unit * np.diff(ranges).T, jax.jit(lambda m, t, y: m(t, y))
    with jax.default_device(jax.devices("cpu")[0]):
        probed = np.array([rates(model, 0.7 * i**2, y) for i, y in enumerate(points)])
    values = {f"rate {name}": probed[:, i] for i, name in enumerate(model.states)}
    values |= {f"range {name}": ends for name, ends in model.ranges.items()}
    values |= {f"start {name}": value for name, value in model.start.items()}
    values |= {f"parameter {name}": value for name, value in model.params.items()}
    others = [*model._equations.outputs]
    others += [(f"event {i}", event.when) for i, event in enumerate(model.events)]
    with jax.default_device(jax.devices("cpu")[0]):
        at = [(0.7 * i**2, jnp.asarray(y)) for i, y in enumerate(points[:4])]
        values |= {f"value {k}": [float(value_of(model, f, *p)) for p in at] for k, f in others}
        for i, jump in enumerate((*model.events, *model.pulses)):
            changes = (changed_states(model, jump.effect, *p).values() for p in at)
            values[f"effect {i}"] = [float(value) for new in changes for value in new]
        for i, function in enumerate(noise.diffusions(model)):
            values[f"diffusion {i}"] = np.array([noise.strengths(model, function, *p) for p in at])
        if model.flows:
            values["flows"] = np.array([noise.flow_rates(model, *p) for p in at])
    values |= {f"pulse {i}": pulse.times for i, pulse in enumerate(model.pulses)}
    values["period"] = 0 if model.period is None else model.period
    # JSON has no NaN.
    return {k: np.nan_to_num(np.ravel(v), posinf=0, neginf=0).tolist() for k, v in values.items()}


def _constants(model: Model) -> dict[str, list[float]]:
    """Weighted sums of each array that the rates hold, such as a table that no probe reaches."""
    held = arrays_held(lambda m, t, y: m(t, y), model, 0.0, np.ones(len(model.states)))
    sums = {}
    for i, array in enumerate(held):
        values = np.nan_to_num(np.real(np.ravel(array)).astype(float), posinf=0, neginf=0)
        weights = 1 + sampling.uniform(np.arange(len(values)), 0, "weights")
        # Sums of one sign, so that none is lost in its own rounding.
        sums[str(i)] = [float(np.maximum(sign * values, 0) @ weights) for sign in (1, -1)]
    return sums


def _behave_alike(then: dict[str, list[float]], now: dict[str, list[float]] | None) -> bool:
    """To within the rounding in which two processors may differ."""
    if now is None or [(k, len(v)) for k, v in then.items()] != [
        (k, len(v)) for k, v in now.items()
    ]:
        return False
    return all(
        np.allclose(now[key], values, rtol=1e-10, atol=1e-12 * np.median(np.abs(values or 0)))
        for key, values in then.items()
    )
