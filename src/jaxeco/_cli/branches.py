"""`jaxeco branches`."""

import json
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import jaxeco
from jaxeco._cli.options import ModelSpec, Settings, WithoutEvents, assignments, load_with, repeated
from jaxeco._cli.output import Output, for_tables
from jaxeco._cli.terminal import cell, flag, print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._files.tables.axis_text import parse_interval

if TYPE_CHECKING:
    import xarray as xr


def branches(
    model: ModelSpec,
    /,
    *,
    param: Annotated[
        tuple[str, ...],
        repeated(
            "NAME=LOW:HIGH",
            "A parameter and its range. Give two for bifurcation curves.",
            alias=("--vary", "--range"),
        ),
    ] = (),
    set: Settings = (),
    without_events: WithoutEvents = False,
    no_cycles: Annotated[bool, flag("Follow equilibria only.")] = False,
    doublings: Annotated[int, Parameter(help="How many successive doublings to follow.")] = 2,
    max_steps: Annotated[int, Parameter(help="The most steps each way along a branch.")] = 1000,
    engine: Annotated[
        Literal["auto", "fused", "diffrax"], Parameter(help="The engine that runs the model.")
    ] = "auto",
    state: Annotated[
        str | None, Parameter(help="The state on the vertical axis of --plot, or `period`.")
    ] = None,
    output: Output = Output(),
) -> None:
    """Follow equilibria and cycles as parameters change.

    A periodically forced model has only cycles.

    For example: jaxeco branches braza:fig5 --param beta=0.25:3.2 --plot fig5.png
    """

    output.check()
    ranges = assignments(param, parse_interval, "LOW:HIGH")
    if not ranges:
        raise InputError("Name a parameter and its range: --param NAME=LOW:HIGH.")
    loaded = load_with(model, set, without_events)
    from jaxeco._bifurcation.steady.coefficients import Coefficients
    from jaxeco._core.model import require_states

    if state is not None:
        require_states(loaded, [state] * (state != "period"))
        if len(ranges) > 1:
            raise InputError(
                "Curves in two parameters have no axis for a state. Leave out --state."
            )
    with progress_bar("Following branches"):
        limits = {"doublings": doublings, "max_steps": max_steps}
        result = jaxeco.branches(loaded, ranges, cycles=not no_cycles, engine=engine, **limits)
    result, loaded, aliases = for_tables(result, loaded)
    ranges = {aliases.get(name, name): ends for name, ends in ranges.items()}
    notes = json.loads(result.attrs["notes"])
    columns = ("kind", *ranges, *loaded.states, "period", "l1", "criticality", "branch")
    forms = Coefficients._fields
    columns += tuple(
        k for k in forms if any(v != "" and v == v for v in result[f"special_{k}"].values.tolist())
    )
    specials = [
        {key: result[f"special_{key}"].values[row].item() for key in columns}
        for row in range(result.sizes["special"])
    ]
    curves = [_branch(result, number, list(ranges)) for number in range(result.sizes["branch"])]

    def place(values: dict[str, float]) -> str:
        return ", ".join(f"{name}={cell(value)}" for name, value in values.items())

    def show() -> None:
        about = ("branch", "kind", *["periods"] * ("branch_periods" in result), "absent")
        rows = [
            [
                *(curve[key] for key in about),
                *(f"{place(curve[end + '_at'])}: {curve[end]}" for end in ("start", "end")),
            ]
            for curve in curves
        ]
        title = f"{result.attrs['model']}: {len(curves)} branch{'es' * (len(curves) != 1)}"
        print_table([*about, "from", "to"], rows, title=title)
        if not specials:
            print_line("\nNo special point was found.")
        else:
            rows = [[cell(v, 9) if k in ranges else v for k, v in row.items()] for row in specials]
            print_table(*loaded._about.layout.totalled(columns, rows), title="\nSpecial points")
        for note in notes:
            print_line(f"Unresolved: {note}")

    summary = {"complete": not notes, "notes": notes, "branches": curves, "special": specials}
    output.deliver(result, summary, show, state=state)


def _branch(result: "xr.Dataset", number: int, params: list[str]) -> dict[str, Any]:
    own = result["point_branch"].values == number
    keys = (
        "kind",
        "absent",
        "doublings",
        *["periods"] * ("branch_periods" in result),
        "start",
        "end",
    )
    return {
        "branch": number,
        **{key: result[f"branch_{key}"].values[number].item() for key in keys},
        "start_at": {name: result[name].values[own][0].item() for name in params},
        "end_at": {name: result[name].values[own][-1].item() for name in params},
    }
