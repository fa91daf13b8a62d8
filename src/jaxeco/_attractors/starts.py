"""The starts that are used when the user gives none."""

from typing import Any

import numpy as np

from jaxeco._core.ensemble import Ensemble, grid, sample
from jaxeco._core.model import Model


def default_view(model: Model, count: int) -> Ensemble:
    """The model's own view if it has one, and else `count` starts spread over its ranges."""
    if not model._about.view:
        return spread(model, count)
    return grid({k: np.linspace(*v) if isinstance(v, tuple) else v for k, v in model._about.view})


def spread(model: Model, count: int) -> Ensemble:
    """Starts over the ranges; a state with none gets six decades around its default start."""
    ranges: dict[str, Any] = {}
    for name in model.states:
        size = abs(model.start.get(name, 1)) or 1
        ranges[name] = model.ranges.get(name, (1e-3 * size, 1e3 * size, "log"))
    return sample(count, ranges)
