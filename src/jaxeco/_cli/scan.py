"""`jaxeco scan`."""

import itertools
import json
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Parameter

from jaxeco._cli.basins import DEFAULT_SEARCH, SearchOptions, attractor_records
from jaxeco._cli.options import AUTOMATIC, ONE_MEMBER, Compute, EnsembleOptions, ModelSpec
from jaxeco._cli.output import PRINT_ONLY, Output, engine_note, for_tables
from jaxeco._cli.terminal import print_line, print_table, progress_bar
from jaxeco._core import checks
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.errors import InputError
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
    members: EnsembleOptions = ONE_MEMBER,
    starts: Annotated[
        int | None,
        Parameter(metavar="N", help="How many starts to spread over the ranges; by default 64."),
    ] = None,
    refine: Annotated[
        bool,
        Parameter(help="Run only the points near a change of regime.", show_default=False),
    ] = False,
    kind: Annotated[
        Literal["orbits", "shares", "regimes", "periods"] | None,
        Parameter(help="What --plot draws."),
    ] = None,
    state: Annotated[str | None, Parameter(help="The state of the orbit diagram.")] = None,
    search: SearchOptions = DEFAULT_SEARCH,
    compute: Compute = AUTOMATIC,
    output: Output = PRINT_ONLY,
) -> None:
    """Find the attractors at each of many parameter values.

    Parameters in --grid, --range or --table give the points. States there give the starts.
    """

    output.check()
    loaded, ensemble = members.load(model)
    from jaxeco._attractors.scans.scan import scan as run
    from jaxeco._core.model import require_states

    require_states(loaded, [state] if state else [])
    points, tried = _split(loaded, ensemble, starts)
    if kind in ("orbits", "shares") and len(points.names) > 1:
        raise InputError(f"--kind {kind} needs a scan along one parameter.")
    if refine and (state or kind not in (None, "regimes")):
        raise InputError("--refine gives regimes alone. Leave it out, or --kind and --state.")
    if kind == "periods" and loaded.period is None:
        raise InputError("--kind periods needs a model with periodic forcing.")
    with progress_bar("Scanning"):
        result = run(loaded, points, tried, refine=refine, **search.keywords(compute))
    result, loaded, aliases = for_tables(result, loaded)
    names = tuple(aliases.get(name, name) for name in points.names)
    summary = _summary(result, loaded, names) if output.json else {}
    output.deliver(result, summary, lambda: _show(result, names), kind=kind, state=state)


def _split(
    model: "Model", ensemble: Ensemble | None, count: int | None
) -> tuple[Ensemble, Ensemble | None]:
    """The ensemble's dimensions of parameters, and its starts."""
    from jaxeco._attractors.label.starts import spread
    from jaxeco._attractors.scans.scan import DEFAULT_STARTS

    factors = ensemble._factors if ensemble else ()
    points = tuple(factor for factor in factors if factor.bounds().keys() <= model.params.keys())
    starts = tuple(factor for factor in factors if factor not in points)
    if not points or any(factor.bounds().keys() & model.params.keys() for factor in starts):
        example = next(iter(model.params), "NAME")
        raise InputError(
            f"A scan needs parameters to vary, apart from the starts, as in --grid {example}=1:2:100."
        )
    fixed = ensemble._fixed if ensemble else {}
    if starts and count is not None:
        raise InputError(
            "The starts are given twice: by --starts, and by a state's values. Keep one."
        )
    if starts or len(fixed) == len(model.states):
        return Ensemble(points, {}), Ensemble(starts, fixed)
    if fixed or count is not None:
        count = DEFAULT_STARTS if count is None else checks.count("--starts", count)
        return Ensemble(points, {}), spread(model, count, fixed)
    return Ensemble(points, {}), None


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
    print_line(
        f"{result.attrs['model']}: attractors at {len(regimes):,} values of {', '.join(names)}."
    )
    print_line(engine_note(result))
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
        print_table(["regime", "points"], Counter(regimes).most_common())
    for note in json.loads(result.attrs["notes"]):
        print_line(note)
    reasons = Counter(result["unresolved_reason"].values[result["unresolved"].values > 0].tolist())
    if reasons:
        print_line()
    for code, count in reasons.items():
        print_line(
            f"{count:,} with unresolved starts, mostly {Reason(code).name.lower()}: {Reason(code).message}"
        )
