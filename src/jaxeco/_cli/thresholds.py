"""`jaxeco thresholds`."""

import functools
import json
import warnings
from collections.abc import Callable, Container
from typing import TYPE_CHECKING, Annotated

import numpy as np
from cyclopts import Parameter

import jaxeco
from jaxeco._cli.equilibria import print_notes
from jaxeco._cli.members import MAX_ROWS, columns_of, print_quantiles, whole_record
from jaxeco._cli.options import (
    Compute,
    EnsembleOptions,
    ModelSpec,
    NewInfections,
    assignments,
    names_in,
    names_option,
    times_or_dates,
)
from jaxeco._cli.output import Output, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._core.progress import as_part
from jaxeco._files.tables.axis_text import parse_number

if TYPE_CHECKING:
    import xarray as xr


def thresholds(
    model: ModelSpec,
    /,
    *,
    infected: Annotated[
        str, names_option("Give the reproduction number of these states, and their invasion rate.")
    ] = "",
    invaders: Annotated[str, names_option("Give the invasion rate of these states alone.")] = "",
    new_infections: NewInfections = (),
    at: Annotated[
        str, names_option("Take the equilibrium with these states present, and not the attractor.")
    ] = "",
    start: Annotated[
        str, Parameter(metavar="A=1,B=2", help="Take the attractor that these residents reach.")
    ] = "",
    t: Annotated[
        str | None,
        Parameter(
            name=("--time", "-t"),
            metavar="TIMES",
            help="Give R(t) along a run: up to this time or date, or at times such as `0:100:101`.",
        ),
    ] = None,
    t0: Annotated[
        float | None, Parameter(name="--t0", metavar="TIME", help="When that run starts.")
    ] = None,
    members: EnsembleOptions = EnsembleOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Give a reproduction number or an invasion rate; with --grid, map it over parameters.

    It is taken on what the residents do without the invaders: an equilibrium, a cycle or chaos.
    """
    output.check()
    if bool(infected) == bool(invaders):
        raise InputError("Name the states with either --infected or --invaders.")
    loaded, ensemble = members.load(model)
    if t is not None or t0 is not None:
        if not infected:
            raise InputError("R(t) needs --infected, the states that carry the infection.")
        with progress_bar("Finding R(t)"):
            along = jaxeco.reproduction_number(
                loaded, names_in(infected), t=times_or_dates("--time", t), t0=t0, ensemble=ensemble,
                new_infections=new_infections or None, at=names_in(at) or None, **vars(compute),
                start=assignments(names_in(start), parse_number, "VALUE") or None,
            )  # fmt: skip
        return _deliver(output, [along], names_in(infected), _show_along, ())
    if ensemble is None or not ensemble.shape:
        if output.plot:
            raise InputError("One number cannot be drawn. Vary a parameter with --grid.")
        ensemble = None
    if new_infections and not infected:
        raise InputError("--new-infections needs --infected, the states that they enter.")
    group, found = names_in(infected or invaders), []
    number = functools.partial(jaxeco.reproduction_number, new_infections=new_infections or None)
    functions = [*[number] * bool(infected), jaxeco.invasion_rate]
    values = assignments(names_in(start), parse_number, "VALUE")
    where = {"at": names_in(at) or None, "start": values or None, **vars(compute)}
    with progress_bar("Finding thresholds"), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        for done, function in enumerate(functions):
            with as_part(done, 1, len(functions)):
                found.append(function(loaded, group, ensemble=ensemble or {}, **where))
            if ensemble is None and np.isnan(found[-1]):
                # Asked for one number, it says why there is none.
                function(loaded, group, **where)
    # Both thresholds meet the same residents, and so give the same warnings.
    for text in (told := dict.fromkeys(str(own.message) for own in warned)):
        warnings.warn(text, stacklevel=1)
    return _deliver(output, found, group, _show, told)


def _deliver(
    output: Output,
    found: "list[xr.DataArray]",
    group: list[str],
    show: Callable[..., None],
    told: Container[str],
) -> None:
    import xarray as xr

    variables = {values.name: values.drop_attrs(deep=False) for values in found}
    result = xr.Dataset(variables, attrs=found[0].attrs | {"analysis": "thresholds"})
    summary = {"invaders": group, "dims": list(found[0].dims), **whole_record(result)}
    summary |= {
        k: json.loads(v) for k, v in result.attrs.items() if k in ("notes", "new_infections")
    }
    output.deliver(result, summary, lambda: show(result, group, told))


def _show_along(result: "xr.Dataset", group: list[str], told: Container[str]) -> None:
    numbers = result["reproduction_number"]
    print_heading(result, f"R(t) of {', '.join(group)}.")
    print_line()
    rows = numbers.values.reshape(-1, numbers.sizes["t"])
    columns = {k: result[k].values for k in ("t", "date") if k in result.coords} | {"R": rows[0]}
    if len(rows) > 1:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            columns["R"], columns["95% from"], columns["to"] = np.nanquantile(
                rows, [0.5, 0.025, 0.975], axis=0
            )
    print_table(
        list(columns), list(zip(*columns.values(), strict=True))[:: -(-len(rows.T) // MAX_ROWS)]
    )
    print_notes(result, told)


def _show(result: "xr.Dataset", group: list[str], told: Container[str]) -> None:
    rates, names = result["invasion_rate"], [str(name) for name in result.data_vars]
    titles = [name.replace("_", " ") for name in names]
    print_heading(result, f"thresholds of {', '.join(group)}.")
    print_line()
    if rates.size <= MAX_ROWS:
        columns = columns_of(result, "invasion_rate", names)
        header = [*list(columns)[: -len(names)], *titles]
        print_table(header, zip(*columns.values(), strict=True), digits=8)
    else:
        print_quantiles({t: result[k].values.ravel() for t, k in zip(titles, names, strict=True)})
        print_line(f"They invade in {int((rates > 0).sum()):,} of {rates.size:,} members.")
    print_notes(result, told)
