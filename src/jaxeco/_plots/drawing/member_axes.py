"""What tells the members of a result apart, and how to label it."""

import json
import re
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxeco._core.results import outputs_of
from jaxeco._plots.drawing import style

Panels = list[tuple[Axes, list[str]]]  # Axes, each with the states that it shows.
_OWN_LABELS = {"t_stop": "time of the stop", "n_events": "number of events"}


def member_dims(result: xr.Dataset) -> list[Any]:
    first = next(name for name in (*style.states_of(result), *outputs_of(result)) if name in result)
    return [dim for dim in result[first].dims if dim != "t"]


def varied(result: xr.Dataset) -> list[str]:
    """The starts and parameters that differ between members, in the order of the dimensions."""
    names = [str(n) for d in member_dims(result) for n, c in result.coords.items() if d in c.dims]
    return [name for name in names if result[name].dtype.kind in "fiu"]


def by_member(result: xr.Dataset, name: str) -> np.ndarray:
    """A variable or coordinate with one row for each member, and then the times if it has them."""
    sizes = {dim: result.sizes[dim] for dim in member_dims(result)}
    times = {"t": result.sizes["t"]} if "t" in result[name].dims else {}
    return result[name].variable.set_dims(sizes | times).values.reshape(-1, *times.values())


def some_of(count: int, most: int) -> np.ndarray:
    """The members to show: at random, since every k-th of a grid may lie on one line of it."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def is_log_scaled(result: xr.Dataset, name: str) -> bool:
    factors = json.loads(result.attrs.get("ensemble", "[]"))
    sampled = {
        n + end for factor in factors for n in factor.get("log", ()) for end in ("", "_0", "_0_")
    }
    return name in sampled or style.is_log_spaced(result[name].values)


def label(result: xr.Dataset, name: str, width: int = 34) -> str:
    text = _OWN_LABELS.get(name) or style.axis_label(result, name)
    # A long name may break after its underscores.
    pieces = re.sub(rf"\S{{{width + 1},}}", lambda word: word[0].replace("_", "_\0 "), text)
    return re.sub("\0 ?", "", textwrap.fill(pieces, width, break_long_words=False))


def set_scale(ax: Axes, axis: str, log: bool, values: Any) -> None:
    """A logarithmic scale if it is asked for and there is something positive to show on it."""
    if log and (np.asarray(values) > 0).any():
        getattr(ax, f"set_{axis}scale")("log", nonpositive="mask")
