"""`jaxeco tipping`."""

import json
from typing import Annotated, Any

import numpy as np

from jaxeco._cli.basins import Accuracy, attractor_records
from jaxeco._cli.options import (
    Compute,
    EnsembleOptions,
    ModelSpec,
    assignments,
    names_in,
    names_option,
)
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar
from jaxeco._files.tables.axis_text import parse_number


def tipping(
    model: ModelSpec,
    /,
    *,
    states: Annotated[
        str, names_option("What a shock moves; by default all states. `A=100` gives A's unit.")
    ] = "",
    members: EnsembleOptions = EnsembleOptions(),
    search: Accuracy = Accuracy(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Find the smallest sudden shock that tips each attractor into another basin.

    The attractors are found from the starts given, or else from 1,024 spread over the ranges.
    """
    output.check()
    given = [name if "=" in name else f"{name}=1" for name in names_in(states)]
    units = assignments(given, parse_number, "UNIT") or None
    loaded, starts = members.load(model)
    from jaxeco._attractors import resilience
    from jaxeco._attractors.label.starts import spread

    if starts is not None and not starts.shape and len(starts.names) < len(loaded.states):
        starts = spread(loaded, resilience.DEFAULT_STARTS, starts._fixed)
    with progress_bar("Trying shocks"):
        result = resilience.tipping(loaded, starts, states=units, **search.keywords(compute))
    result, loaded, _ = for_tables(result, loaded)
    found, notes = attractor_records(result, loaded), json.loads(result.attrs["notes"])
    for i, own in enumerate(found):
        own |= {k: result[k].values[i] for k in ("shock_size", "tips_to")}
        for name in ("shock", "shock_from"):
            own[name] = dict(zip(loaded.states, result[name].values[i], strict=True))

    def show() -> None:
        print_heading(result, "the smallest shock found that tips each attractor.")
        print_line()
        header = ["label", "attractor", "size", "tips to", *loaded.states]
        rows = [_row(i, own) for i, own in enumerate(found)]
        print_table(*loaded._about.layout.totalled(header, rows), digits=4)
        for line in notes if found else ["No attractor was found.", *notes]:
            print_line(line)

    output.deliver(result, {"attractors": found, "notes": notes}, show)


def _row(label: int, own: dict[str, Any]) -> list[Any]:
    size, target = own["shock_size"], own["tips_to"]
    to = "none found" if np.isnan(size) else "escape" if target < 0 else str(target)
    return [label, str(own["description"]), size, to, *own["shock"].values()]
