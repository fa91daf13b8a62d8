"""The aim as each parameter moves from its best; and each control, element by element."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxeco._core import checks
from jaxeco._plots.drawing import style

_MOST_PANELS, _COLUMNS = 12, 3
# So many elements of one array are drawn together.
_A_CONTROL = 3


def draw(result: xr.Dataset, ax: Axes | None, *, parameter: str | None = None) -> Figure:
    """A panel for each parameter or control, or for the one `parameter`."""
    names, panels = result["parameter"].values.tolist(), {}
    arrays = [name.partition("[")[0] for name in names]
    for name, array in zip(names, arrays, strict=True):
        panels.setdefault(array if arrays.count(array) >= _A_CONTROL else name, []).append(name)
    if parameter is not None:
        checks.one_of("parameter", parameter, dict.fromkeys((*panels, *names)))
        panels = {parameter: panels.get(parameter, [parameter])}
    shown = list(panels)[: _MOST_PANELS if ax is None else 1]
    if ax is None and len(shown) > 1:
        columns, rows = min(len(shown), _COLUMNS), -(-len(shown) // _COLUMNS)
        figure = style.new_figure((0.8 + 3.6 * columns, 0.6 + 3 * rows))
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(shown))]
    else:
        figure, *axes = style.figure_and_axes(ax)
    for own, name in zip(axes, shown, strict=True):
        chosen = result.sel(parameter=panels[name])
        (_control if len(panels[name]) > 1 else _slice)(own, chosen, name)
    lines = {line.get_label(): line for own in axes for line in own.lines}
    lines = {str(label): line for label, line in lines.items() if not str(label).startswith("_")}
    style.legend(axes[min(len(axes), _COLUMNS) - 1], list(lines.values()), list(lines))
    hidden = f"{len(panels) - len(shown)} more not shown" * (len(panels) > len(shown))
    style.set_title(axes[0], result, f"{_aim(result)}: {float(result['value']):.6g}", hidden)
    return figure


def _aim(result: xr.Dataset) -> str:
    settings = style.settings_of(result)
    aim, times = style.shortened(settings["aim"], 40), settings["t"]
    when = " in the long run" if times is None else f" at t = {times[0]:g}" * (len(times) == 1)
    return f"{'mean of ' * (settings['members'] > 1)}{aim}{when}"


def _slice(ax: Axes, result: xr.Dataset, name: str) -> None:
    x, y, is_allowed = (result[f"slice_{k}"].values[0] for k in ("at", "value", "allowed"))
    ax.plot(x, np.where(is_allowed, y, np.nan), color=style.PALETTE[0])
    if (~is_allowed & np.isfinite(y)).any():
        ax.plot(x, y, ":", color=style.PALETTE[0], zorder=1, label="breaks a limit")
    if np.isnan(y).any():
        style.rug(ax, x[np.isnan(y)])[0].set_label("no value")
    if result.sizes["optimum"] > 1:
        rivals = result["optima"].values[1:, 0], result["optimum_value"].values[1:]
        ax.plot(*rivals, "o", color=style.INK, fillstyle="none", label="rival optima")
    ax.plot(
        result["best"].values, [result["value"].values], "o", color=style.PALETTE[1], label="best"
    )
    is_log = x[0] > 0 and x[-1] > 10 * x[0] and x[len(x) // 2] < 0.4 * x[-1]
    ax.set(xlabel=style.axis_label(result, name), xscale="log" if is_log else "linear")
    ax.set_ylabel(style.plain(_aim(result)))


def _control(ax: Axes, result: xr.Dataset, name: str) -> None:
    labels = [own.partition("[")[2].removesuffix("]") for own in result["parameter"].values]
    edges = np.arange(len(labels) + 1) - 0.5
    for end, label in ((0, "bounds"), (-1, "_")):
        bound = result["slice_at"].values[:, end]
        ax.plot(edges.repeat(2)[1:-1], bound.repeat(2), "--", color=style.UNRESOLVED, label=label)
    ax.plot(edges.repeat(2)[1:-1], result["best"].values.repeat(2), color=style.PALETTE[1])
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda i, _: style.plain(labels[int(i)]) if 0 <= i < len(labels) else "")
    )
    ax.set(
        xlabel=style.plain(f"element of {name}"), ylabel=f"best {style.axis_label(result, name)}"
    )
