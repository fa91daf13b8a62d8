"""Run members to their end in rounds, giving the stiff ones to an implicit solver."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxeco._core.members import Members, Varied, rows_of
from jaxeco._core.model import Model
from jaxeco._core.status import Status
from jaxeco._engines.contract import PER_STATE_LIMITS, Engine, Limits, Runs, Task
from jaxeco._statespace import coordinates
from jaxeco._symbolic.structure import analyse, never_negative

# A member is tested for stiffness after this many steps, and again whenever they have quadrupled.
FIRST_ROUND = 1024
# An explicit method is stable up to h ρ ≈ 3.5 or more, and an accurate one rarely passes 1.
_STIFF_STEP = 1.5
# With fewer explicit steps than this to go, compiling an implicit solver does not pay.
_WORTH_SWITCHING = 5000
# Populations are held to a relative tolerance down to this fraction of their scale.
_RAREST = {"float64": 1e-40, "float32": 1e-20}


def select(tree: Any, rows: Any) -> Any:
    """Some members of arrays that have the members first. Shared values stay unexpanded."""

    def pick(leaf: np.ndarray) -> np.ndarray:
        if len(leaf) and leaf.strides[0] == 0:
            return np.broadcast_to(
                leaf[0], (len(leaf[:, *[0] * (leaf.ndim - 1)][rows]), *leaf.shape[1:])
            )
        return leaf[rows]

    return jax.tree.map(pick, tree)


def assign(tree: Any, rows: Any, values: Any) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = value


def _select_limits(limits: Limits, rows: np.ndarray) -> Limits:
    named = limits._asdict().items()
    return Limits(*(v[rows] if np.ndim(v) > (k in PER_STATE_LIMITS) else v for k, v in named))


def state_scales(members: Members) -> np.ndarray:
    """A typical size of each state: from its range, or else from the starts."""
    fixed = {name: (value, value) for name, value in members.fixed_start.items()}
    ranges = fixed | members.bounds | members.model.ranges
    scales = np.array(
        [np.abs(ranges.get(name, (1, 1))).max() for name in members.model.states], float
    )
    return np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    engine: Engine
    model: Model
    logged: np.ndarray
    non_negative: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, engine: Engine, members: Members) -> "Driver":
        logged = np.array(analyse(members.model._equations).logged)
        bounded = never_negative(members.model, members.bounds)
        return cls(engine, members.model, logged, bounded, state_scales(members))

    def start(self, x: np.ndarray, memory: Any = ()) -> Runs:
        return self.resume(*coordinates.to_working(x, self.logged), memory=memory)

    def resume(self, z: np.ndarray, sign: np.ndarray, t: Any = 0.0, memory: Any = ()) -> Runs:
        zeros = np.broadcast_to(0.0, len(z))
        return Runs(np.broadcast_to(t, len(z)), zeros, z, sign, zeros, zeros, zeros, memory)

    def states(self, runs: Runs) -> np.ndarray:
        return coordinates.from_working(runs.z, runs.sign, self.logged)

    def limits(self, runs: Runs, rtol: float, atol: float | None = None, **rest: Any) -> Limits:
        """Tolerances and floors for these runs. With no `atol`, populations have a relative one."""
        is_inside = np.ones(len(runs.z), bool)
        for i in np.flatnonzero(self.non_negative):
            is_inside &= (runs.sign if self.logged[i] else runs.z)[:, i] >= 0
        bounded = self.non_negative if is_inside.all() else is_inside[:, None] & self.non_negative
        rarest = _RAREST[self.engine.attrs["precision"]]
        own = self.scales * np.where(bounded, rarest, 1e-3 * rtol)
        floor = np.where(bounded, 0.0, -np.inf)
        return Limits(rtol=rtol, atol=own if atol is None else atol, floor=floor, **rest)

    def run(
        self,
        task: Task,
        varied: Varied,
        runs: Runs,
        limits: Limits,
        data: Any = (),
        times: np.ndarray | None = None,
        records: np.ndarray | None = None,
        *,
        switches: bool = True,
        stiff: np.ndarray | None = None,
    ) -> Runs:
        """`engine.advance`, which `switches` stiff members. `stiff` is read and kept up to date.

        The rounds depend on a member's own steps alone, so its result does not depend on the rest.
        """
        if not switches:
            return self.engine.advance(task, self.model, varied, runs, limits, data, times, records)
        size = len(runs.z)
        stiff = np.zeros(size, bool) if stiff is None else stiff
        budget = np.broadcast_to(limits.max_steps, size)
        implicit = dataclasses.replace(task, method="implicit")
        allowance = FIRST_ROUND + (len(times) if times is not None else 0)
        pending = np.arange(size)
        result = None
        if stiff.any():
            result = runs = jax.tree.map(np.array, runs)
        while True:
            bounded = limits._replace(max_steps=np.minimum(budget, runs.steps + allowance))
            if result is None:
                result = self.engine.advance(
                    task, self.model, varied, runs, bounded, data, times, records
                )
                runs = result
            else:
                for rows, its_task in (
                    (pending[~stiff[pending]], task),
                    (pending[stiff[pending]], implicit),
                ):
                    if len(rows):
                        own = (
                            rows_of(varied, rows),
                            select(runs, rows),
                            _select_limits(bounded, rows),
                        )
                        part = self.engine.advance(
                            its_task, self.model, *own, select(data, rows), times, records
                        )
                        assign(runs._replace(sign=None), rows, part._replace(sign=None))
            pending = np.flatnonzero((runs.status == Status.MAX_STEPS) & (runs.steps < budget))
            if not len(pending):
                return runs
            unfinished = select(runs, pending)
            remaining = np.broadcast_to(limits.t_end, size)[pending] - unfinished.t
            with np.errstate(over="ignore"):
                is_long = stiff[pending] | (remaining / unfinished.h > _WORTH_SWITCHING)
            stiff[pending[is_long]] = self.is_stiff(
                rows_of(varied, pending[is_long]), select(unfinished, is_long)
            )
            allowance *= 4

    def is_stiff(self, varied: Varied, runs: Runs) -> np.ndarray:
        """Whether the step is long for the fastest rate, found by power iteration on differences."""
        if not len(runs.z):
            return np.zeros(0, bool)
        z = runs.z[:, : len(self.logged)]
        unit = np.where(self.logged, 1.0, np.abs(z) + 1e-6 * self.scales)
        nudge = 1e-7 if self.engine.attrs["precision"] == "float64" else 1e-3
        rates = self.rates(varied, runs.t, z, runs.sign)
        # Any direction will do that no symmetry singles out.
        direction, speeds = np.broadcast_to(np.cos(np.arange(1, z.shape[1] + 1)), z.shape), []
        with np.errstate(all="ignore"):
            for _ in range(6):
                moved = self.rates(varied, runs.t, z + nudge * unit * direction, runs.sign)
                change = (moved - rates) / (nudge * unit)
                speeds.append(np.sqrt(np.einsum("ij,ij->i", change, change)))
                direction = change / speeds[-1][:, None]
            # The last two together, since a complex pair alternates.
            return runs.h * np.sqrt(speeds[-1] * speeds[-2]) > _STIFF_STEP

    def rates(self, varied: Varied, t: Any, z: np.ndarray, sign: np.ndarray) -> np.ndarray:
        """The rates of the working coordinates."""
        function = _WorkingRates(tuple(self.logged.tolist()))
        return self.engine.map(function, self.model, varied, np.broadcast_to(t, len(z)), z, sign)


@dataclasses.dataclass(frozen=True)
class _WorkingRates:
    logged: tuple[bool, ...]

    def __call__(self, model: Model, t: Any, z: Any, sign: Any) -> Any:
        x = coordinates.states(z, sign, self.logged)
        return jax.numpy.where(sign == 0, 0, coordinates.growth(model, t, x, sign, self.logged))
