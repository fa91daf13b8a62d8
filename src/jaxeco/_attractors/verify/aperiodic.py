"""What the tests of chaos and of tori share: long runs on a set, in legs, and the figures they give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco._attractors.attractor import Attractors
from jaxeco._attractors.verify.clouds import Clouds
from jaxeco._attractors.verify.sketch import Sketch
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Indices, MemberFlags, States
from jaxeco._engines.contract import select
from jaxeco._system.orbits import Orbit, follow, with_circular_means
from jaxeco._system.returns import tangents
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System

_ANCHOR_RTOL = 1e-9
_MOST_SAMPLED, _ANGLE_SAMPLES = 32, 256
_FEWEST_RETURNS = 16


class Verdicts(NamedTuple):
    # The sets that passed, as rows of those that were tested.
    rows: Indices
    attractors: Attractors
    clouds: Clouds
    # The sets that only a species which the run lacks could invade.
    invadable: Indices


def could_be_aperiodic(system: System, absent: np.ndarray) -> MemberFlags:
    """A flow in fewer than three dimensions has only equilibria and cycles, unless on a torus or
    folded by events."""
    dimensions = (~absent).sum(axis=1) + system.is_periodic - len(system.space.laws)
    on_torus = (dimensions == 2) & (absent | system.angles).all(axis=1)
    return (dimensions + bool(system.model.events) >= 3) | on_torus


def copies_of(system: System, sketch: Sketch, copies: int, kick: float) -> Sketch:
    count, n = sketch.absent.shape
    many = sketch.take(np.repeat(np.arange(count), copies))
    noise = np.tile(irregular((copies, n), "copies"), (count, 1))
    size = np.where(
        system.is_relative(many.seeds.z), np.minimum(many.unit, many.seeds.z), many.unit
    )
    kicked = many.seeds.z + noise * size * ~many.absent * kick
    return many._replace(seeds=many.seeds._replace(z=kicked))


def by_set(legs: Sequence[Orbit], count: int) -> Orbit:
    """With each figure over (set, block), where the blocks are every copy's first leg, and so on."""

    def stacked(*columns: np.ndarray) -> np.ndarray:
        shape = count, len(columns[0]) // count, *columns[0].shape[1:]
        # In one order in memory however many sets there are, since sums round by that.
        whole = np.empty((count, len(columns) * shape[1], *shape[2:]), columns[0].dtype)
        return np.concatenate([own.reshape(shape) for own in columns], axis=1, out=whole)

    # Runs seldom fill the rows that they are given.
    rows = slice(max(1, *(int(np.isfinite(leg.times).sum(axis=1).max(initial=0)) for leg in legs)))
    return jax.tree.map(stacked, *(leg.with_records(rows) for leg in legs))


def mean_and_error(values: np.ndarray) -> tuple[Any, Any]:
    """Over the second axis."""
    return values.mean(axis=1), values.std(axis=1, ddof=1) / np.sqrt(values.shape[1])


def exponents(growth: np.ndarray, duration: np.ndarray) -> tuple[Any, Any]:
    """Each set's rate of growth, and its standard error, from blocks of any lengths."""
    total, count = duration.sum(axis=1), duration.shape[1]
    rate = growth.sum(axis=1) / total
    scatter = np.square(growth - rate[:, None] * duration).sum(axis=1)
    return rate, np.sqrt(scatter * count / (count - 1)) / total


def some_ends(blocks: Orbit) -> tuple[Seeds, int]:
    """Points from all over each set, and how many there are on each."""
    each = min(blocks.ok.shape[1], _MOST_SAMPLED)
    return Seeds(*(own[:, -each:].reshape(-1, *own.shape[2:]) for own in blocks.end)), each


def verdicts(
    system: System,
    kind: str,
    sketch: Sketch,
    blocks: Orbit,
    rows: Indices,
    copies: int,
    rtol: float,
) -> Verdicts:
    """On the sets that have lasted, which are these `rows`."""
    returns = np.isfinite(blocks.times).sum(axis=(1, 2))[rows]
    rows = rows[returns >= _FEWEST_RETURNS]
    absent = sketch.absent[rows]
    rate, error = _invasion(system, select(blocks.figures, rows), absent, rtol)
    invaders = rate - 3 * error > 0
    invadable = rows[invaders.any(axis=1) & ~(invaders & ~sketch.lacking[rows]).any(axis=1)]
    is_closed = ((rate + 3 * error < 0) | ~absent).all(axis=1)
    rows, rate, absent = rows[is_closed], rate[is_closed], absent[is_closed]
    if not len(rows):
        return Verdicts(rows, Attractors.none(system), Clouds.none(system.size), invadable)

    points, blocks = blocks.points[rows], select(blocks.figures, rows)
    # Copies of an angle may differ by whole turns.
    shifts = (blocks.low + blocks.high - blocks.low[:, :1] - blocks.high[:, :1]) / 2
    turns = shifts - system.space.wrapped(shifts)
    low, high = (blocks.low - turns).min(axis=1), (blocks.high - turns).max(axis=1)
    tested_time = blocks.duration.sum(axis=1)
    mean = ((blocks.mean - turns) * blocks.duration[..., None]).sum(axis=1) / tested_time[:, None]
    if system.angles.any():
        ends, each = some_ends(blocks)
        every = np.ceil(blocks.steps.mean(axis=1).repeat(each) / _ANGLE_SAMPLES)
        run = follow(system, ends, every * _ANGLE_SAMPLES, rtol, rows=_ANGLE_SAMPLES, every=every)
        along, weights = run.points.reshape(len(rows), -1, system.size), run.step_sizes
        mean = with_circular_means(system, mean, high - low, along, weights.reshape(len(rows), -1))
    anchors = Seeds(*(own[:, -1] for own in blocks.end))
    anchors = (
        return_map(system).to_section(anchors, _ANCHOR_RTOL) if system.is_periodic else anchors
    )
    exponent, error = exponents(blocks.growth[..., 0], blocks.duration)
    # A tangent's length is known to about a factor of e at each end of a run.
    run_time = tested_time / copies
    least, most = system.extremes(low, high, anchors.sign)
    attractors = Attractors.of(
        system, kind, anchors._replace(z=system.space.reduced(anchors.z)),
        absent=absent & system.populations, mean=mean, low=least, high=most, invasion=rate,
        lyapunov=exponent, lyapunov_error=np.hypot(error, 1 / run_time), tested_time=tested_time,
    )  # fmt: skip
    points = points.reshape(len(rows), -1, system.size)
    clouds = Clouds.of(system, points, absent, system.units(low, high, absent))
    return Verdicts(rows, attractors, clouds, invadable)


def _invasion(
    system: System, blocks: Orbit, absent: np.ndarray, rtol: float
) -> tuple[States, States]:
    ends, each = some_ends(blocks)
    duration, steps = (own[:, -each:].ravel() for own in (blocks.duration, 4 * blocks.steps))
    rates = tangents.invasion_rates(
        system, ends, absent.repeat(each, axis=0), duration, steps, rtol
    )
    return mean_and_error(rates[0].reshape(len(absent), each, system.size))
