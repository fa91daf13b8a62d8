"""The aim and the bounded quantities at many points of the box, over all the members of an ensemble."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeco._core.ensemble import Ensemble, Rows, grid
from jaxeco._core.model import Model
from jaxeco._core.varied import Varied, rows_of
from jaxeco._inference.fitting.box import Box, Points
from jaxeco._inference.optimising.goals import Goal

# The step of a difference in the cube. A second difference above this share of the values is a jump.
_STEP, _JUMP = 1e-4, 1e-3
_NUMBERS_AT_ONCE = 2**23


@dataclasses.dataclass(frozen=True, eq=False)
class Payoffs(abc.ABC):
    """A figure is a goal's quantity times its sign: first the members' mean aim, and then for each
    bound their worst value in each of `stretches` parts of the run. It is NaN if any member has none.
    """

    model: Model
    box: Box
    aim: Goal
    bounds: tuple[Goal, ...]
    # The parameters that differ between the members, and how many those are.
    others: Varied
    count: int
    options: dict[str, Any]

    @property
    def stretches(self) -> int:
        return 1

    @functools.cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble((Rows(dict(self.others)),), {}) if self.others else grid({})

    @property
    @abc.abstractmethod
    def attrs(self) -> dict[str, Any]:
        """What ran."""

    @abc.abstractmethod
    def values(self, points: Points) -> np.ndarray:
        """Over (point, figure)."""

    @abc.abstractmethod
    def why_none(self, points: Points) -> str:
        """The commonest cause for which these points have no figures."""

    @abc.abstractmethod
    def doubts(self, point: Points) -> list[str]:
        """Of the figures at the best point."""

    def slopes(self, points: Points) -> np.ndarray:
        """Over (point, unknown, figure), by differences. Beside a jump they are those of one side."""
        size = self.box.size
        moves = _STEP * np.stack([np.eye(size), -np.eye(size)])
        near = (points[:, None, None] + moves).clip(0, 1)
        values = self.values(np.concatenate([points, near.reshape(-1, size)]))
        here, there = values[: len(points), None, None], values[len(points) :]
        rises = there.reshape(*near.shape[:3], -1) - here
        steps = np.einsum("psii->psi", near - points[:, None, None])[..., None]
        ahead, behind = np.moveaxis(rises / steps, 1, 0)
        sizes = np.nanmax(np.abs(values), axis=0, initial=0)
        is_smooth = np.abs(ahead - behind) * _STEP <= _JUMP * sizes
        gentler = np.where(np.isnan(behind) | (np.abs(ahead) < np.abs(behind)), ahead, behind)
        return np.where(is_smooth, rises[:, 0] - rises[:, 1], gentler) / np.where(
            is_smooth, steps[:, 0] - steps[:, 1], 1
        )

    def over_members(
        self,
        work: Callable[[Points, Varied], np.ndarray],
        points: Points,
        width: int,
        reduce: Callable[..., np.ndarray],
    ) -> np.ndarray:
        """`reduce` of what `work` gives for each point with each member, which is `width` numbers."""
        step, found = max(1, _NUMBERS_AT_ONCE // (width * self.count)), []
        for own in (points[first : first + step] for first in range(0, len(points), step)):
            members = rows_of(self.others, np.tile(np.arange(self.count), len(own)))
            values = work(np.repeat(own, self.count, axis=0), members)
            found.append(reduce(values.reshape(len(own), self.count, *values.shape[1:]), axis=1))
        return np.concatenate(found)
