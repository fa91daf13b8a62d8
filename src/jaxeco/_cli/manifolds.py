"""`jaxeco manifolds`."""

import json
from typing import Annotated, Literal

from cyclopts import Parameter

import jaxeco
from jaxeco._cli.options import (
    ModelSpec,
    Settings,
    WithoutEvents,
    load_with,
    names_in,
    names_option,
)
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar


def manifolds(
    model: ModelSpec,
    /,
    *,
    set: Settings = (),
    without_events: WithoutEvents = False,
    basins: Annotated[int, Parameter(help="Starts along each side of the shading, or 0.")] = 200,
    max_steps: Annotated[int, Parameter(help="The most steps along each curve.")] = 20_000,
    engine: Annotated[
        Literal["auto", "fused", "diffrax"], Parameter(help="The engine that runs the model.")
    ] = "auto",
    states: Annotated[str, names_option("The two or three axes of --plot.")] = "",
    output: Output = Output(),
) -> None:
    """Follow the manifolds of saddles, and draw the phase portrait.

    For example: jaxeco manifolds mustapha --plot portrait.png
    """
    output.check()
    loaded = load_with(model, set, without_events)
    from jaxeco._core.model import require_states

    require_states(loaded, axes := names_in(states))
    with progress_bar("Following manifolds"):
        result = jaxeco.manifolds(loaded, basins=basins, max_steps=max_steps, engine=engine)
    result, loaded, _ = for_tables(result, loaded)
    columns = {
        "special": ("kind", "stable", *loaded.states),
        "curve": ("kind", "saddle", "end", "target"),
        "cycle": ("period", "stable"),
    }
    tables = {
        dim: [
            {"index": i} | {key: result[f"{dim}_{key}"].values[i].item() for key in keys}
            for i in range(result.sizes[dim])
        ]
        for dim, keys in columns.items()
    }
    tables = dict(zip(("equilibria", "curves", "cycles"), tables.values(), strict=True))
    notes = json.loads(result.attrs["notes"])

    def show() -> None:
        print_heading(result, "the manifolds of its saddles.")
        for title, rows in tables.items():
            if rows:
                table = loaded._about.layout.totalled(list(rows[0]), [[*r.values()] for r in rows])
                print_table(*table, title=f"\n{title.capitalize()}")
            else:
                print_line(f"\nNo {title} were found.")
        for note in notes:
            print_line(f"Unresolved: {note}")

    output.deliver(result, {"complete": not notes, "notes": notes} | tables, show, states=axes)
