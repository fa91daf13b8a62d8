"""Every Hopf point in a range of one parameter."""

from collections.abc import Mapping
from typing import Any

from jaxeco._bifurcation import request
from jaxeco._bifurcation.continuation.slices import ParameterSlice, system_over
from jaxeco._bifurcation.hopf_search import HopfSearch
from jaxeco._core import InputError
from jaxeco._core.clashes import require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.model import Model
from jaxeco._equilibria.equilibria import bind_parameters, require_starts_to_matter
from jaxeco._system.analysis import public
from jaxeco._system.traits import AUTONOMOUS

POINT_NAMES = ("omega", "l1", "criticality", "transversality", "others_stable", "derivative")
NAMES = (*POINT_NAMES, "point", "parameter", "n_points", "complete")


@public
def hopf(
    model: Model,
    params: Mapping[str, tuple[float, float]],
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    *,
    engine: str = "auto",
    device: str = "auto",
) -> HopfSearch:
    """Every Hopf point as one parameter crosses a range, on every branch of equilibria.

    Each branch, those with absent species included, is followed across the range. Wherever a
    complex pair's real part changes sign, or its slope points at a zero, the crossing is sought
    and then solved by Newton's method on the bordered system. Neutral saddles, double zeros and
    centres are not Hopf points. A closed branch that is narrower than the gap between two seeded
    values (a sixteenth of the range, or half of it in an ensemble) can be missed.

    Args:
        model: An autonomous model.
        params: One parameter and its range, such as `{"K": (1, 8)}`.
        ensemble: Values of other parameters, or starts that fix a conserved total. Its dimensions
            come first, and `point` is padded with NaN.
        engine: "auto", "fused" or "diffrax", for the batched parts of the search.
        device: "auto", "cpu" or "gpu".

    Returns:
        Over `point`, by rising parameter: the parameter, each state, `omega`, `l1` (in MatCont's
        convention), `criticality`, `transversality`, `others_stable`, and `derivative` by each
        other `parameter`. For each search: `n_points`, and `complete`, which is False if some part
        was left unresolved. The attributes `searched` and `notes` say what, in words.
    """
    ranges = request.checked_ranges(model, params, "hopf", 1)
    request.require_concrete(model, "hopf")
    members, (name,) = bind_parameters(model, ensemble), ranges
    if name in members.ensemble.names:
        raise InputError(f"{name} is both the searched parameter and in the ensemble. Keep one.")
    system = system_over(members, ranges, "hopf", AUTONOMOUS, engine, device).over(members)
    require_starts_to_matter(system.space)
    require_free_names(members, (*NAMES, *system.space.rate_names), ranges)
    return HopfSearch(members, ParameterSlice.over(system, ranges), ranges)
