"""States against time, or against each other, for one member or many."""

from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxeco._core.results import outputs_of
from jaxeco._plots.drawing import style
from jaxeco._plots.drawing.member_axes import (
    Panels,
    by_member,
    is_log_scaled,
    label,
    set_scale,
    some_of,
    varied,
)

MAX_LINES = 100
MAX_LEGEND = 40
_DASHES = ("-", "--", "-.", ":")


def draw(result: xr.Dataset, panels: Panels, log: bool) -> str:
    """Draw the panels, and say how many members they show."""
    times, first = result["t"].values, panels[0][1]
    count = len(by_member(result, first[0]))
    shown = some_of(count, MAX_LINES)
    key = _MemberColours(result, shown) if len(first) == 1 and count > 1 else None
    for place, (ax, names) in enumerate(panels):
        for i, name in enumerate(names):
            values, colour = by_member(result, name), style.colours(place + i + 1)[-1]
            if count > len(shown):
                low, high = np.fmin.reduce(values), np.fmax.reduce(values)
                band = style.PALETTE[0] if key else colour
                ax.fill_between(times, low, high, color=band, alpha=0.15, linewidth=0)
            for line, row in enumerate(shown):
                tint = key.colours[line] if key else colour
                ax.plot(times, values[row], _dash(i), color=tint, **_weight(len(shown)))
        set_scale(ax, "y", log, [np.fmax.reduce(result[n].values, None) for n in names])
        set_scale(ax, "x", style.is_log_spaced(times), times)
        if ax.get_xscale() == "linear":
            # Years read as 1990.25, not as 0.25 and an offset in the corner.
            ax.ticklabel_format(axis="x", useOffset=False)
        ax.set_xlim(times.min(), times.max())
        several = "value" if set(names) & set(outputs_of(result)) else "state"
        ax.set_ylabel(several if names[1:] else label(result, names[0], 18 if panels[1:] else 50))
        if place >= len(panels) - _columns(ax):
            ax.set_xlabel(label(result, "t", 60))
    if key:
        key.explain([ax for ax, _ in panels], has_band=count > len(shown))
    elif 1 < len(first) <= MAX_LEGEND:
        tints = style.colours(len(first))
        handles = [Line2D([], [], color=tint, linestyle=_dash(i)) for i, tint in enumerate(tints)]
        style.legend(panels[0][0], handles, [label(result, name, 28) for name in first])
    if count > len(shown):
        return f"{len(shown)} of {count:,} members, and the range of all"
    return f"{count} members" if count > 1 else ""


def phase_plane(result: xr.Dataset, ax: Axes, pair: list[str], log: bool) -> None:
    x, y = (by_member(result, name) for name in pair)
    if x.ndim == 1:
        ax.plot(x, y, ".", color=style.PALETTE[0], markersize=4, rasterized=len(x) > 5000)
    else:
        shown = some_of(len(x), MAX_LINES)
        key = _MemberColours(result, shown)
        for row, colour in zip(shown, key.colours, strict=True):
            ax.plot(x[row], y[row], color=colour, **_weight(len(shown)))
        ends = [
            *ax.plot(x[shown, 0], y[shown, 0], "o", color=style.INK, markersize=4, mfc="white"),
            *ax.plot(x[shown, -1], y[shown, -1], "o", color=style.INK, markersize=4),
        ]
        key.explain([ax], more=dict(zip(("start", "end"), ends, strict=True)))
    for axis, values in zip("xy", (x, y), strict=True):
        set_scale(ax, axis, log, values)
    ax.set(xlabel=label(result, pair[0], 60), ylabel=label(result, pair[1], 50))


def _columns(ax: Axes) -> int:
    grid = ax.get_gridspec()
    return grid.ncols if grid else 1


def _dash(place: int) -> Any:
    return _DASHES[place // len(style.PALETTE) % len(_DASHES)]


def _weight(lines: int) -> dict[str, Any]:
    return {"linewidth": 1.4} if lines <= 10 else {"linewidth": 0.7, "alpha": 0.7}


class _MemberColours:
    """A few members get a colour each; many are shaded by what varies, if only one thing does."""

    def __init__(self, result: xr.Dataset, shown: np.ndarray) -> None:
        self.result, self.names = result, varied(result)
        self.values = [by_member(result, name)[shown] for name in self.names]
        self.is_listed = 1 < len(shown) <= len(style.PALETTE) and 0 < len(self.names) <= 3
        self.scale = None
        self.colours: Any = [style.PALETTE[0]] * len(shown)
        if self.is_listed:
            self.colours = style.colours(len(shown))
        elif len(self.names) == 1:
            every = result[self.names[0]]
            norm = LogNorm if is_log_scaled(result, self.names[0]) else Normalize
            # Without the palest yellow, which a thin line loses against white.
            shades = matplotlib.colormaps[style.SEQUENTIAL](np.linspace(0, 0.9, 256))
            limits = norm(float(every.min()), float(every.max()))
            self.scale = ScalarMappable(limits, ListedColormap(shades))
            self.colours = self.scale.to_rgba(self.values[0])

    def explain(
        self, axes: list[Axes], *, has_band: bool = False, more: dict[str, Any] | None = None
    ) -> None:
        entries = []
        if self.scale is not None:
            text = label(self.result, self.names[0], 50)
            axes[0].figure.colorbar(self.scale, ax=axes, label=text, aspect=30)
        elif self.is_listed:
            states = (style.state_started_by(self.result, name) for name in self.names)
            words = [f"initial {s}" if s else n for s, n in zip(states, self.names, strict=True)]
            for i, colour in enumerate(self.colours):
                parts = (f"{w} = {v[i]:.4g}" for w, v in zip(words, self.values, strict=True))
                entries.append((", ".join(parts), Line2D([], [], color=colour)))
        elif has_band:
            entries.append(("one member", Line2D([], [], color=style.PALETTE[0], linewidth=0.7)))
            entries.append(("range of all", Patch(color=style.PALETTE[0], alpha=0.15)))
        entries += (more or {}).items()
        where = {"loc": "best"} if self.scale is not None else {}
        style.legend(axes[0], [e[1] for e in entries], [e[0] for e in entries], **where)
