"""`jaxeco thresholds`."""

from typing import TYPE_CHECKING, Annotated

import numpy as np

import jaxeco
from jaxeco._cli.members import MAX_ROWS, columns_of, print_quantiles, whole_record
from jaxeco._cli.options import Compute, EnsembleOptions, ModelSpec, names_in, names_option
from jaxeco._cli.output import Output, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._core.progress import as_part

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
    at: Annotated[
        str, names_option("The residents; by default those that are stable without the invaders.")
    ] = "",
    members: EnsembleOptions = EnsembleOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Give a reproduction number or an invasion rate; with --grid, map it over parameters.

    With seasons, pulses or events it is taken along the residents' cycle.
    """
    import xarray as xr

    output.check()
    if bool(infected) == bool(invaders):
        raise InputError("Name the states with either --infected or --invaders.")
    loaded, ensemble = members.load(model)
    if ensemble is None or not ensemble.shape:
        if output.plot:
            raise InputError("One number cannot be drawn. Vary a parameter with --grid.")
        ensemble = None
    group, residents = names_in(infected or invaders), names_in(at) or None
    verbs, found = [*[jaxeco.reproduction_number] * bool(infected), jaxeco.invasion_rate], []
    where = {"at": residents, **vars(compute)}
    with progress_bar("Finding thresholds"):
        for done, verb in enumerate(verbs):
            with as_part(done, 1, len(verbs)):
                found.append(verb(loaded, group, ensemble=ensemble or {}, **where))
            if ensemble is None and np.isnan(found[-1]):
                # Asked for one number, it says why there is none.
                verb(loaded, group, **where)
    variables = {values.name: values.drop_attrs(deep=False) for values in found}
    result = xr.Dataset(variables, attrs=found[0].attrs | {"analysis": "thresholds"})
    summary = {"invaders": group, "dims": list(found[0].dims), **whole_record(result)}
    output.deliver(result, summary, lambda: _show(result, group))


def _show(result: "xr.Dataset", group: list[str]) -> None:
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
    if missing := int(result[names[0]].isnull().sum()):
        print_line(f"{missing:,} have no threshold. Run one alone, with --set, to see why.")
