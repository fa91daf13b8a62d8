"""The length of the steps of environmental noise, checked by halving it on the same Brownian paths."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxeco._core.members import Members
from jaxeco._core.status import Status
from jaxeco._engines.philox import Stream
from jaxeco._engines.steppers.noise.diffusing import Diffusing, Paired
from jaxeco._trajectories.noise.walks import Chunk, Walks

_HALVINGS = 5
# The bias allowed in a mean or a deviation, as a share of the spread. A step that the user chose
# gets a warning only at the second.
_TOLERANCE, _TOLERANCE_OF_GIVEN = 0.003, 0.02
# The spread is the deviation, and these shares of the mean and of the state's scale.
_OF_THE_MEAN, _OF_THE_SCALE = 0.03, 1e-4
_RUNS, _MEMBERS, _TIMES, _STATE_STEPS = 2048, 8, 12, 2**13
# Fewer of a member's runs than this, still going, tell nothing.
_FEWEST = 32
# Chance alone seldom takes one of many means further than this many standard errors.
_CHANCE = 4


class Checked(NamedTuple):
    walks: Walks
    # The largest bias that the pilot runs showed, as a share of the spread.
    error: float
    notes: list[str]


def checked(walks: Walks, members: Members) -> Checked:
    assert isinstance(walks.method, Diffusing)
    is_fixed = walks.method.is_fixed
    shown, certain = _bias(walks, members)
    for _ in range(0 if is_fixed else _HALVINGS):
        if certain <= _TOLERANCE:
            break
        walks = dataclasses.replace(walks, size=walks.size / 2)
        shown, certain = _bias(walks, members)
    if certain <= (_TOLERANCE_OF_GIVEN if is_fixed else _TOLERANCE):
        return Checked(walks, shown, [])
    what = f"The step {walks.size:g}" if is_fixed else "The shortest step that was tried"
    advice = (
        "Give a shorter step, or none." if is_fixed else "Give a shorter one with step (--step)."
    )
    note = f"{what} biases a mean or a deviation by about {shown:.1%} of the runs' spread. {advice}"
    return Checked(walks, shown, [note])


def _bias(walks: Walks, members: Members) -> tuple[float, float]:
    """The largest that shows, and the largest that chance does not explain."""
    method, indices = walks.method, members.spread(_MEMBERS)
    assert isinstance(method, Diffusing)
    each, n, t0 = _RUNS // len(indices), len(members.model.states), walks.legs[0].nominal
    pilot = dataclasses.replace(
        walks,
        method=Paired(method.signs, method.is_fixed, method.solver),
        times=np.unique(t0 + (walks.times[-1] - t0) / 2 ** np.arange(_TIMES)),
        max_steps=min(walks.max_steps, max(_STATE_STEPS // max(n, 4), 256)),
    )
    starts, varied = members.take(np.repeat(indices, each))
    # No seed's runs have a negative key.
    stream = Stream(np.arange(len(starts), dtype=float), np.full(len(starts), -1.0))
    chunk = Chunk(pilot, starts, varied, stream, lambda _: None)
    logged = np.array(method.signs.logged)
    found = np.zeros(2)
    for _ in chunk.to_each_time():
        walk = chunk.walk
        is_sound = np.isin(walk.status, (Status.OK, Status.MAX_STEPS))
        with np.errstate(all="ignore"):
            gap = np.where(logged, walk.x * np.expm1(walk.memory.gap), walk.memory.gap)
            for rows in np.arange(len(starts)).reshape(-1, each):
                if len(rows := rows[is_sound[rows]]) >= _FEWEST:
                    found = np.fmax(found, _shift(walk.x[rows], gap[rows], walks.system.scales))
    # Richardson's estimate of the whole step's error, for a weak order of 2 or else 1.
    shown, certain = found * (4 / 3 if method.solver is None else 2)
    return float(shown), float(certain)


def _shift(x: np.ndarray, gap: np.ndarray, scales: np.ndarray) -> tuple[float, float]:
    mean = x.mean(axis=0)
    spread = x.std(axis=0) + _OF_THE_MEAN * np.abs(mean) + _OF_THE_SCALE * scales
    # A few runs that whole steps send far off would otherwise pass for chance.
    gap = np.nan_to_num(gap / spread, nan=4).clip(-4, 4)
    shifts = np.hstack([gap, gap * (((x - mean) / spread).clip(-4, 4) + gap / 2)])
    size = np.abs(shifts.mean(axis=0))
    return size.max(), (size - _CHANCE * shifts.std(axis=0) / np.sqrt(len(x))).max()
