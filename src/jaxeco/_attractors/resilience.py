"""How safe is an attractor? The smallest shock that tips it, and how mixed the basins are."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors import summary
from jaxeco._attractors.find.plan import DEFAULT_MAX_STEPS
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label import ensembles, tally_rates
from jaxeco._attractors.label.outcomes import labels_again
from jaxeco._attractors.label.starts import kept
from jaxeco._attractors.verify.steady import RESTING
from jaxeco._core import InputError, checks
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.model import Model, require_model, require_states
from jaxeco._core.progress import listening, report_progress
from jaxeco._core.results import result_attrs
from jaxeco._core.status import Reason
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.chart.totals import has_totals, onto_totals

_SHOCKS_PER_DIMENSION = 192
_ROUNDS = 20
DEFAULT_STARTS = 1024
# The target of a shock after which the run rests on a continuum.
_A_FAMILY = -2
_NO_THRESHOLD = "Any shock moves a family's end for good, so a family has no shock_size."


def basin_entropy(result: xr.Dataset, *, box: int = 5) -> xr.Dataset:
    """The basin entropy of a map made by `basins` on a grid (Daza et al. 2016).

    The grid is cut into boxes of `box` cells a side, and the entropy of the labels in each, in nats,
    is averaged. Unresolved cells are left out.

    Returns:
        `entropy` over all boxes, `boundary_entropy` over the boxes with more than one label, and
        `boundary_share`, the share of such boxes. A boundary entropy above log 2 is a sign of a
        fractal boundary.
    """
    if not isinstance(result, xr.Dataset) or result.attrs.get("analysis") != "basins":
        raise InputError("basin_entropy takes the result of jaxeco.basins.")
    if "label" not in result:
        raise InputError(
            "basin_entropy needs the labels of a basin map that was made without noise."
        )
    label, box = result["label"].squeeze(), checks.count("box", box, 2)
    if not label.dims or any(dim not in label.coords for dim in label.dims):
        raise InputError("basin_entropy needs a map on a grid. Make the starts with jaxeco.grid.")
    if min(label.shape) < box:
        raise InputError(
            f"The map, of shape {label.shape}, is smaller than a box of {box}. Lower box."
        )
    boxes = [size // box for size in label.shape]
    cells = label.values[tuple(slice(count * box) for count in boxes)]
    cells = cells.reshape([size for count in boxes for size in (count, box)])
    inner = tuple(range(1, cells.ndim, 2))
    counts = np.array(
        [(cells == k).sum(axis=inner).ravel() for k in range(result.sizes["attractor"])]
    )
    if not counts.any():
        raise InputError("No cell of the map is resolved, so it has no entropy.")
    if unresolved := int((cells < 0).sum()):
        warnings.warn(
            f"{unresolved:,} of {cells.size:,} cells are unresolved, and the entropy leaves them out. "
            "The map's `reason` says why; a larger max_steps often resolves them.",
            stacklevel=2,
        )
    counts = counts[:, counts.any(axis=0)]
    shares = counts / counts.sum(axis=0)
    entropies = -(shares * np.log(np.where(counts > 0, shares, 1))).sum(axis=0)
    is_boundary = (counts > 0).sum(axis=0) > 1
    values = {
        "entropy": entropies.mean() + 0.0,
        "boundary_entropy": entropies[is_boundary].mean() if is_boundary.any() else math.nan,
        "boundary_share": is_boundary.mean(),
    }
    return xr.Dataset(values, attrs=result.attrs | {"analysis": "basin_entropy", "box": box})


@keeping_names
def tipping(
    model: Model,
    starts: Ensemble | Mapping[str, Any] | int | None = None,
    *,
    states: Sequence[str] | Mapping[str, float] | None = None,
    rtol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
    """The smallest sudden shock that tips each attractor into another basin, or off to infinity.

    Shocks are drawn at every scale and, for an attractor that moves, at every phase; then more are
    drawn ever closer round the best. The shock given does tip the attractor, so its size is an upper
    bound: a narrower way out may have been missed. No shock makes a population negative or changes a
    conserved total.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        starts: The starts from which the attractors are found, as in `basins`.
        states: The states that a shock moves; by default all. Its size is the Euclidean length in
            their own units, or in the units that a mapping from state to unit gives.
        rtol: The relative error allowed in a step.
        max_steps: Each run's budget of steps.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".

    Returns:
        The attractors as in `basins`, with `shock_size` (NaN if nothing within twice the states'
        scales tips it), `shock` and `shock_from` over `state`, and `tips_to`: an attractor's index,
        or -1 for an escape or no tipping.
    """
    model = require_model(model)
    chosen = model.states if states is None else states if np.iterable(states) else [states]
    chosen = [chosen] if isinstance(chosen, str) else chosen
    layout = model._about.layout
    chosen = (
        layout.spread(chosen, "The unit") if isinstance(chosen, Mapping) else layout.flat(chosen)
    )
    require_states(model, chosen)
    if not chosen:
        raise InputError("states is empty. Name at least one state that a shock may move.")
    units = chosen if isinstance(chosen, Mapping) else dict.fromkeys(chosen, 1.0)
    unit = np.array(
        [checks.positive(f"The unit of {k!r}", units[k]) if k in units else 0 for k in model.states]
    )
    plan = ensembles.plan_for(
        model, DEFAULT_STARTS if starts is None else starts, rtol=rtol, max_steps=max_steps, engine=engine,
        device=device,
    )  # fmt: skip
    require_free_names(plan.members, ("shock", "shock_size", "shock_from", "tips_to"))
    space, unit = plan.space, plan.space.without_tallies(unit)
    _require_room_to_move(space, unit > 0)
    search = ensembles.explored(plan)
    with listening(None):
        label = ensembles.label_share(search, range(plan.members.size)).label
    counts, is_kept = kept(search, search.catalogue.counts(label))

    # A shock may lead to an attractor that no start reached, which then gets its turn.
    shocks: dict[int, tuple[float, np.ndarray, np.ndarray, int]] = {}
    waiting = np.flatnonzero(is_kept).tolist()
    while waiting:
        own = waiting.pop()
        with listening(None):
            shocks[own] = _smallest_shock(search, own, unit)
            if shocks[own][3] == _A_FAMILY:
                size, shock, before, _ = shocks[own]
                shocks[own] = size, shock, before, _family_of(search, before + shock, is_kept)
        if shocks[own][3] not in (-1, *shocks, *waiting):
            waiting.append(shocks[own][3])
        report_progress(len(shocks), len(shocks) + len(waiting))

    tally_rates.measure(search)
    attractors = search.catalogue.attractors
    order = summary.in_order(space, attractors, list(shocks)).tolist()
    counts = np.pad(counts, (0, len(attractors) - len(counts)))[order]
    variables = summary.attractor_variables(space, attractors[order], counts, plan.members.size)
    variables["shock_size"] = ("attractor",), np.array([shocks[k][0] for k in order])
    for name, part in (("shock", 1), ("shock_from", 2)):
        variables[name] = (
            ("attractor", "state"),
            space.with_tallies(np.array([shocks[k][part] for k in order]).reshape(-1, len(unit))),
        )
    targets = [-1 if shocks[k][3] < 0 else order.index(shocks[k][3]) for k in order]
    variables["tips_to"] = ("attractor",), np.array(targets, np.int32)
    notes = [_NO_THRESHOLD] * any(attractors[k].continuum for k in order)
    settings = plan.settings | {"units": dict(units)}
    attrs = result_attrs("tipping", plan.members, settings, **plan.attrs(*notes))
    return xr.Dataset(
        variables, {"attractor": np.arange(len(order)), "state": list(model.states)}, attrs
    )


def _require_room_to_move(space: StateSpace, moves: np.ndarray) -> None:
    laws = space.cases({}, 1).laws
    held = (
        0 if laws is None or not moves.any() else np.linalg.matrix_rank(laws[0, :, :-1][:, moves])
    )
    if held == moves.sum():
        raise InputError(
            "A shock keeps every conserved total, and a tally has no effect, so these states leave "
            "it no way to move. Name more states, such as two of one total."
        )


def _family_of(search: Search, x: np.ndarray, is_kept: np.ndarray) -> int:
    """The label of the family that a run from `x` ends on: a known one if it can be, or else -1."""
    attractors = search.catalogue.attractors
    known = {
        int(k): own for k in np.flatnonzero(is_kept) if (own := attractors[k].starts) is not None
    }
    label = labels_again(search, [search.plan.space.with_tallies(x[None], 0.0), *known.values()])[0]
    return next(
        (k for k, own in zip(known, label[1:], strict=True) if own == label[0]), int(label[0])
    )


def _smallest_shock(
    search: Search, own: int, unit: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, int]:
    """The size of the best shock found, the shock, the state that it hits, and where it leads."""
    system, n = search.catalogue.system, len(unit)
    space, laws = search.plan.space, search.plan.space.cases({}, 1).laws
    if search.catalogue.attractors[own].continuum:
        return math.nan, np.full(n, np.nan), np.full(n, np.nan), -1
    (points,), (times,) = summary.orbits(system, search.catalogue.attractors[[own]])
    if system.is_periodic and not times.any():
        times = np.linspace(0, system.periods[0], len(times), endpoint=False)
    moves = unit > 0
    reach = 2 * np.linalg.norm(
        np.maximum(system.scales, np.abs(points).max(axis=0))[moves] / unit[moves]
    )
    rng = np.random.default_rng(0)
    count = _SHOCKS_PER_DIMENSION * int(moves.sum() + times.any())
    size, best, phase, target = math.inf, np.full(n, np.nan), 0, -1
    for turn in range(_ROUNDS):
        directions = rng.normal(size=(count, n)) * moves
        # States of very different scales need shocks that are even in those scales too.
        directions[::2] *= np.divide(system.scales, unit, where=moves, out=np.zeros(n))
        if laws is not None:
            across = laws[0, :, :-1] * unit
            directions -= directions @ np.linalg.pinv(across) @ across
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        phases = rng.integers(len(points), size=count)
        if math.isinf(size):
            if turn == 4:
                break
            shocks = directions * reach * 10 ** rng.uniform(-5 if turn < 2 else -1, 0, (count, 1))
        else:
            # Half look all round inside the best so far, and half close in on it.
            shocks = directions * size * rng.uniform(0.3, 1, (count, 1)) ** 0.5
            near = np.arange(count) % 4 < 2
            widths = 10 ** rng.uniform(-1 - turn / 4, 0, (near.sum(), 1))
            local = best + directions[near] * size * widths
            shrink = 1 - widths * rng.uniform(0, 1, widths.shape) ** 3 / 2
            shocks[near] = local * shrink * size / np.linalg.norm(local, axis=1, keepdims=True)
            drift = np.round(rng.normal(size=near.sum()) * widths[:, 0] * len(points) / 4).astype(
                int
            )
            phases[near] = np.clip(phase + drift, 0, len(points) - 1)
        # A population that is present is left a remnant, since exact extinction is a case apart.
        before = points[phases]
        after = np.where(
            system.populations,
            np.maximum(before + shocks * unit, 1e-12 * before),
            before + shocks * unit,
        )
        if laws is not None:
            after = onto_totals(space, laws, after, moves)
            after = np.where(has_totals(laws, after)[:, None], after, before)
        shocks = np.divide(after - before, unit, where=moves, out=np.zeros_like(shocks))
        seeds = search.plan.system.seeds(
            after, 0, system.phase(np.zeros(count, int), times[phases])
        )
        label, reason = search.label(seeds.take, count)
        label[reason == RESTING] = _A_FAMILY
        tips = ((label != -1) & (label != own)) | (reason == Reason.ESCAPED)
        sizes = np.where(tips, np.linalg.norm(shocks, axis=1), np.inf)
        if sizes[i := int(sizes.argmin())] < size:
            size, best, phase, target = sizes[i], shocks[i], phases[i], int(label[i])
    if math.isinf(size):
        return math.nan, best, best, -1
    return float(size), best * unit, points[phase], target
