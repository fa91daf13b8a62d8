"""One call that draws any result."""

import importlib
import inspect
import json
from typing import TYPE_CHECKING, Any

import xarray as xr

from jaxeco._core import InputError, checks
from jaxeco._core.clashes import aliases_of, as_computed
from jaxeco._core.layout import Layout
from jaxeco._core.results import is_summary, outputs_of, tallies_of, to_json
from jaxeco._plots.drawing.thinning import thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The folder of each analysis's module, which has `draw(result, ax, **options)`.
DRAWN = {
    "simulate": "runs",
    **dict.fromkeys(("equilibria", "thresholds"), "steady"),
    **dict.fromkeys(
        ("basins", "scan", "lyapunov", "section", "tipping", "manifolds"), "attractors"
    ),
    **dict.fromkeys(("hopf", "nearest_hopf", "branches"), "bifurcation"),
    **dict.fromkeys(("fit", "forecast", "optimise", "sensitivity"), "inference"),
}
_THRESHOLDS = ("reproduction_number", "invasion_rate")
# The options that hold names of the model's.
_NAMING = {"state", "states", "phase", "x", "y", "z"}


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
        raise InputError(
            f"plot takes the whole result of an analysis, not a {type(result).__name__}. "
            "For one variable, use xarray's own result[name].plot()."
        )
    analysis = result.attrs.get("analysis")
    if not isinstance(analysis, str) or analysis not in DRAWN:
        found = f"is from {analysis!r}" if analysis else "has no 'analysis' attribute"
        raise InputError(f"This dataset {found}. plot draws the results of {', '.join(DRAWN)}.")
    if ax is not None and not hasattr(ax, "get_figure"):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    module = importlib.import_module(f"jaxeco._plots.{DRAWN[analysis]}.{analysis}")
    _require_options(module, analysis, options)
    aliases = aliases_of(result)
    for option in options.keys() & _NAMING if aliases else ():
        given = options[option]
        names = [
            aliases.get(name, name) for name in ([given] if isinstance(given, str) else given or ())
        ]
        options[option] = names[0] if isinstance(given, str) else names or given
    try:
        result = _without_tallies(thinned(as_computed(result)))
        if Layout.of_result(result).has_array_states:
            return _with_arrays(module, result, ax, options)
        return module.draw(result, ax, **options)
    except KeyError as error:
        if "kept" not in result.attrs:
            raise
        kept = ", ".join(json.loads(result.attrs["kept"]))
        raise InputError(f"This plot needs more than the study kept, which is {kept}.") from error


def _require_options(module: Any, analysis: str, options: dict[str, Any]) -> None:
    known = list(inspect.signature(module.draw).parameters)[2:]
    for name in options.keys() - known:
        listed = f"Its options are {', '.join(known)}." if known else "It has none."
        raise InputError(f"A plot of {analysis} has no option {name!r}. {listed}")


def _with_arrays(
    module: Any, result: xr.Dataset, ax: "Axes | None", options: dict[str, Any]
) -> "Figure":
    """One run or one member is drawn along the dimensions. Otherwise an array stands for its total."""
    from jaxeco._plots import arrays
    from jaxeco._plots.drawing import style

    layout, analysis = Layout.of_result(result), result.attrs["analysis"]
    given = [options[key] for key in options.keys() & _NAMING if options[key]]
    named = [name for own in given for name in ([own] if isinstance(own, str) else own)]
    states = arrays.declared(result, style.states_of(result))
    if analysis == "simulate" and is_summary(result):
        # No sum of quantiles is a quantile.
        own = {key: layout.flat(named) for key in options.keys() & {"states"} if options[key]}
        return module.draw(result, ax, **options | own)
    if analysis in ("scan", "branches", "manifolds"):
        if whole := [name for name in named if name in layout.arrays]:
            example = layout.elements(whole[0])[0]
            raise InputError(f"This plot shows single elements, such as {example!r}.")
        return module.draw(result, ax, **options)
    if any(
        name not in layout.arrays and arrays.declared(result, [name]) != [name]
        for name in named
        if name in result.data_vars
    ):
        return module.draw(result, ax, **options)
    is_one = "status" in result and result["status"].size == 1
    if (
        analysis == "simulate"
        and is_one
        and result.sizes.get("t", 0) > 1
        and not options.get("phase")
    ):
        known = [*states, *arrays.declared(result, outputs_of(result))]
        names = [checks.one_of("state", name, known) for name in named or states]
        if ax is None or len(names) == 1:
            return arrays.time_series(result, ax, names, options.get("log", False))
    if analysis == "equilibria" and is_one and options.get("kind", "auto") == "auto" and not named:
        return arrays.profiles(result.squeeze(list(result["status"].dims)), ax, states)
    if analysis == "equilibria" and (is_one and not named):
        return module.draw(result, ax, **options)
    return module.draw(arrays.totalled(result).assign_attrs(portrait="null"), ax, **options)


def _without_tallies(result: xr.Dataset) -> xr.Dataset:
    """A tally has no place among the states of an equilibrium or an attractor."""
    if not (tallies := tallies_of(result)):
        return result
    states = [name for name in json.loads(result.attrs["states"]) if name not in tallies]
    result = result.sel(state=states) if "state" in result.dims else result
    return result.assign_attrs(states=to_json(states))
