"""The states that a user names as invaders, and those that invade with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.model import Model, require_states
from jaxeco._system.chart.space import StateSpace

# Derivatives are taken this far inside the face, so that a clamp at zero does not hide them.
INSIDE = 1e-60


def state_names(model: Model, argument: str, names: Any) -> tuple[str, ...]:
    """One name or several, as a tuple of distinct states."""
    names = (names,) if isinstance(names, str) else names
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must be a state's name or a list of them, not {names!r}.")
    names = model._about.layout.flat(names)
    require_states(model, names)
    return tuple(dict.fromkeys(map(str, names)))


def require_no_tally(space: StateSpace, invaders: Sequence[str]) -> None:
    if named := [name for name in invaders if name in space.tallies]:
        raise InputError(
            f"No rate depends on {named[0]}, so it is a tally, and cannot invade or infect. "
            "Leave it out."
        )


def partners(groups: np.ndarray, invaders: Sequence[int]) -> np.ndarray:
    """For each row, the absent states that invade together with the invaders but are not named."""
    joined = (groups[:, :, None] == groups[:, None, list(invaders)]).any(axis=2)
    return joined & ~np.isin(np.arange(groups.shape[1]), invaders)
