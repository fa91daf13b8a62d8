"""Bifurcation diagrams in one parameter, and bifurcation curves in two."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxeco._bifurcation import request, tabulate
from jaxeco._bifurcation.continuation.slices import ParameterSlice, system_over
from jaxeco._bifurcation.cycles.forced import forced_diagram
from jaxeco._bifurcation.line import add_cycles
from jaxeco._bifurcation.plane import plane_diagram
from jaxeco._bifurcation.steady.seeds import diagrams_along
from jaxeco._core import checks
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.members import bind
from jaxeco._core.model import Model
from jaxeco._core.results import result_attrs, to_json
from jaxeco._symbolic.structure import is_forced
from jaxeco._system.traits import LONG_RUN


@keeping_names
def branches(
    model: Model,
    params: Mapping[str, tuple[float, float]],
    *,
    cycles: bool = True,
    doublings: int = 2,
    max_steps: int = 1000,
    engine: str = "auto",
) -> xr.Dataset:
    """The bifurcation diagram over one parameter, or the bifurcation curves over two.

    With one parameter, pseudo-arclength continuation follows the equilibria found across the
    range, every branch that crosses them, and by collocation the cycles born at each Hopf point and
    period doubling, or reached by runs, up to the loops on which they end. With two, it follows
    the bifurcations found along a grid of lines, and those that leave codimension-two points. It
    cannot find a closed branch small enough to lie between the seeded values.

    A branch ends where it meets a switch or an event's threshold, and another goes on from there.

    A periodically forced model has only cycles, which are solved by multiple shooting. Its
    subharmonics are seeded from the attractors that runs find.

    Branches keep the conserved totals of the model's start. A tally is NaN, with `<tally>_rate`.

    Args:
        model: The model. If it depends on time or has pulses, it needs a `period`.
        params: One or two parameters, each with its range.
        cycles: Whether to follow cycles and loops. Without them, two parameters are much quicker.
        doublings: How many successive period doublings to follow. Those of the last branch are
            still located.
        max_steps: The most steps in each direction along a branch.
        engine: "auto", "fused" or "diffrax", for the runs and the search for equilibria.

    Returns:
        Over `point`, in order along each branch: `point_branch`, the parameters, each state (for a
        cycle its time mean, with `<state>_min` and `<state>_max`), `stable`, `leading_exponent`,
        `period` and `l1`. Over `branch`: `branch_kind`, `branch_absent`, `branch_doublings`, and
        why it ends, `branch_start` and `branch_end`; with forcing also `branch_periods`, the number
        of its periods in a cycle. Over `special`: `special_kind`,
        `special_<parameter>`, `special_<state>`, `special_branch`, `special_point`,
        `special_period`, `special_l1`, `special_criticality`, and the coefficients of normal forms:
        `special_normal_a`, `_normal_b`, `_normal_c`, `_l2` and `_direction`. Cycles also have
        `<state>_profile`, `profile_time` and `multipliers`. `complete` is False if some part
        was left unresolved, and the attribute `notes` then says what.
    """
    ranges = request.checked_ranges(model, params, "branches", 2)
    request.require_concrete(model, "branches")
    doublings = checks.count("doublings", doublings, 0)
    max_steps = checks.count("max_steps", max_steps)
    if model.period is not None and is_forced(model._equations):
        request.require_room_for_pulses(model, ranges)
    members = bind(model, None, parameters_only=True)
    system = system_over(members, ranges, "branches", LONG_RUN, engine, "cpu")
    states = system.space
    if is_periodic := system.is_periodic:
        request.require_periodic(model, cycles)
    taken = *tabulate.own_names(model.states, list(ranges), is_periodic), *states.rate_names
    require_free_names(members, taken, ranges)
    space = ParameterSlice.over(system, ranges)
    with np.errstate(all="ignore"):
        if len(ranges) == 2:
            current = np.array([model.params[name] for name in ranges])
            diagram = plane_diagram(space, current, cycles, doublings, max_steps)
        elif is_periodic:
            diagram = forced_diagram(space, doublings, max_steps)
        else:
            diagram = diagrams_along([space], max_steps)[0]
            if cycles:
                add_cycles(diagram, doublings, max_steps)
        result = tabulate.dataset(diagram, list(ranges), is_periodic)
    settings = {
        "params": ranges,
        "cycles": bool(cycles),
        "doublings": doublings,
        "max_steps": max_steps,
    }
    notes = to_json(diagram.sentences(list(ranges)))
    return result.assign_attrs(
        result_attrs(
            "branches", members, settings, notes=notes, **states.attrs, **system.engine.attrs
        )
    )
