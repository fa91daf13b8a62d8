"""`jaxeco scan`."""

import itertools
import json
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Parameter

import jaxeco
from jaxeco._cli.basins import SearchOptions, attractor_records
from jaxeco._cli.options import Compute, EnsembleOptions, ModelSpec
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import flag, print_line, print_table, progress_bar
from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import grid
from jaxeco._core.status import Reason

if TYPE_CHECKING:
    import xarray as xr

    from jaxeco._core.model import Model

MAX_ROWS = 60
MAX_JSON_POINTS = 10_000


def scan(
    model: ModelSpec,
    /,
    *,
    members: EnsembleOptions = EnsembleOptions(),
    starts: Annotated[
        int | None,
        Parameter(metavar="N", help="How many starts to spread over the ranges; by default 64."),
    ] = None,
    refine: Annotated[bool, flag("Run only the points near a change of regime.")] = False,
    kind: Annotated[
        Literal["orbits", "shares", "regimes", "periods"] | None,
        Parameter(help="What --plot draws."),
    ] = None,
    state: Annotated[
        str | None,
        Parameter(help="The state of the orbit diagram, or whose peaks give the periods."),
    ] = None,
    search: SearchOptions = SearchOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Find the attractors at each of many parameter values.

    Parameters in --grid, --range or --table give the points. States there give the starts.
    """

    output.check()
    loaded, ensemble = members.load(model)
    from jaxeco._attractors.scans.points import points_and_starts
    from jaxeco._core.model import require_states

    require_states(loaded, [state] if state else [])
    count = None if starts is None else checks.count("--starts", starts)
    points, tried = points_and_starts(loaded, ensemble or grid({}), count)
    if not points.shape:
        example = next(iter(loaded.params), "NAME")
        raise InputError(f"A scan needs parameters to vary, as in --grid {example}=1:2:100.")
    if kind in ("orbits", "shares") and len(points.names) > 1:
        raise InputError(f"--kind {kind} needs a scan along one parameter.")
    if refine and (state or kind not in (None, "regimes")):
        raise InputError("--refine gives regimes alone. Leave it out, or --kind and --state.")
    with progress_bar("Scanning"):
        result = jaxeco.scan(loaded, points, tried, refine=refine, **search.keywords(compute))
    result, loaded, aliases = for_tables(result, loaded)
    names = tuple(aliases.get(name, name) for name in points.names)
    summary = _summary(result, loaded, names) if output.json else {}
    output.deliver(result, summary, lambda: _show(result, names), kind=kind, state=state)


def _summary(result: "xr.Dataset", model: "Model", names: tuple[str, ...]) -> dict[str, Any]:
    regime = result["regime"]
    summary = {"regimes": dict(Counter(regime.values.ravel().tolist())), "points": None}
    if regime.size <= MAX_JSON_POINTS:
        values = {name: result[name].variable.set_dims(regime.sizes).values for name in names}
        summary["points"] = [
            {
                "parameters": {name: column[at] for name, column in values.items()},
                "regime": regime.values[at],
                "unresolved": result["unresolved"].values[at],
                "attractors": attractor_records(result, model, at),
            }
            for at in np.ndindex(regime.shape)
        ]
    return summary


def _show(result: "xr.Dataset", names: tuple[str, ...]) -> None:
    from jaxeco._attractors.scans.scan import regimes_in_words

    regimes = regimes_in_words(result)
    print_heading(result, f"attractors at {len(regimes):,} values of {', '.join(names)}.")
    if inferred := int((result["unresolved_reason"] == Reason.INFERRED).sum()):
        print_line(f"{inferred:,} were inferred from the points round them, and not run.")
    print_line()
    stretches = []
    if len(names) == 1:
        ordered = sorted(zip(result[names[0]].values.ravel().tolist(), regimes, strict=True))
        for regime, group in itertools.groupby(ordered, key=lambda pair: pair[1]):
            values = [value for value, _ in group]
            stretches.append([values[0], values[-1], regime])
    if 0 < len(stretches) <= MAX_ROWS:
        print_table([f"{names[0]} from", "to", "regime"], stretches)
    else:
        print_table(["regime", "points"], (counts := Counter(regimes)).most_common(MAX_ROWS))
        if len(counts) > MAX_ROWS:
            print_line(f"and {len(counts) - MAX_ROWS:,} rarer ones; save the result with -o.")
    for note in json.loads(result.attrs["notes"]):
        print_line(note)
    reasons = Counter(result["unresolved_reason"].values[result["unresolved"].values > 0].tolist())
    if reasons:
        print_line()
    for code, count in reasons.items():
        print_line(
            f"{count:,} with unresolved starts, mostly {Reason(code).name.lower()}: {Reason(code).message}"
        )
