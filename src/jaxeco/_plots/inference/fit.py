"""A fit: the data with the curve, its band and the residuals; or the profiles."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError, checks
from jaxeco._core.status import Verdict
from jaxeco._plots.drawing import member_axes, style, time_axis

MOST_SERIES, ACROSS = 12, 3
# Values that span more than this ratio are drawn on a logarithmic axis.
_WIDE = 30
_MOST_NAMED, _WIDEST_LABEL = 48, 28


def draw(
    result: xr.Dataset,
    ax: Axes | None,
    *,
    kind: str = "series",
    series: str | None = None,
    log: bool = False,
) -> Figure:
    """Axes of the user's own take one series, without its residuals."""
    if "data_set" in result.dims:
        return _estimates(result, ax)
    if checks.one_of("kind", kind, ("series", "profiles")) == "profiles":
        if ax is not None:
            raise InputError("The profiles need a panel each. Leave out ax.")
        return _profiles(result)
    result, names = chosen_series(result, series, ax)
    if ax is not None:
        figure, ax = style.figure_and_axes(ax)
        _series(ax, result.sel(series=names[0]), log, has_legend=True)
        time_axis.label(ax, result)
        style.set_title(ax, result, _detail(result))
        return figure
    across = min(len(names), ACROSS)
    down = -(-len(names) // across)
    figure = style.new_figure((2.4 + 4 * across, 4.4 * down))
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    for i, name in enumerate(names):
        above = figure.add_subplot(grid[2 * (i // across), i % across])
        below = figure.add_subplot(grid[2 * (i // across) + 1, i % across], sharex=above)
        _series(above, result.sel(series=name), log, has_legend=i == across - 1)
        _residuals(below, result.sel(series=name))
        above.tick_params(labelbottom=False)
        above.xaxis.get_offset_text().set_visible(False)
    style.set_title(figure.axes[0], result, _detail(result))
    return figure


def _detail(result: xr.Dataset) -> str:
    kinds = " and ".join(dict.fromkeys(result["errors"].values.tolist())).replace("_", " ")
    return f"{kinds} errors, AIC {float(result['aic']):.1f}"


def chosen_series(
    result: xr.Dataset, series: str | None, ax: Axes | None
) -> tuple[xr.Dataset, list[str]]:
    result = result if "series" in result.dims else result.expand_dims("series")
    known = result["series"].values.tolist()
    names = known if series is None else [checks.one_of("series", series, known)]
    if len(names) > (MOST_SERIES if ax is None else 1):
        raise InputError(f"There are {len(names)} series. Choose one, as in series={names[0]!r}.")
    return result, names


def series_label(own: xr.Dataset) -> str:
    name, quantity = str(own["series"].values), str(own["observes"].values)
    if own["errors"] == "binomial":
        return style.plain(f"{name}:\nthe share {quantity}")
    return (
        member_axes.label(own, name)
        if name == quantity
        else style.plain(textwrap.fill(f"{name}: {quantity}", _WIDEST_LABEL))
    )


def _series(ax: Axes, own: xr.Dataset, log: bool, has_legend: bool) -> None:
    colour, times = style.PALETTE[0], time_axis.places(own, own["curve_t"])
    observed = own["observed"] / (own["trials"] if own["errors"] == "binomial" else 1)
    when = time_axis.places(own, own["t"])
    if "standard_error" in own and own["errors"] == "normal":
        ax.vlines(
            when,
            observed - own["standard_error"],
            observed + own["standard_error"],
            style.INK,
            lw=1,
        )
    size = 4 if own.sizes["t"] < 100 else 2
    drawn: dict[str, Artist] = {
        "data": ax.plot(when, observed, "o", color=style.INK, markersize=size, zorder=3)[0],
        "best fit": ax.plot(times, own["curve"], color=colour)[0],
    }
    if own["curve_low"].notnull().any():
        ends = own["curve_low"].values, own["curve_high"].values
        drawn["95% band\nof the curve"] = ax.fill_between(
            times, *ends, color=colour, alpha=0.25, lw=0
        )
    ax.set_ylabel(series_label(own))
    member_axes.set_scale(ax, "y", log, observed)
    if has_legend:
        style.legend(ax, list(drawn.values()), list(drawn))


def _residuals(ax: Axes, own: xr.Dataset) -> None:
    ax.axhspan(-2, 2, color=style.UNRESOLVED, alpha=0.25, linewidth=0)
    ax.axhline(0, color=style.UNRESOLVED, linewidth=1)
    ax.plot(time_axis.places(own, own["t"]), own["residual"], "o", color=style.INK, markersize=2.5)
    ax.set_ylabel("residual (SD)")
    time_axis.label(ax, own)


def _estimates(result: xr.Dataset, ax: Axes | None) -> Figure:
    """Of a study's data sets: each parameter's intervals, one above the other."""
    names, sets = np.ravel(result["parameter"].values).tolist(), result["data_set"].values.tolist()
    if ax is not None and len(names) > 1:
        raise InputError("Each parameter needs a panel. Leave out ax, or select one parameter.")
    size = 1.6 + 2.6 * len(names), min(1.4 + 0.22 * len(sets), 12)
    figure = style.new_figure(size) if ax is None else style.figure_and_axes(ax)[0]
    for i, name in enumerate(names):
        panel = ax or figure.add_subplot(1, len(names), i + 1)
        own, rows = (
            result.sel(parameter=name) if len(names) > 1 else result.squeeze(),
            np.arange(len(sets)),
        )
        is_fixed = np.ravel(own["verdict"] == Verdict.IDENTIFIED)
        colours = [style.PALETTE[0] if k else style.UNRESOLVED for k in is_fixed]
        panel.hlines(rows, own["low"], own["high"], colors=colours)
        panel.scatter(own["estimate"], rows, 12, colours)
        panel.set(xlabel=member_axes.label(result, name), ylim=(len(sets) - 0.5, -0.5))
        shown = rows[:: -(-len(sets) // _MOST_NAMED)]
        panel.set_yticks(
            shown, [style.plain(style.shortened(str(sets[k]), 30)) * (not i) for k in shown]
        )
    figure.suptitle(style.title(result, "95% intervals; grey if not identified"), fontsize="medium")
    return figure


def _profiles(result: xr.Dataset) -> Figure:
    names, limit = result["parameter"].values.tolist(), float(result["cutoff"])
    across = min(len(names), max(ACROSS, round(len(names) ** 0.5)))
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
