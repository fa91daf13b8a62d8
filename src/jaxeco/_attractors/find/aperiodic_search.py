"""Which runs to test for chaos or a torus, and for how long: those tests are the dearest of all."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxeco._attractors.find import discovery, repeats
from jaxeco._attractors.find.catalogue import Catalogue, first_at_each_point
from jaxeco._attractors.verify import chaos, tori, windows
from jaxeco._attractors.verify.aperiodic import Verdicts, could_be_aperiodic
from jaxeco._attractors.verify.sketch import Sketch, sketch
from jaxeco._core.rows import flagged, groups_of
from jaxeco._core.shapes import Indices, MemberFlags
from jaxeco._engines.contract import select
from jaxeco._system.orbits import Perturbations, follow
from jaxeco._system.system import Seeds

# Growth of a perturbation by exp of this over a sketch suggests chaos, and not mere shear. Over the
# shortest sketch, chaos that does less than the second is weak, and waits for a longer one.
_CHAOTIC_STRETCH, _STRONG_STRETCH = 3, 5
# The extremes on a torus move by less than this share of its size.
_DRIFT = 3e-3
_SKETCH_STEPS, _TORUS_STEPS, _LONGEST, _LAST_SKETCH = 2048, 8192, 16384, 65536
# A copy has from 2 to so many legs, each with about this stretch. There are so many copies or more.
_LEGS, _LEG, _FEWEST_COPIES, _MOST_COPIES = 8, 30, 4, 128
# Weak chaos takes many steps, so it has more copies with less to do, and fills the lanes by itself.
_LANES, _SHORT_LEG = 16, 8
# A test is this many times as long where a run could end in a trap; and where the set
# has a window. Each escape multiplies it too, up to a limit.
_WITH_A_TRAP, _WITH_A_WINDOW, _AFTER_AN_ESCAPE, _MOST_EFFORT = 2, 16, 4, 64
# No effort takes a test beyond this stretch, or twice its usual one.
_MOST_STRETCH = 30_720
# This many runs of one state are tested at once, which bounds the memory for their returns.
_RUNS_AT_ONCE = 8192
_SETTLING_STEPS, _WINDOW_RETURNS = 8192, 32
_FINER = 10


@dataclasses.dataclass(frozen=True, eq=False)
class AperiodicSearch:
    catalogue: Catalogue
    # How far the runs on a chaotic set must stretch in all, if nothing calls for more.
    stretch: float
    rtol: float

    def seek(
        self, seeds: Seeds, is_repeating: MemberFlags, spent: int, is_last: bool
    ) -> MemberFlags:
        """Add what these runs, which have taken `spent` steps, are on. Gives those on a set that a
        species which they lack could invade."""
        catalogue, system = self.catalogue, self.catalogue.system
        is_invadable = np.zeros(len(seeds.z), bool)
        steps = min(spent // 2, _LAST_SKETCH if is_last else _LONGEST)
        is_due = (catalogue.next_test[seeds.point] <= spent) | is_last
        rows = np.flatnonzero(is_due & could_be_aperiodic(system, system.exactly_absent(seeds)))
        if not len(rows):
            return is_invadable
        steps = max(steps, _SKETCH_STEPS)
        kept, sketches = sketch(system, seeds.take(rows), steps, self._rtol(steps))
        rows, point = rows[kept], sketches.seeds.point
        is_possible = could_be_aperiodic(system, sketches.absent)
        is_torus = tori.goes_round(system, sketches) & (spent >= 2 * _TORUS_STEPS)
        is_torus &= (np.abs(sketches.stretch) <= _CHAOTIC_STRETCH) & (sketches.drift < _DRIFT)
        least = _CHAOTIC_STRETCH if steps > _SKETCH_STEPS or is_last else _STRONG_STRETCH
        for chaotic, is_like in ((True, sketches.stretch > least), (False, is_torus)):
            left = np.flatnonzero(is_like & is_possible)
            while len(left := left[~self._are_known(sketches.take(left))]):
                wave, has_passed = first_at_each_point(point, left), np.zeros(system.count, bool)
                own = sketches.take(wave)
                for part, found in self._chaos(own, spent) if chaotic else self._tori(own, spent):
                    is_regular = is_repeating[rows[wave[part[found.rows]]]] | (not chaotic)
                    catalogue.add_clouded(found.attractors, found.clouds, is_regular)
                    is_invadable[rows[wave[part[found.invadable]]]] = True
                    has_passed[found.attractors.point] = True
                left = np.setdiff1d(left[has_passed[point[left]]], wave)
        return is_invadable

    def _are_known(self, sketches: Sketch) -> MemberFlags:
        catalogue = self.catalogue
        rows, which = catalogue.clouds_for(sketches.seeds)
        held = catalogue.clouds.share_held(catalogue.system, which, sketches.returns[rows])
        return flagged(len(sketches.unit), rows[held > 0.7])

    def _parts(self, rows: Indices, copies: int) -> list[Indices]:
        most = max(1, _RUNS_AT_ONCE // (max(copies, 1) * (self.catalogue.system.size + 2)))
        return np.array_split(rows, -(-len(rows) // most))

    def _tori(self, sketches: Sketch, spent: int) -> Iterator[tuple[Indices, Verdicts]]:
        copies = _LANES if self.stretch > _LANES * _LEGS * _LEG else _FEWEST_COPIES
        for part in self._parts(np.arange(len(sketches.unit)), copies):
            own = sketches.take(part)
            found = tori.examine(self.catalogue.system, own, int(own.steps[0]) // 2, copies)
            self._put_off(np.delete(own.seeds.point, found.rows), spent)
            yield part, found

    def _rtol(self, steps: int) -> float:
        """For what needs a sketch of so many steps. A solver's error can pass for weak chaos."""
        return max(self.rtol / min((steps / _SKETCH_STEPS) ** 2, 10), 1e-13)

    @property
    def _finer(self) -> float:
        """For windows, which an ordinary run's error may close."""
        return max(self.rtol / _FINER, 1e-13)

    def _trial(
        self, effort: int, failures: int, is_weak: bool, steps: int, spent: int
    ) -> chaos.ChaosTest:
        total = min(
            min(effort, _AFTER_AN_ESCAPE if is_weak else effort) * self.stretch,
            max(2 * self.stretch, _MOST_STRETCH),
        )
        # Chaos that fails though no run leaves may be intermittent, which longer legs allow for.
        leg = _SHORT_LEG * 2 ** min(failures, 1) if is_weak else _LEG * 2**failures
        fewest = np.clip(total // (2 * leg), _LANES if is_weak else _FEWEST_COPIES, _LANES)
        copies = int(np.clip(total // (_LEGS * leg), fewest, _MOST_COPIES))
        legs = 2 * int(np.clip(total // (2 * copies * leg), 1, _LEGS // 2))
        leg = max(total / (legs * copies), leg if is_weak or failures else 0)
        # Weaker chaos waits until its runs have taken as long as its test would.
        most = leg / _SHORT_LEG * max(spent // 2, _TORUS_STEPS)
        rtol = self._finer if effort >= _WITH_A_WINDOW else self.rtol
        return chaos.ChaosTest(
            copies, legs, leg, min(self._rtol(steps), rtol) if is_weak else rtol, most
        )

    def _chaos(self, sketches: Sketch, spent: int) -> Iterator[tuple[Indices, Verdicts]]:
        catalogue, system, point = self.catalogue, self.catalogue.system, sketches.seeds.point
        efforts = np.where(catalogue.has_trap()[point], _WITH_A_TRAP, 1)
        efforts = np.where(catalogue.has_window[point], _WITH_A_WINDOW, efforts)
        # Or else a transient would in the end pass by luck.
        efforts *= _AFTER_AN_ESCAPE ** np.minimum(catalogue.escapes[point], 3)
        is_weak = sketches.stretch / sketches.steps < _STRONG_STRETCH / _SKETCH_STEPS
        kinds = np.minimum(efforts, _MOST_EFFORT), np.minimum(catalogue.failures[point], 3), is_weak
        for rows in groups_of(kinds := np.column_stack(kinds)):
            effort, failures, weak = kinds[rows[0]].tolist()
            trial = self._trial(effort, failures, weak, int(sketches.steps[rows[0]]), spent)
            # The slowest go first, so that no lane is left to run alone.
            rows = rows[np.argsort(sketches.stretch[rows], kind="stable")]
            for part in self._parts(rows, trial.copies * trial.legs * trial.returns // 512):
                own = sketches.take(part)
                found, left, ends, blocks = chaos.examine(system, own, trial)
                found.attractors.effort[:] = effort
                has_window = catalogue.has_window[point[part[left]]]
                escaped = point[part[left[self._are_captured(ends) | has_window]]]
                catalogue.escapes[escaped] += 1
                wait = np.where(catalogue.has_window[escaped], _WITH_A_WINDOW, _AFTER_AN_ESCAPE)
                catalogue.next_test[escaped] = spent * wait
                failed = np.delete(point[part], found.rows)
                self._put_off(np.setdiff1d(failed, escaped), spent)
                if len(found.rows) and effort < _WITH_A_WINDOW:
                    passed = own.take(found.rows), select(blocks, found.rows), found.clouds
                    ends = windows.seek(system, *passed, trial.rtol, self._finer)[1]
                    catalogue.has_window[ends.point] = True
                    self._are_captured(ends)
                yield part, found

    def _put_off(self, failed: Indices, spent: int) -> None:
        catalogue = self.catalogue
        catalogue.failures[failed] += 1
        catalogue.next_test[failed] = spent * np.where(catalogue.failures[failed] > 1, 4, 1)

    def _are_captured(self, seeds: Seeds) -> MemberFlags:
        """A run that has left a transient shows where that leads, long before the starts get there."""
        catalogue = self.catalogue
        if not len(seeds.z):
            return np.zeros(0, bool)
        is_explained = discovery.add_equilibria(catalogue, seeds)[0]
        rows = np.flatnonzero(~is_explained)
        own, ends, past = repeats.repeating(
            catalogue.system, seeds.take(rows), _SETTLING_STEPS, self.rtol
        )
        is_explained[rows[own]] = discovery.add_repeated(catalogue, ends, past, trusts_looks=True)[
            0
        ]
        rows = np.flatnonzero(~is_explained)
        is_explained[rows] = catalogue.captures(seeds.take(rows), _SETTLING_STEPS)
        return is_explained

    def review(self, spent: int) -> None:
        """Test again any chaos that turns out to have a window. What fails is withdrawn."""
        catalogue, known = self.catalogue, self.catalogue.attractors
        chaotic = catalogue.clouded[known.kind[catalogue.clouded] == "chaos"]
        rows, rivals = catalogue.at(known.point[chaotic], known.kind == "cycle")
        is_new = np.maximum(chaotic[rows], rivals) >= catalogue.reviewed
        labels, rivals, catalogue.reviewed = chaotic[rows[is_new]], rivals[is_new], len(known)
        catalogue.has_window[known.point[labels[self._pass_through(rivals, labels)]]] = True
        labels = chaotic[catalogue.has_window[known.point[chaotic]]]
        labels = labels[known.effort[labels] < _WITH_A_WINDOW]
        while len(labels):
            wave = first_at_each_point(known.point, labels)
            catalogue.withdraw(np.setdiff1d(wave, self._lasting(wave, spent)))
            labels = np.setdiff1d(labels, wave)

    def _pass_through(self, rivals: Indices, labels: Indices) -> MemberFlags:
        """Whether each rival is a cycle whose returns lie in the cloud of its label."""
        catalogue, known = self.catalogue, self.catalogue.attractors
        found = (known.absent[rivals] == known.absent[labels]).all(1)
        if found.any():
            own = known[rivals[found]]
            orbit = follow(
                catalogue.system, own.anchors, own.steps, self.rtol, 2 * own.period,
                tangents=Perturbations.generic(~own.absent), rows=_WINDOW_RETURNS, returns=True,
            )  # fmt: skip
            which = np.searchsorted(catalogue.clouded, labels[found])
            found[found] = catalogue.clouds.share_held(catalogue.system, which, orbit.points) > 0.5
        return found

    def _lasting(self, labels: Indices, spent: int) -> Indices:
        """Those that pass a further test, which counts towards their figures."""
        catalogue, passed = self.catalogue, [labels[:0]]
        known = catalogue.attractors[labels]
        rows, sketches = sketch(catalogue.system, known.anchors, 4 * _SKETCH_STEPS, self.rtol)
        sketches = sketches._replace(stretch=np.maximum(sketches.stretch, _CHAOTIC_STRETCH))
        for part, found in self._chaos(sketches, spent):
            passed.append(own := labels[rows[part[found.rows]]])
            catalogue.attractors.tested_time[own] += found.attractors.tested_time
            for name in ("effort", "lyapunov", "lyapunov_error"):
                getattr(catalogue.attractors, name)[own] = getattr(found.attractors, name)
        return np.concatenate(passed)
