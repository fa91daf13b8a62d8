"""The Hopf points of many parameter sets at once.

Walkers start from every equilibrium at a few stations across the range, and each covers the
stretch to the next station. They run in the engine. Between rounds the host sends a copy of a
walker to home in on each sign change, and new walkers along each branch that crosses.
"""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxeco._bifurcation.continuation import derivatives, normal_form
from jaxeco._bifurcation.continuation.normal_form import HopfPoints
from jaxeco._bifurcation.continuation.slices import FLOOR, ParameterSlice
from jaxeco._bifurcation.steady import walker
from jaxeco._bifurcation.steady.seeds import stations_between, usable
from jaxeco._bifurcation.steady.walker import Course, Walker
from jaxeco._core.ensemble import grid
from jaxeco._core.members import Members
from jaxeco._core.rows import distinct, flagged, matches
from jaxeco._core.varied import rows_of
from jaxeco._equilibria.find.roots import largest
from jaxeco._equilibria.find.search import Outcome
from jaxeco._equilibria.plan import Plan, census_of, make_plan
from jaxeco._system.eigenvalues import eigenvalues
from jaxeco._system.traits import Trait

# The bialternate product has n (n - 1) / 2 rows, and is written out in full.
MAX_STATES = 7
STATIONS = 3
_MAX_ROUNDS = 60
# Rows of these sort by their bytes as they do by their numbers, and so come almost in order.
_KEY = np.dtype(">i8")


def seed_plan(line: ParameterSlice) -> Plan | None:
    """How equilibria are sought at the stations, for all members; None if walkers cannot serve.

    A switch in the states cuts a branch into pieces. A walker steps from one to the next unawares,
    and a piece may lie between two stations.
    """
    system, members = line.system, line.state_space.members
    if not _can_swing(line) or system.size > MAX_STATES or system.has(Trait.SWITCHED_IN_STATE):
        return None
    stations = grid({line.names[0]: _stations(line)})
    return make_plan(system.over(Members(members.model, members.ensemble * stations)))


def _can_swing(line: ParameterSlice) -> bool:
    return line.system.size - len(line.state_space.laws) > 1


def _stations(line: ParameterSlice) -> np.ndarray:
    bounds = line.low[0], line.high[0]
    # A little wider, so that a Hopf point on an end of the range shows as a sign change.
    width = bounds[1] - bounds[0]
    margins = 1e-8 * np.minimum(np.abs(bounds), width)
    # But short of an end at 0, where a parameter is often a divisor, or removes a term.
    margins[margins == 0] = -1e-7 * width
    return stations_between(bounds[0] - margins[0], bounds[1] + margins[1], STATIONS)


@dataclasses.dataclass(eq=False)
class _Walkers:
    """Some walkers, each with its member and the stretch of the range that it is on."""

    member: np.ndarray
    stretch: np.ndarray
    present: np.ndarray
    homing: np.ndarray
    now: Walker

    def __len__(self) -> int:
        return len(self.member)

    def __getitem__(self, mask: np.ndarray) -> "_Walkers":
        rows = np.flatnonzero(mask)
        # Walkers stay side by side in memory, as the kernel has them.
        return _Walkers(*jax.tree.map(lambda a: a.T.take(rows, -1).T, tuple(vars(self).values())))


def _together(groups: list[_Walkers]) -> _Walkers:
    parts = (tuple(vars(walkers).values()) for walkers in groups)
    return _Walkers(*jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))


def search(
    line: ParameterSlice, plan: Plan | None, indices: np.ndarray
) -> tuple[list[HopfPoints], np.ndarray, np.ndarray]:
    """The points, the row of `indices` that each belongs to, and the rows left unsettled."""
    if plan is None:
        return [], np.zeros(0, int), np.arange(len(indices) * _can_swing(line))
    with np.errstate(all="ignore"):
        sweep = _Sweep(line, plan, indices)
        for heading in (1, -1):
            sweep.walk(heading)
        points, member = sweep.hopf_points()
    kept = ~sweep.unsettled[member]
    return [points[kept]], member[kept], np.flatnonzero(sweep.unsettled)


