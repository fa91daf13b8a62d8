"""One ensemble, as a command or a study gives it, as a scan's points and starts."""

from jaxeco._attractors.label.starts import spread
from jaxeco._attractors.scans.scan import DEFAULT_STARTS
from jaxeco._core import InputError
from jaxeco._core.ensemble import Ensemble, fitted_names
from jaxeco._core.model import Model


def points_and_starts(
    model: Model, ensemble: Ensemble, count: int | None = None
) -> tuple[Ensemble, Ensemble | None]:
    """What varies a parameter makes the points, and what varies a state the starts at each."""
    points, starts, fitted = [], [], fitted_names(ensemble)
    for factor in ensemble._factors:
        # A fit's starts go with their draws.
        are_states = {name in model.states and name not in fitted for name in factor.bounds()}
        if len(are_states) > 1:
            raise InputError(
                "A scan tries the same starts at every point, so one table or sample cannot vary "
                f"both states and parameters ({', '.join(factor.bounds())}). Use a grid for one."
            )
        (starts if True in are_states else points).append(factor)
    if starts and count:
        raise InputError("The starts are given twice, by --starts and by their values. Keep one.")
    fixed = {name: value for name, value in ensemble._fixed.items() if name in model.states}
    params = {name: value for name, value in ensemble._fixed.items() if name not in fixed}
    tried = Ensemble(tuple(starts), fixed) if starts else None
    if not starts and (fixed or count):
        tried = spread(model.with_params(params), count or DEFAULT_STARTS, fixed)
    return Ensemble(tuple(points), params), tried
