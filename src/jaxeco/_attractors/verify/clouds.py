"""A torus or a chaotic attractor as a cloud of its points, and whether a run lies on it."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._attractors.attractor import Attractor
from jaxeco._attractors.verify.sketch import RARE
from jaxeco._engines.coordinates import TURN
from jaxeco._system.orbits import Perturbations, follow, in_own_sizes
from jaxeco._system.returns.sections import return_map
from jaxeco._system.system import Seeds, System

CHAOS_RTOL = 1e-7
_MATCH_POINTS = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Cloud:
    """Points on an attractor, and the distance within which further points on it fall."""

    unit: np.ndarray
    absent: np.ndarray
    tree: Any
    reach: float
    # The steps for which a run is followed before it is said to be on the attractor.
    trial_steps: int

    def share_near(
        self, system: System, point: Any, times: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        """The share of each row of recorded points that lies in the cloud."""
        embedded = np.nan_to_num(
            embedded_points(system, point, times, z, self.unit, self.absent), nan=1e9
        )
        distances = self.tree.query(embedded, distance_upper_bound=self.reach)[0]
        return np.isfinite(distances).mean(axis=-1)


def embedded_points(
    system: System, point: Any, times: Any, z: Any, unit: Any, absent: Any
) -> np.ndarray:
    """Coordinates in which distance is Euclidean: angles and the forcing's phase go on circles."""
    clock = return_map(system).clock_angles(point, times)
    turn = np.concatenate([z[..., system.angles], clock], axis=-1)
    radii = np.append(1 / unit[system.angles], [1 / TURN] * clock.shape[-1])
    straight = (z / unit)[..., ~system.angles & ~absent]
    return np.concatenate([straight, radii * np.cos(turn), radii * np.sin(turn)], axis=-1)


def lie_on(
    system: System, seeds: Seeds, attractors: list[Attractor], which: np.ndarray
) -> np.ndarray:
    """Whether each seed's run stays in the cloud of `attractors[which]`, and stretches as it does."""
    steps = np.array([a.cloud.trial_steps for a in attractors])[which]
    unit, absent = (
        np.array([getattr(a.cloud, k) for a in attractors])[which] for k in ("unit", "absent")
    )
    signs = np.array([a.sign for a in attractors])[which]
    is_rare = np.abs(system.states(seeds.z, seeds.sign)) < RARE * system.scales
    rows = np.flatnonzero(np.where(absent, is_rare, seeds.sign == signs).all(axis=1))
    own = seeds.take(rows)
    tangents, every = Perturbations.generic(~absent[rows], unit[rows]), steps[rows] // _MATCH_POINTS
    orbit = follow(
        system, own, 2 * steps[rows], CHAOS_RTOL, tangents=tangents, rows=_MATCH_POINTS, every=every
    )
    orbit = in_own_sizes(system, own, tangents, orbit)
    stays_rare = np.abs(system.states(orbit.end.z, own.sign)) < RARE * system.scales
    is_sound = orbit.ok & (stays_rare | ~absent[rows]).all(axis=1)
    result = np.zeros(len(which), bool)
    order = np.argsort(which[rows], kind="stable")
    numbers, starts = np.unique(which[rows][order], return_index=True)
    for number, group in zip(numbers, np.split(order, starts[1:]), strict=False):
        attractor = attractors[number]
        if attractor.kind == "chaos":
            exponents = orbit.growth[group, 0] / orbit.duration[group]
            group = group[exponents > 0.4 * attractor.lyapunov]
        if not len(group):
            continue
        times = orbit.times[group] + own.t[group, None]
        near = attractor.cloud.share_near(system, own.point[group][:1], times, orbit.points[group])
        result[rows[group]] = is_sound[group] & (near > 0.95)
    return result


def overlap(a: Cloud, b: Cloud, system: System) -> bool:
    """Whether one cloud lies mostly within the other, and so is the same attractor."""
    if (a.absent != b.absent).any():
        return False

    def share(inner: Cloud, outer: Cloud) -> float:
        ratio = inner.unit / outer.unit
        circles = [*ratio[system.angles], *[1] * system.is_periodic]
        scale = np.array([*ratio[~system.angles & ~a.absent], *circles, *circles])
        points = inner.tree.data[:: 1 + inner.tree.n // 512] * scale
        return np.isfinite(outer.tree.query(points, distance_upper_bound=outer.reach)[0]).mean()

    return max(share(a, b), share(b, a)) > 0.8
