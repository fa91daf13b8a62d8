"""`jaxeco forecast`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import jaxeco
from jaxeco._cli.members import MAX_ROWS, whole_record
from jaxeco._cli.options import (
    Compute,
    ModelSpec,
    Scenarios,
    Settings,
    WithoutEvents,
    assignments,
    load_with,
    scenarios_in,
    times_or_dates,
    whole_number,
)
from jaxeco._cli.output import Output, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._core.ensemble import overridden
from jaxeco._files.tables.axis_text import parse_number

if TYPE_CHECKING:
    import xarray as xr


def forecast(
    model: ModelSpec,
    fit: Annotated[Path, Parameter(help="A fit that was saved as .nc or .zarr.")],
    /,
    *,
    t: Annotated[
        str,
        Parameter(
            name=("--time", "-t", "--t"),
            metavar="TIMES",
            help="The last time or date, which is reached in the data's own step; or the times: "
            "`70:140:11`, `70,77` or `2020-05-03,2020-05-10`.",
        ),
    ],
    scenario: Scenarios = (),
    level: Annotated[float, Parameter(help="The share of new observations in the band.")] = 0.95,
    trials: Annotated[
        float | None, Parameter(metavar="N", help="The number tested, for binomial series.")
    ] = None,
    set: Settings = (),
    without_events: WithoutEvents = False,
    seed: Annotated[int, Parameter(help="That of the new observations.")] = 0,
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Forecast new observations from a saved fit, and compare scenarios.

    For example: jaxeco forecast sir.toml fit.nc --time 2020-06-01 --scenario closure:cut=0.4
    """
    output.check()
    how: dict[str, Any] = {"scenarios": scenarios_in(scenario), "level": level, "seed": seed}
    how["trials"] = None if trials is None else whole_number("--trials", trials)
    times, loaded = times_or_dates("--time", t), load_with(model, set, without_events)
    _require_unfitted(set, fit)
    with progress_bar("Forecasting"):
        result = jaxeco.forecast(loaded, fit, times, **how, **vars(compute))
    summary = whole_record(result.drop_dims(["data_t", "curve_t"]))
    summary |= {key: json.loads(result.attrs[key]) for key in ("settings", "notes")}
    output.deliver(result, summary, lambda: _show(result))


def _require_unfitted(settings: tuple[str, ...], fit: Path) -> None:
    """A value for a fitted name would be passed over, for the draws of it."""
    names = list(assignments(settings, parse_number, "VALUE"))
    if names and overridden(draws := jaxeco.table(fit), names).names != draws.names:
        raise InputError(
            "--set names what was fitted. To give that another value, add a scenario, as in "
            f"--scenario other:{settings[0]}."
        )


def _show(result: "xr.Dataset") -> None:
    settings = json.loads(result.attrs["settings"])
    band, when = (
        [f"{100 * settings['level']:g}% from", "to"],
        [k for k in ("t", "date") if k in result.coords],
    )
    print_heading(result, f"new observations, from {settings['draws']:,} draws.")
    base = result.isel(scenario=0, missing_dims="ignore")
    # The last time is always shown.
    base = base.isel(t=range(result.sizes["t"])[:: -max(1, base["median"].size // MAX_ROWS)][::-1])
    for name in result["series"].values.tolist():
        own = base.sel(series=name)
        print_line()
        rows = zip(*(own[k].values for k in (*when, "median", "low", "high")), strict=True)
        print_table(
            [*when, "median", *band],
            rows,
            title=f"{name}, which observes {own['observes'].item()}:",
        )
    if "scenario" in result.dims:
        last = result.isel(t=-1, scenario=slice(1, None))[
            ["averted", "averted_low", "averted_high"]
        ]
        table = last.to_dataframe(["scenario", "series"]).reset_index()
        print_line()
        print_table(
            ["scenario", "series", "averted", *band],
            table[["scenario", "series", *last.data_vars]].values.tolist(),
            title=f"Below the baseline, by {last[when[-1]].item()}:",
        )
