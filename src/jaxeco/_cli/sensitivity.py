"""`jaxeco sensitivity`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from cyclopts import Parameter

from jaxeco._cli.options import assignments, repeated
from jaxeco._cli.output import Output
from jaxeco._cli.terminal import flag, print_line, print_table, progress_bar
from jaxeco._core import InputError, checks
from jaxeco._files.tables.axis_text import parse_number

if TYPE_CHECKING:
    import xarray as xr

_REDUCTIONS = ("max", "min", "mean", "sum")
_MOST_ROWS, _MOST_FAILURES_SHOWN = 200, 10


def sensitivity(
    result: Annotated[
        Path, Parameter(help="A saved result or a batch study's store, over a sample.")
    ],
    variable: Annotated[
        str, Parameter(help="The variable, such as a state or reproduction_number.")
    ],
    /,
    *,
    select: Annotated[
        tuple[str, ...],
        repeated(
            "DIM=VALUE",
            "One place along another dimension, or its `max`, `min`, `mean` or `sum`. Repeatable.",
        ),
    ] = (),
    partial: Annotated[
        bool, flag("Take an unfinished study; members not run count as failed.")
    ] = False,
    seed: Annotated[int, Parameter(help="That of the bootstrap.")] = 0,
    output: Output = Output(),
) -> None:
    """Say which of the sampled parameters a variable of a saved result depends on.

    Any sample gives partial rank correlations, and --method saltelli gives Sobol indices too.
    """
    output.check()
    places = assignments(select, lambda _, text: text, "VALUE")
    from jaxeco._files.stores.store import load
    from jaxeco._inference.sensitivity.sensitivity import require_numbers, sensitivity

    whole = load(result, partial=partial)
    own = whole[checks.one_of("variable", variable, map(str, whole.data_vars))]
    require_numbers(own, whole)
    for dim, place in places.items():
        own = _selected(own, dim, place)
    own.name = " ".join([variable, *(f"({dim}={place})" for dim, place in places.items())])
    with progress_bar("Resampling"):
        found = sensitivity(own, result=whole, seed=seed)
    summary = {
        "variable": own.name,
        "dims": list(found["prcc"].dims),
        "coords": {name: values.values for name, values in found.coords.items()},
        "values": {name: values.values for name, values in found.data_vars.items()},
        "notes": json.loads(found.attrs["notes"]),
    }
    output.deliver(found, summary, lambda: _show(found))


def _selected(variable: "xr.DataArray", dim: str, place: str) -> "xr.DataArray":
    checks.one_of("dimension", dim, [str(own) for own in variable.dims if own != "member"])
    if place in _REDUCTIONS:
        # Along the time NaN is a failure, and along a list of attractors or roots it is padding.
        keeps = {"min_count": 1} if place == "sum" else {}
        return getattr(variable, place)(dim, skipna=dim != "t", **keeps)
    labels = variable[dim].values
    if labels.dtype.kind not in "fiu":
        texts = list(map(str, labels))
        return variable.isel({dim: texts.index(checks.one_of(dim, place, [*texts, *_REDUCTIONS]))})
    distances = np.abs(labels - (value := parse_number(dim, place)))
    if not np.isclose(nearest := labels[distances.argmin()], value, rtol=1e-6, atol=0):
        raise InputError(f"The result has no {dim} = {place}. The nearest is {nearest:.8g}.")
    return variable.isel({dim: int(distances.argmin())})


def _show(found: "xr.Dataset") -> None:
    members, others = json.loads(found.attrs["settings"])["members"], found["prcc"].dims[1:]
    failed = found.sizes["failed_member"]
    print_line(
        f"Sensitivity of {found.attrs['variable']} over {members:,} members, of which {failed:,} failed. "
        "Intervals are 95%."
    )
    print_line()
    kinds = [kind for kind in ("prcc", "first", "total") if kind in found]
    if found["prcc"].size > _MOST_ROWS:
        print_line(
            f"There are {found['prcc'].size:,} of each index. Save them with -o, draw them with --plot, "
            f"or choose with --select {others[0]}=VALUE."
            if others
            else "Save the indices with -o."
        )
    else:
        keys = [
            *others,
            "parameter",
            *(kind + end for kind in kinds for end in ("", "_low", "_high")),
        ]
        sizes = {dim: found.sizes[dim] for dim in (*others, "parameter")}
        columns: list[Any] = [found[k].variable.set_dims(sizes).values.ravel() for k in keys]
        header = [*map(str, others), "", *(word for kind in kinds for word in (kind, "from", "to"))]
        indices = [own.round(3) for own in columns[len(sizes) :]]
        print_table(header, zip(*columns[: len(sizes)], *indices, strict=True))
    if failed:
        print_line()
        some = found["failed"][:_MOST_FAILURES_SHOWN]
        print_table(
            ["member", *found["parameter"].values.tolist()],
            zip(some["failed_member"].values, *some.values.T, strict=True),
            title="Failed" + f", the first {len(some)}" * (failed > len(some)) + ":",
        )
