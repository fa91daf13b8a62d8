"""Dated interventions: a model that is steady, or repeats, before them and after them."""

import dataclasses
import math

import numpy as np

from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.sampling import irregular
from jaxeco._core.varied import rows_of
from jaxeco._symbolic.evaluation import in_numpy
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.switches import time_switches
from jaxeco._symbolic.tables import time_span
from jaxeco._symbolic.triggers import Motion, triggers

_MEMBERS, _TIMES = 16, 256
# Changes are sought over these powers of ten of the time, or of the period.
_NEAREST, _FARTHEST = -3, 5
# As shares of a rate's terms: what is rounding, and what a smooth change may have done by the start.
_SAME, _HARDLY_BEGUN = 1e-7, 1e-2
# A table that holds its value for less than this share of its span is weather, and no intervention.
_LEAST_HOLD = 0.02


def _changes(members: Members, times: np.ndarray, side: int) -> np.ndarray:
    """For each time, how far the rates are from those long before (-1) or long after (1)."""
    model, indices = members.model, members.spread(_MEMBERS)
    varied = {k: v for k, v in members.columns(indices).items() if k in model.params}
    periods = [
        model.with_params({k: v[i] for k, v in varied.items()}).period for i in range(len(indices))
    ]
    far = side * 10.0 ** (_FARTHEST + 1)
    # With no period, shifts that differ keep a cycle from passing for constant.
    shifts = [
        far * (own or 1 + np.abs(irregular((len(times),), "shifts"))) + 0 * times for own in periods
    ]
    varied = rows_of(varied, np.repeat(np.arange(len(indices)), len(times)))
    sizes = np.array([abs(model.start.get(name, 0.0)) or 1.0 for name in model.states])
    t, x = np.tile(times, len(indices)), sizes * 1.3 ** irregular(sizes.shape, "states")
    x = np.tile(x, (len(t), 1))
    with np.errstate(all="ignore"):
        now, terms = sample(model, varied, x, t)
        then, other = sample(model, varied, x, t + np.concatenate(shifts))
        shares = np.where(now == then, 0, np.abs(now - then) / np.maximum(terms, other))
    return np.nan_to_num(shares, nan=np.inf).reshape(len(indices), len(times), -1).max(axis=(0, 2))


def _offsets(model: Model) -> np.ndarray:
    return float(model.period or 1) * np.append(0, np.logspace(_NEAREST, _FARTHEST, _TIMES))


def _next_switches(model: Model, times: np.ndarray) -> np.ndarray:
    """For each of these times, the moments at which each switch comes next; infinite if it never will."""
    structure, switches = analyse(model._equations), time_switches(model._equations)
    inputs = (structure.t, times), *structure.parameters_of(model)
    with np.errstate(all="ignore"):
        ahead = np.array(
            np.broadcast_arrays(times, *in_numpy([k.ahead for k in switches], *inputs))
        )[1:]
    return np.where(ahead > 0, times + ahead, np.inf)


def _times_after(model: Model, t0: float) -> np.ndarray:
    """With one between any two switches, so that a brief intervention is seen."""
    times = t0 + _offsets(model)
    moments = np.unique(_next_switches(model, times))
    moments = moments[moments < times[-1]]
    return np.union1d(times, (moments[1:] + moments[:-1]) / 2)


def _switches_for_ever(model: Model) -> bool:
    far = np.array([10.0 ** (_FARTHEST + 2) + 0.37])
    return model.period is None and bool((_next_switches(model, far) < 2 * far).any())


def _holds_at_the_end(members: Members, side: int) -> bool:
    """Whether any tables keep their first (-1) or last (1) value for a good while."""
    first, last = time_span(members.model) or (-math.inf, math.inf)
    if not math.isfinite(last - first):
        return True
    times = (last if side > 0 else first) - side * (last - first) * np.linspace(0, _LEAST_HOLD, 9)[
        :-1
    ]
    return bool(_changes(members, times, side).max() < _SAME)


def without_dated_events(model: Model) -> Model:
    found = triggers(model._equations).comparisons if model.events else ()
    dated = {own.event for own in found if own.motion == Motion.CLOCK}
    kept = tuple(event for i, event in enumerate(model.events) if i not in dated)
    return Model(model.params, dataclasses.replace(model._equations, events=kept), model._about)


def time_before_interventions(members: Members, t0: float) -> float | None:
    """That at which to freeze a model that has some, and was steady or periodic until `t0`."""
    model = members.model
    has_pulses = bool(model.pulses) and model.period is None
    has_dates = has_pulses or without_dated_events(model).events != model.events
    if analyse(model._equations).uses_time is False:
        return t0 if has_dates else None
    earlier = _changes(members, t0 - _offsets(model), -1)
    is_steady = earlier.max() < _HARDLY_BEGUN and earlier[-_TIMES // 8 :].max() < _SAME
    if not (is_steady and _holds_at_the_end(members, -1)) or _switches_for_ever(model):
        return None
    if model.period is None:
        return t0
    is_changed = has_dates or _changes(members, _times_after(model, t0), -1).max() > _SAME
    return t0 - float(model.period) if is_changed else None


def last_change(members: Members, t0: float) -> float | None:
    """A time just after the rates last change, if they then stay as they are or repeat."""
    model = members.model
    if analyse(model._equations).uses_time is False or not _holds_at_the_end(members, 1):
        return None
    if _switches_for_ever(model):
        return None
    times = _times_after(model, t0)
    for _ in range(3):
        rows = np.flatnonzero(_changes(members, times, 1) > _SAME)
        if not len(rows):
            return None if model.period else t0
        if rows[-1] + 1 == len(times):
            return None
        times = np.linspace(times[rows[-1]], times[rows[-1] + 1], _TIMES)
    # A season may hide a change for a part of each period.
    return float(times[-1]) + float(model.period or 0)