class _Sweep:
    def __init__(self, space: ParameterSlice, plan: Plan, indices: np.ndarray) -> None:
        self.space, self.model, self.engine = space, space.model, space.system.engine
        self.name, self.bounds = space.names[0], (space.low[0], space.high[0])
        self.varied, count = space.state_space.varied_of(indices), len(indices)
        self.width, self.stations = space.high[0] - space.low[0], _stations(space)
        census = census_of(plan, (indices[:, None] * STATIONS + np.arange(STATIONS)).ravel())
        self.unsettled = census.outcome.reshape(count, -1).max(1) > Outcome.NONE_FOUND
        self.unsettled[census.roots.member[census.continuum > 0] // STATIONS] = True

        roots = census.roots[usable(census)]
        order = np.argsort(roots.member, kind="stable")
        self.place, self.seeds = roots.member[order], roots.x[order]
        self.reached = np.zeros(len(self.seeds), bool)  # by a walker from the left

        sizes = np.where(self.seeds != 0, np.abs(self.seeds), np.nan)
        least, most = np.full((2, count, sizes.shape[1]), np.nan)
        seeded, first = np.unique(self.place // STATIONS, return_index=True)
        least[seeded], most[seeded] = np.fmin.reduceat(sizes, first), np.fmax.reduceat(sizes, first)
        usual = np.where(space.non_negative, np.maximum(least, 1e-3 * most), most)
        usual = np.where(np.isnan(usual), plan.region.centre, usual)
        low, high = self.bounds
        self.floors = (
            np.column_stack([usual, np.full(count, (low * high <= 0) * self.width)]) * FLOOR
        )
        self.candidates: list[_Walkers] = []
        self.switched = np.zeros((0, 2 * sizes.shape[1] + 2), _KEY)

    def walk(self, heading: int) -> None:
        """Cover each stretch from its low end, or from its high end where that is not done."""
        member, station = np.divmod(self.place, STATIONS)
        wanted = station < STATIONS - 1 if heading > 0 else (station > 0) & ~self.reached
        x = np.column_stack([self.seeds, self.stations[station]])[wanted]
        walkers = self._onward(member[wanted], station[wanted], x, heading)
        for _ in range(_MAX_ROUNDS):
            if (is_over := self.unsettled[walkers.member]).any():
                walkers = walkers[~is_over]
            if not len(walkers):
                return
            varied, course = rows_of(self.varied, walkers.member), self._course(walkers)
            step = walker.WalkerStep(self.name)
            walkers.now = self.engine.iterate(step, self.model, varied, walkers.now, course)
            outcome = walkers.now.outcome
            self.unsettled[walkers.member[outcome == walker.FAILED]] = True
            self.candidates.append(walkers[(outcome == walker.HOME) & (walkers.homing[:, 0] > 0)])
            crossed = walkers[outcome == walker.CROSSED]
            walkers = _together(
                [
                    crossed[crossed.now.x[:, -1] != self._end_ahead(crossed)],
                    *(self._homing(crossed, test) for test in (0, 1)),
                    self._arrive(walkers),
                    self._switch(walkers[(outcome == walker.HOME) & (walkers.homing[:, 1] > 0)]),
                ]
            )
        self.unsettled[walkers.member] = True

    def hopf_points(self) -> tuple[HopfPoints, np.ndarray]:
        """Reject the neutral saddles among the candidates, and refine the rest."""
        if not self.candidates:
            sizes = len(self.model.states), len(self.space.origin)
            return normal_form.joined([], *sizes), np.zeros(0, int)
        found = _together(self.candidates)
        member, x, equations = found.member, found.now.x, self.model._equations
        theta, scale = self._theta(member, x), np.abs(x[:, :-1]) + self.floors[member, :-1]
        jacobian = derivatives.jet(equations, x[:, :-1], theta, self.space.directions[0]).jacobian
        values = eigenvalues(jacobian)
        tilt = np.where(values.imag > 0, np.abs(values.real) / values.imag, np.inf)
        omega = values.imag[np.arange(len(x)), tilt.argmin(1)]
        rows = np.flatnonzero(tilt.min(1) < 1e-3)
        member, omega, scale = member[rows], omega[rows], scale[rows]
        q = normal_form.right_vector(jacobian[rows], omega, scale)
        guess = x[rows, :-1], theta[rows], self.space.directions[0] * self.width, omega, q, scale
        points = normal_form.refine(equations, *guess)
        points.transversality /= self.width
        at = points.theta @ self.space.directions[0]
        sound = points.converged & (np.abs(at - x[rows, -1]) < 1e-6 * self.width)
        self.unsettled[member[~sound]] = True

        # A branch that folds back is walked from both of its ends.
        order = np.lexsort((points.y.sum(1), at.astype(np.float32), member))
        apart = np.abs(np.diff(np.column_stack([points.y, at])[order], axis=0))
        sizes = np.column_stack([scale, np.full(len(at), self.width)])[order[1:]]
        new = np.ones(len(order), bool)
        new[1:] = (np.diff(member[order]) != 0) | (apart > 1e-7 * sizes).any(1)
        slack = 1e-12 * np.abs(self.bounds).max()
        inside = (self.bounds[0] - slack <= at) & (at <= self.bounds[1] + slack)
        kept = order[new & inside[order]]
        return points[kept], member[kept]

    def _theta(self, member: np.ndarray, x: np.ndarray) -> np.ndarray:
        theta = self.space.theta(x[:, -1:])
        for name, own in derivatives.parameter_places(self.model._equations).items():
            if name in self.varied:
                theta[:, own] = self.varied[name][member].reshape(theta[:, own].shape)
        return theta

    def _course(self, walkers: _Walkers) -> Course:
        ends = self.stations[walkers.stretch], self.stations[walkers.stretch + 1]
        return Course(
            walkers.present.astype(float),
            np.broadcast_to(self.space.non_negative.astype(float), walkers.present.shape),
            self.floors.take(walkers.member, 0),
            np.column_stack([*ends, np.full(len(walkers), self.width)]),
            walkers.homing,
        )

    def _end_ahead(self, walkers: _Walkers) -> np.ndarray:
        return self.stations[walkers.stretch + (walkers.now.tangent[:, -1] > 0)]

    def _launch(
        self, member: np.ndarray, stretch: np.ndarray, x: np.ndarray, tangent: Any, step: float
    ) -> _Walkers:
        zero, pair = np.zeros(len(x)), np.zeros((len(x), 2))
        now = Walker(x, tangent, pair, pair, x, zero, zero + step, zero, zero, zero, zero, zero)
        present = (x[:, :-1] != 0) | ~self.space.non_negative
        walkers = _Walkers(member, stretch, present, pair, now)
        length = np.linalg.norm(tangent / self._scales(walkers), axis=1, keepdims=True)
        walkers.now = now._replace(tangent=tangent / length)
        return walkers

    def _scales(self, walkers: _Walkers) -> np.ndarray:
        return walker.scales(walkers.now.x, self._course(walkers), np)

    def _onward(
        self, member: np.ndarray, station: np.ndarray, x: np.ndarray, heading: Any
    ) -> _Walkers:
        tangent = np.zeros(x.shape)
        tangent[:, -1] = heading
        return self._launch(member, station - (tangent[:, -1] < 0), x, tangent, 0.01)

    def _homing(self, crossed: _Walkers, test: int) -> _Walkers:
        back = -crossed.now.tests[:, test] / crossed.now.slopes[:, test]
        own = (back <= 0) & (-back <= crossed.now.taken * (1 + 1e-9))
        walkers, back = crossed[own], back[own]
        walkers.homing[:, test] = 1
        trial = walkers.now.x + back[:, None] * walkers.now.tangent
        walkers.now = walkers.now._replace(
            step=back, far=-walkers.now.taken, trial=trial, landing=0 * back
        )
        return walkers

    def _arrive(self, walkers: _Walkers) -> _Walkers:
        """Tick off the seeds that walkers have reached. One that meets no seed walks on."""
        now = walkers.now
        is_walking = (now.outcome == walker.CROSSED) | (now.outcome == walker.ARRIVED)
        onward = is_walking & (now.x[:, -1] == self._end_ahead(walkers))
        heading = np.sign(now.tangent[:, -1]).astype(int)
        station, member = walkers.stretch + (heading > 0), walkers.member
        row, seed = matches((member * STATIONS + station)[onward], self.place)
        row = np.flatnonzero(onward)[row]
        for i, is_angle in enumerate(self.space.angles):
            y = now.x[:, i].take(row)
            gap = y - self.seeds[:, i].take(seed)
            gap = np.sin(gap / 2) if is_angle else gap
            same = np.abs(gap) < 1e-6 * (np.abs(y) + self.floors[:, i].take(member[row]))
            row, seed = row[same], seed[same]
        self.reached[seed[heading[row] > 0]] = True
        onward &= (station > 0) & (station < STATIONS - 1)
        onward[row] = False
        return self._onward(member[onward], station[onward], now.x[onward], heading[onward])

    def _switch(self, walkers: _Walkers) -> _Walkers:
        """Walkers along the branch that crosses at each of these points, once for each point."""
        scale = self._scales(walkers)
        keys = walkers.member, np.rint(1000 * walkers.now.x / scale), walkers.present
        keys = np.vstack([self.switched, np.column_stack(keys)], dtype=_KEY, casting="unsafe")
        first = distinct(keys)[0]
        fresh, self.switched = flagged(len(keys), first)[len(self.switched) :], keys[first]
        walkers, scale = walkers[fresh], scale[fresh]
        if not len(walkers):
            return walkers
        x, n, equations = walkers.now.trial, len(self.model.states), self.model._equations
        theta, direction = self._theta(walkers.member, x), self.space.directions[0]
        jacobian = derivatives.jet(equations, x[:, :n], theta, direction).jacobian
        jacobian = jacobian * scale[:, None, :n] / scale[:, :n, None]
        jacobian += 1e-13 * np.abs(jacobian).max((1, 2), keepdims=True) * np.eye(n)
        null, rows = np.tile(np.sqrt(np.arange(2.0, n + 2)), (len(x), 1)), np.arange(len(x))
        for _ in range(4):
            before = null[rows]
            after = normal_form.solve_each(jacobian[rows], before)
            null[rows] = after = after / largest(after)[:, None]
            rows = rows[largest(np.abs(after) - np.abs(before)) > 1e-6]
        across, along = np.column_stack([null, 0 * x[:, n]]), walkers.now.tangent / scale
        across[np.abs(across) < 1e-7] = 0
        across -= along * (across * along).sum(1, keepdims=True)
        across *= scale / np.linalg.norm(across, axis=1, keepdims=True)
        self.unsettled[walkers.member[~np.isfinite(across).all(1)]] = True
        sides = []
        for tangent in (across, -across):
            start = x + 1e-4 * tangent
            ok = (start[:, :n][:, self.space.non_negative] >= 0).all(1)
            side = self._launch(
                walkers.member[ok], walkers.stretch[ok], start[ok], tangent[ok], 1e-3
            )
            # A state may be fed only at second order, as by a product of two that were zero.
            side.present |= (
                derivatives.jet(equations, start[ok, :n], theta[ok], direction).rates != 0
            )
            sides.append(side)
        return _together(sides)
