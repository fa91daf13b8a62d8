"""Branches and their special points, as they are collected."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxeco._bifurcation.continuation.arclength import End, Point
from jaxeco._bifurcation.continuation.normal_form import HopfPoints
from jaxeco._bifurcation.continuation.slices import ParameterSlice, Sizes


@dataclasses.dataclass(eq=False)
class Branch:
    kind: str
    points: list[Point]
    first: End
    last: End
    doublings: int = 0
    # The special points of other branches at which this one starts and ends.
    joins: "tuple[Special | None, Special | None]" = (None, None)

    @property
    def present(self) -> np.ndarray:
        return self.points[0].problem.present

    @property
    def ends(self) -> tuple[tuple[End, Point], tuple[End, Point]]:
        """Why it ends on each side, and its last point there, heading outwards."""
        return (self.first, self.points[0].turned()), (self.last, self.points[-1])


@dataclasses.dataclass(eq=False)
class Special:
    """`place` is the index of the branch's point before it, and the arclength from there."""

    kind: str
    branch: Branch
    place: tuple[int, float]
    point: Point
    y: np.ndarray
    at: np.ndarray
    hopf: HopfPoints | None = None
    period: float = np.nan
    # Of a loop, the longest cycle beside it.
    loop: Point | None = None

    @property
    def space(self) -> ParameterSlice:
        """The diagram's, within the regime of its branch."""
        return self.point.problem.space

    def swinging(self, sizes: Sizes) -> np.ndarray:
        """The present states, and any that rest at zero but swing about it from this Hopf point."""
        assert self.hopf is not None
        swing = np.abs(self.hopf.q[0]) / (np.abs(self.y) + sizes.floors(self.branch.present))
        return self.branch.present | (swing > 1e-8 * swing.max())


@dataclasses.dataclass(eq=False)
class Diagram:
    """`notes` holds whatever was left unresolved, each with its parameter values if it has any."""

    space: ParameterSlice
    sizes: Sizes
    branches: list[Branch] = dataclasses.field(default_factory=list)
    specials: list[Special] = dataclasses.field(default_factory=list)
    notes: list[tuple[str, np.ndarray | None]] = dataclasses.field(default_factory=list)

    def add(self, branch: Branch) -> Branch:
        self.branches.append(branch)
        for end, point in branch.ends:
            if end.unresolved:
                why = end.removeprefix("unresolved: ")
                kind = branch.kind.replace("_", " ")
                self.note(
                    f"{'An' if kind == 'equilibrium' else 'A'} {kind} branch stops ({why})",
                    point.x[-len(self.space.low) :],
                )
        return branch

    def covers(self, present: np.ndarray, test: Callable[[list[Point]], bool]) -> bool:
        return any((b.present == present).all() and test(b.points) for b in self.branches)

    def mark(self, special: Special, tolerance: float = 1e-7, *, any_kind: bool = False) -> bool:
        """Add a special point, unless one of its kind, or of `any_kind`, is known there already."""
        if self.known(special, tolerance, any_kind=any_kind):
            return False
        self.specials.append(special)
        return True

    def known(
        self, special: Special, tolerance: float = 1e-7, *, any_kind: bool = False
    ) -> Special | None:
        rivals = self.specials if any_kind else self.of_kind(special.kind)
        return next((known for known in rivals if self._same(special, known, tolerance)), None)

    def of_kind(self, *kinds: str) -> list[Special]:
        return [special for special in self.specials if special.kind in kinds]

    def note(self, text: str, at: np.ndarray | None = None) -> None:
        self.notes.append((text, at))

    def sentences(self, names: list[str]) -> list[str]:
        def where(at: np.ndarray) -> str:
            return ", ".join(f"{name}={value:.6g}" for name, value in zip(names, at, strict=True))

        return list(
            dict.fromkeys(
                text if at is None else f"{text} at {where(at)}." for text, at in self.notes
            )
        )

    def _same(self, one: Special, other: Special, tolerance: float) -> bool:
        if abs(one.period - other.period) > 1e-3 * one.period:
            return False
        if (np.abs(one.at - other.at) > tolerance * self.space.parameter_scale(one.at)).any():
            return False
        gap = one.y - other.y
        gap = np.where(self.space.angles, (gap + np.pi) % (2 * np.pi) - np.pi, gap)
        size = np.abs(one.y) + self.sizes.floors(one.branch.present)
        return bool((np.abs(gap) <= 100 * tolerance * size).all())
