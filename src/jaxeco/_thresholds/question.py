"""The arguments of a threshold: who invades, and among which residents."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.folding import unfolded
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.model import Model, require_states
from jaxeco._equilibria.invasion.groups import partners, require_no_tally, state_names
from jaxeco._system.chart.space import StateSpace


@dataclasses.dataclass(frozen=True)
class Question:
    """Who invades, and which states are present: `None` leaves that to the dynamics."""

    invaders: tuple[int, ...]
    present: tuple[str, ...] | None = None
    # Whether the residents are those that the model's start leads to.
    is_from_start: bool = False

    def absent(self, space: StateSpace) -> tuple[str, ...]:
        invaders = tuple(space.members.model.states[i] for i in self.invaders)
        require_no_tally(space, invaders)
        if self.present is None:
            return invaders
        states = space.model.states
        kept = {*self.present, *np.array(states)[space.signed]}.difference(invaders)
        return tuple(name for name in states if name not in kept)


def ask(model: Model, argument: str, invaders: Any, at: Any) -> tuple[Question, Any]:
    """Check the arguments of a threshold. Gives the point too, if `at` is one."""
    names = state_names(model, argument, invaders)
    if not names:
        raise InputError(f"{argument} is empty. Name at least one state.")
    indices = tuple(map(model.states.index, names))
    if at is None:
        return Question(indices), None
    if isinstance(at, Mapping):
        if hasattr(at, "data_vars"):
            at = unfolded(at)
        else:
            require_states(model, at := model._about.layout.spread(at, "The value"))
        at = [getattr(at.get(name, 0.0), "values", at.get(name, 0.0)) for name in model.states]
    elif isinstance(at, str) or (np.iterable(at) and all(isinstance(item, str) for item in at)):
        present = state_names(model, "at", at)
        if both := [name for name in names if name in present]:
            raise InputError(f"{both[0]} is in both {argument} and at. Invaders must be absent.")
        return Question(indices, present), None
    if (
        not np.iterable(at)
        or len(at := list(at)) != len(model.states)
        or any(np.ndim(v) for v in at)
    ):
        raise InputError(
            f"at must name the states that are present, or give one value for each of "
            f"{', '.join(model.states)}."
        )
    return Question(indices), [v if is_traced(v) else checks.number("at", v) for v in at]


def require_no_invaders(point: np.ndarray, question: Question) -> None:
    if point[list(question.invaders)].any() or not np.isfinite(point).all():
        raise InputError("The values in at must be finite, and zero for the invaders.")


def require_whole_group(space: StateSpace, groups: np.ndarray, question: Question) -> None:
    names, invaders = np.array(space.model.states), space.places(question.invaders)
    named = ", ".join(names[invaders])
    if (groups[:, invaders] < 0).any():
        raise InputError(
            f"The residents give rise to {named} even where those are absent, so that is no invasion."
        )
    if (missing := partners(groups, invaders).any(axis=0)).any():
        raise InputError(
            f"{', '.join(names[missing])} and {named} give rise to one another, so they invade "
            "together. Name them all."
        )
