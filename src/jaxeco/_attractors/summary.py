"""Attractors as the variables of a result."""

from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors.attractor import Attractors, fixed_order
from jaxeco._core.shapes import Indices
from jaxeco._system.analysis import Variables
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.orbits import follow
from jaxeco._system.system import System

# Of an orbit; and where there is chaos or a torus, which takes many loops to show.
_ORBIT_POINTS, _WANDERING_POINTS = 400, 8000
PEAKS, _STEPS_OF_A_PEAK = 256, 1000
_NORMAL_95 = 1.959963984540054

# Names that `attractor_variables` uses, beside those made from the states'.
_NAMES = ("attractor", "state", "mode", "kind", "description", "period", "lyapunov", "lyapunov_error",
          "share", "share_low", "share_high", "eigenvalues", "multipliers", "invasion_rate",
          "tested_time", "continuum", "n_peaks")  # fmt: skip


def reserved_names(space: StateSpace) -> list[str]:
    states = space.members.model.states
    return [*_NAMES, *space.rate_names, *(f"{k}_{end}" for k in states for end in ("min", "max"))]


def wilson(count: Any, total: int) -> tuple[Any, Any]:
    """The 95% score interval for a proportion (Wilson 1927)."""
    z2 = _NORMAL_95**2
    half = _NORMAL_95 * np.sqrt(count * (total - count) / total + z2 / 4)
    low, high = ((count + z2 / 2 + s * half) / (total + z2) for s in (-1, 1))
    return np.where(count == 0, 0, low), np.where(count == total, 1, high)


def in_order(space: StateSpace, attractors: Attractors, labels: Any) -> Indices:
    """These labels by point, and in the fixed order at each."""
    labels = np.asarray(labels, int)
    return labels[fixed_order(attractors[labels], space.scale)]


def attractor_variables(
    space: StateSpace, attractors: Attractors, counts: np.ndarray, total: int
) -> Variables:
    """One row for each attractor, of which `counts` out of `total` members reached it."""
    states, own = space.members.model.states, vars(attractors)
    mean, low, high = (space.with_tallies(own[name]).copy() for name in ("mean", "low", "high"))
    for i in np.flatnonzero(attractors.ends):
        mean[i], low[i], high[i] = vars(attractors.ends[i]).values()
    share_low, share_high = wilson(counts, total)
    flat = {
        "kind": attractors.kind,
        "description": attractors.descriptions(space.model),
        **{name: mean[:, i] for i, name in enumerate(states)},
        **{f"{name}_min": low[:, i] for i, name in enumerate(states)},
        **{f"{name}_max": high[:, i] for i, name in enumerate(states)},
        **{name: own[name] for name in ("period", "lyapunov", "lyapunov_error", "tested_time")},
        **space.named_rates(attractors.tally_rates),
        "continuum": attractors.continuum.astype(float),
        "share": counts / total,
        "share_low": share_low,
        "share_high": share_high,
    }
    variables: Variables = {name: (("attractor",), values) for name, values in flat.items()}
    for name in ("eigenvalues", "multipliers"):
        variables[name] = ("attractor", "mode"), own[name]
    for name, values in (("invasion_rate", attractors.invasion), ("n_peaks", attractors.n_peaks)):
        variables[name] = ("attractor", "state"), space.with_tallies(values)
    return variables


def orbits(system: System, attractors: Attractors) -> tuple[np.ndarray, np.ndarray]:
    """Points along each attractor at one parameter point, as (attractor, sample, state); their times."""
    count = _WANDERING_POINTS if attractors.is_aperiodic.any() else _ORBIT_POINTS
    points = np.empty((len(attractors), count, system.size))
    times = np.zeros(points.shape[:2])
    for i in range(len(attractors)):
        attractor = attractors[i]
        own = attractor.mean if attractor.samples is None else attractor.samples
        points[i] = np.resize(own, points.shape[1:])
        if attractor.kind == "equilibrium" or attractor.continuum:
            continue
        seeds, every, rtol = attractors[[i]].anchors, 1, 1e-7
        if attractor.kind == "cycle":
            steps = follow(system, seeds, 10**7, rtol := 1e-11, attractor.period).steps[0]
            every = np.ceil(steps / count)
        orbit = follow(system, seeds, 10**7, rtol, rows=count, every=every)
        points[i] = system.space.reduced(system.states(orbit.points[0], attractor.sign))
        times[i] = orbit.times[0]
    return points, times


def peaks(system: System, attractors: Attractors) -> np.ndarray:
    """Local maxima of each state, as (attractor, state, peak); a still state has its value."""
    result = np.full((len(attractors), system.size, PEAKS), np.nan)
    moves = (attractors.low < attractors.high) & (attractors.continuum == 0)[:, None]
    rows, states = np.nonzero(moves)
    for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * system.size // 2**14):
        own, state = attractors[rows[part]], states[part]
        # A cycle repeats its peaks after one period.
        duration = np.where(own.kind == "cycle", own.period * (1 + 1e-6), own.tested_time)
        which, rtol = np.eye(system.size)[state], np.where(own.kind == "chaos", 1e-7, 1e-9)
        orbit = follow(
            system, own.anchors, _STEPS_OF_A_PEAK * PEAKS, rtol, duration,
            rows=PEAKS, peak=which, ends_with_rows=True,
        )  # fmt: skip
        values = system.space.reduced(system.states(orbit.points, own.sign[:, None]))
        result[rows[part], state] = values[np.arange(len(part)), :, state]
    result[..., 0] = np.where(np.isnan(result[..., 0]), attractors.mean, result[..., 0])
    return np.swapaxes(system.space.with_tallies(np.swapaxes(result, 1, 2)), 1, 2)


def own_ends(
    space: StateSpace, catalogue: xr.Dataset, label: np.ndarray, ends: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Each start's `<state>_end`: from `ends` if it has its own, and else its attractor's value."""
    has_own = np.zeros(len(label), bool) if ends is None else ~np.isnan(ends).all(axis=1)
    variables = {}
    for i, name in enumerate(space.members.model.states):
        values = np.append(catalogue[name].values, np.nan)[label]
        variables[f"{name}_end"] = values if ends is None else np.where(has_own, ends[:, i], values)
    return variables
