"""The attractors found so far at each parameter point, and runs that stop when they reach one."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxeco._attractors.attractor import Attractor
from jaxeco._attractors.verify import clouds
from jaxeco._attractors.verify.capture import run_to_traps, trap_table
from jaxeco._core.status import Status
from jaxeco._engines.contract import Runs
from jaxeco._engines.engine import Engine
from jaxeco._engines.watchers.traps import CaptureData
from jaxeco._system.system import Seeds, System

# Every trap is tested at every step, so a model with endless attractors must stop somewhere.
MAX_ATTRACTORS = 256
CAREFUL_RTOL = 1e-12
# Equilibria closer than this, in their units, are one. A multiple root is known less exactly.
_SAME_ROOT, _SAME_MULTIPLE_ROOT = 1e-7, 1e-4


class Catalogue:
    """A label is an index into `attractors`."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.attractors: list[Attractor] = []
        self.labels_at: list[list[int]] = [[] for _ in range(system.count)]
        # The neutral equilibria that runs have been tried on, whatever came of it.
        self.tried_at: list[list[np.ndarray]] = [[] for _ in range(system.count)]
        self.has_continuum = False
        # At each point: whether chaos has failed its test; how often a run left it; and how many
        # tests failed with little stretching, as those of weak chaos do.
        self.is_wild = np.zeros(system.count, bool)
        self.escapes, self.weak_tests = np.zeros((2, system.count), int)
        self._table: CaptureData | None = None

    def add(self, point: int, attractor: Attractor | None) -> None:
        if attractor is None or len(self.labels_at[point]) >= MAX_ATTRACTORS:
            return
        known = (self.attractors[label] for label in self.labels_at[point])
        if attractor.cloud and any(
            a.cloud
            and (a.sign == attractor.sign).all()
            and clouds.overlap(a.cloud, attractor.cloud, self.system)
            for a in known
        ):
            return
        self.labels_at[point].append(len(self.attractors))
        self.attractors.append(attractor)
        self._table = None

    def counts(self, label: np.ndarray) -> np.ndarray:
        """How many of the labels are each attractor's; in parts, since bincount copies to int64."""
        parts = np.array_split(label, 1 + len(label) // 2**20)
        return np.sum(
            [np.bincount(p + 1, minlength=len(self.attractors) + 1) for p in parts], axis=0
        )[1:]

    def has_equilibrium(self, point: int, x: np.ndarray, unit: np.ndarray) -> bool:
        known = (self.attractors[label] for label in self.labels_at[point])
        return any(
            a.eigenvalues is not None
            and np.abs(self.system.space.wrapped(a.mean - x) / unit).max() < _SAME_ROOT
            for a in known
        )

    def is_untried(self, point: int, x: np.ndarray, unit: np.ndarray) -> bool:
        gaps = (self.system.space.wrapped(known - x) / unit for known in self.tried_at[point])
        return not any(np.abs(gap).max() < _SAME_MULTIPLE_ROOT for gap in gaps)

    def run(
        self,
        seeds: Seeds,
        steps: ArrayLike,
        rtol: float,
        h: ArrayLike = 0.0,
        engine: Engine | None = None,
    ) -> Runs:
        """Run until capture, when the status is STOPPED and the memory is the label."""
        system, count = self.system, len(seeds.z)
        table = self._table = self._table or self._build_table()
        if system.count == 1:
            data = jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape[1:])), table)
        else:
            data = jax.tree.map(lambda a: a[seeds.point], table)
        system = dataclasses.replace(system, engine=engine) if engine else system
        return run_to_traps(system, seeds, data, steps, rtol, h=h)

    def captures(self, seeds: Seeds, steps: Any = 1024, rtol: float = 1e-7) -> np.ndarray:
        """Whether a run from each seed enters a trap within `steps`."""
        if not self.attractors or not len(seeds.z):
            return np.zeros(len(seeds.z), bool)
        return self.run(seeds, steps, rtol).status == Status.STOPPED

    def closer_look(self, seeds: Seeds, most_steps: float = np.inf) -> np.ndarray:
        """Each seed's label by what an ordinary run cannot see, a narrow trap or a cloud; or -1."""
        labels = self.aperiodic_labels(seeds)
        traps = ((self.attractors[k].trap for k in own) for own in self.labels_at)
        needs = ([t.careful_steps for t in own if t] for own in traps)
        steps = [max((n for n in own if n <= most_steps), default=0) for own in needs]
        steps = np.array(steps)[seeds.point]
        rows = np.flatnonzero((steps > 0) & (labels < 0))
        if len(rows):
            runs = self.run(seeds.take(rows), steps[rows], CAREFUL_RTOL)
            labels[rows] = np.where(runs.status == Status.STOPPED, runs.memory, -1)
        return labels

    def aperiodic_labels(self, seeds: Seeds) -> np.ndarray:
        """The torus or chaotic attractor that each seed's run lies on, or -1."""
        labels = np.full(len(seeds.z), -1)
        known = [[k for k in own if self.attractors[k].cloud] for own in self.labels_at]
        for turn in range(max(map(len, known))):
            candidate = np.array([own[turn] if turn < len(own) else -1 for own in known])[
                seeds.point
            ]
            rows = np.flatnonzero(candidate >= 0)
            if len(rows):
                numbers, which = np.unique(candidate[rows], return_inverse=True)
                attractors = [self.attractors[number] for number in numbers]
                rows = rows[clouds.lie_on(self.system, seeds.take(rows), attractors, which)]
                # A run that fits two attractors is given to neither.
                labels[rows] = np.where(labels[rows] == -1, candidate[rows], -2)
        return np.maximum(labels, -1)

    def _build_table(self) -> CaptureData:
        trapped = [{k: t for k in own if (t := self.attractors[k].trap)} for own in self.labels_at]
        points = [[k for k, trap in own.items() if trap.normal is None] for own in trapped]
        cycles = [[k for k, trap in own.items() if trap.normal is not None] for own in trapped]
        # Room for two equilibria from the outset saves compiling again when the first is found.
        least, periods = (0, self.system.periods) if self.system.is_periodic else (2, None)
        table = functools.partial(trap_table, self.system.size, self.attractors)
        return CaptureData(table(points, least), table(cycles, 2 - least, of_cycles=True), periods)


def first_at_each_point(point: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows[np.unique(point[rows], return_index=True)[1]]
