"""Lyapunov exponents of every member, from the tangent dynamics."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.clashes import require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.progress import report_progress
from jaxeco._core.results import result_attrs
from jaxeco._core.status import Status, flag_attrs
from jaxeco._engines.tangents import COLLAPSED
from jaxeco._engines.threads import Pace, over_chunks
from jaxeco._symbolic.structure import analyse
from jaxeco._system.advance import begun
from jaxeco._system.analysis import Analysis, Piece, public
from jaxeco._system.extinction import GONE_UNIT
from jaxeco._system.orbits import Perturbations, follow
from jaxeco._system.simplex import held_or_warned
from jaxeco._system.system import Seeds, System
from jaxeco._system.traits import LONG_RUN
from jaxeco._trajectories import settings

_FIGURES = ("lyapunov", "lyapunov_error", "spectrum", "spectrum_error", "duration")
_BLOCKS = 16
# The transient is as long as this many blocks.
_WARM_UP = 4
DEFAULT_STEPS = 100_000
# An exponent within this many standard errors of the pull on a total may be that.
_PULL_ERRORS = 20
# A decline that is twice as fast at the second of these sizes has no bound.
_TRACES = (1e-30, 1e-100)


@public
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
) -> "Exponents":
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
    require_free_names(members, (*_FIGURES, "exponent", "ok", "status"))
    if checks.count("count", count) > len(model.states):
        raise InputError(
            f"{model.name} has {len(model.states)} exponents, so count cannot be {count}."
        )
    default_steps = DEFAULT_STEPS if t is None else 100 * DEFAULT_STEPS
    runs = members.size * (_BLOCKS + _WARM_UP)
    system = System.of(held_or_warned(members), "lyapunov", LONG_RUN, engine, device, size=runs)
    t = None if t is None else checks.positive("t", t)
    rtol = settings.relative_tolerance(rtol, "float64", 1e-7)
    max_steps = checks.count("max_steps", default_steps if max_steps is None else max_steps, 100)
    return Exponents(members, system, t, int(count), rtol, max_steps)


@dataclasses.dataclass(frozen=True, eq=False)
class Exponents(Analysis):
    members: Members
    system: System
    t: float | None
    count: int
    rtol: float
    max_steps: int

    has_starts = True
    codes: ClassVar = {"status": flag_attrs(Status)}

    @property
    def bytes_per_member(self) -> int:
        return 16 * self.count + 26

    @property
    def usual_chunk(self) -> int:
        return 1024

    def run(self, share: range) -> Piece:
        size, engine = len(share), self.system.engine
        (spectrum, error), duration = np.empty((2, size, self.count)), np.empty(size)
        status = np.empty(size, np.int8)

        def run_chunk(rows: slice) -> None:
            with np.errstate(all="ignore"):
                spectrum[rows], error[rows], duration[rows], status[rows] = self._of(
                    np.array(share[rows])
                )

        # These runs are long, so smaller chunks keep the progress moving.
        def pace() -> Pace:
            return engine.pace._replace(chunk=engine.pace.chunk // 16, lead=engine.pace.lead // 16)

        over_chunks(run_chunk, size, pace, lambda done: report_progress(done, size))
        arrays = {"lyapunov": spectrum[:, 0], "lyapunov_error": error[:, 0], "duration": duration}
        arrays |= {"ok": status == Status.OK, "status": status}
        arrays |= {"spectrum": spectrum, "spectrum_error": error} if self.count > 1 else {}
        recorded = {"t": self.t, "rtol": self.rtol, "max_steps": self.max_steps}
        attrs = result_attrs("lyapunov", self.members, recorded, **engine.attrs)
        return Piece({k: (("exponent",) * (v.ndim - 1), v) for k, v in arrays.items()}, attrs)

    def _of(self, indices: np.ndarray) -> tuple[np.ndarray, ...]:
        space, (x, varied) = self.system.space, self.members.take(indices)
        x = space.without_tallies(x)
        system = self.system.at(varied | space.origins(x), len(x))
        seeds = system.seeds(x, np.arange(len(x)), (self.members.t0 or 0.0) * system.is_periodic)
        end, growth, durations, highs, status, is_gone = self._blocks(system, begun(system, seeds))
        # The logarithm of a dying species drifts with exponent 0. Without the species, the tangent
        # dynamics measure it in its own units, and find its rate of decline.
        is_dying = (
            system.logged & (np.diff(highs, axis=0) < 0).all(axis=0) & (highs[0] - highs[-1] > 5)
        )
        rows = np.flatnonzero((is_dying | is_gone).any(axis=1) & (status == Status.OK))
        if len(rows):
            reduced = system.without(end.take(rows), is_dying[rows])
            _, growth[:, rows], durations[:, rows], _, status[rows], _ = self._blocks(
                system, reduced, is_gone[rows]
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
        both = np.take_along_axis(np.stack([exponents, error]), own[None], 2)
        exponents, error = np.where(
            (status == Status.OK)[:, None], np.pad(both, ((0, 0), *neutral)), np.nan
        )
        return exponents, error, total[:, 0], status

    def _are_pulls(self, exponents: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Which exponents are those of the pull on the totals, where that is among the largest."""
        if not self.system.space.laws:
            return np.zeros(exponents.shape, bool)
        gaps = np.abs(exponents + self.system.space.pull)
        rank = np.argsort(np.argsort(gaps, axis=1), axis=1)
        return (rank < len(self.system.space.laws)) & (
            gaps < _PULL_ERRORS * error + 1e-3 * self.system.space.pull
        )

    def _blocks(
        self, system: System, seeds: Seeds, is_gone: Any = False
    ) -> tuple[Seeds, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The runs' ends; the growth, length and highest states of each block; the statuses; and
        which populations died out in finite time."""
        blocks = _BLOCKS + _WARM_UP
        count = min(self.count + len(self.system.space.laws), self.system.space.size)
        mask = ~(is_gone | _are_gone(system, seeds))
        vectors = Perturbations.generic(mask, 1, count).vectors
        unit = np.where(system.logged & (seeds.sign != 0), 1, system.scales)
        status = np.full(len(unit), Status.OK, np.int8)
        left = np.full(len(unit), float(self.max_steps))
        orbits = []
        for _ in range(blocks):
            steps, duration = (
                (self.max_steps // blocks, None) if self.t is None else (left, self.t / blocks)
            )
            steps = np.where(status == Status.OK, steps, 1)
            tangents = Perturbations(vectors, np.where(mask, unit, GONE_UNIT), mask)
            orbit = follow(system, seeds, steps, self.rtol, duration, tangents=tangents)
            status = np.where((status == Status.OK) & ~orbit.ok, orbit.status, status).astype(
                np.int8
            )
            seeds = orbit.end._replace(z=system.space.reduced(orbit.end.z))
            vectors = orbit.vectors
            left = left - orbit.steps
            if (has_gone := mask & _are_gone(system, seeds)).any():
                mask, rows = mask & ~has_gone, has_gone.any(axis=1)
                vectors = np.where(
                    rows[:, None, None], Perturbations.generic(mask, 1, count).vectors, vectors
                )
            orbits.append(orbit)
        growth, durations, highs = (
            np.array([getattr(orbit, name) for orbit in orbits[_WARM_UP:]])
            for name in ("growth", "duration", "high")
        )
        growth[:, np.arange(count) >= mask.sum(axis=1, keepdims=True)] = COLLAPSED
        return seeds, growth, durations, highs, status, ~mask


def _are_gone(system: System, seeds: Seeds) -> np.ndarray:
    """The absent populations of which any trace would die out in finite time: their exponent is -inf."""
    rooted = np.array(analyse(system.model._equations).rooted)
    is_gone = system.exactly_absent(seeds) & rooted
    for i in np.flatnonzero(is_gone.any(axis=0)):
        per_capita = []
        for share in _TRACES:
            trace = np.eye(system.size)[i] * share * system.scales[i]
            rate = system.rates(system.displaced(seeds, trace))[:, i]
            per_capita.append(rate if system.logged[i] else rate / trace[i])
        is_gone[:, i] &= (per_capita[0] < 0) & (per_capita[1] < 2 * per_capita[0])
    return is_gone
