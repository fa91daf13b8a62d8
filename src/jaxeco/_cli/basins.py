"""`jaxeco basins`."""

import dataclasses
import json
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Group, Parameter

import jaxeco
from jaxeco._cli.arrays import print_along
from jaxeco._cli.noise import NOISE, NoiseOptions, noise_record, print_noise
from jaxeco._cli.options import (
    Compute,
    EnsembleOptions,
    ModelSpec,
    Precision,
    assignments,
    repeated,
    whole_number,
)
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import cell, flag, growing, print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.layout import Layout
from jaxeco._core.results import tallies_of
from jaxeco._core.status import Reason
from jaxeco._files.tables.axis_text import parse_number

if TYPE_CHECKING:
    import xarray as xr

    from jaxeco._core.model import Model

_SHARES = "share", "share_low", "share_high"
_FIGURES = "kind", "description", "continuum", "period", "lyapunov", "lyapunov_error", *_SHARES


_SEARCH = Parameter(name="*", group=Group("Search", sort_key=1.5))


@_SEARCH
@dataclasses.dataclass(frozen=True, kw_only=True)
class Accuracy:
    rtol: Annotated[
        float | None, Parameter(help="The relative error allowed in a step; by default 1e-6.")
    ] = None
    max_steps: Annotated[
        float | None, Parameter(metavar="N", help="Each start's budget; by default 250,000.")
    ] = None

    def keywords(self, compute: Compute) -> dict[str, Any]:
        given = vars(self) | vars(compute)
        if (steps := given.pop("max_steps")) is not None:
            given["max_steps"] = whole_number("--max-steps", steps)
        return given


@_SEARCH
@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchOptions(Accuracy):
    stretch: Annotated[
        float | None,
        Parameter(help="The evidence for chaos, as the logarithm of a growth; more takes longer."),
    ] = None
    precision: Precision = "float64"


