"""From the search's points to distinct optima that keep to their bounds."""

import numpy as np

from jaxeco._inference.fitting.box import Points
from jaxeco._inference.fitting.descent import descend
from jaxeco._inference.optimising.objective import KEPT, Penalised, loss_of, strict_loss

MOST_OPTIMA = 8
# Two points are one optimum unless the loss rises by this between them, at one of so many places.
_RIDGE, _BETWEEN = 1e-3, 12
_GAIN = 1e-12


def peaks_among(points: Points, loss: np.ndarray) -> Points:
    """Those that are better than their nearest neighbours, and so may lead to rival optima."""
    from scipy.spatial import KDTree

    neighbours = KDTree(points).query(points, min(4 + 2 * points.shape[1], len(points)))[1]
    rows = np.flatnonzero((loss[:, None] + 1e-6 < loss[np.asarray(neighbours)[:, 1:]]).all(axis=1))
    return points[rows[np.argsort(loss[rows])][:MOST_OPTIMA]]


def distinct(objective: Penalised, points: Points, *, strictly: bool) -> Points:
    """The best of each optimum, best first. `strictly`, none may break a bound."""
    measure, shares = strict_loss if strictly else loss_of, np.linspace(0, 1, _BETWEEN + 2)[1:-1]
    loss = measure(objective.scores(points))
    rows, kept = np.argsort(loss, kind="stable")[: np.isfinite(loss).sum()], []
    while len(rows) and len(kept) < MOST_OPTIMA:
        kept.append(best := points[rows[0]])
        rows = rows[np.abs(points[rows] - best).max(axis=1) > 1e-3]
        lines = best + shares[:, None] * (points[rows] - best)[:, None]
        between = measure(objective.scores(lines.reshape(-1, len(best)))).reshape(-1, _BETWEEN)
        rows = rows[between.max(axis=1) > loss[rows] + _RIDGE]
    return np.reshape(kept, (-1, points.shape[1]))


def polished(objective: Penalised, points: Points) -> tuple[Points, np.ndarray]:
    """Each point's optimum, and whether it has settled there."""
    steps = 100 + 20 * points.shape[1]
    if not objective.figures.bounds:
        found = descend(objective, points, gain=_GAIN, steps=steps)
        return found.points, found.has_settled
    ends, has_settled = zip(*(_within_bounds(objective, own, steps) for own in points), strict=True)
    return np.array(ends), np.array(has_settled)


def _within_bounds(objective: Penalised, start: np.ndarray, steps: int) -> tuple[np.ndarray, bool]:
    """By sequential quadratic programming. Beside a jump that may fail, so the best point seen is kept."""
    from scipy.optimize import minimize

    scores: dict[bytes, np.ndarray] = {}
    slopes: dict[bytes, np.ndarray] = {}

    def score(point: np.ndarray) -> np.ndarray:
        if (key := point.clip(0, 1).tobytes()) not in scores:
            scores[key] = objective.scores(np.frombuffer(key)[None])[0]
        return np.nan_to_num(scores[key], nan=-1e6, posinf=-1e6, neginf=-1e6)

    def slope(point: np.ndarray) -> np.ndarray:
        if (key := point.clip(0, 1).tobytes()) not in slopes:
            slopes[key] = objective.slopes(np.frombuffer(key)[None])[0]
        return slopes[key]

    margins = {"type": "ineq", "fun": lambda u: score(u)[1:], "jac": lambda u: slope(u)[:, 1:].T}
    # So that the first step, which is as long as the gradient, stays near.
    unit = 20 * float(np.linalg.norm(slope(start)[:, 0])) + 1
    answer = minimize(
        lambda u: -score(u)[0] / unit, start, jac=lambda u: -slope(u)[:, 0] / unit, method="SLSQP",
        bounds=[(0, 1)] * len(start), constraints=margins, options={"ftol": KEPT / 1e3, "maxiter": steps},
    )  # fmt: skip
    seen = np.array(list(scores.values()))
    loss = strict_loss(seen) if np.isfinite(strict_loss(seen)).any() else loss_of(seen)
    return np.frombuffer(list(scores)[int(loss.argmin())]), answer.nit < steps
