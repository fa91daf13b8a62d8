"""Extinction in runs with noise: which of the states that are zero can never come back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.events import Event
from jaxeco._core.model import Model, require_states
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import PerState, StatesFlags
from jaxeco._symbolic.evaluation import in_numpy
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.triggers import triggers

_PROBES = 16


def lost(model: Model, scale: PerState, is_zero: StatesFlags) -> StatesFlags:
    """For each row, the largest set of its zeros that no rate, event or pulse then fills."""
    points = scale * 3 ** irregular((_PROBES, len(scale)), "lost")
    times = np.linspace(0, 1, _PROBES, endpoint=False) * float(model.period or 0)
    is_gone = is_zero & _fills(model, times, points).any(axis=0)
    while len(is_gone):
        x = np.where(is_gone[:, None], 0.0, points).reshape(-1, len(scale))
        fills = _fills(model, np.tile(times, len(is_gone)), x).reshape(len(is_gone), _PROBES, -1)
        if not (comes_back := is_gone & fills.any(axis=1)).any():
            break
        is_gone = is_gone & ~comes_back
    return is_gone


def _fills(model: Model, t: np.ndarray, x: np.ndarray) -> StatesFlags:
    found = triggers(model._equations)
    fills = np.abs(sample(model, {}, x, t)[0]) > 0
    inputs = (
        (found.t, t),
        (found.x, x.T),
        *zip(found.params.values(), model.params.values(), strict=True),
    )
    for state, new in (item for changes in found.effects for item in changes.items()):
        is_known = new is not None and found.have_formulas
        fills[:, state] |= np.abs(in_numpy([new], *inputs)[0]) > 0 if new and is_known else True
    return fills


@dataclasses.dataclass(frozen=True)
class _Falls:
    place: int
    level: float

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return y[self.place] <= self.level


@dataclasses.dataclass(frozen=True)
class _Vanishes:
    name: str

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return {self.name: 0.0}


def with_extinctions(model: Model, levels: Any) -> Model:
    """With an event that sets each of these states to zero when it falls to its level."""
    if levels is None:
        return model
    if not isinstance(levels, Mapping):
        raise InputError(f"extinct_below must map a state to its threshold, not {levels!r}.")
    levels = model._about.layout.spread(levels, "The threshold")
    require_states(model, levels)
    levels = {k: checks.positive(f"The threshold of {k!r}", level) for k, level in levels.items()}
    falls = {name: _Falls(model.states.index(name), level) for name, level in levels.items()}
    events = [Event(when, _Vanishes(name), at_start=True) for name, when in falls.items()]
    equations = dataclasses.replace(model._equations, events=(*model.events, *events))
    return Model(model.params, equations, model._about)
