"""Side runs that examine an orbit: its range and mean, points along it, and how it stretches."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Indices, MemberFlags, PerMember, States, StatesFlags
from jaxeco._core.status import Status
from jaxeco._core.varied import shared
from jaxeco._engines.contract import Task
from jaxeco._engines.watchers import figures, marks
from jaxeco._engines.watchers.compose import Count, Mark, Recorder, Together
from jaxeco._system.advance import advance, refined_status
from jaxeco._system.system import Seeds, System

TangentVectors = Float[np.ndarray, "member tangent state"]


class Perturbations(NamedTuple):
    """Tangent vectors, in a `unit` of each working coordinate, that stay in the states of `mask`."""

    vectors: TangentVectors
    unit: ArrayLike
    mask: StatesFlags

    @classmethod
    def generic(cls, mask: StatesFlags, unit: ArrayLike = 1, count: int = 1) -> "Perturbations":
        """Orthonormal, in directions that no symmetry singles out."""
        generic = np.random.default_rng(0).normal(size=(mask.shape[1], count))
        return cls(np.swapaxes(np.linalg.qr(generic * mask[:, :, None])[0], 1, 2), unit, mask)


class Orbit(NamedTuple):
    """What `follow` saw. `low` and `high` are in working coordinates."""

    end: Seeds
    ok: MemberFlags
    status: PerMember
    duration: PerMember
    steps: PerMember
    low: States
    high: States
    mean: States
    # Without tangents: how many maxima each state would have, if the run were a closed orbit.
    n_peaks: States
    vectors: TangentVectors
    # The logarithm of each vector's stretching.
    growth: Float[np.ndarray, "member tangent"]
    # Records, NaN where there were fewer; `times` count from the run's start.
    times: Float[np.ndarray, "member row"]
    step_sizes: Float[np.ndarray, "member row"]
    points: Float[np.ndarray, "member row state"]
    # With tangents, the first one's `growth` so far, less what only shifts the run along itself.
    growths: Float[np.ndarray, "member row"]

    def take(self, rows: slice | np.ndarray) -> "Orbit":
        return Orbit(self.end.take(rows), *(values[rows] for values in self[1:]))

    def with_records(self, rows: slice) -> "Orbit":
        own = {k: getattr(self, k)[..., rows] for k in ("times", "step_sizes", "growths")}
        return self._replace(**own, points=self.points[..., rows, :])

    @property
    def figures(self) -> "Orbit":
        """With no records, which are dear to copy."""
        return self.with_records(slice(0))


def follow(
    system: System,
    seeds: Seeds,
    steps: ArrayLike,
    rtol: ArrayLike,
    duration: ArrayLike | None = None,
    *,
    tangents: Perturbations | None = None,
    rows: int = 0,
    every: ArrayLike = math.inf,
    section: marks.Plane | None = None,
    peak: ArrayLike = 0,
    returns: bool = False,
    ends_with_rows: bool = False,
    method: str = "tsit5",
    keeps_solver: bool = False,
) -> Orbit:
    """Follow each seed for `steps`, or for `duration` within them.

    Up to `rows` points are recorded: `every` few steps; with tangents, at the run's `returns`; and
    without, at crossings of `section` (with forcing, of phase 0), or at maxima of the states marked
    in `peak`. A run with no `duration` ends with the last of them, unless they are returns; and one
    with a duration does so if it `ends_with_rows`.
    """
    count, n = seeds.z.shape

    def column(value: ArrayLike, *shape: int) -> np.ndarray:
        return shared(value, count, *shape)

    watched: dict[Any, tuple[Any, Any]] = {
        figures.extremes: ((seeds.z, seeds.z), ()),
        figures.Integral(tuple(system.logged.tolist())): (column(0, n), ()),
    }
    # Each set of watchers is a program to compile, so there are two: with tangents, and with marks.
    if tangents:
        assert section is None and not np.any(peak)
        k = tangents.vectors.shape[1]
        marked = return_mark(system, seeds.point, returns) if method == "tsit5" else {}
        limits = {"unit": tangents.unit, "mask": tangents.mask}
        units = [column(math.inf if system.is_periodic else tangents.unit, n)]
        z = np.hstack([seeds.z, tangents.vectors.reshape(count, k * n), np.zeros((count, k))])
    else:
        k, z, marked, limits, units = 0, seeds.z, {marks.peak: column(peak, n)}, {}, []
        if system.is_periodic:
            marked |= return_mark(system, seeds.point, section is not None)
        else:
            plane = marks.Plane(*(column(own, n) for own in section or (0, 0)))
            marked |= {marks.Crossing(tuple(system.angles.tolist())): plane}
        floor = np.where(system.logged, 1, np.where(system.populations, 0, system.scales))
        watched[figures.swings] = figures.Swings(seeds.z, *[column(0, n)] * 3), column(floor, n)
    ends_early = ends_with_rows or (rows and duration is None and not returns)
    watched[Recorder(tuple(marked))] = (
        Count(column(0), column(rows if ends_early else math.inf)),
        (column(every), column(0), *marked.values(), *units),
    )
    memory, data = zip(*watched.values(), strict=True)
    records, stiff = np.full((max(count * rows, 1), 2 + n + bool(k)), np.nan), seeds.stiff.copy()
    runs = advance(
        system, seeds._replace(z=z), steps, rtol, duration,
        Task(method, Together(tuple(watched)), tangents=k), memory=memory, data=data,
        records=records, stiff=stiff, first_row=np.arange(count) * rows, rows=rows,
        keeps_solver=keeps_solver, **limits,
    )  # fmt: skip
    records, elapsed = (
        records[: count * rows].reshape(count, rows, records.shape[1]),
        runs.t - seeds.t,
    )
    endings = [Status.OK, Status.STOPPED, Status.MAX_STEPS] if duration is None else [Status.OK]
    (low, high), integral, turns, *_ = runs.memory
    # A peak at the seam has been climbed at the end, and left at the start.
    n_peaks = column(np.nan, n) if k else turns.peaks + ((turns.way > 0) & (turns.first_way < 0))
    return Orbit(
        end=Seeds(seeds.point, system.phase(seeds.point, runs.t), runs.z[:, :n], runs.sign, stiff),
        ok=np.isin(runs.status, endings) & (elapsed > 0),
        status=refined_status(system, runs.status, system.states(runs.z, runs.sign)),
        duration=elapsed,
        steps=runs.steps,
        low=low,
        high=high,
        mean=integral / np.where(elapsed > 0, elapsed, np.nan)[:, None],
        n_peaks=n_peaks,
        vectors=runs.z[:, n : n + k * n].reshape(count, k, n),
        growth=runs.z[:, n + k * n :],
        times=records[..., 0] - seeds.t[:, None],
        step_sizes=records[..., 1],
        points=records[..., 2 : 2 + n],
        growths=records[..., -1 if k else 0],
    )


def return_mark(system: System, point: Indices, is_on: bool = True) -> dict[Mark, np.ndarray]:
    """What marks the returns of any run that keeps moving, with its data for runs at these points."""
    if system.is_periodic:
        return {marks.phase_zero: system.periods[point] if is_on else np.full(len(point), math.inf)}
    sizes = np.where(system.angles, 1, system.scales)
    weights = is_on * np.abs(irregular((system.size,), "crests")) / sizes
    crest = marks.Crest(tuple(system.logged.tolist()), tuple(system.angles.tolist()))
    return {crest: np.broadcast_to(weights, (len(point), system.size))}


def in_own_sizes(system: System, seeds: Seeds, tangents: Perturbations, orbit: Orbit) -> Orbit:
    """`orbit` with its first vector's growth measured against each population's own size, as a
    logged one's is. Otherwise a deep trough at either end would swamp it."""
    is_relative = system.is_relative(seeds.z) & (orbit.end.z > 0)
    if not is_relative.any():
        return orbit
    breadth = np.clip(np.log(orbit.high) - np.log(orbit.low), 1, 100)
    before, after = (
        np.linalg.norm(own[:, 0] * np.where(is_relative, tangents.unit / (z * breadth), 1), axis=1)
        for own, z in ((tangents.vectors, seeds.z), (orbit.vectors, orbit.end.z))
    )
    growth = orbit.growth.copy()
    growth[:, 0] += np.nan_to_num(np.log(after / before), posinf=0, neginf=0)
    return orbit._replace(growth=growth)


def with_circular_means(
    system: System, mean: np.ndarray, extent: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`mean`, with the mean direction for an angle that goes all the way round."""
    direction = np.angle(np.nansum(weights[..., None] * np.exp(1j * points), axis=-2))
    return system.space.reduced(
        np.where(system.angles & (extent > 0.99 * 2 * np.pi), direction, mean)
    )
