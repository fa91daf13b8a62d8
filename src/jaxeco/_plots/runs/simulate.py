"""Pictures of a simulation: time series, phase planes, and end states over an ensemble."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco._core import InputError, checks, results
from jaxeco._core.results import outputs_of
from jaxeco._plots.drawing import style
from jaxeco._plots.runs import end_states, replicates, time_series

MAX_PANELS = 12
_COMPARABLE = 30  # States whose peaks differ by more than this get a panel each.


def draw(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    states: str | Sequence[str] | None = None,
    phase: Sequence[str] | None = None,
    log: bool = False,
    kind: str | None = None,
) -> Figure:
    """Time series if the result has the dimension `t`, and else the end states.

    Args:
        result: From `simulate`, or a selection of it.
        ax: Axes to draw everything into, in the place of a panel for each state.
        states: The states and outputs to show; by default the states. Among end states, "t_stop"
            and "n_events" may be named.
        phase: Two states or outputs, to draw one against the other.
        log: Whether the states have a logarithmic scale.
        kind: For replicates: "bands" of quantiles, "survival" curves, or the "runs" themselves.
    """
    result = result.squeeze()
    result, kind = _of_replicates(result, "runs" if phase and not kind else kind)
    if kind == "survival":
        figure, ax = style.figure_and_axes(ax)
        names = ["t_stop"] if states is None and "t_stop" in result else _chosen(result, states)
        detail = replicates.survival(result, ax, names[:MAX_PANELS], log)
        style.set_title(ax, result, detail, _failures(result))
        return figure
    if phase is not None:
        pair = _chosen(result, phase)
        if len(pair) != 2:
            raise InputError(f"phase takes the names of two states, not {phase!r}.")
        figure, ax = style.figure_and_axes(ax)
        time_series.phase_plane(result, ax, pair, log)
        style.set_title(ax, result, _failures(result))
        return figure
    names = _chosen(result, states)
    is_timed, is_single = "t" in result.dims, set(result.dims) <= {"t"}
    together = ax is not None or (is_single and (log or not is_timed or _comparable(result, names)))
    if together and states is None:
        names = [name for name in names if name != "t_stop"]
    notes = []
    if not together and len(names) > MAX_PANELS:
        notes.append(f"the first {MAX_PANELS} of {len(names)} states")
        names = names[:MAX_PANELS]
    if together or len(names) == 1:
        figure, ax = style.figure_and_axes(ax)
        panels = [(ax, names)]
    else:
        figure, axes = _panels(len(names), stacked=is_timed)
        panels = [(panel, [name]) for panel, name in zip(axes, names, strict=True)]
    usual = (time_series if is_timed else end_states).draw
    notes.insert(0, (replicates.bands if kind == "bands" else usual)(result, panels, log))
    notes.append(_failures(result))
    if len(panels) == 1:
        style.set_title(panels[0][0], result, *notes)
    else:
        figure.suptitle(style.title(result, *notes), x=0.01, ha="left", fontsize="medium")
    return figure


def _of_replicates(result: xr.Dataset, kind: str | None) -> tuple[xr.Dataset, str | None]:
    """What to draw, and as which kind. For None it is drawn as any ensemble is."""
    if not replicates.is_drawn(result):
        if kind not in (None, "runs"):
            raise InputError(f"kind={kind!r} is for runs with noise, and needs several replicates.")
        return result, None
    is_summary, is_timed = "statistic" in result.dims, "t" in result.dims
    kinds = ["bands"] * is_timed + ["survival"] + ["runs"] * (not is_summary)
    if kind is None and is_timed:
        return result, "bands"
    if kind is None and "t_stop" in result and not is_summary:
        return result, "survival"
    if kind is not None and checks.one_of("kind for this result", kind, kinds) != "runs":
        return result, kind
    if not is_summary and (kind or result["status"].ndim == 1):
        return result.drop_vars("replicate", errors="ignore"), None
    means = (
        result.sel(statistic="mean") if is_summary else result.mean("replicate", keep_attrs=True)
    )
    means["ok"] = result["ok"] if is_summary else result["ok"].all("replicate")
    return means.assign_attrs(remark=result.attrs.get("remark", "") + ", means"), None


def _chosen(result: xr.Dataset, states: str | Sequence[str] | None) -> list[str]:
    present = [name for name in style.states_of(result) if name in result]
    ends = [name for name in ("t_stop", "n_events") if name in result and "t" not in result.dims]
    known = [*present, *(name for name in outputs_of(result) if name in result), *ends]
    usual = present + ["t_stop"] * ("t_stop" in ends) or known
    names = usual if states is None else [states] if isinstance(states, str) else list(states)
    if not names:
        raise InputError("There is no state to draw. Name at least one.")
    return [checks.one_of("state", name, known) for name in names]


def _comparable(result: xr.Dataset, names: list[str]) -> bool:
    peaks = np.array([np.fmax.reduce(np.abs(result[name].values)) for name in names])
    peaks = peaks[peaks > 0]
    return len(names) > MAX_PANELS or not peaks.size or peaks.max() <= _COMPARABLE * peaks.min()


def _panels(count: int, *, stacked: bool) -> tuple[Figure, list[Axes]]:
    if stacked:
        columns, width, height = 1 + (count > 4), 6.8 if count <= 4 else 4.8, 1.7
    else:
        columns, width, height = 2 if count in (2, 4) else 3, 4.1, 3.1
    rows = math.ceil(count / columns)
    figure = style.new_figure((columns * width, rows * height + 0.7))
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _failures(result: xr.Dataset) -> str:
    failed = int((~result["ok"]).sum()) if "ok" in result else 0
    if failed and results.is_summary(result):
        return "some runs failed"
    if not failed:
        return ""
    return "the run failed" if result["ok"].size == 1 else f"{failed:,} failed"
