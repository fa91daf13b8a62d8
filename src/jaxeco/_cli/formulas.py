"""`jaxeco formulas`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import jaxeco
from jaxeco._cli.options import (
    ModelSpec,
    Settings,
    WithoutEvents,
    assignments,
    load_with,
    names_in,
    names_option,
)
from jaxeco._cli.terminal import Json, print_json, print_line, progress_bar
from jaxeco._core import InputError
from jaxeco._files.files import writable
from jaxeco._files.tables.axis_text import parse_interval


def formulas(
    model: ModelSpec,
    /,
    *,
    infected: Annotated[
        str, names_option("The infected states, for the reproduction number.")
    ] = "",
    new_infections: Annotated[
        tuple[str, ...], Parameter(metavar="TERM", help="A term or a flow that makes new cases.")
    ] = (),
    set: Settings = (),
    without_events: WithoutEvents = False,
    time_limit: Annotated[float, Parameter(help="The seconds that each part may take.")] = 15.0,
    check: Annotated[
        tuple[str, ...],
        Parameter(metavar="CLAIM", help='A claim to try, such as "stable if R0 < 1".'),
    ] = (),
    at: Annotated[
        str | None, names_option("The equilibrium of a claim: its name, or who is present.")
    ] = None,
    vary: Annotated[
        tuple[str, ...], Parameter(metavar="NAME=LOW:HIGH", help="Move only this for a claim.")
    ] = (),
    output: Annotated[
        Path | None, Parameter(alias="-o", metavar="FILE", help="Save the page as LaTeX: .tex.")
    ] = None,
    json: Json = False,
) -> None:
    """Derive the equilibria, thresholds and conditions of stability, and check them.

    For example: jaxeco formulas hsieh --infected I,P2 -o hsieh.tex
    """
    if output is not None:
        writable(output, (".tex",))
    ranges = assignments(vary, parse_interval, "LOW:HIGH") or None
    if (ranges or at is not None) and not check:
        raise InputError("--at and --vary are for a claim. Give one with --check.")
    loaded = load_with(model, set, without_events)
    with progress_bar("Deriving formulas"):
        how = {"new_infections": new_infections or None, "time_limit": time_limit}
        found = jaxeco.formulas(loaded, names_in(infected), **how)
        face = None if at is None else names[0] if len(names := names_in(at)) == 1 else names
        claims = [found.check(claim, face, vary=ranges) for claim in check]
    if output is not None:
        found.save(output)
        print_line(f"Saved {output}", error=True)
    if json:
        return print_json(_record(found) | {"claims": list(map(dataclasses.asdict, claims))})
    for line in map(str, claims) if claims else repr(found).splitlines():
        print_line(line)
    return None


def _record(found: Any) -> dict[str, Any]:
    def text(own: Any) -> Any:
        if isinstance(own, dict):
            return {k: str(v) for k, v in own.items()}
        return None if own is None else str(own)

    keys = (
        "state",
        "exists",
        "stable",
        "reproduction_number",
        "invasion_rate",
        "transcritical",
        "hopf",
    )
    equilibria = [
        {"name": own.name, "equations": list(map(str, own.equations))}
        | {k: text(getattr(own, k)) for k in keys}
        for own in found.equilibria
    ]
    return {
        "analysis": "formulas",
        **{
            key: text(getattr(found, key))
            for key in ("equations", "conserved", "reproduction_number")
        },
        "jacobian": [list(map(str, row)) for row in found.jacobian.tolist()],
        "equilibria": equilibria,
        **{key: getattr(found, key) for key in ("complete", "unfinished", "checked")},
    }
