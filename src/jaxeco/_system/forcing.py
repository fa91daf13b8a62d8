"""Whether the forcing of a model repeats after its period."""

import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.model_checks import require_pulses_within
from jaxeco._core.sampling import irregular
from jaxeco._symbolic import flatten, graph
from jaxeco._symbolic.evaluation import in_numpy
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.triggers import triggers
from jaxeco._system.chart.laws import probe_points
from jaxeco._system.chart.space import StateSpace

# The forcing is compared at this many times, over this many periods, for this many members.
_TIMES, _PERIODS, _MEMBERS = 4096, 64, 4
_REPEATS = 1e-6


def how_it_fails_to_repeat(space: StateSpace, analysis: str) -> str | None:
    """For some members from all over the ensemble; None if it does repeat."""
    model, members = space.model, space.members
    indices = members.spread(_MEMBERS)
    columns = {k: v for k, v in members.columns(indices).items() if k in model.params}
    for row in range(len(indices) if columns else 1):
        own = model.with_params({name: column[row] for name, column in columns.items()})
        where = "".join(
            f" at {name} = {column[row]:g}" for name, column in columns.items() if column.ndim == 1
        )
        if fault := _fault(space, own, analysis, where.replace(" at", ",").replace(",", " at", 1)):
            return fault
    return None


def _fault(space: StateSpace, model: Model, analysis: str, where: str) -> str | None:
    period = model.period
    if period is not None and not 0 < float(period) < np.inf:
        return f"The period of {model.name} must be positive at every parameter value."
    length = 1.0 if period is None else float(period)
    require_pulses_within(model, length)
    x = np.resize(probe_points(model, space.scale, space.signed)[:4, 1:], (_TIMES, space.size))
    times = (
        length * (np.arange(_TIMES) + np.abs(irregular((_TIMES,), "times")) % 1) * _PERIODS / _TIMES
    )
    now, later = (_forced_values(model, t, x) for t in (times, times + length))
    sizes = np.nan_to_num(np.abs(now), posinf=0).reshape(-1, 4, now.shape[1]).max(axis=0)
    with np.errstate(invalid="ignore"):
        differs = np.abs(now - later) > _REPEATS * np.resize(sizes, now.shape)
    is_timed = analyse(model._equations).uses_time or triggers(model._equations).use_time
    if period is None and (is_timed or differs.any()):
        return (
            f"{model.name} depends on time, so {analysis} needs the period of its forcing: pass "
            "period= to jaxeco.model. For forcing that does not repeat, use jaxeco.simulate."
        )
    if differs.any():
        first = times[differs.any(axis=1)][0]
        what = "rates" if differs[:, : space.size].any() else "events or pulses"
        return (
            f"The {what} of {model.name} do not repeat after its period, {length:g}{where}: they "
            f"differ at the times {first:.4g} and {first + length:.4g}. Correct period=, which may be "
            "a function of the parameters."
        )
    return None


def _forced_values(model: Model, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The rates, and then the events' margins and all effects, as columns."""
    found = triggers(model._equations)
    nodes = [c.margin for c in found.comparisons] + [
        v for own in found.effects for v in own.values()
    ]
    nodes = [graph.as_float(node) for node in nodes if node and not flatten.unsupported([node])]
    params = zip(found.params.values(), model.params.values(), strict=True)
    values = in_numpy(nodes, (found.t, t), (found.x, x.T), *params)
    return np.column_stack([sample(model, {}, x, t)[0], *np.broadcast_arrays(t, *values)[1:]])
