"""One call that draws any result."""

import importlib
import json
from typing import TYPE_CHECKING, Any

import xarray as xr

from jaxeco._core.clashes import aliases_of, as_computed
from jaxeco._core.results import tallies_of, to_json
from jaxeco._plots.thinning import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each is a module of this package with `draw(result, ax, **options)`.
DRAWN = (
    "simulate",
    "equilibria",
    "basins",
    "scan",
    "lyapunov",
    "tipping",
    "hopf",
    "nearest_hopf",
    "branches",
    "thresholds",
)
_THRESHOLDS = ("reproduction_number", "invasion_rate")
# The options that hold names of the model's.
_NAMING = {"state", "states", "phase", "x", "y"}


def plot(result: xr.Dataset | xr.DataArray, ax: "Axes | None" = None, **options: Any) -> "Figure":
    """The Matplotlib figure that suits a result: time series, a basin map, a diagram, ...

    The figure needs no display, shows itself as the last value of a notebook cell, and is written
    with `.savefig(path)`. Pass `ax` to draw into axes of your own. The other options depend on the
    analysis, and are listed on its page of the manual.
    """
    if isinstance(result, xr.DataArray) and result.attrs.get("analysis") in _THRESHOLDS:
        name = result.attrs["analysis"]
        result = xr.Dataset({name: result}, attrs=result.attrs | {"analysis": "thresholds"})
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"plot takes the whole result of an analysis, not a {type(result).__name__}. "
            "For one variable, use xarray's own result[name].plot()."
        )
    analysis = result.attrs.get("analysis")
    if analysis not in DRAWN:
        found = f"is from {analysis!r}" if analysis else "has no 'analysis' attribute"
        raise ValueError(f"This dataset {found}. plot draws the results of {', '.join(DRAWN)}.")
    if ax is not None and not hasattr(ax, "get_figure"):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    module = importlib.import_module(f"jaxeco._plots.{analysis}")
    aliases = aliases_of(result)
    for option in options.keys() & _NAMING if aliases else ():
        given = options[option]
        names = [
            aliases.get(name, name) for name in ([given] if isinstance(given, str) else given or ())
        ]
        options[option] = names[0] if isinstance(given, str) else names or given
    return module.draw(_without_tallies(thinned(as_computed(result))), ax, **options)


def _without_tallies(result: xr.Dataset) -> xr.Dataset:
    """A tally has no place among the states of an equilibrium or an attractor."""
    if not (tallies := tallies_of(result)):
        return result
    states = [name for name in json.loads(result.attrs["states"]) if name not in tallies]
    result = result.sel(state=states) if "state" in result.dims else result
    return result.assign_attrs(states=to_json(states))