def basins(
    model: ModelSpec,
    /,
    *,
    members: EnsembleOptions = EnsembleOptions(),
    refine: Annotated[
        bool, flag("Run only the cells near a boundary, and infer the rest.")
    ] = False,
    kind: Annotated[
        Literal["map", "ends", "orbits", "shares"] | None, Parameter(help="What --plot draws.")
    ] = None,
    state: Annotated[str | None, Parameter(help="The state whose ends --plot maps.")] = None,
    axes: Annotated[
        str | None, Parameter(metavar="X,Y[,Z]", help="Those of --plot. Three draw the orbits.")
    ] = None,
    noise: NoiseOptions = NoiseOptions(),
    t: Annotated[
        float | None,
        Parameter(
            name=("--time", "-t"),
            group=NOISE,
            help="When to ask a run's basin; by default the horizon.",
        ),
    ] = None,
    extinct_below: Annotated[
        tuple[str, ...],
        repeated("STATE=LEVEL", "Set a state to zero when it falls to this.", group=NOISE),
    ] = (),
    search: SearchOptions = SearchOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Find the attractors, and which starts lead to each.

    Without --grid, --sample or --table the starts are the model's default view, or else are spread
    over its ranges. With --noise, each outcome gets a probability.
    """

    output.check()
    loaded, starts = members.load(model)
    from jaxeco._core.model import require_states

    require_states(loaded, loaded._about.layout.flat([state] if state else []))
    names = [name.strip() for name in axes.split(",")] if axes else []
    if len(names) > 3:
        raise InputError(f"--axes takes up to three names, not {len(names)}.")
    require_states(loaded, loaded._about.layout.flat(names))
    look = {"kind": kind, "state": state} | dict(zip("xyz", names, strict=False))
    if starts is not None and not starts.shape:
        loaded, starts = _through(loaded, starts, noise)
    noisy = noise.keywords(members.seed) | {"t": t}
    noisy["extinct_below"] = assignments(extinct_below, parse_number, "LEVEL") or None
    with progress_bar("Finding basins"):
        result = jaxeco.basins(loaded, starts, refine=refine, **noisy, **search.keywords(compute))
    result, loaded, _ = for_tables(result, loaded)
    if noise.noise:
        summary = _of_noise(result, loaded)
        output.deliver(result, summary, lambda: _show_noise(result, summary), **look)
        return
    counts = np.bincount(result["reason"].values.ravel(), minlength=len(Reason))
    reasons = {reason: int(counts[reason]) for reason in Reason if counts[reason]}
    summary = {
        "starts": result["label"].size,
        "unresolved": sum(count for reason, count in reasons.items() if reason > Reason.INFERRED),
        "reasons": {reason.name.lower(): count for reason, count in reasons.items()},
        "attractors": attractor_records(result, loaded),
        "notes": json.loads(result.attrs["notes"]),
    }
    output.deliver(result, summary, lambda: _show(result, summary, reasons), **look)


def _through(
    model: "Model", fixed: Ensemble, noise: NoiseOptions
) -> tuple["Model", Ensemble | None]:
    """Starts set with --set alone move the default view through them, unless they set every state."""
    if len(fixed.names) == len(model.states):
        return model, fixed
    from jaxeco._attractors.label.ensembles import DEFAULT_STARTS
    from jaxeco._attractors.label.starts import for_noise, spread
    from jaxeco._core.model import described

    if noise.noise:
        return model, for_noise(model, None, noise.noise, noise.size, fixed._fixed)
    if model._about.view:
        return described(model, view=dict(model._about.view) | fixed._fixed), None
    return model, spread(model, DEFAULT_STARTS, fixed._fixed)


def attractor_records(
    result: "xr.Dataset", model: "Model", at: tuple[int, ...] = ()
) -> list[dict[str, Any]]:
    """The attractors of a basin map, or of a scan's point `at`, as plain mappings."""
    variables = result.variables

    def record(i: int) -> dict[str, Any]:
        place = (*at, i)
        figures: dict[str, Any] = {name: variables[name].values[place] for name in _FIGURES}
        figures["tally_rates"] = {
            k: variables[rate].values[place] for k, rate in tallies_of(result).items()
        }
        if "n_peaks" in variables:
            figures["n_peaks"] = dict(
                zip(model.states, variables["n_peaks"].values[place], strict=True)
            )
        return figures | {
            part: {state: variables[state + suffix].values[place] for state in model.states}
            for part, suffix in (("state", ""), ("min", "_min"), ("max", "_max"))
        }

    return [record(int(i)) for i in np.flatnonzero(variables["kind"].values[at] != "")]


def _value(attractor: dict[str, Any], state: str) -> Any:
    value, low, high = (attractor[part][state] for part in ("state", "min", "max"))
    is_tally = state in attractor["tally_rates"]
    if is_tally and np.isnan(value):
        return growing(attractor["tally_rates"][state])
    if (is_tally or attractor["continuum"]) and f"{low:.4g}" != f"{high:.4g}":
        return f"{low:.4g} to {high:.4g}"
    return round(value, 6) if abs(value) > 0.01 else float(f"{value:.5g}")


def _share(attractor: dict[str, Any]) -> str:
    return "{:.2%} ({:.2%} to {:.2%})".format(*(attractor[name] for name in _SHARES))


def _of_noise(result: "xr.Dataset", model: "Model") -> dict[str, Any]:
    figures = {name: json.loads(result.attrs[name]) for name in ("reasons", "notes")}
    return noise_record(result) | {
        "starts": result["unresolved"].size,
        "t": json.loads(result.attrs["settings"])["t"],
        "unresolved": sum(figures["reasons"].values()),
        "attractors": attractor_records(result, model),
        **figures,
    }


def _show_noise(result: "xr.Dataset", summary: dict[str, Any]) -> None:
    starts = f"each of {summary['starts']:,} starts" if summary["starts"] > 1 else "one start"
    print_heading(
        result, f"{summary['replicates']:,} runs from {starts}, to time {summary['t']:g}."
    )
    print_noise(result)
    rows = []
    for i, own in enumerate(summary["attractors"]):
        chances = result["probability"].values[..., i]
        span = f"{chances.min():.1%} to {chances.max():.1%}"
        rows.append([i, str(own["description"]), _share(own), span])
    print_line()
    print_table(["label", "outcome", "share of all runs (95% interval)", "from one start"], rows)
    print_line()
    for reason, count in summary["reasons"].items():
        print_line(f"{count:,} unresolved: {reason}.")
    if not summary["reasons"]:
        print_line("No run is unresolved.")


def _show(result: "xr.Dataset", summary: dict[str, Any], reasons: dict[Reason, int]) -> None:
    attractors, count = summary["attractors"], len(summary["attractors"])
    found = f"{count or 'no'} attractor{'s' * (count != 1)}"
    print_heading(
        result, f"{found} from {summary['starts']:,} start{'s' * (summary['starts'] > 1)}."
    )
    if attractors:
        moves = any(a["kind"] != "equilibrium" for a in attractors)
        rows = [
            [
                i,
                {"all extinct": "equilibrium, all extinct"}.get(
                    a["description"], str(a["description"])
                ),
                *(_value(a, state) for state in a["state"]),
                *[float(f"{a['period']:.8g}"), float(f"{a['lyapunov']:.3g}")] * moves,
                _share(a),
            ]
            for i, a in enumerate(attractors)
        ]
        header = ["label", "attractor", *attractors[0]["state"], *["period", "lyapunov"] * moves]
        print_line()
        layout = Layout.of_result(result)
        print_table(
            *layout.totalled([*header, "share (95% interval)"], rows), digits=8 if layout else 12
        )
        print_along(layout, {f"Attractor {i}": a["state"] for i, a in enumerate(attractors)})
        if moves:
            print_line("The states of an attractor that moves are means over time.")
        if any(a["continuum"] for a in attractors):
            print_line(
                "In a family each start has its own end: map them with --plot, or save with -o."
            )
    for note in summary["notes"]:
        print_line(note)
    print_line()
    print_line(
        f"{summary['unresolved']:,} unresolved."
        if summary["unresolved"]
        else "No start is unresolved."
    )
    for reason, number in reasons.items():
        if reason != Reason.CAPTURED:
            print_line(f"{cell(number)} {reason.name.lower()}: {reason.message}")
