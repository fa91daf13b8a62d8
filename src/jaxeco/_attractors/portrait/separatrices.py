"""The one-dimensional manifolds of saddles, as runs from beside them, forwards or backwards."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxeco._attractors.portrait.rings import Ring
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.classify.spectrum import NON_HYPERBOLIC, SINGULAR
from jaxeco._system.advance import FIRST_ROUND
from jaxeco._system.backwards import backwards
from jaxeco._system.linear import invasion_groups
from jaxeco._system.orbits import follow
from jaxeco._system.system import System

# A run begins this share of the states away. It is then off the manifold by the square of that.
_NUDGE = 1e-6
# Two eigenvalues are one within this share.
_SAME_MODE = 1e-5
_RTOL, _LONGEST_ROUND = 1e-10, 8192
# A curve ends within these shares of the window of an equilibrium, and of a cycle.
_AT_REST, _ON_A_CYCLE = 1e-5, 1e-3
# It is followed for this many of the window's widths beyond it, since it may come back.
_BEYOND = 2
UNFINISHED, FAILED = "unresolved: max_steps ran out", "unresolved: the run fails"


@dataclasses.dataclass(eq=False)
class Curve:
    saddle: int
    # 1 for an unstable manifold, which runs forwards, and -1 for a stable one.
    sense: int
    y: np.ndarray
    end: str = ""
    # The equilibrium or the cycle that it reaches.
    target: int = -1


def beginnings(system: System, census: Census) -> Iterator[Curve]:
    """Each side of each manifold, unless a population would be negative there."""
    kinds = census.kind
    for row in np.flatnonzero((kinds != SINGULAR) & (kinds != NON_HYPERBOLIC)).tolist():
        y, jacobian = census.roots.x[row], census.jacobian[row]
        size = np.abs(y) + system.scales * (system.signed | (y == 0))
        if np.isnan(census.eigenvalues[row]).any():
            continue
        scaled = jacobian * size / size[:, None]
        values = np.real(_modes(system, scaled, size, size > 0)[0])
        for sense in (1, -1) if values.min(initial=0) < 0 < values.max(initial=0) else ():
            if len(own := values[sense * values > 0]) == 1:
                moved = _moved_by(scaled, own[0], system.signed | (y != 0))
                found, vectors = _modes(system, scaled, size, moved)
                way = np.real(vectors[:, np.abs(found - own[0]).argmin()]) * size * _NUDGE
                sides = (z for z in (y + way, y - way) if (system.signed | (z >= 0)).all())
                yield from (Curve(row, sense, np.array([y, z])) for z in sides)


def _moved_by(jacobian: np.ndarray, value: float, present: np.ndarray) -> np.ndarray:
    """The states in a mode. Rounding must not bring in an absent species, which could then invade."""
    moved = present.copy()
    for group in invasion_groups(jacobian, ~present):
        gaps = np.abs(np.linalg.eigvals(jacobian[np.ix_(group, group)]) - value)
        moved[group] = gaps.min() < _SAME_MODE * abs(value)
    for _ in present:
        moved |= (jacobian[:, moved & ~present] != 0).any(axis=1)
    return moved


def _modes(
    system: System, scaled: np.ndarray, size: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors among the changes of these states that keep the totals."""
    from scipy.linalg import null_space

    laws, basis = system.space.cases({}, 1).laws, np.eye(system.size)[:, present]
    if laws is not None:
        basis = basis @ null_space((laws[0, :, :-1] * size)[:, present])
    values, vectors = np.linalg.eig(basis.T @ scaled @ basis)
    return values, basis @ vectors


