"""A fit: the data with the curve, its band and the residuals; or the profiles."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError, checks
from jaxeco._core.status import Verdict
from jaxeco._plots.drawing import member_axes, style

_MOST_SERIES, _ACROSS = 12, 3
# Values that span more than this ratio are drawn on a logarithmic axis.
_WIDE = 30


def draw(
    result: xr.Dataset,
    ax: Axes | None,
    *,
    kind: str = "series",
    series: str | None = None,
    log: bool = False,
) -> Figure:
    """Axes of the user's own take one series, without its residuals."""
    if checks.one_of("kind", kind, ("series", "profiles")) == "profiles":
        if ax is not None:
            raise InputError("The profiles need a panel each. Leave out ax.")
        return _profiles(result)
    known = result["series"].values.tolist()
    names = known if series is None else [checks.one_of("series", series, known)]
    if len(names) > (_MOST_SERIES if ax is None else 1):
        raise InputError(f"There are {len(names)} series. Choose one, as in series={names[0]!r}.")
    if ax is not None:
        figure, ax = style.figure_and_axes(ax)
        _series(ax, result.sel(series=names[0]), log, has_legend=True)
        ax.set_xlabel(_time_label(result))
        style.set_title(ax, result, _detail(result))
        return figure
    across = min(len(names), _ACROSS)
    down = -(-len(names) // across)
    figure = style.new_figure((2.4 + 4 * across, 4.4 * down))
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    for i, name in enumerate(names):
        above = figure.add_subplot(grid[2 * (i // across), i % across])
        below = figure.add_subplot(grid[2 * (i // across) + 1, i % across], sharex=above)
        _series(above, result.sel(series=name), log, has_legend=i == across - 1)
        _residuals(below, result.sel(series=name))
        above.tick_params(labelbottom=False)
    style.set_title(figure.axes[0], result, _detail(result))
    return figure


def _detail(result: xr.Dataset) -> str:
    kinds = " and ".join(dict.fromkeys(result["errors"].values.tolist())).replace("_", " ")
    return f"{kinds} errors, AIC {float(result['aic']):.1f}"


def _time_label(result: xr.Dataset) -> str:
    return style.plain(style.settings_of(result)["clock"] or "time")


def _series(ax: Axes, own: xr.Dataset, log: bool, has_legend: bool) -> None:
    colour, times = style.PALETTE[0], own["curve_t"].values
    size = 4 if own.sizes["t"] < 100 else 2
    drawn: dict[str, Artist] = {
        "data": ax.plot(own["t"], own["observed"], "o", color=style.INK, markersize=size, zorder=3)[
            0
        ],
        "best fit": ax.plot(times, own["curve"], color=colour)[0],
    }
    if own["curve_low"].notnull().any():
        ends = own["curve_low"].values, own["curve_high"].values
        drawn["95% band\nof the curve"] = ax.fill_between(
            times, *ends, color=colour, alpha=0.25, lw=0
        )
    name, quantity = str(own["series"].values), str(own["observes"].values)
    label = member_axes.label(own, name) if name == quantity else style.plain(f"{name}: {quantity}")
    ax.set_ylabel(label)
    member_axes.set_scale(ax, "y", log, own["observed"])
    if has_legend:
        style.legend(ax, list(drawn.values()), list(drawn))


def _residuals(ax: Axes, own: xr.Dataset) -> None:
    ax.axhspan(-2, 2, color=style.UNRESOLVED, alpha=0.25, linewidth=0)
    ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
    ax.plot(own["t"], own["residual"], "o", color=style.INK, markersize=2.5)
    ax.set(xlabel=_time_label(own), ylabel="residual (SD)")
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])


def _profiles(result: xr.Dataset) -> Figure:
    names, limit = result["parameter"].values.tolist(), float(result["cutoff"])
    across = min(len(names), max(_ACROSS, round(len(names) ** 0.5)))
    down = -(-len(names) // across)
    figure = style.new_figure((1.2 + 2.8 * across, 0.4 + 2.4 * down))
    for i, name in enumerate(names):
        ax, own = figure.add_subplot(down, across, i + 1), result.sel(parameter=name)
        low, high, verdict = float(own["low"]), float(own["high"]), Verdict(int(own["verdict"]))
        colour = style.PALETTE[verdict != Verdict.IDENTIFIED]
        # Points of several optima must not be joined across the gap between them.
        marks = "o" if result.sizes["optimum"] > 1 else "o-"
        ax.plot(own["profile_value"], own["profile_deviance"], marks, color=colour, markersize=3)
        ax.axhline(limit, color=style.UNRESOLVED, linestyle="--", linewidth=1)
        for bound in {float(own["bound_low"]), float(own["bound_high"])} & {low, high}:
            ax.axvline(bound, color=style.INK, linestyle=":", linewidth=1)
        member_axes.set_scale(ax, "x", 0 < _WIDE * low < high, np.array([low]))
        if ax.get_xscale() == "linear":
            ax.locator_params(axis="x", nbins=4)
        words = (
            "" if verdict == Verdict.IDENTIFIED else f"\n{verdict.name.lower().replace('_', ' ')}"
        )
        ax.set(xlabel=member_axes.label(result, name) + words, ylim=(-0.05 * limit, 1.15 * limit))
        ax.set_ylabel("" if i % across else "deviance")
    figure.suptitle(style.title(result, "profiles and their 95% cutoff"), fontsize="medium")
    return figure
