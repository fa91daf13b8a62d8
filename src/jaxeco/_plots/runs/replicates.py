"""Replicates with noise, or their summary: bands of quantiles, and survival curves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxeco._attractors.summary import wilson
from jaxeco._core import InputError
from jaxeco._core.results import has_noise
from jaxeco._plots.drawing import style
from jaxeco._plots.drawing.member_axes import Panels, label, set_scale, some_of
from jaxeco._trajectories.noise import statistics

_MOST_MEMBERS, _CURVE_POINTS = 6, 500


def is_drawn(result: xr.Dataset) -> bool:
    return has_noise(result) and any(result.sizes.get(k, 0) > 1 for k in ("replicate", "statistic"))


def _members(result: xr.Dataset) -> tuple[list[tuple[str, xr.Dataset]], str]:
    """Some of them, each with what tells it from the others; and a remark if that is not all."""
    dims = [dim for dim in result["status"].dims if dim != "replicate"]
    shape = [result.sizes[dim] for dim in dims]
    names = [str(k) for k, own in result.coords.items() if own.ndim == 1 and own.dims[0] in dims]
    count, found = int(np.prod(shape)), []
    for row in some_of(count, _MOST_MEMBERS):
        own = result.isel(
            dict(zip(dims, np.unravel_index(row, shape) if dims else (), strict=True))
        )
        words = (
            f"{style.axis_label(result, k).partition(' (')[0]} = {own[k].item():.4g}"
            for k in names[:3]
        )
        found.append((", ".join(words), own))
    return found, f"{len(found)} of {count:,} members" * (count > len(found))


def _runs(result: xr.Dataset) -> int:
    return result.sizes.get("replicate") or style.settings_of(result)["replicates"]


def _failed(result: xr.Dataset) -> str:
    share = float((result["failed"] if "statistic" in result.dims else ~result["ok"]).mean())
    return f"; {100 * share:.2g}% failed and are left out" * (share > 0)


def _statistics(member: xr.Dataset, name: str) -> dict[str, np.ndarray]:
    if "statistic" in member.dims:
        values = member[name].transpose("statistic", ...).values
        return dict(zip(member["statistic"].values.tolist(), values, strict=True))
    table = statistics.exactly(
        member[name].transpose(..., "replicate").values, statistics.USUAL_QUANTILES
    )
    return dict(zip(statistics.names(statistics.USUAL_QUANTILES), table.T, strict=True))


def bands(result: xr.Dataset, panels: Panels, log: bool) -> str:
    """The median, within bands from each quantile to its opposite."""
    (members, remark), times, key = _members(result), result["t"].values, {}
    for place, (ax, names) in enumerate(panels):
        lines = [
            (words or name * bool(names[1:]), own, name) for words, own in members for name in names
        ]
        for (words, own, name), colour in zip(lines, style.colours(len(lines)), strict=True):
            found = _statistics(own, name)
            levels = [k for k in found if k.endswith("%")]
            centre = "50%" if "50%" in found else "mean"
            key[words or ("median" if centre == "50%" else centre)] = ax.plot(
                times, found[centre], color=colour
            )[0]
            for depth, (low, high) in enumerate(
                zip(levels[: len(levels) // 2], levels[::-1], strict=False), 1
            ):
                ax.fill_between(
                    times, found[low], found[high], color=colour, alpha=0.18, linewidth=0
                )
                tint = style.INK if lines[1:] else colour
                key[f"{low} to {high} of runs"] = Patch(
                    color=tint, alpha=1 - 0.82**depth, linewidth=0
                )
            set_scale(ax, "y", log, found[centre])
        ax.set_xlim(times.min(), times.max())
        ax.set_ylabel("state" if names[1:] else label(result, names[0], 18 if panels[1:] else 50))
        if place >= len(panels) - getattr(ax.get_gridspec(), "ncols", 1):
            ax.set_xlabel(label(result, "t", 60))
    order = sorted(key, key=lambda words: isinstance(key[words], Patch))
    style.legend(panels[0][0], [key[words] for words in order], order)
    has_stopped = "t_stop" in result and bool(result["t_stop"].notnull().any())
    runs = f"{_runs(result):,} runs" + ", while they last" * has_stopped + _failed(result)
    return ", ".join(filter(None, (runs, remark)))


def _surviving(member: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray, Any]:
    """Times, the share that survives, and the runs of which it is a share."""
    times = np.atleast_1d(member["t"].values)
    if name != "t_stop":
        return times, 1 - _statistics(member, name)["zero"], _runs(member)
    if "statistic" in member.dims:
        return times, 1 - member["stopped"].values, _runs(member)
    stops = np.sort(member["t_stop"].values[member["ok"].values])
    end = times[-1] if np.isnan(stops).any() or not len(stops) else stops[-1]
    times = np.linspace(style.settings_of(member)["t0"], end, _CURVE_POINTS)
    return times, 1 - stops.searchsorted(times, "right") / max(len(stops), 1), max(len(stops), 1)


def survival(result: xr.Dataset, ax: Axes, names: list[str], log: bool) -> str:
    """The share of runs that have not stopped, or in which a state is not zero."""
    if "t" not in result.dims and (names != ["t_stop"] or "statistic" in result.dims):
        raise InputError("A survival curve needs many times. Record them, as with t=0:100:201.")
    members, remark = _members(result)
    lines = [(words, own, name) for words, own in members for name in names]
    key: dict[str, Any] = {}
    for (words, own, name), colour in zip(lines, style.colours(len(lines)), strict=True):
        times, share, total = _surviving(own, name)
        ax.fill_between(
            times, *wilson(np.rint(share * total), total), color=colour, alpha=0.25, linewidth=0
        )
        ax.plot(times, share, color=colour)
        words = ", ".join(filter(None, (label(result, name) * bool(names[1:]), words)))
        key |= {words: Line2D([], [], color=colour)} if words else {}
    what = "still going" if names == ["t_stop"] else f"with {'any' if names[1:] else names[0]} left"
    ax.set(xlabel=label(result, "t", 60), ylabel=style.plain(f"share of runs {what}"))
    ax.margins(x=0)
    ax.set_yscale("log") if log else ax.set_ylim(0, 1.02)
    style.legend(ax, list(key.values()), list(key))
    return ", ".join(
        filter(None, (f"{_runs(result):,} runs, with 95% intervals{_failed(result)}", remark))
    )