@dataclasses.dataclass(frozen=True, eq=False)
class Destinations:
    """All that a curve can come to."""

    system: System
    census: Census
    rings: list[Ring]
    # Over the states: low and high.
    window: np.ndarray

    def run(self, curves: list[Curve], sense: int, max_steps: int) -> None:
        if not curves:
            return
        system = self.system if sense > 0 else backwards(self.system)
        seeds = system.seeds(np.array([curve.y[-1] for curve in curves]))
        taken = 0
        while taken < max_steps:
            # Only within a longer round is a stiff run given to the implicit solver.
            steps = min(max(FIRST_ROUND, 3 * taken), _LONGEST_ROUND, max_steps - taken)
            taken += steps
            orbit = follow(system, seeds, steps, _RTOL, rows=steps, every=1)
            for curve, z, sign, ok in zip(curves, orbit.points, seeds.sign, orbit.ok, strict=True):
                y = system.states(z[np.isfinite(z).all(axis=1)], sign)
                curve.y = np.vstack([curve.y, y])
                self._judge(curve, len(y))
                curve.end = curve.end or ("" if ok else FAILED)
            is_open = np.array([not curve.end for curve in curves])
            curves, seeds = [curve for curve in curves if not curve.end], orbit.end.take(is_open)
            if not curves:
                return
        for curve in curves:
            curve.end = UNFINISHED

    def _gaps(self, y: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self.system.space.wrapped(y - other) / np.ptp(self.window, axis=1)

    def _judge(self, curve: Curve, new: int) -> None:
        reach = np.abs(self._gaps(curve.y, self.window.mean(axis=1))) * ~self.system.angles
        is_negative = (curve.y < -_AT_REST * np.ptp(self.window, axis=1)) & ~self.system.signed
        if (is_out := (is_negative | (reach > 0.5 + _BEYOND)).any(axis=1)).any():
            row = int(is_out.argmax())
            curve.y, curve.end = curve.y[: row + 1], "leaves the ranges"
            before, after, falls = curve.y[-2], curve.y[-1], is_negative[row]
            curve.y[-1] = before + (after - before) * (before / (before - after)).clip(0)[
                falls
            ].min(initial=1)
            return
        present = np.any(curve.y != 0, axis=0)
        for row, rest in enumerate(self.census.roots.x):
            is_near = np.abs(self._gaps(curve.y, rest)).max(axis=1) < _AT_REST
            if is_near[-1] and not is_near.all() and self._holds(row, present, curve.sense):
                last = np.flatnonzero(~is_near)[-1] + 1
                arrival = curve.y[last] - self.system.space.wrapped(curve.y[last] - rest)
                curve.y = np.vstack([curve.y[: last + 1], arrival])
                curve.end, curve.target = "reaches an equilibrium", row
                return
        for row, ring in enumerate(self.rings):
            has_it = ring.is_stable or not (present & ~ring.profile.any(axis=0)).any()
            if ring.sense == curve.sense and has_it and new:
                is_on = self._distances(curve.y[-new:], ring.profile) < _ON_A_CYCLE
                if is_on[len(is_on) // 2 :].all():
                    last = len(curve.y) - new + np.flatnonzero(np.append(True, ~is_on))[-1]
                    curve.y, curve.end, curve.target = curve.y[: last + 1], "reaches a cycle", row
                    return

    def _holds(self, row: int, present: np.ndarray, sense: int) -> bool:
        """Whether a run stays there, and is not only lingering beside a saddle."""
        jacobian, size = self.census.jacobian[row], self.system.scales
        if not np.isfinite(jacobian).all():
            return True
        values = np.real(_modes(self.system, jacobian * size / size[:, None], size, present)[0])
        return bool((sense * values < 1e-9 * np.abs(values).max(initial=0)).all())

    def _distances(self, y: np.ndarray, path: np.ndarray) -> np.ndarray:
        """From each of some points to the nearest chord of a path."""
        chords, gaps = self._gaps(path[1:], path[:-1]), self._gaps(y[:, None], path[:-1])
        shares = np.clip((gaps * chords).sum(axis=2) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
        return np.abs(gaps - shares[..., None] * chords).max(axis=2).min(axis=1)
