"""`jaxeco section`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import jaxeco
from jaxeco._cli import members as tables
from jaxeco._cli.options import Compute, EnsembleOptions, ModelSpec, whole_number
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import print_line, progress_bar

if TYPE_CHECKING:
    import xarray as xr


def section(
    model: ModelSpec,
    /,
    *,
    peak: Annotated[
        str | None, Parameter(metavar="NAME", help="The section is at the maxima of this.")
    ] = None,
    when: Annotated[
        str | None,
        Parameter(
            metavar="TEXT", allow_leading_hyphen=True, help="Or where this rises through 0: x-0.5."
        ),
    ] = None,
    count: Annotated[int, Parameter(help="How many crossings to record.")] = 1000,
    skip: Annotated[int, Parameter(help="How many to pass over first.")] = 100,
    rtol: Annotated[float, Parameter(help="The relative error allowed in a step.")] = 1e-9,
    max_steps: Annotated[float | None, Parameter(metavar="N", help="Each run's budget.")] = None,
    kind: Annotated[
        Literal["return", "section", "orbits"] | None, Parameter(help="What --plot draws.")
    ] = None,
    state: Annotated[str | None, Parameter(help="The state of a return map or a diagram.")] = None,
    members: EnsembleOptions = EnsembleOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Give a Poincaré section or a return map of each run.

    With neither --peak nor --when, a forced model is sampled once in each period.
    """
    output.check()
    steps = None if max_steps is None else whole_number("--max-steps", max_steps)
    loaded, ensemble = members.load(model)
    from jaxeco._core.model import require_states
    from jaxeco._files.equations.changes import parse_surface

    require_states(loaded, [state] if state else [])
    where: dict[str, Any] = {"peak": peak, "when": when and parse_surface(when, loaded)}
    with progress_bar("Crossing the section"):
        result = jaxeco.section(
            loaded,
            ensemble,
            **where,
            count=count,
            skip=skip,
            rtol=rtol,
            max_steps=steps,
            **vars(compute),
        )
    result, loaded, _ = for_tables(result, loaded)
    statuses = {k.name.lower(): number for k, number in tables.status_counts(result).items()}
    summary = {"status": statuses, "dims": list(result["status"].dims)} | tables.whole_record(
        result
    )
    output.deliver(result, summary, lambda: _show(result, loaded.states), kind=kind, state=state)


def _show(result: "xr.Dataset", states: tuple[str, ...]) -> None:
    size, found = result["status"].size, int(result["n_crossings"].sum())
    print_heading(result, f"{found:,} crossings by {'one run' if size == 1 else f'{size:,} runs'}.")
    print_line()
    if found:
        is_there = result["t_crossing"].notnull().values
        tables.print_quantiles({name: result[name].values[is_there] for name in states})
    tables.print_statuses(tables.status_counts(result))
