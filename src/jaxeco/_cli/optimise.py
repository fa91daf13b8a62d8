"""`jaxeco optimise`."""

import json
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import jaxeco
from jaxeco._cli.options import (
    Compute,
    EnsembleOptions,
    ModelSpec,
    assignments,
    repeated,
    require_once,
    whole_number,
)
from jaxeco._cli.output import Output, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._files.tables.axis_text import parse_number, parse_range

if TYPE_CHECKING:
    import xarray as xr

_OF_LIMITS = ("level", "extreme", "active")


def _aim(help: str, alias: str) -> Parameter:
    return Parameter(metavar="TEXT", help=help, alias=alias, allow_leading_hyphen=True)


def optimise(
    model: ModelSpec,
    /,
    *,
    param: Annotated[
        tuple[str, ...],
        repeated("NAME=LOW:HIGH", "A parameter or start to choose, and its bounds. Repeatable."),
    ] = (),
    maximise: Annotated[
        str | None, _aim("A state, an output, or an expression such as `E*x`.", "--maximize")
    ] = None,
    minimise: Annotated[str | None, _aim("Likewise, if less is better.", "--minimize")] = None,
    t: Annotated[
        float | None,
        Parameter(
            name="--t",
            alias="-t",
            metavar="TIME",
            help="When the aim is taken; by default in the long run.",
        ),
    ] = None,
    t0: Annotated[
        float | None, Parameter(name="--t0", metavar="TIME", help="When runs start; by default 0.")
    ] = None,
    keep_above: Annotated[
        tuple[str, ...],
        repeated(
            "NAME=LEVEL", "A state, an output or a sum such as A+B must stay above. Repeatable."
        ),
    ] = (),
    keep_below: Annotated[tuple[str, ...], repeated("NAME=LEVEL", "Likewise, below.")] = (),
    effort: Annotated[float, Parameter(help="A factor on the size of the search.")] = 1,
    max_steps: Annotated[float, Parameter(metavar="N", help="Each run's budget.")] = 250_000,
    members: EnsembleOptions = EnsembleOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Find the best date, effort or dose within bounds.

    Over a --table, --sample or --grid, the aim is the members' mean. --seed is the search's too.
    """
    output.check()
    if not (bounds := assignments(param, parse_range, "LOW:HIGH")):
        raise InputError("Say what to choose, as in --param E=0:1.")
    if (maximise is None) == (minimise is None):
        raise InputError("Give one of --maximise and --minimise, as in --maximise S.")
    fixed = assignments(members.set, parse_number, "VALUE")
    require_once({"--set": list(fixed), "--param": list(bounds)})
    loaded, ensemble = members.load(model)
    from jaxeco._files.equations.changes import parse_aim, with_sums

    aim = parse_aim((maximise or minimise or "").strip(), loaded)
    above, below = (
        with_sums(assignments(own, parse_number, "LEVEL"), loaded)
        for own in (keep_above, keep_below)
    )
    with progress_bar("Optimising"):
        result = jaxeco.optimise(
            loaded, bounds, **{"minimise" if maximise is None else "maximise": aim}, t=t, t0=t0,
            keep_above=above, keep_below=below, ensemble=ensemble, seed=members.seed, effort=effort,
            max_steps=whole_number("--max-steps", max_steps), **vars(compute),
        )  # fmt: skip
    output.deliver(result, _summary(result), lambda: _show(result))


def _limits(result: "xr.Dataset") -> list[tuple[Any, ...]]:
    columns = (result[name].values.tolist() for name in ("limit", *_OF_LIMITS))
    return list(zip(*columns, strict=True)) if "limit" in result.coords else []


def _summary(result: "xr.Dataset") -> dict[str, Any]:
    names = result["parameter"].values.tolist()
    optima = zip(result["optimum_value"].values, result["optima"].values, strict=True)
    return {
        "value": result["value"].values,
        **{k: dict(zip(names, result[k].values, strict=True)) for k in ("best", "on_bound")},
        "limits": {name: dict(zip(_OF_LIMITS, own, strict=True)) for name, *own in _limits(result)},
        "optima": [{"value": v, "values": dict(zip(names, own, strict=True))} for v, own in optima],
        **{key: json.loads(result.attrs[key]) for key in ("settings", "notes")},
    }


def _show(result: "xr.Dataset") -> None:
    settings, names = json.loads(result.attrs["settings"]), result["parameter"].values.tolist()
    when = "in the long run" if settings["t"] is None else f"at t = {settings['t'][-1]:.12g}"
    mean = f", as the mean of {settings['members']:,} members," * (settings["members"] > 1)
    most = "greatest" if settings["maximise"] else "least"
    print_heading(
        result, f"the {most} {settings['aim']} {when}{mean} is {float(result['value']):.7g}."
    )
    print_line()
    print_table(
        ["", "best", "on a bound"],
        zip(names, result["best"].values, result["on_bound"].values, strict=True),
    )
    if limits := _limits(result):
        print_line()
        print_table(["limit", "reaches", "active"], [(name, *own) for name, _, *own in limits])
    if result.sizes["optimum"] > 1:
        print_line()
        rows = zip(result["optimum_value"].values, *result["optima"].values.T, strict=True)
        print_table([settings["aim"], *names], rows, title="All the optima that were found:")
    for note in json.loads(result.attrs["notes"]):
        print_line(f"Note: {note}")
