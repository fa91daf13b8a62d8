"""Every Hopf point in a range of one parameter."""

import contextlib
import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._bifurcation import request
from jaxeco._bifurcation.continuation import derivatives
from jaxeco._bifurcation.continuation.diagram import Diagram
from jaxeco._bifurcation.continuation.normal_form import HopfPoints, joined
from jaxeco._bifurcation.continuation.slices import ParameterSlice, varied_in
from jaxeco._bifurcation.steady import sweep
from jaxeco._bifurcation.steady.seeds import diagrams_along
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.errors import InputError
from jaxeco._core.machine import require_memory
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.progress import listening, report_progress, warn_if_long
from jaxeco._core.results import result_attrs, to_json
from jaxeco._engines.engine import Engine, choose_engine
from jaxeco._engines.threads import in_parallel, worker_count
from jaxeco._equilibria.equilibria import bind_parameters, require_starts_to_matter
from jaxeco._system.chart.space import StateSpace

CHUNK = 4096
POINT_NAMES = ("omega", "l1", "criticality", "transversality", "others_stable", "derivative")
NAMES = (*POINT_NAMES, "point", "parameter", "n_points", "complete")


@keeping_names
def hopf(
    model: Model,
    params: Mapping[str, tuple[float, float]],
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    *,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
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
    ((name, bounds),) = ranges.items()
    members = bind_search(model, ensemble, ranges)
    space = sweep.space_of(members, name, bounds)
    columns = len(model.states) + len(derivatives.parameter_vector(model)) + 16
    require_memory(32.0 * columns * members.size, f"Hopf points for {members.size:,} members")
    runner = choose_engine(members.model, engine, device, size=members.size)
    searched = f"every branch of equilibria for {request.in_words(ranges)}"
    if members.size == 1:
        diagram = _diagram(members, 0, name, bounds, runner)
        found = _from_diagram(diagram, 0)
        searched = (
            f"{len(diagram.branches)} branch{'es' * (len(diagram.branches) != 1)} of equilibria "
            f"for {request.in_words(ranges)}"
        )
        arrays, notes = _padded([found], space, name, bounds, 1), diagram.sentences([name])
    else:
        arrays = _padded(
            _search_all(members, name, bounds, runner), space, name, bounds, members.size
        )
        left = np.count_nonzero(~arrays["complete"])
        trouble = f"The search is incomplete for {left:,} members. Run one alone to see why."
        notes = [trouble] if left else []
    settings = {"params": ranges}
    attrs = result_attrs("hopf", members, settings, searched=searched, notes=to_json(notes))
    return hopf_dataset(members, name, arrays).assign_attrs(attrs | space.attrs | runner.attrs)


def bind_search(model: Model, ensemble: Any, ranges: request.Ranges) -> Members:
    """The members of a search. They may set starts, to fix a conserved total."""
    ((name, bounds),) = ranges.items()
    members = bind_parameters(model, ensemble)
    if name in members.ensemble.names:
        raise InputError(f"{name} is both the searched parameter and in the ensemble. Keep one.")
    space = sweep.space_of(members, name, bounds)
    require_starts_to_matter(space)
    require_free_names(members, (*NAMES, *space.rate_names), ranges)
    return members


def hopf_arrays(
    members: Members, indices: np.ndarray, name: str, bounds: tuple[float, float], engine: Engine
) -> dict[str, np.ndarray]:
    """The variables of `hopf` for some members, whatever others they are searched with.

    Each array has the members first. All but `n_points` and `complete` then have `point`, padded
    to the most that any of these members has; `derivative` has `parameter` last.
    """
    space = sweep.space_of(members, name, bounds)
    return _padded(
        _search(members, indices, name, bounds, engine, 0), space, name, bounds, len(indices)
    )


def hopf_dataset(members: Members, name: str, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The arrays of all members, in the ensemble's shape. It has no attributes yet."""
    variables = {
        key: (
            (*members.dims, *("point", "parameter")[: values.ndim - 1]),
            values.reshape((*members.shape, *values.shape[1:])),
        )
        for key, values in arrays.items()
    }
    others = [k for k in derivatives.parameter_names(members.model) if k not in (name, None)]
    coords = members.coords(starts=False) | {"parameter": np.array(others, str)}
    return xr.Dataset(variables, coords)


@dataclasses.dataclass(eq=False)
class _Found:
    points: HopfPoints | None
    member: np.ndarray
    incomplete: np.ndarray


def _diagram(
    members: Members, index: int, name: str, bounds: tuple[float, float], engine: Engine
) -> Diagram:
    space = sweep.space_of(members, name, bounds)
    line = ParameterSlice.over(space, {name: bounds}, space.varied_of(np.array([index])))
    return diagrams_along([line], engine)[0]


def _from_diagram(diagram: Diagram, member: int) -> _Found:
    points = [special.hopf for special in diagram.specials if special.hopf is not None]
    incomplete = np.full(int(bool(diagram.notes)), member)
    return _Found(joined(points) if points else None, np.full(len(points), member), incomplete)


def _search_all(
    members: Members, name: str, bounds: tuple[float, float], engine: Engine
) -> list[_Found]:
    """Whole chunks on each core, so that NumPy's share of the work runs in parallel too."""
    count = -(-members.size // CHUNK)
    chunks = np.array_split(np.arange(members.size), count + -count % worker_count() * (count > 1))
    sweep.seed_plan(members, name, bounds, engine)

    def search(indices: np.ndarray, _: object = None) -> list[_Found]:
        with listening(None) if count > 1 else contextlib.nullcontext():
            return _search(members, indices, name, bounds, engine, indices[0], indices[0] == 0)

    def finished(indices: np.ndarray) -> None:
        report_progress(int(indices[-1]) + 1, members.size)

    parts = in_parallel(search, chunks, finished=finished) if count > 1 else [search(chunks[0])]
    return [part for chunk in parts for part in chunk]


def _search(
    members: Members,
    indices: np.ndarray,
    name: str,
    bounds: tuple[float, float],
    engine: Engine,
    first: int,
    warns: bool = False,
) -> list[_Found]:
    """All members at once, and then one by one any that the batched search could not settle."""
    points, member, unsettled = sweep.search(members, indices, name, bounds, engine)
    found = [_Found(points, member + first, np.zeros(0, int))]
    for number, row in enumerate(unsettled):
        began = time.perf_counter()
        diagram = _diagram(members, int(indices[row]), name, bounds, engine)
        found.append(_from_diagram(diagram, first + row))
        if members.size == len(indices):
            report_progress(members.size - len(unsettled) + number + 1, members.size)
        # The first one's time was partly that of compiling.
        if number == 1 and warns:
            share = len(unsettled) / len(indices)
            warn_if_long(
                (time.perf_counter() - began) * share * members.size,
                f"The search of {members.size:,} members, one at a time,",
                "Narrow the range, take fewer members, or share them out with jaxeco batch.",
            )
    return found


def _padded(
    parts: list[_Found], space: StateSpace, name: str, bounds: tuple[float, float], count: int
) -> dict[str, np.ndarray]:
    model, line = space.pinned, ParameterSlice.over(space, {name: bounds})
    labels = derivatives.parameter_labels(model._equations)
    column = labels.index(name)
    points = joined([part.points for part in parts if part.points], len(model.states), len(labels))
    member = np.concatenate([part.member for part in parts])
    points.y, is_sound = line.checked(points.y, points.theta)
    failed, points, member = member[~is_sound], points[is_sound], member[is_sound]
    order = np.lexsort((*points.y.T[::-1], points.theta[:, column], member))
    points, member = points[order], member[order]
    counts = np.bincount(member, minlength=count)
    slot = np.arange(len(member)) - (np.cumsum(counts) - counts)[member]
    with np.errstate(all="ignore"):
        shifts = 0.0 - points.gradient / points.transversality[:, None]
    # Any change in these parameters ends a total or a tally, and the point with it.
    shifts[:, [label.partition("[")[0] in space.fragile for label in labels]] = np.nan
    shifts = shifts[
        :,
        [
            i
            for i, k in enumerate(derivatives.parameter_names(space.model))
            if k not in (name, None)
        ],
    ]
    columns = {
        name: points.theta[:, column],
        **space.named(points.y),
        **space.named_rates(space.tally_rates(varied_in(space, points.theta), points.y)),
        "omega": points.omega,
        "l1": points.l1,
        "criticality": points.criticality,
        "transversality": points.transversality,
        "others_stable": points.others_stable,
        "derivative": np.where(np.isfinite(shifts), shifts, np.nan),
    }
    arrays = {}
    for key, values in columns.items():
        arrays[key] = np.zeros((count, counts.max(), *values.shape[1:]), values.dtype)
        if values.dtype == float:
            arrays[key][:] = np.nan
        arrays[key][member, slot] = values
    complete = np.ones(count, bool)
    complete[np.concatenate([failed, *(part.incomplete for part in parts)])] = False
    return arrays | {"n_points": counts, "complete": complete}
