"""`jaxeco lyapunov`."""

from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

import jaxeco
from jaxeco._cli import members as tables
from jaxeco._cli.options import Compute, EnsembleOptions, ModelSpec, whole_number
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar

if TYPE_CHECKING:
    import xarray as xr


def lyapunov(
    model: ModelSpec,
    /,
    *,
    t: Annotated[
        float | None,
        Parameter(name=("--time", "-t"), help="The length of each run; by default --max-steps."),
    ] = None,
    count: Annotated[int, Parameter(help="How many exponents, from the largest down.")] = 1,
    rtol: Annotated[float, Parameter(help="The relative error allowed in a step.")] = 1e-7,
    max_steps: Annotated[
        float | None, Parameter(metavar="N", help="Each run's budget: 100,000, or 1e7 with --time.")
    ] = None,
    members: EnsembleOptions = EnsembleOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Give the largest Lyapunov exponents of each run, with their standard errors."""
    output.check()
    steps = None if max_steps is None else whole_number("--max-steps", max_steps)
    loaded, ensemble = members.load(model)
    with progress_bar("Finding exponents"):
        result = jaxeco.lyapunov(
            loaded, ensemble, t, count=count, rtol=rtol, max_steps=steps, **vars(compute)
        )
    result, *_ = for_tables(result, loaded)
    statuses = {k.name.lower(): number for k, number in tables.status_counts(result).items()}
    summary = {"status": statuses, "dims": list(result["status"].dims)}
    output.deliver(result, summary | tables.whole_record(result), lambda: _show(result))


def _show(result: "xr.Dataset") -> None:
    size, name = result["status"].size, "spectrum" if "spectrum" in result else "lyapunov"
    values, errors = (result[k].values.reshape(size, -1).T for k in (name, f"{name}_error"))
    exponents = {f"exponent {i}": own for i, own in enumerate(values, 1)}
    runs = "one run" if size == 1 else f"{size:,} runs"
    print_heading(result, f"Lyapunov exponents of {runs}.")
    print_line()
    if size <= tables.MAX_ROWS:
        columns = list(tables.columns_of(result, "status", ["duration"]).items())
        for exponent, error in zip(exponents.items(), errors, strict=True):
            columns += [exponent, ("±", [float(f"{own:.2g}") for own in error])]
        print_table([k for k, _ in columns], zip(*(v for _, v in columns), strict=True))
    else:
        tables.print_quantiles(exponents)
        positive = int((values[0] > 2 * errors[0]).sum())
        print_line(f"In {positive:,} the largest is over two standard errors above 0.")
    tables.print_statuses(tables.status_counts(result))
