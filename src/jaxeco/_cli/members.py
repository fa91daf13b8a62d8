"""Results over many members, as tables and as JSON."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeco._cli.terminal import cell, print_line, print_table
from jaxeco._core.status import Status

if TYPE_CHECKING:
    import xarray as xr

MAX_ROWS = 50
MAX_JSON_VALUES = 1_000_000
_QUANTILES = {"least": 0, "2.5%": 0.025, "median": 0.5, "97.5%": 0.975, "greatest": 1}


def whole_record(result: "xr.Dataset") -> dict[str, Any]:
    """Every coordinate and value, unless they are too many."""
    fits = sum(variable.size for variable in result.variables.values()) <= MAX_JSON_VALUES
    parts = {"coords": result.coords, "values": result.data_vars}
    return {k: {n: v.values for n, v in own.items()} if fits else None for k, own in parts.items()}


def columns_of(result: "xr.Dataset", like: str, names: Iterable[str]) -> dict[str, np.ndarray]:
    """What differs between the members of the variable `like`, and then these variables."""
    varied = [str(name) for name, values in result[like].coords.items() if values.ndim]
    sizes = result[like].sizes
    return {k: result[k].variable.set_dims(sizes).values.ravel() for k in (*varied, *names)}


def print_quantiles(columns: Mapping[str, np.ndarray]) -> None:
    """Of the members that have a value."""
    known = {k: v[:1] if np.isnan(v).all() else v[~np.isnan(v)] for k, v in columns.items()}
    shares = list(_QUANTILES.values())
    rows = [
        # There is nothing between -inf and a number to interpolate.
        [k, *np.quantile(v, shares, method="linear" if np.isfinite(v).all() else "nearest")]
        for k, v in known.items()
    ]
    print_table(["", *_QUANTILES], rows)
    if missing := max(int(np.isnan(v).sum()) for v in columns.values()):
        print_line(f"These leave out {missing:,} members that have no value.")


def status_counts(result: "xr.Dataset") -> dict[Status, int]:
    counts = np.bincount(result["status"].values.ravel(), minlength=len(Status))
    return {status: int(counts[status]) for status in Status if counts[status]}


def print_statuses(counts: Mapping[Status, int | str]) -> None:
    if counts.keys() - {Status.OK}:
        print_line()
        for status, count in counts.items():
            print_line(f"{cell(count)} {status.name.lower()}: {status.message}")
