"""`jaxeco equilibria`."""

import json
from collections import Counter
from collections.abc import Container
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Parameter

import jaxeco
from jaxeco._cli.arrays import print_along
from jaxeco._cli.members import MAX_ROWS, columns_of, whole_record
from jaxeco._cli.options import (
    Compute,
    EnsembleOptions,
    ModelSpec,
    NewInfections,
    names_in,
    names_option,
)
from jaxeco._cli.output import Output, for_tables, print_heading
from jaxeco._cli.terminal import cell, flag, growing, print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._core.layout import Layout
from jaxeco._core.results import tallies_of

if TYPE_CHECKING:
    import xarray as xr

# Of the eigenvalues and invasion rates of a model with arrays.
_LEADING = 3


def equilibria(
    model: ModelSpec,
    /,
    *,
    infected: Annotated[
        str, names_option("Give the reproduction number of these states wherever they are absent.")
    ] = "",
    new_infections: NewInfections = (),
    present: Annotated[str, names_option("Search only where these states are present.")] = "",
    absent: Annotated[str, names_option("Search only where these states are absent.")] = "",
    uninvadable: Annotated[bool, flag("Only those that no absent state can invade.")] = False,
    effort: Annotated[
        float | None,
        Parameter(help="Search every member in full, with this many times the usual starts."),
    ] = None,
    kind: Annotated[
        Literal["auto", "map", "diagram", "portrait", "invasion"],
        Parameter(help="What --plot draws."),
    ] = "auto",
    members: EnsembleOptions = EnsembleOptions(),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Find the equilibria and their stability; with --grid, map them over parameters."""

    output.check()
    loaded, ensemble = members.load(model)
    axes = sum(size > 1 for size in ensemble.shape) if ensemble else 0
    if output.plot and axes > {"portrait": 0, "invasion": 0}.get(kind, 2):
        limit = "one member" if axes <= 2 else "at most two axes"
        raise InputError(
            f"This plot draws {limit}. Fix more parameters with --set, or save with -o."
        )
    given = {"infected": infected, "present": present, "absent": absent}
    names: dict[str, Any] = {key: names_in(text) for key, text in given.items()}
    names["new_infections"] = new_infections or None
    with progress_bar("Finding equilibria"):
        result = jaxeco.equilibria(
            loaded, ensemble, **names, uninvadable=uninvadable, effort=effort, **vars(compute)
        )
    result, loaded, _ = for_tables(result, loaded)
    states = list(loaded.states)
    summary = _summary(result, states) if output.json else {}
    output.deliver(result, summary, lambda: _show(result, states), kind=kind)


def _invaders(point: "xr.Dataset", states: list[str]) -> dict[str, float]:
    """The invasion rate of each absent group."""
    layout = Layout.of_result(point)
    groups, rates = point["invasion_group"].values, point["invasion_rate"].values
    return {
        " + ".join(layout.gathered(np.array(states)[groups == group].tolist())): float(rates[group])
        for group in np.unique(groups[groups >= 0])
    }


def _points(member: "xr.Dataset", states: list[str]) -> list[dict[str, Any]]:
    member = member.squeeze(list(member["status"].dims))
    extras = ["continuum", "in_range", *["reproduction_number"] * ("reproduction_number" in member)]
    points = [member.isel(equilibrium=i) for i in np.flatnonzero(member["kind"].values != "")]
    return [
        {
            "state": {name: point[name].item() for name in states},
            "kind": point["kind"].item(),
            "stable": point["stable"].item(),
            "eigenvalues": point["eigenvalues"].values,
            "invasion_rates": _invaders(point, states),
            "tally_rates": {name: point[rate].item() for name, rate in tallies_of(member).items()},
            **{name: point[name].item() for name in extras},
        }
        for point in points
    ]


def _regimes(result: "xr.Dataset") -> dict[str, int]:
    return dict(Counter(result["regime"].values.ravel()).most_common())


def _summary(result: "xr.Dataset", states: list[str]) -> dict[str, Any]:
    summary = {
        "searched": result.attrs["searched"],
        "notes": json.loads(result.attrs["notes"]),
        "members": result["status"].size,
        "failed": int((~result["ok"]).sum()),
        "regimes": _regimes(result),
    }
    if "new_infections" in result.attrs:
        summary["new_infections"] = json.loads(result.attrs["new_infections"])
    if result["status"].size == 1:
        return summary | {"equilibria": _points(result, states)}
    summary["dims"] = [*result["status"].dims, "equilibrium"]
    names = [*states, *tallies_of(result).values(), "kind", "stable", "regime", "n_equilibria"]
    names += ["n_stable", "ok", *["reproduction_number"] * ("reproduction_number" in result)]
    return summary | whole_record(result[names])


def _show(result: "xr.Dataset", states: list[str]) -> None:
    size = result["status"].size
    if size > 1:
        headline = f"equilibria for {size:,} sets of parameters"
    elif not result["ok"].item():
        headline = "the search failed"
    else:
        count, stable = result["n_equilibria"].item(), result["n_stable"].item()
        headline = f"{count:,} {'equilibrium' if count == 1 else 'equilibria'}, {stable:,} stable"
        if result["continuum"].any():
            headline = "a continuum of equilibria"
    print_heading(result, f"{headline}.\nSearched: {result.attrs['searched']}.")
    print_line()
    if size == 1:
        _show_points(_points(result, states), states, Layout.of_result(result))
    else:
        _show_regimes(result)
    print_notes(result)


def print_notes(result: "xr.Dataset", but: Container[str] = ()) -> None:
    notes = [own for own in json.loads(result.attrs["notes"]) if own not in but]
    for state, terms in json.loads(result.attrs.get("new_infections", "{}")).items():
        notes.append(f"New infections in {state}: {terms}")
    for line in [""] * bool(notes) + notes:
        print_line(line)


def _show_points(points: list[dict[str, Any]], states: list[str], layout: Layout) -> None:
    if not points:
        return
    has_number = "reproduction_number" in points[0]
    rows = []
    for point in points:
        values = [value for value in point["eigenvalues"].tolist() if value.imag >= 0]
        # Each age group's total has an eigenvalue of exactly 0, and those would fill the cell.
        values = [value for value in values if value] if layout and values.count(0) > 1 else values
        spectrum = ", ".join(
            cell(z.real, 4) + (f"±{z.imag:.4g}i" if z.imag else "")
            for z in values[: _LEADING if layout else None]
        ) + ", …" * (bool(layout) and len(values) > _LEADING)
        invaders = sorted(point["invasion_rates"].items(), key=lambda pair: -pair[1] * bool(layout))
        rates = ", ".join(
            f"{k} {rate:+.4g}" for k, rate in invaders[: _LEADING if layout else None]
        )
        rates += ", …" * (bool(layout) and len(invaders) > _LEADING)
        kind = point["kind"] + " (continuum)" * bool(point["continuum"])
        kind += " (attracts)" * (point["stable"] and kind in ("non-hyperbolic", "sliding"))
        number = [point["reproduction_number"]] if has_number else []
        values = point["state"] | {k: growing(rate) for k, rate in point["tally_rates"].items()}
        rows.append([*values.values(), kind, spectrum or "-", rates or "-", *number])
    header = [*states, "kind", "eigenvalues", "invasion rates", *["R0"] * has_number]
    print_table(*layout.totalled(header, rows))
    print_along(
        layout, {f"Row {i}, stable": p["state"] for i, p in enumerate(points, 1) if p["stable"]}
    )


def _show_regimes(result: "xr.Dataset") -> None:
    regime, columns = result["regime"], columns_of(result, "regime", ())
    varied = list(columns)
    if regime.size <= MAX_ROWS:
        counts = [
            np.where(result["ok"], result[k], np.array(None)).ravel()
            for k in ("n_equilibria", "n_stable")
        ]
        rows = zip(*columns.values(), *counts, regime.values.ravel(), strict=True)
        print_table([*varied, "equilibria", "stable", "present when stable"], rows)
        return
    regimes, shown, rows = _regimes(result), varied[:4], []
    for name, count in list(regimes.items())[:MAX_ROWS]:
        here = regime.values.ravel() == name
        spans = [f"{columns[k][here].min():.4g} to {columns[k][here].max():.4g}" for k in shown]
        rows.append([name, count, f"{count / regime.size:.1%}", *spans])
    print_table(["present when stable", "members", "share", *shown], rows)
    if len(regimes) > MAX_ROWS:
        print_line(f"and {len(regimes) - MAX_ROWS:,} rarer ones; save the result with -o.")
