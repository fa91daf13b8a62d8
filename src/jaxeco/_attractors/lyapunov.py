"""Lyapunov exponents of every member, from the tangent dynamics."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import checks, machine
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.errors import InputError
from jaxeco._core.members import bind
from jaxeco._core.model import Model
from jaxeco._core.progress import report_progress
from jaxeco._core.results import result_attrs
from jaxeco._core.status import Status, flag_attrs
from jaxeco._engines import coordinates
from jaxeco._engines.engine import choose_engine
from jaxeco._engines.tangents import COLLAPSED
from jaxeco._engines.threads import Pace, over_chunks
from jaxeco._symbolic.structure import analyse
from jaxeco._system.advance import Driver
from jaxeco._system.chart.build import state_space
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.extinction import GONE_UNIT
from jaxeco._system.forcing import require_long_run
from jaxeco._system.system import Dynamics, Seeds, tangent_vectors
from jaxeco._trajectories import settings

_BLOCKS = 16
# The transient is as long as this many blocks.
_WARM_UP = 4
DEFAULT_STEPS = 100_000
# An exponent within this many standard errors of the pull on a total may be that.
_PULL_ERRORS = 20
# A decline that is twice as fast at the second of these sizes has no bound.
_TRACES = (1e-30, 1e-100)


@keeping_names
def lyapunov(
    model: Model,
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    t: float | None = None,
    *,
    count: int = 1,
    rtol: float = 1e-7,
    max_steps: int | None = None,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
    """The largest Lyapunov exponents of each member's run, with their standard errors.

    Tangent vectors are integrated beside the run. The first fifth is dropped as a transient, and the
    error comes from the spread of 16 blocks of the rest. A species that is dying out contributes its
    rate of decline. The exponent belongs to the run: `basins` says whether that is on an attractor.
    Exponents are those within the conserved totals; each total and tally adds a 0 after them all.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        ensemble: Starts and parameter values.
        t: The length of each run. By default a run is `max_steps` long, whatever its time scale.
        count: How many exponents, from the largest down.
        rtol: The relative error allowed in a step.
        max_steps: Each member's budget: 100,000 by default, or 10 million if `t` is given.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".

    Returns:
        `lyapunov` (the largest) and `lyapunov_error`, the `duration` averaged over, `ok` and
        `status`. With `count` above 1 also `spectrum` and `spectrum_error`, over `exponent`.
    """
    members = bind(model, ensemble)
    model = members.model
    names = (
        "lyapunov",
        "lyapunov_error",
        "spectrum",
        "spectrum_error",
        "exponent",
        "duration",
        "ok",
        "status",
    )
    require_free_names(members, names)
    if checks.count("count", count) > len(model.states):
        raise InputError(
            f"{model.name} has {len(model.states)} exponents, so count cannot be {count}."
        )
    default_steps = DEFAULT_STEPS if t is None else 100 * DEFAULT_STEPS
    space = state_space(members)
    request = _Request(
        space,
        Driver.of(
            choose_engine(model, engine, device, size=members.size * (_BLOCKS + _WARM_UP)), space
        ),
        None if t is None else checks.positive("t", t),
        int(count),
        settings.relative_tolerance(rtol, "float64", 1e-7),
        checks.count("max_steps", default_steps if max_steps is None else max_steps, 100),
    )
    require_long_run(space, "lyapunov")
    size = members.size
    machine.require_memory(size * (16 * count + 26) + members.coords_bytes, f"{size:,} members")

    (spectrum, error), duration, status = (
        np.empty((2, size, count)),
        np.empty(size),
        np.empty(size, np.int8),
    )

    def run_chunk(rows: slice) -> None:
        with np.errstate(all="ignore"):
            spectrum[rows], error[rows], duration[rows], status[rows] = request.run(
                np.arange(rows.start, rows.stop)
            )

    # These runs are long, so smaller chunks keep the progress moving.
    def pace() -> Pace:
        own = request.driver.engine.pace
        return Pace(own.chunk // 16, own.threads, own.lead // 16)

    over_chunks(
        run_chunk,
        size,
        pace,
        lambda done: report_progress(done, size),
    )
    flat = {"lyapunov": spectrum[:, 0], "lyapunov_error": error[:, 0], "duration": duration,
            "ok": status == Status.OK, "status": status}  # fmt: skip
    variables: dict[str, Any] = {
        k: (members.dims, v.reshape(members.shape)) for k, v in flat.items()
    }
    if count > 1:
        for name, values in (("spectrum", spectrum), ("spectrum_error", error)):
            variables[name] = (*members.dims, "exponent"), values.reshape(*members.shape, count)
    recorded = {"t": t, "rtol": request.rtol, "max_steps": request.max_steps}
    attrs = result_attrs("lyapunov", members, recorded, **request.driver.engine.attrs)
    result = xr.Dataset(variables, members.coords(), attrs)
    result["status"].attrs = flag_attrs(Status)
    return result


@dataclasses.dataclass(frozen=True, eq=False)
class _Request:
    space: StateSpace
    driver: Driver
    t: float | None
    count: int
    rtol: float
    max_steps: int

    def run(self, indices: np.ndarray) -> tuple[np.ndarray, ...]:
        space, size = self.space, len(indices)
        x, varied = space.members.take(indices)
        x = space.without_tallies(x)
        dynamics = Dynamics.of(self.driver, space, varied | space.origins(x), size)
        z, sign = coordinates.to_working(x, self.driver.logged)
        seeds = Seeds(np.arange(size), np.zeros(size), z, sign, np.zeros(size, bool))
        end, growth, durations, highs, status, is_gone = self._blocks(
            dynamics, dynamics.begun(seeds)
        )
        # The logarithm of a dying species drifts with exponent 0. Without the species, the tangent
        # dynamics measure it in its own units, and find its rate of decline.
        is_dying = (
            self.driver.logged
            & (np.diff(highs, axis=0) < 0).all(axis=0)
            & (highs[0] - highs[-1] > 5)
        )
        rows = np.flatnonzero((is_dying | is_gone).any(axis=1) & (status == Status.OK))
        if len(rows):
            reduced = dynamics.without(end.take(rows), is_dying[rows])
            _, growth[:, rows], durations[:, rows], _, status[rows], _ = self._blocks(
                dynamics, reduced, is_gone[rows]
            )

        total = durations.sum(axis=0)[:, None]
        exponents = growth.sum(axis=0) / total
        scatter = np.square(growth - exponents * durations[..., None]).sum(axis=0)
        error = np.hypot(np.sqrt(scatter * _BLOCKS / (_BLOCKS - 1)), 1) / total
        is_collapsed = growth.min(axis=0) < COLLAPSED / 2
        exponents[is_collapsed], error[is_collapsed] = -np.inf, 0.0
        order = np.lexsort((-exponents, self._are_pulls(exponents, error)))
        own = order[:, : min(self.count, space.size - len(space.laws))]
        neutral = (0, 0), (0, self.count - own.shape[1])
        exponents, error = (
            np.where(
                (status == Status.OK)[:, None],
                np.pad(np.take_along_axis(v, own, 1), neutral),
                np.nan,
            )
            for v in (exponents, error)
        )
        return exponents, error, total[:, 0], status

    def _are_pulls(self, exponents: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Which exponents are those of the pull on the totals, where that is among the largest."""
        if not self.space.laws:
            return np.zeros(exponents.shape, bool)
        gaps = np.abs(exponents + self.space.pull)
        rank = np.argsort(np.argsort(gaps, axis=1), axis=1)
        return (rank < len(self.space.laws)) & (
            gaps < _PULL_ERRORS * error + 1e-3 * self.space.pull
        )

    def _blocks(
        self, dynamics: Dynamics, seeds: Seeds, is_gone: Any = False
    ) -> tuple[Seeds, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The runs' ends; the growth, length and highest states of each block; the statuses; and
        which populations died out in finite time."""
        blocks, count = _BLOCKS + _WARM_UP, min(self.count + len(self.space.laws), self.space.size)
        mask = ~(is_gone | _are_gone(dynamics, seeds))
        vectors = tangent_vectors(mask, count)
        unit = np.where(self.driver.logged & (seeds.sign != 0), 1, self.driver.scales)
        status, left, orbits = (
            np.full(len(unit), Status.OK, np.int8),
            np.full(len(unit), float(self.max_steps)),
            [],
        )
        for _ in range(blocks):
            steps, duration = (
                (self.max_steps // blocks, None) if self.t is None else (left, self.t / blocks)
            )
            steps = np.where(status == Status.OK, steps, 1)
            orbit = dynamics.survey(
                seeds,
                steps,
                self.rtol,
                duration=duration,
                unit=np.where(mask, unit, GONE_UNIT),
                mask=mask,
                vectors=vectors,
            )
            status = np.where((status == Status.OK) & ~orbit.ok, orbit.status, status).astype(
                np.int8
            )
            seeds, vectors, left = (
                orbit.end._replace(z=dynamics.space.reduced(orbit.end.z)),
                orbit.vectors,
                left - orbit.steps,
            )
            if (has_gone := mask & _are_gone(dynamics, seeds)).any():
                mask, rows = mask & ~has_gone, has_gone.any(axis=1)
                vectors = np.where(rows[:, None, None], tangent_vectors(mask, count), vectors)
            orbits.append(orbit)
        growth, durations, highs = (
            np.array([getattr(orbit, name) for orbit in orbits[_WARM_UP:]])
            for name in ("growth", "duration", "high")
        )
        growth[:, np.arange(count) >= mask.sum(axis=1, keepdims=True)] = COLLAPSED
        return seeds, growth, durations, highs, status, ~mask


def _are_gone(dynamics: Dynamics, seeds: Seeds) -> np.ndarray:
    """The absent populations of which any trace would die out in finite time: their exponent is -inf."""
    rooted = np.array(analyse(dynamics.driver.model._equations).rooted)
    is_gone = dynamics.exactly_absent(seeds) & rooted
    for i in np.flatnonzero(is_gone.any(axis=0)):
        per_capita = []
        for share in _TRACES:
            trace = np.eye(dynamics.size)[i] * share * dynamics.driver.scales[i]
            rate = dynamics.rates(dynamics.displaced(seeds, trace))[:, i]
            per_capita.append(rate if dynamics.driver.logged[i] else rate / trace[i])
        is_gone[:, i] &= (per_capita[0] < 0) & (per_capita[1] < 2 * per_capita[0])
    return is_gone
