"""`jaxeco models`."""

from typing import Annotated, Any

from cyclopts import Parameter

from jaxeco._cli.terminal import print_json, print_line, print_table
from jaxeco._core import checks
from jaxeco._core.model import Model, title
from jaxeco.models._registry import CATALOGUE


def models(
    name: Annotated[
        str | None, Parameter(help="A model, or name:preset, to describe in full.")
    ] = None,
    /,
    *,
    json: Annotated[bool, Parameter(help="Print JSON instead of a table.", show_default=False)] = (
        False
    ),
) -> None:
    """List the built-in models and their presets."""
    if name is None and json:
        print_json({key: _facts(entry()) for key, entry in CATALOGUE.items()})
    elif name is None:
        _list()
    else:
        key, _, preset = name.partition(":")
        model = CATALOGUE[checks.one_of("model", key, CATALOGUE)](preset or None)
        print_json(_facts(model)) if json else _describe(model)


def _facts(model: Model) -> dict[str, Any]:
    entry = CATALOGUE[model.name]
    return {
        "summary": entry.summary,
        "citation": model._about.citation,
        "presets": entry.presets,
        "preset": model._about.preset,
        "states": model.states,
        "ranges": model.ranges,
        "start": model.start,
        "parameters": dict(model.params),
        "meanings": dict(model._about.meanings),
    }


def _presets(name: str) -> str:
    entry = CATALOGUE[name]
    return ", ".join(preset + "*" * (preset == entry.default) for preset in entry.presets)


def _list() -> None:
    for name, entry in CATALOGUE.items():
        print_line(f"{name}: {entry.summary}")
        print_line(f"    states   {', '.join(entry().states)}")
        print_line(f"    presets  {_presets(name)}")
    print_line()
    print_line("* is the default. Use one as name:preset; `jaxeco models NAME` describes it.")


def _describe(model: Model) -> None:
    meanings = dict(model._about.meanings)
    print_line(f"{title(model)}: {CATALOGUE[model.name].summary}")
    print_line(f"Source: {model._about.citation}.")
    print_line(f"Presets: {_presets(model.name)}")
    print_line()
    states = [[k, *model.ranges[k], model.start[k], meanings[k]] for k in model.states]
    print_table(["state", "from", "to", "start", "meaning"], states)
    print_line()
    parameters = [[k, float(value), meanings[k]] for k, value in model.params.items()]
    print_table(["parameter", "value", "meaning"], parameters)
