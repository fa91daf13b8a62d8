"""The starts that are used when the user gives none."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._attractors.search import Search
from jaxeco._core.ensemble import Ensemble, from_columns, grid, sample
from jaxeco._core.model import Model
from jaxeco._core.progress import listening
from jaxeco._equilibria.equilibria import equilibria

# The search for equilibria doubles with each state.
_MOST_STATES_SEARCHED = 8


def default_view(model: Model, count: int) -> Ensemble:
    """The model's own view if it has one, and else `count` starts spread over its ranges."""
    if not model._about.view:
        return spread(model, count)
    return grid({k: np.linspace(*v) if isinstance(v, tuple) else v for k, v in model._about.view})


def spread(model: Model, count: int, fixed: Mapping[str, float] | None = None) -> Ensemble:
    """Starts over the ranges; a state with none gets six decades around its default start."""
    ranges: dict[str, Any] = {}
    for name in model.states:
        size = abs(model.start.get(name, 1)) or 1
        ranges[name] = model.ranges.get(name, (1e-3 * size, 1e3 * size, "log"))
    return sample(count, ranges | dict(fixed or {}), method="sobol")


def kept(search: Search, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members that reached each attractor of the catalogue, and which attractors to report."""
    unreached = _stable_equilibria(search) if search.plan.is_open_ended else np.zeros(0, int)
    counts = np.pad(counts, (0, len(search.catalogue.attractors) - len(counts)))
    is_kept = counts > 0
    is_kept[unreached] = True
    return counts, is_kept


def _stable_equilibria(search: Search) -> np.ndarray:
    """The labels of all stable equilibria, some of whose basins may be too small for any start."""
    dynamics, model = search.catalogue.dynamics, search.plan.members.model
    if dynamics.periods is not None or dynamics.size > _MOST_STATES_SEARCHED:
        return np.zeros(0, int)
    attrs = search.plan.verifier.engine.attrs
    points = from_columns(dynamics.varied) if dynamics.varied else None
    with listening(None):
        found = equilibria(model, points, engine=attrs["engine"], device=attrs["device"])
        stable = found["stable"].values.reshape(dynamics.count if points else 1, -1)
        x = np.stack(
            [found[name].values.reshape(stable.shape)[stable] for name in model.states], axis=1
        )
        seeds = search.plan.seeds(x, np.nonzero(stable)[0])
        labels = search.explore(seeds)
    return labels[labels >= 0]
