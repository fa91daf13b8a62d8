"""A forecast: the data, the fitted curve and the fan of new observations; or what scenarios avert."""

import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError, checks
from jaxeco._plots.drawing import member_axes, style, time_axis
from jaxeco._plots.inference.fit import ACROSS, chosen_series, series_label


def draw(
    result: xr.Dataset,
    ax: Axes | None,
    *,
    kind: str = "series",
    series: str | None = None,
    log: bool = False,
) -> Figure:
    """Axes of the user's own take one series."""
    is_averted = checks.one_of("kind", kind, ("series", "averted")) == "averted"
    if is_averted and result.sizes.get("scenario", 0) < 2:
        raise InputError("Only a scenario averts anything. Give the forecast scenarios.")
    result, names = chosen_series(result, series, ax)
    across = min(len(names), ACROSS)
    down = -(-len(names) // across)
    if ax is None:
        figure = style.new_figure((2.6 + 4.2 * across, 0.4 + 3.4 * down))
        axes = [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
    else:
        figure, axes = style.figure_and_axes(ax)[0], [ax]
    for i, (own, name) in enumerate(zip(axes, names, strict=True)):
        drawn = (_averted if is_averted else _fan)(own, result.sel(series=name))
        member_axes.set_scale(
            own, "y", log, result["averted" if is_averted else "high"].sel(series=name)
        )
        time_axis.label(own, result)
        if i == across - 1:
            style.legend(own, list(drawn.values()), list(drawn))
    band = "the model's values" if is_averted else "new observations"
    style.set_title(axes[0], result, f"{100 * style.settings_of(result)['level']:g}% of {band}")
    return figure


def _scenarios(own: xr.Dataset) -> list[tuple[str, xr.Dataset, str]]:
    if "scenario" not in own.dims:
        return [("forecast", own, style.PALETTE[0])]
    names = own["scenario"].values.tolist()
    return [
        (k, own.sel(scenario=k), c) for k, c in zip(names, style.colours(len(names)), strict=True)
    ]


def _band(ax: Axes, own: xr.Dataset, names: tuple[str, ...], colour: str, unit: float) -> Artist:
    times, (middle, *ends) = time_axis.places(own, own["t"]), (own[k].values / unit for k in names)
    for low, high in zip(ends[::2], ends[1::2], strict=True):
        if len(times) > 1:
            ax.fill_between(times, low, high, color=colour, alpha=0.22, linewidth=0)
        else:
            ax.vlines(times, low, high, color=colour, alpha=0.3, linewidth=8)
    return ax.plot(times, middle, "-" if len(times) > 1 else "o", color=colour)[0]


def _unit(own: xr.Dataset) -> float:
    """Positives are drawn as shares of those tested."""
    return float(own["trials"]) if own["errors"] == "binomial" else 1.0


def _fan(ax: Axes, own: xr.Dataset) -> dict[str, Artist]:
    observed = own["observed"] / (own["observed_trials"] if own["errors"] == "binomial" else 1)
    size, when = 4 if observed.count() < 100 else 2, time_axis.places(own, own["data_t"])
    drawn: dict[str, Artist] = {
        "data": ax.plot(when, observed, "o", color=style.INK, markersize=size, zorder=3)[0],
        "best fit": ax.plot(
            time_axis.places(own, own["curve_t"]), own["past_curve"], color=style.UNRESOLVED
        )[0],
    }
    scenarios = _scenarios(own)
    names = ("median", "low", "high", *("inner_low", "inner_high") * (len(scenarios) == 1))
    for name, each, colour in scenarios:
        drawn[f"{name} "] = _band(ax, each, names, colour, _unit(own))
    ax.set_ylabel(series_label(own))
    return drawn


def _averted(ax: Axes, own: xr.Dataset) -> dict[str, Artist]:
    ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
    so_far = ", so far" * bool(own["window"].notnull())
    ax.set_ylabel(style.plain(f"{own['series'].item()}: below the baseline{so_far}"))
    names = "averted", "averted_low", "averted_high"
    return {
        k: _band(ax, each, names, colour, _unit(own)) for k, each, colour in _scenarios(own)[1:]
    }
