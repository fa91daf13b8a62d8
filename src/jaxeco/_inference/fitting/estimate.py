"""From the search's optima to the best fit, its intervals and its draws."""

from typing import NamedTuple

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.progress import report_progress
from jaxeco._inference.fitting.descent import Descent, descend, joined
from jaxeco._inference.fitting.draws import Drawn, draw
from jaxeco._inference.fitting.intervals import ProfileMap
from jaxeco._inference.fitting.likelihood import Likelihood
from jaxeco._inference.fitting.profiles import Profiler, cutoff

# The optima within this loss of the best are polished, up to so many.
_WITHIN, _MOST_POLISHED = 15.0, 64
# Points that are nearer than this in the cube are one.
_SAME_POINT = 1e-3
# Losses that differ by less are a tie; and a point that gains more is a better optimum.
_TIE, _BETTER = 1e-5, 2e-3
_MOST_RESTARTS = 5


class BestFit(NamedTuple):
    survey: ProfileMap
    draws: Drawn | None
    # Each column's residual degrees of freedom.
    degrees: np.ndarray
    has_settled: bool
    # How much better it is than the best that the search itself reached.
    beyond_search: float


def estimate(likelihood: Likelihood, found: Descent, draws: int, seed: int) -> BestFit:
    """The profiles and the draws look all round the optimum. If they find a better one, all is redone."""
    losses: list[float] = []
    while True:
        found = _polished(likelihood, found)
        losses.append(least := float(found.loss[0]))
        limit, degrees = cutoff(likelihood, found.points[0])
        survey = ProfileMap(Profiler(likelihood, found.points[0], least, limit))
        report_progress(1, 4)
        survey.add_optima(found)
        report_progress(3, 4)
        seen, drawn, is_last = survey.trail[0], None, len(losses) > _MOST_RESTARTS
        if draws and (is_last or seen.loss.min() > least - _BETTER):
            optima = np.concatenate([own.points for own in survey.optima])
            drawn = draw(likelihood, optima, seen.points, draws, seed)
            others = descend(likelihood, survey.outliers(drawn.seen), gain=1e-5, steps=60)
            survey.add_optima(others.best_first())
            seen = joined(seen, drawn.seen, others)
        survey.widen(joined(seen, found))
        report_progress(4, 4)
        seen = joined(seen, survey.trail[0]).best_first()
        is_best = seen.loss[0] > least - _BETTER
        if is_best or is_last:
            has_settled = bool(is_best and found.has_settled[0])
            return BestFit(survey, drawn, degrees, has_settled, losses[0] - least)
        found = joined(seen[:1], found)


def _polished(likelihood: Likelihood, found: Descent) -> Descent:
    """The best first. Of those that tie, as on a ridge, that is the one farthest from the bounds."""
    near = found[found.loss <= found.loss.min() + _WITHIN]
    _, rows = np.unique(np.round(near.points / _SAME_POINT), axis=0, return_index=True)
    starts = near.points[np.sort(rows)[:_MOST_POLISHED]]
    ends = descend(likelihood, starts, gain=1e-11, steps=100, patience=12).best_first()
    if not len(ends.loss):
        raise InputError(
            "The best fit does not hold at the solver's full accuracy: its run fails, or some of its "
            "values are no larger than the solver's error. Raise max_steps, or leave out those values."
        )
    off_centre = np.abs(ends.points - 0.5).max(axis=1).round(2)
    first = np.where(ends.loss < ends.loss[0] + _TIE, off_centre, np.inf).argmin()
    return ends[np.append(first, np.delete(np.arange(len(ends.loss)), first))]
