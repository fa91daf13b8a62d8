"""`jaxeco hopf`."""

import dataclasses
import json
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

import jaxeco
from jaxeco._cli.options import Compute, EnsembleOptions, ModelSpec, assignments, repeated
from jaxeco._cli.output import Output, for_tables
from jaxeco._cli.terminal import cell, flag, print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._core.layout import Layout
from jaxeco._files.tables.axis_text import parse_interval

if TYPE_CHECKING:
    import xarray as xr

_SHOWN = ("omega", "l1", "criticality", "transversality", "others_stable")


def hopf(
    model: ModelSpec,
    /,
    *,
    param: Annotated[
        tuple[str, ...],
        repeated("NAME=LOW:HIGH", "The parameter to search, and its range.", alias="--vary"),
    ] = (),
    nearest: Annotated[bool, flag("Find the closest Hopf point as every --param moves.")] = False,
    members: EnsembleOptions = EnsembleOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Find the Hopf points, where oscillations begin.

    For example: jaxeco hopf mustapha --param c=1:10
    """
    output.check()
    if not param and members.sample is None:
        param, members = members.range, dataclasses.replace(members, range=())
    ranges = assignments(param, parse_interval, "LOW:HIGH")
    if not ranges:
        raise InputError("Name the parameter to search and its range: --param NAME=LOW:HIGH.")
    if len(ranges) > 1 and not nearest:
        raise InputError("hopf searches one --param. For several, add --nearest or use branches.")
    loaded, ensemble = members.load(model)
    if nearest and ensemble is not None:
        raise InputError("--nearest works from one set of parameters. Give it with --set.")
    with progress_bar("Searching"):
        if nearest:
            result = jaxeco.nearest_hopf(loaded, ranges)
        else:
            result = jaxeco.hopf(loaded, ranges, ensemble, **vars(compute))
    result, loaded, aliases = for_tables(result, loaded)
    ranges = {aliases.get(name, name): ends for name, ends in ranges.items()}
    notes = json.loads(result.attrs["notes"])
    summary = {"searched": result.attrs["searched"], "complete": not notes, "notes": notes}
    if nearest:
        summary |= {str(key): result[key] for key in result.variables}
    elif result["n_points"].ndim:
        summary |= _overview(result, *ranges)
    else:
        summary["points"] = _points(result, *ranges, states=loaded.states)

    def show() -> None:
        print_line(f"{result.attrs['model']}: searched {summary['searched']}.")
        if nearest:
            _show_nearest(result, loaded.states)
        elif "points" in summary:
            _show_points(summary["points"], loaded._about.layout)
        else:
            _show_overview(summary, *ranges)
        for note in notes:
            print_line(f"Unresolved: {note}")

    output.deliver(result, summary, show)


def _points(result: "xr.Dataset", name: str, states: tuple[str, ...]) -> list[dict[str, Any]]:
    others = result["parameter"].values.tolist()
    return [
        {key: result[key].values[row].item() for key in (name, *states, *_SHOWN)}
        | {"derivative": dict(zip(others, result["derivative"].values[row].tolist(), strict=True))}
        for row in range(result.sizes["point"])
    ]


def _show_points(points: list[dict[str, Any]], layout: Layout) -> None:
    if not points:
        print_line("No Hopf point was found.")
        return
    header = [key for key in points[0] if key != "derivative"]
    rows = [[cell(p[header[0]], 10), *(p[k] for k in header[1:])] for p in points]
    print_table(*layout.totalled(header, rows))
    if points[0]["derivative"]:
        places = [f"at {cell(point[header[0]])}" for point in points]
        rows = [[by, *(own["derivative"][by] for own in points)] for by in points[0]["derivative"]]
        print_table(["by", *places], rows, title=f"\nDerivative of the Hopf point's {header[0]}")


def _overview(result: "xr.Dataset", name: str) -> dict[str, Any]:
    counts, members = np.unique(result["n_points"].values, return_counts=True)
    kinds, values = result["criticality"].values, result[name].values
    places = {kind: values[kinds == kind] for kind in np.unique(kinds[kinds != ""]).tolist()}
    spans = {
        k: {"points": len(v), "least": v.min(), "greatest": v.max()} for k, v in places.items()
    }
    by_count = dict(zip(counts.tolist(), members.tolist(), strict=True))
    return {"members_by_number_of_points": by_count, "criticality": spans}


def _show_overview(summary: dict[str, Any], name: str) -> None:
    print_table(["Hopf points", "members"], summary["members_by_number_of_points"].items())
    if rows := [[kind, *row.values()] for kind, row in summary["criticality"].items()]:
        print_line()
        print_table(["criticality", "points", f"least {name}", f"greatest {name}"], rows)


def _show_nearest(result: "xr.Dataset", states: tuple[str, ...]) -> None:
    if not result["found"]:
        print_line("No Hopf point was found within the bounds.")
        return
    kind, distance = result["criticality"].item(), cell(result["distance"])
    print_line(f"The nearest Hopf point is {kind}, at a relative distance of {distance}.")
    columns = ("parameter", "current", "nearest", "relative_change", "at_bound")
    print_table(columns, zip(*(result[key].values.tolist() for key in columns), strict=True))
    print_line()
    header = (*states, "omega", "l1", "others_stable")
    print_table(
        *Layout.of_result(result).totalled(header, [[result[key].item() for key in header]])
    )
