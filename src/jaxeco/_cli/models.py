"""`jaxeco models`."""

from typing import Annotated, Any

from cyclopts import Parameter

from jaxeco._cli.terminal import Json, print_json, print_line, print_table
from jaxeco._core import checks
from jaxeco.models._recipe import Recipe
from jaxeco.models._registry import CATALOGUE


def models(
    name: Annotated[
        str | None, Parameter(help="A model, or name:preset, to describe in full.")
    ] = None,
    /,
    *,
    json: Json = False,
) -> None:
    """List the built-in models and their presets."""
    if name is None and json:
        print_json({key: _facts(entry.recipe()) for key, entry in CATALOGUE.items()})
    elif name is None:
        _list()
    else:
        key, _, preset = name.partition(":")
        model = CATALOGUE[checks.one_of("model", key, CATALOGUE)].recipe(preset or None)
        print_json(_facts(model)) if json else _describe(model)


def _facts(model: Recipe) -> dict[str, Any]:
    entry = CATALOGUE[model.name]
    return {
        "summary": entry.summary,
        "citation": model.citation,
        "presets": entry.presets,
        "preset": model.preset,
        "states": list(model.states),
        "ranges": {k: list(map(float, ends)) for k, ends in model.states.items()},
        "start": {k: float(model.start[k]) for k in model.states},
        "parameters": {k: float(value) for k, value in model.params.items()},
        "meanings": dict(model.meanings),
    }


def _presets(name: str) -> str:
    entry = CATALOGUE[name]
    return ", ".join(preset + "*" * (preset == entry.default) for preset in entry.presets)


def _list() -> None:
    for name, entry in CATALOGUE.items():
        print_line(f"{name}: {entry.summary}")
        print_line(f"    states   {', '.join(entry.recipe().states)}")
        print_line(f"    presets  {_presets(name)}")
    print_line()
    print_line("* is the default. Use one as name:preset; `jaxeco models NAME` describes it.")


def _describe(model: Recipe) -> None:
    meanings = dict(model.meanings)
    print_line(f"{model.name}:{model.preset}: {CATALOGUE[model.name].summary}")
    print_line(f"Source: {model.citation}.")
    print_line(f"Presets: {_presets(model.name)}")
    print_line()
    states = [
        [k, *map(float, (*model.states[k], model.start[k])), meanings[k]] for k in model.states
    ]
    print_table(["state", "from", "to", "start", "meaning"], states)
    print_line()
    parameters = [[k, float(value), meanings[k]] for k, value in model.params.items()]
    print_table(["parameter", "value", "meaning"], parameters)
