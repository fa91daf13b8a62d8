"""Attractors as the variables of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors.attractor import KINDS, Attractor, fixed_order
from jaxeco._system.analysis import Variables
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.orbits import follow
from jaxeco._system.system import Seeds, System

ORBIT_POINTS = 400
PEAKS = 96
_NORMAL_95 = 1.959963984540054

# Names that `attractor_variables` uses, beside those made from the states'.
_NAMES = ("attractor", "state", "mode", "kind", "description", "period", "lyapunov", "lyapunov_error",
          "share", "share_low", "share_high", "eigenvalues", "multipliers", "invasion_rate",
          "tested_time", "continuum")  # fmt: skip


def reserved_names(space: StateSpace) -> list[str]:
    states = space.members.model.states
    return [*_NAMES, *space.rate_names, *(f"{k}_{end}" for k in states for end in ("min", "max"))]


def wilson(count: Any, total: int) -> tuple[Any, Any]:
    """The 95% score interval for a proportion (Wilson 1927)."""
    z2 = _NORMAL_95**2
    half = _NORMAL_95 * np.sqrt(count * (total - count) / total + z2 / 4)
    low, high = ((count + z2 / 2 + s * half) / (total + z2) for s in (-1, 1))
    return np.where(count == 0, 0, low), np.where(count == total, 1, high)


def in_order(
    space: StateSpace, attractors: Sequence[Attractor], labels: Sequence[int], is_kept: np.ndarray
) -> list[int]:
    """Those of `labels` that are kept, in the fixed order."""
    used = [label for label in labels if is_kept[label]]
    return [used[i] for i in fixed_order([attractors[label] for label in used], space.scale)]


def attractor_variables(
    space: StateSpace, attractors: Sequence[Attractor], counts: np.ndarray, total: int
) -> Variables:
    """One row for each attractor, of which `counts` out of `total` members reached it."""
    n, states = space.size, space.members.model.states

    def column(field: str, *shape: int, dtype: Any = float) -> np.ndarray:
        missing = np.full(shape, np.nan)
        values = [missing if (v := getattr(a, field)) is None else v for a in attractors]
        return np.array(values, dtype).reshape(len(attractors), *shape)

    mean, low, high = (space.with_tallies(column(field, n)) for field in ("mean", "low", "high"))
    for i, attractor in enumerate(attractors):
        if ends := attractor.ends:
            mean[i], low[i], high[i] = ends.mean, ends.low, ends.high
    share_low, share_high = wilson(counts, total)
    flat = {
        "kind": np.array([a.kind for a in attractors], np.array(KINDS).dtype),
        "description": np.array([a.description(space.model) for a in attractors], str),
        **{name: mean[:, i] for i, name in enumerate(states)},
        **{f"{name}_min": low[:, i] for i, name in enumerate(states)},
        **{f"{name}_max": high[:, i] for i, name in enumerate(states)},
        **{name: column(name) for name in ("period", "lyapunov", "lyapunov_error", "tested_time")},
        **space.named_rates(column("tally_rates", len(space.tallies))),
        "continuum": column("continuum"),
        "share": counts / total,
        "share_low": share_low,
        "share_high": share_high,
    }
    variables: Variables = {name: (("attractor",), values) for name, values in flat.items()}
    for name in ("eigenvalues", "multipliers"):
        variables[name] = ("attractor", "mode"), column(name, n, dtype=complex)
    variables["invasion_rate"] = ("attractor", "state"), space.with_tallies(column("invasion", n))
    return variables


def anchors(attractors: Sequence[Attractor], point: Any) -> Seeds:
    z, sign, stiff = (
        np.array([getattr(a, k) for a in attractors]) for k in ("z", "sign", "is_stiff")
    )
    return Seeds(np.broadcast_to(point, len(z)), np.zeros(len(z)), z, sign, stiff)


def orbits(system: System, attractors: Sequence[Attractor]) -> tuple[np.ndarray, np.ndarray]:
    """Points along each attractor at one parameter point, as (attractor, sample, state); their times."""
    points = np.empty((len(attractors), ORBIT_POINTS, system.size))
    times = np.zeros(points.shape[:2])
    for i, attractor in enumerate(attractors):
        own = attractor.mean if attractor.samples is None else attractor.samples
        points[i] = np.resize(own, points.shape[1:])
        if attractor.kind == "equilibrium" or attractor.continuum:
            continue
        seeds, steps = anchors([attractor], 0), 16 * ORBIT_POINTS
        if attractor.kind == "cycle":
            steps = follow(system, seeds, 10**7, 1e-11, attractor.period).steps[0]
        every = np.ceil(steps / ORBIT_POINTS)
        orbit = follow(system, seeds, 10**7, 1e-11, rows=ORBIT_POINTS, every=every)
        points[i] = system.space.reduced(system.states(orbit.points[0], attractor.sign))
        times[i] = orbit.times[0]
    return points, times


def peaks(system: System, attractors: Sequence[Attractor], point: np.ndarray) -> np.ndarray:
    """Local maxima of each state, as (attractor, state, peak); a still state has its value."""
    n = system.size
    result = np.full((len(attractors), n, PEAKS), np.nan)
    moving = [
        i
        for i, attractor in enumerate(attractors)
        if attractor.kind != "equilibrium" and not attractor.continuum
    ]
    if moving:
        own = [attractors[i] for i in moving]
        seeds, which = anchors(own, point[moving]).repeat(n), np.tile(np.eye(n), (len(own), 1))
        orbit = follow(system, seeds, 200 * PEAKS, 1e-9, rows=PEAKS, peak=which * seeds.sign**2)
        periods = np.repeat([attractor.period for attractor in own], n)
        # A cycle repeats its peaks after one period.
        values = system.space.reduced(system.states(orbit.points, seeds.sign[:, None]))
        values = values[np.arange(len(which)), :, which.argmax(axis=1)]
        values[orbit.times > periods[:, None] * (1 + 1e-6)] = np.nan
        result[moving] = values.reshape(len(own), n, PEAKS)
    for own_peaks, attractor in zip(result, attractors, strict=True):
        is_flat = np.isnan(own_peaks[:, 0]) | (attractor.low == attractor.high)
        own_peaks[is_flat] = np.nan
        own_peaks[is_flat, 0] = attractor.mean[is_flat]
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
