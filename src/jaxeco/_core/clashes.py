"""Names that both a model and a result have, such as `period`.

The model's keeps its place, and the result's own variable gets an underscore after its name. Within
jaxeco it is the other way round: an analysis that meets a clash is begun again on a model with an
alias, and the two names are exchanged only as the result is handed over.
"""

import dataclasses
import functools
import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

from jaxeco._core import InputError
from jaxeco._core.ensemble import Draws, Ensemble
from jaxeco._core.entries import with_entries
from jaxeco._core.folding import folded, unfolded
from jaxeco._core.members import Members, respelled
from jaxeco._core.model import Model, described, require_model
from jaxeco._core.renaming import adapted_function
from jaxeco._core.results import to_json

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The arguments of the verbs that hold a model's names, or functions that are written in them.
_NAMING = {"ensemble", "starts", "params", "states", "infected", "present", "absent", "outputs",
           "stop_below", "stop_above", "pulses", "new_infections", "extinct_below", "peak",
           "when"}  # fmt: skip


class NameClashError(InputError):
    def __init__(self, names: list[str], model: Model) -> None:
        super().__init__(
            f"The result needs the name {names[0]!r} for a variable of its own. Give that name of "
            f"{model.name} another, as with model.with_names({{{names[0]!r}: 'new'}})."
        )
        self.names = names


def require_free_names(members: Members, taken: Iterable[str], also: Iterable[str] = ()) -> None:
    """The states, the ensemble's parameters and `also` become variables beside those `taken`."""
    model = members.model
    used = [*model.states, *(k for k in members.ensemble.names if k in model.params), *also]
    axes = {own["names"][0] for own in members.describe() if own["kind"] == "grid"}
    reserved = {*taken, *(d for d in members.dims if d.startswith("member") and d not in axes)}
    if names := [name for name in used if name in reserved]:
        raise NameClashError(names, model)


def aliased(model: Model, names: Iterable[str]) -> tuple[Model, dict[str, str]]:
    taken, aliases = {*model.states, *model.params, *model.outputs}, {}
    for name in names:
        alias = f"{name}_"
        while alias in taken:
            alias += "_"
        aliases[name] = alias
        taken.add(alias)
    return described(
        model.with_names(aliases), aliases=dict(model._about.aliases) | aliases
    ), aliases


def translated(value: Any, model: Model, aliases: Mapping[str, str]) -> Any:
    """An argument that is written in the names of `model`, for that model with these aliases."""
    if isinstance(value, str):
        return aliases.get(value, value)
    if isinstance(value, Ensemble):
        return _ensemble(respelled(model, value), aliases)
    if isinstance(value, Mapping):
        return {translated(key, model, aliases): item for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(translated(item, model, aliases) for item in value)
    if dataclasses.is_dataclass(value) and hasattr(value, "times"):
        pulse: Any = value
        return dataclasses.replace(pulse, effect=translated(pulse.effect, model, aliases))
    return adapted_function(value, model._equations, aliases)


def _ensemble(ensemble: Ensemble, aliases: Mapping[str, str]) -> Ensemble:
    def keys(mapping: Mapping[str, Any]) -> dict[str, Any]:
        return {aliases.get(name, name): value for name, value in mapping.items()}

    def own(factor: Any) -> Any:
        if isinstance(factor, Draws):
            log = tuple(keys(dict.fromkeys(factor.log)))
            streams = tuple(map(factor.stream, factor.ranges))
            named = {"ranges": keys(factor.ranges), "shapes": keys(factor.shapes)}
            return dataclasses.replace(factor, log=log, streams=streams, **named)
        return dataclasses.replace(factor, columns=keys(factor.columns))

    return Ensemble(tuple(map(own, ensemble._factors)), keys(ensemble._fixed))


def keeping_names(verb: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a verb whose first argument is the model, and whose result is a dataset."""
    signature = inspect.signature(verb)

    @functools.wraps(verb)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        call = signature.bind(*arguments, **keywords)
        if isinstance(ranges := call.arguments.get("params"), Mapping | list | tuple):
            call.arguments["model"] = with_entries(require_model(call.arguments["model"]), ranges)
        try:
            return handed_over(verb(*call.args, **call.kwargs))
        except NameClashError as clash:
            model = call.arguments["model"]
            call.arguments["model"], aliases = aliased(model, clash.names)
        for name in _NAMING & call.arguments.keys():
            call.arguments[name] = translated(call.arguments[name], model, aliases)
        return run(*call.args, **call.kwargs)

    return run


def aliases_of(result: Any) -> dict[str, str]:
    return json.loads(result.attrs.get("renamed", "{}"))


def handed_over(result: Any) -> Any:
    """With the model's names in their places, and its arrays whole."""
    if aliases_of(result) and "own_names" not in result.attrs:
        result = _exchanged(result).assign_attrs(own_names="end in _ where the model has them too")
    return folded(result) if "layout" in result.attrs else result


def as_computed(result: Any) -> Any:
    """With the result's own names in their places, and the model's under their aliases and by element."""
    result = unfolded(result) if "folded" in result.attrs else result
    if "own_names" not in result.attrs:
        return result
    result = _exchanged(result)
    result.attrs = {key: value for key, value in result.attrs.items() if key != "own_names"}
    return result


def _exchanged(result: Any) -> Any:
    aliases = aliases_of(result)
    swap = aliases | {alias: name for name, alias in aliases.items()}
    own = {
        n
        for k in ("states", "outputs", "parameters")
        for n in json.loads(result.attrs.get(k, "[]"))
    }
    # Such a variable as the start of a state, `kind_0`, goes with it.
    for name, alias in aliases.items():
        for pattern in ("{}_0", "{}_end", "{}_min", "{}_max", "{}_profile", "special_{}"):
            a, b = pattern.format(name), pattern.format(alias)
            swap |= {a: b, b: a} if own.isdisjoint((a, b)) else {}
    present = [name for name in swap if name in result.variables or name in result.dims]
    # By way of other names, since xarray cannot exchange two dimensions.
    result = result.rename({name: f"({name})" for name in present})
    result = result.rename({f"({name})": swap[name] for name in present})
    listed = {
        key: to_json([swap.get(name, name) for name in json.loads(result.attrs[key])])
        for key in ("states", "outputs")
        if key in result.attrs
    }
    texts = {
        key: (own.dims, [swap.get(name, name) for name in own.values.tolist()])
        for key, own in result.coords.items()
        if key.rstrip("_") in ("state", "parameter") and own.ndim == 1 and own.dtype.kind in "UOT"
    }
    return result.assign_coords(texts).assign_attrs(listed)
