"""The attractors that an ensemble of starts leads to, and which start leads to which."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors import summary
from jaxeco._attractors.attractor import Attractor
from jaxeco._attractors.find.search import DEFAULT_MAX_STEPS, Search, SearchPlan
from jaxeco._attractors.label import refinement
from jaxeco._attractors.label.outcomes import Outcomes, StartSource, labelled, outcomes
from jaxeco._attractors.label.starts import default_view, is_left_to_us, kept, spread
from jaxeco._core import machine, sampling
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.errors import InputError
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.noise import require_none_of
from jaxeco._core.progress import as_part
from jaxeco._core.results import result_attrs
from jaxeco._core.status import Reason, flag_attrs

DEFAULT_STARTS = 4096
_PILOT = 64
# Two copies of a label, and a reason.
_BYTES_PER_MEMBER = 10


@keeping_names
def basins(
    model: Model,
    starts: Ensemble | Mapping[str, Any] | int | None = None,
    *,
    refine: bool = False,
    rtol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    noise: str | None = None,
    t: float | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    size: float | None = None,
    step: float | None = None,
    extinct_below: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Find the attractors that the starts lead to, and label each start with its own.

    An attractor is verified before it labels anything: an equilibrium by Newton's method and its
    eigenvalues, a cycle by shooting and its Floquet multipliers, chaos and tori by many long runs
    and their Lyapunov exponents; and no absent species may be able to invade it. A run stops once it
    is in a neighbourhood shown to contract. Any other start has the label -1 and a `reason`.

    Runs keep their conserved totals, and default starts have the model's. Where the end depends on
    the start, as an epidemic's final size does, the attractor is the whole family of ends.

    An attractor that no start reaches is not found. Chaos that lasts far longer than its
    `tested_time` and then ends cannot be told from an attractor.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        starts: By default the model's view, or else 4,096 starts spread over its ranges; stable
            equilibria that none of these reaches are then listed too, with a share of 0. A number
            asks for that many such starts.
        refine: On a grid, run only the cells near a boundary and infer the others, which `computed`
            marks. A basin narrower than a 32nd of the grid may then be missed.
        rtol: The relative error allowed in a step: by default 1e-6, and a tenth of it in long runs.
        max_steps: Each start's budget of steps.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".
        precision: "float32" runs the starts in it. Attractors are always verified in float64.
        noise: "demographic" or "environmental", for the probability of each outcome.
        t: With noise, the time at which a run's basin is asked; by default the model's horizon.
        replicates: The runs from each start; by default 100.
        seed: As in `simulate`.
        size: As in `simulate`.
        step: As in `simulate`.
        extinct_below: With noise, the level at which each of these states is set to zero.

    Returns:
        `label` and `reason` over the ensemble. Over `attractor`: `kind`, `description`, each state's
        mean with `<state>_min` and `<state>_max`, `period`, `lyapunov`, `eigenvalues`, `multipliers`,
        `invasion_rate`, points along its `orbit`, and `share` with its 95% Wilson interval.
        A family has `continuum` above 0, and a tally has `<tally>_rate`. With a family, or a tally
        that stops, each start also has `<state>_end`.

        With noise, `probability` over the starts and `attractor` takes the place of `label`, with
        `probability_low` and `probability_high`. Outcomes of the kind "extinction" follow the
        attractors. `unresolved` is the rest, and `extinct` the chance that each state is zero.
    """
    options: dict[str, Any] = {"rtol": rtol, "max_steps": max_steps}
    options |= {"engine": engine, "device": device, "precision": precision}
    noisy: dict[str, Any] = {
        "t": t,
        "replicates": replicates,
        "seed": seed,
        "size": size,
        "step": step,
    }
    noisy["extinct_below"] = extinct_below
    if noise is not None:
        from jaxeco._attractors import chances

        if refine:
            raise InputError("refine does not apply with noise, where no two starts are alike.")
        return chances.prepare(
            require_model(model), starts, noise=noise, **noisy, **options
        ).result()
    require_none_of(noisy)
    plan = prepare(model, starts, **options)
    members = plan.members
    if refine:
        refinement.require_grid(members, "starts")
    machine.require_memory(
        members.size * _BYTES_PER_MEMBER + members.coords_bytes, f"{members.size:,} starts"
    )
    search = explored(plan)
    done = [0]

    def run(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with as_part(sum(done), len(indices), members.size):
            done.append(len(indices))
            return labelled(search, _source(plan, 0), members.size, indices)

    label_all = (lambda: refinement.refined(members.shape, run)) if refine else None
    label, reason, ends = outcomes(search, _source(plan, 0), members.size, label_all)
    result, renumbered = catalogue_dataset(search, search.catalogue.counts(label), refine=refine)
    label = renumbered[label]
    if ends is not None:
        own = summary.own_ends(plan.space, result, label, ends)
        require_free_names(members, list(own))
        result = result.assign(
            {k: (members.dims, v.reshape(members.shape)) for k, v in own.items()}
        )
    result["label"] = members.dims, label.reshape(members.shape)
    result["reason"] = members.dims, reason.reshape(members.shape), flag_attrs(Reason)
    if refine:
        result["computed"] = members.dims, (reason != Reason.INFERRED).reshape(members.shape)
    return result.assign_coords(members.coords())


def prepare(
    model: Model,
    starts: Any = None,
    *,
    rtol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
) -> SearchPlan:
    """Check the arguments of `basins`, and start no work."""
    is_open_ended, model = is_left_to_us(starts), require_model(model)
    if is_open_ended:
        starts = default_view(model, DEFAULT_STARTS) if starts is None else spread(model, starts)
    members = bind(model, starts)
    if varied := [name for name in members.bounds if name in model.params]:
        raise InputError(
            f"basins takes one set of parameters, but the starts vary {', '.join(varied)}. "
            "Use jaxeco.scan(model, params, starts) to follow attractors across parameters."
        )
    taken = ("label", "reason", "computed", "orbit", "orbit_time", "sample")
    plan = SearchPlan.of(
        "basins", members, rtol, max_steps, engine, device, precision, is_open_ended
    )
    require_free_names(members, [*taken, *summary.reserved_names(plan.space)])
    return plan


def _source(plan: SearchPlan, first: int) -> StartSource:
    return lambda rows: (np.broadcast_to(0, len(rows)), plan.members.take(rows + first)[0])


def explore(search: Search, count: int, stream: str) -> None:
    """Fill the catalogue from some starts from all over the ensemble."""
    plan = search.plan
    if not plan.differing_totals:
        indices = plan.members.size * sampling.uniform(np.arange(count), 0, stream)
        x = plan.members.take(indices.astype(np.int64))[0]
        search.explore(plan.seeds(plan.space.without_tallies(x)))


def explored(plan: SearchPlan) -> Search:
    """A search whose catalogue has what a few starts from all over the ensemble lead to."""
    search = plan.search()
    if plan.members.size > 4 * _PILOT:
        explore(search, _PILOT, "pilot")
    return search


def label_share(search: Search, share: range) -> Outcomes:
    """Those of the members with these flat indices, with labels in the search's own catalogue."""
    return outcomes(search, _source(search.plan, share.start), len(share))


def catalogue_dataset(
    search: Search, counts: np.ndarray, **settings: Any
) -> tuple[xr.Dataset, np.ndarray]:
    """The attractors that `counts` members reached, in the fixed order; and the table that turns the
    search's labels, with -1 last, into indices of them."""
    plan, catalogue = search.plan, search.catalogue
    space, states = plan.space, plan.members.model.states
    counts, is_kept = kept(search, counts)
    order = summary.in_order(space, catalogue.attractors, catalogue.labels_at[0], is_kept)
    attractors: list[Attractor] = [catalogue.attractors[label] for label in order]
    renumbered = np.full(len(counts) + 1, -1, np.int32)
    renumbered[order] = np.arange(len(order))
    variables = summary.attractor_variables(space, attractors, counts[order], plan.members.size)
    points, times = summary.orbits(catalogue.dynamics, attractors)
    variables["orbit"] = ("attractor", "sample", "state"), space.with_tallies(points)
    variables["orbit_time"] = ("attractor", "sample"), times
    attrs = result_attrs(
        "basins",
        plan.members,
        plan.settings | settings,
        **plan.attrs(),
    )
    coords = {"attractor": np.arange(len(order)), "state": list(states)}
    return xr.Dataset(variables, coords, attrs), renumbered
