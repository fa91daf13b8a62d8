"""The result of `optimise`, and what it needs to say."""

import numpy as np
import xarray as xr

from jaxeco._core import InputError
from jaxeco._inference.fitting.box import Box, Points
from jaxeco._inference.optimising.objective import SPREAD, Penalised, loss_of, strict_loss

# The points of all the slices together, and the least and most of one.
_SLICED, _FEWEST, _MOST = 1024, 17, 201
# A level is active within this share of it, and a parameter is on its bound within this of the cube.
_ACTIVE, _ON_BOUND = 1e-5, 1e-8
# An edge is a fall of this share of the aim's spread, within this distance in the cube.
_FALL, _NEAR = 0.05, 1e-3


def slices(box: Box, point: np.ndarray) -> np.ndarray:
    """Over (unknown, sample, coordinate): lines across the cube, each with the point among its own."""
    size = len(point)
    even = np.linspace(0, 1, int(np.clip(_SLICED // size, _FEWEST, _MOST)))
    along = np.sort(np.column_stack([box.evenly(even[:, None]).T, point]), axis=1)
    return np.where(np.eye(size, dtype=bool)[:, None], along[..., None], point)


def _extremes(objective: Penalised, values: np.ndarray) -> np.ndarray:
    """Each bound's worst figure, from all the figures of one point."""
    return values[1:].reshape(-1, objective.figures.stretches).min(axis=1)


def dataset(objective: Penalised, optima: Points) -> tuple[xr.Dataset, list[str]]:
    figures, box, best = objective.figures, objective.box, optima[0]
    sign, bounds, lines = figures.aim.sign, figures.bounds, slices(box, best)
    values, sliced = figures.values(optima), figures.values(lines.reshape(-1, box.size))
    scores, extremes = objective.scaled(sliced), _extremes(objective, values[0])
    is_low, is_high = best < _ON_BOUND, best > 1 - _ON_BOUND
    optima = np.where(optima < _ON_BOUND, 0, np.where(optima > 1 - _ON_BOUND, 1, optima))
    is_active = (extremes - objective.origins[1:]) / objective.units[1:] < _ACTIVE
    along = "parameter", "sample"
    variables = {
        "best": ("parameter", box.values(optima[0])),
        "value": ((), sign * values[0, 0]),
        "on_bound": ("parameter", is_low | is_high),
        "optima": (("optimum", "parameter"), box.values(optima)),
        "optimum_value": ("optimum", sign * values[:, 0]),
        "slice_at": (along, np.einsum("isi->is", box.values(lines))),
        "slice_value": (along, sign * sliced[:, 0].reshape(box.size, -1)),
        "slice_allowed": (along, np.isfinite(strict_loss(scores)).reshape(box.size, -1)),
    }
    coords = {"parameter": np.array(box.names, object)}
    if bounds:
        variables["level"] = "limit", np.array([own.level for own in bounds])
        variables["extreme"] = "limit", extremes * [own.sign for own in bounds]
        variables["active"] = "limit", is_active
        coords["limit"] = np.array(
            [f"{k.label} {'>=' if k.sign > 0 else '<='} {k.level:g}" for k in bounds], object
        )
    is_idle = np.ptp(scores[:, 0].reshape(box.size, -1), axis=1) < 1e-6 * SPREAD
    near = (best + _NEAR * np.stack([np.eye(box.size), -np.eye(box.size)])).clip(0, 1)
    around = objective.scores(near.reshape(-1, box.size))[:, 0].reshape(2, -1)
    change = around - objective.scaled(values)[0, 0]
    remarks = {
        "At the best, the aim does not depend on {}, so other values are as good.": is_idle,
        "The best is on the bounds of {}, and wider ones may do better.": (is_low | is_high)
        & ~is_idle,
        "The best is at an edge: a slight change in {} makes the aim far worse, or leaves it no value. "
        "Allow a margin.": ~(change > -_FALL * SPREAD).all(axis=0),
    }
    notes = [
        text.format(", ".join(np.compress(where, box.names)))
        for text, where in remarks.items()
        if where.any()
    ]
    return xr.Dataset(variables, coords), notes


def why_nothing_is_allowed(objective: Penalised, ends: Points) -> InputError:
    figures = objective.figures
    values = figures.values(ends)
    if not np.isfinite(loss_of(objective.scaled(values))).any():
        return InputError(
            f"The best points have no value when run accurately. {figures.why_none(ends)}"
        )
    missed = objective.scaled(values)[:, 1:].min(axis=1)
    extremes = _extremes(objective, values[np.nanargmax(missed)])
    i = int(((extremes - objective.origins[1:]) / objective.units[1:]).argmin())
    goal = figures.bounds[i]
    return InputError(
        f"Nothing within the bounds keeps {goal.label} {'above' if goal.sign > 0 else 'below'} "
        f"{goal.level:g}. At the nearest point found, it reaches {goal.sign * extremes[i]:.6g}. "
        "Loosen the level, or widen the bounds."
    )
