"""Attractors as the variables of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco._attractors.attractor import KINDS, Attractor, fixed_order
from jaxeco._attractors.dynamics import Dynamics, Seeds

ORBIT_POINTS = 400
PEAKS = 96
_NORMAL_95 = 1.959963984540054

# Names that `attractor_variables` uses, beside those made from the states'.
_NAMES = ("attractor", "state", "mode", "kind", "description", "period", "lyapunov", "lyapunov_error",
          "share", "share_low", "share_high", "eigenvalues", "multipliers", "invasion_rate",
          "tested_time")  # fmt: skip

# A variable's dimensions after those of the parameters, and its values with the points first.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def reserved_names(states: Sequence[str]) -> list[str]:
    return [*_NAMES, *(f"{state}_{end}" for state in states for end in ("min", "max"))]


def wilson(count: Any, total: int) -> tuple[Any, Any]:
    """The 95% score interval for a proportion (Wilson 1927)."""
    z2 = _NORMAL_95**2
    half = _NORMAL_95 * np.sqrt(count * (total - count) / total + z2 / 4)
    low, high = ((count + z2 / 2 + s * half) / (total + z2) for s in (-1, 1))
    return np.where(count == 0, 0, low), np.where(count == total, 1, high)


def in_order(
    attractors: Sequence[Attractor], labels: Sequence[int], is_kept: np.ndarray
) -> list[int]:
    """Those of `labels` that are kept, in the fixed order."""
    used = [label for label in labels if is_kept[label]]
    return [used[i] for i in fixed_order([attractors[label] for label in used])]


def attractor_variables(
    states: Sequence[str], attractors: Sequence[Attractor], counts: np.ndarray, total: int
) -> Variables:
    """One row for each attractor, of which `counts` out of `total` members reached it."""
    n = len(states)

    def column(field: str, *shape: int, dtype: Any = float) -> np.ndarray:
        missing = np.full(shape, np.nan)
        values = [missing if (v := getattr(a, field)) is None else v for a in attractors]
        return np.array(values, dtype).reshape(len(attractors), *shape)

    mean, low, high = (column(field, n) for field in ("mean", "low", "high"))
    share_low, share_high = wilson(counts, total)
    flat = {
        "kind": np.array([a.kind for a in attractors], np.array(KINDS).dtype),
        "description": np.array([a.description(states) for a in attractors], str),
        **{name: mean[:, i] for i, name in enumerate(states)},
        **{f"{name}_min": low[:, i] for i, name in enumerate(states)},
        **{f"{name}_max": high[:, i] for i, name in enumerate(states)},
        **{name: column(name) for name in ("period", "lyapunov", "lyapunov_error", "tested_time")},
        "share": counts / total,
        "share_low": share_low,
        "share_high": share_high,
    }
    variables: Variables = {name: (("attractor",), values) for name, values in flat.items()}
    for name in ("eigenvalues", "multipliers"):
        variables[name] = ("attractor", "mode"), column(name, n, dtype=complex)
    variables["invasion_rate"] = ("attractor", "state"), column("invasion", n)
    return variables


def anchors(attractors: Sequence[Attractor], point: Any) -> Seeds:
    z, sign, stiff = (
        np.array([getattr(a, k) for a in attractors]) for k in ("z", "sign", "is_stiff")
    )
    return Seeds(np.broadcast_to(point, len(z)), np.zeros(len(z)), z, sign, stiff)


def orbits(dynamics: Dynamics, attractors: Sequence[Attractor]) -> tuple[np.ndarray, np.ndarray]:
    """Points along each attractor at one parameter point, as (attractor, sample, state); their times."""
    points = np.empty((len(attractors), ORBIT_POINTS, dynamics.size))
    times = np.zeros(points.shape[:2])
    for i, attractor in enumerate(attractors):
        points[i] = attractor.mean
        if attractor.kind == "equilibrium":
            continue
        seeds, steps = anchors([attractor], 0), 16 * ORBIT_POINTS
        if attractor.kind == "cycle":
            steps = dynamics.survey(seeds, 10**7, 1e-11, duration=attractor.period).steps[0]
        every = np.ceil(steps / ORBIT_POINTS)
        orbit = dynamics.survey(seeds, 10**7, 1e-11, rows=ORBIT_POINTS, every=every)
        points[i], times[i] = (
            dynamics.reduced(dynamics.states(orbit.points[0], attractor.sign)),
            orbit.times[0],
        )
    return points, times


def peaks(dynamics: Dynamics, attractors: Sequence[Attractor], point: np.ndarray) -> np.ndarray:
    """Local maxima of each state, as (attractor, state, peak); a still state has its value."""
    n = dynamics.size
    result = np.full((len(attractors), n, PEAKS), np.nan)
    moving = [i for i, attractor in enumerate(attractors) if attractor.kind != "equilibrium"]
    if moving:
        own = [attractors[i] for i in moving]
        seeds, which = anchors(own, point[moving]).repeat(n), np.tile(np.eye(n), (len(own), 1))
        orbit = dynamics.survey(seeds, 200 * PEAKS, 1e-9, rows=PEAKS, peak=which * seeds.sign**2)
        periods = np.repeat([attractor.period for attractor in own], n)
        # A cycle repeats its peaks after one period.
        values = dynamics.reduced(dynamics.states(orbit.points, seeds.sign[:, None]))
        values = values[np.arange(len(which)), :, which.argmax(axis=1)]
        values[orbit.times > periods[:, None] * (1 + 1e-6)] = np.nan
        result[moving] = values.reshape(len(own), n, PEAKS)
    for own_peaks, attractor in zip(result, attractors, strict=True):
        is_flat = np.isnan(own_peaks[:, 0]) | (attractor.low == attractor.high)
        own_peaks[is_flat] = np.nan
        own_peaks[is_flat, 0] = attractor.mean[is_flat]
    return result
