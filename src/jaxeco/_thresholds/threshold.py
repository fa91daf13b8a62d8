"""A threshold for some members, on the host: at their equilibria, or along their orbits."""

import collections
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core.members import Members, bind
from jaxeco._core.model import described
from jaxeco._core.shapes import Indices, PerMember
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.classify.spectrum import (
    SLIDING,
)
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.invasion.reproduction import numbers_of
from jaxeco._equilibria.invasion.split import Split
from jaxeco._system.analysis import in_parts
from jaxeco._system.system import System
from jaxeco._system.traits import LONG_RUN, is_autonomous
from jaxeco._thresholds.along_orbits import AlongOrbits
from jaxeco._thresholds.growth import Invaders
from jaxeco._thresholds.question import Question, require_no_invaders
from jaxeco._thresholds.residents.residents import Found, Remark, Residents

_FEWEST_FOR_A_CORE = 64


class Figures(NamedTuple):
    values: PerMember
    remarks: collections.Counter[Remark]
    # The greatest standard error of any; and why a lone member has no value.
    error: float = 0.0
    problem: str = ""


@dataclasses.dataclass(frozen=True, eq=False)
class Threshold:
    """With a `split`, the reproduction number; and else the invasion rate."""

    system: System
    question: Question
    split: Split | None
    residents: Residents

    @classmethod
    def of(
        cls, members: Members, question: Question, point: Any, split: Split | None, *where: str
    ) -> "Threshold":
        """`where` is the engine and the device."""
        model, (engine, device) = members.model, where
        if point is not None:
            require_no_invaders(point := np.array(point, float), question)
            start = dict(zip(model.states, point.tolist(), strict=True))
            members = bind(described(model, start=start), None)
        system = System.of(members, "a threshold", LONG_RUN, engine, device)
        return cls(system, question, split, Residents(system, question, point, (engine, device)))

    @functools.cached_property
    def _along_orbits(self) -> AlongOrbits:
        invaders = Invaders.of(self.system, self.question.invaders, self.split)
        return AlongOrbits(self.system.space, self.question, self.split, invaders)

    def is_plain(self, rests: Census) -> np.ndarray:
        """Which of these need no run: no season, pulse, event or switch acts there."""
        return (rests.kind != SLIDING) & is_autonomous(self.system.space.members.model)

    def of_all(self) -> Figures:
        share, most = range(self.system.space.members.size), self.residents.prepare()
        parts = in_parts(
            lambda own: self.on(own, self.residents(own)), share, most, _FEWEST_FOR_A_CORE
        )
        values, remarks, errors, problems = zip(*parts, strict=True)
        return Figures(
            np.concatenate(values), sum(remarks, collections.Counter()), max(errors), problems[0]
        )

    def on(self, indices: Indices, found: Found) -> Figures:
        values, orbits = np.full(len(indices), np.nan), found.orbits
        for rests in found.rests:
            is_plain, member = self.is_plain(rests), rests.roots.member
            orbits.x[member[~is_plain]] = rests.roots.x[~is_plain]
            if is_plain.any():
                assert found.region is not None
                plain = rests.rows(np.flatnonzero(is_plain))
                values[member[is_plain]] = self._at_rest(found.region, indices, plain)
        if np.isnan(orbits.x).all():
            return Figures(values, found.remarks, 0.0, "".join(found.problems[:1]))
        along = self._along_orbits(indices, orbits)
        return Figures(np.fmax(values, along.values), found.remarks, along.error, along.problem)

    def _at_rest(self, region: Region, indices: Indices, rests: Census) -> np.ndarray:
        if self.split:
            return numbers_of(self.split, region, indices, rests)
        return rests.invasion_rate[:, region.space.places(self.question.invaders)].max(axis=1)

    def sentences(self, outcome: Figures) -> dict[Remark, str]:
        members, size = self.system.space.members, len(outcome.values)
        model = members.model
        names = model._about.layout.gathered(model.states[i] for i in self.question.invaders)
        said = {}
        for remark in (own for own in Remark if outcome.remarks[own]):
            text = remark.value.format(", ".join(names))
            if remark is Remark.APERIODIC:
                text += f". Its standard error is {'at most ' * (size > 1)}{outcome.error:.2g}"
            who = f"{outcome.remarks[remark]:,} of {size:,} members of " * (size > 1)
            said[remark] = f"In {who}{model.name}, {text}."
        return said
