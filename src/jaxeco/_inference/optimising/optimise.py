"""The best values of some parameters within bounds."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.entries import with_start_parameters
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model, entry_of, require_model
from jaxeco._core.progress import as_part, report_progress
from jaxeco._core.results import result_attrs, to_json
from jaxeco._inference.fitting.box import Box, Points, boxed
from jaxeco._inference.fitting.descent import descend
from jaxeco._inference.fitting.search import CONFIRMATIONS, MAX_EFFORT, SAME_LOSS, search
from jaxeco._inference.optimising import goals, optima, tabulate
from jaxeco._inference.optimising.at_a_time import AtATime
from jaxeco._inference.optimising.figures import Payoffs
from jaxeco._inference.optimising.long_run import LongRun
from jaxeco._inference.optimising.objective import Penalised, loss_of, strict_loss
from jaxeco._trajectories import clock

MAX_MEMBERS = 100_000
_PROBES = 1024
# An aim that varies by less than this share of its size over the box is constant.
_CONSTANT = 1e-7


def optimise(
    model: Model,
    params: Mapping[str, Any],
    *,
    maximise: Any = None,
    minimise: Any = None,
    t: Any = None,
    t0: float | None = None,
    keep_above: Mapping[Any, float] | None = None,
    keep_below: Mapping[Any, float] | None = None,
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    seed: int = 0,
    effort: float = 1.0,
    max_steps: int = 250_000,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
    """The date, effort or dose within bounds that is best by an aim. No first guess is needed.

    Args:
        model: The model. Runs begin at its start.
        params: For each parameter or start to choose, its bounds `(low, high)`. An array parameter,
            such as a control that is constant in each month, has each element chosen.
        maximise: The aim: a state or an output, or a tuple of them for their sum; a JAX function
            `(t, y, p)`; or a JAX function of the run, which has `ts`, `ys`, and `run[name]` for each
            state, output and parameter. In the long run a tally's rate is `<name>_rate`.
        minimise: The aim, if less is better.
        t: When the aim is taken; a function of the run may have several times. Without it the aim
            is the mean on the attractor that the start reaches.
        t0: When runs start; by default at 0.
        keep_above: Levels that states or outputs, or sums of them, must not fall below: at any time
            up to `t`, or else anywhere on the attractor.
        keep_below: Likewise, levels that they must not exceed.
        ensemble: Other parameters and starts, such as a fit's draws. The aim is the members' mean,
            and every member must keep to the levels.
        seed: That of the search.
        effort: A factor on the number of points that the search screens and refines.
        max_steps: Each run's budget. A point at which one spends it has no value.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".

    Returns:
        `value`, and over `parameter`: `best` and `on_bound`. The `optima`, best first, with their
        `optimum_value`. Over `limit`: each `level`, the `extreme` that is reached, and whether it is
        `active`. `slice_value` is the aim as each parameter alone moves through `slice_at`. The
        attribute `notes` has what to know before acting on it.
    """
    seed = checks.count("seed", seed, 0)
    if checks.positive("effort", effort) > MAX_EFFORT:
        raise InputError(f"effort may be up to {MAX_EFFORT:,}.")
    if t is None and t0 is not None:
        raise InputError(
            "t0 is for an aim at a time. Give t too, or leave t0 out for the long run."
        )
    times = None if t is None else clock.output_times(t, clock.start_time(t0))
    own, aim = goals.aim_of(require_model(model), maximise, minimise, times)
    bounds = goals.bounds_of(own, keep_above, keep_below, t is None)
    own, box = boxed(own, params, "optimise")
    # Controls are alike in size, and often 0.
    is_element = np.array([entry_of(model, name) is not None for name in box.names])
    box = box.straight(is_element & ~box.is_log)
    members = bind(own, ensemble)
    own, others = _as_parameters(members, box)
    options = {
        "max_steps": checks.count("max_steps", max_steps),
        "engine": engine,
        "device": device,
    }
    parts = own, box, aim, bounds, others, members.size
    if times is None:
        quick = exact = LongRun(*parts, options)
    else:
        quick = AtATime(*parts, options | {"t0": t0}, times)
        exact = dataclasses.replace(quick, is_exact=True)
    # Much of the box may overflow or fail.
    with np.errstate(all="ignore"):
        objective, found, doubts, counts = _optima(quick, exact, seed, effort)
        result, notes = tabulate.dataset(objective, found)
        doubts += exact.doubts(found[0])
    for doubt in doubts:
        warnings.warn(doubt, UserWarning, stacklevel=2)
    settings = {"aim": aim.label, "maximise": aim.sign > 0, "t": times, "t0": t0 or 0.0}
    settings |= {"members": members.size, "seed": seed, "effort": effort, "max_steps": max_steps}
    attrs = result_attrs("optimise", Members(model, members.ensemble), settings | counts)
    # Arrays are chosen by element, so there is nothing to lay out.
    attrs.pop("layout", None)
    return result.assign_attrs(attrs | {"notes": to_json(doubts + notes)} | exact.attrs)


def _as_parameters(members: Members, box: Box) -> tuple[Model, dict[str, np.ndarray]]:
    """The model with a parameter for all that differs between the members, and their columns."""
    model, ensemble = members.model, members.ensemble
    chosen = {*box.names, *(name.partition("[")[0] for name in box.names)}
    if both := sorted(chosen.intersection(ensemble.names)):
        raise InputError(f"{both[0]} is both in params and in the ensemble. Leave it out of one.")
    if members.size > MAX_MEMBERS:
        raise InputError(f"The ensemble may have {MAX_MEMBERS:,} members, not {members.size:,}.")
    columns = members.columns(np.arange(members.size))
    model = model.with_start({k: v for k, v in ensemble._fixed.items() if k in model.states})
    starts = {name: float(np.median(own)) for name, own in columns.items() if name in model.states}
    model, keys = with_start_parameters(model, starts)
    return model, {keys.get(name, name): column for name, column in columns.items()}


def _optima(
    quick: Payoffs, exact: Payoffs, seed: int, effort: float
) -> tuple[Penalised, Points, list[str], dict[str, int]]:
    """The exact objective, its optima, any doubts, and the search's counts."""
    # The search favours small values, so these begin with points that are even.
    box, count = quick.box, math.ceil(_PROBES * max(effort, 0.1))
    shares = box.straight(np.array(True)).spread(0, count, seed + 1)
    probes = np.vstack([box.evenly(shares), shares[: count // 2]])
    seen = quick.values(probes)
    _require_an_aim(quick, probes, seen)
    is_known = np.isfinite(seen).all(axis=1)
    rough = Penalised.of(quick, seen[is_known])
    objective, scores = rough.for_figures(exact), rough.scaled(seen)
    with as_part(100, 600, 1000):
        searched = search(rough, seed, effort)
    peaks = optima.peaks_among(shares, loss_of(scores[:count]))
    rivals = descend(rough, box.evenly(peaks), gain=1e-4, steps=60).points
    starts = optima.distinct(rough, np.vstack([searched.found.points[:64], rivals]), strictly=False)
    report_progress(800, 1000)
    ends, has_settled = optima.polished(objective, starts)
    # A penalty can lead past the bounds, and a slice can cross an optimum that the search has missed.
    more = np.vstack([probes[[strict_loss(scores).argmin()]], ends])
    more = more[strict_loss(objective.scores(more)).argmin()]
    more = tabulate.slices(box, more).reshape(-1, box.size)
    more = more[[strict_loss(rough.scores(more)).argmin()]]
    loss = strict_loss(objective.scores(np.vstack([more, ends])))
    if loss[0] < loss[1:].min() - SAME_LOSS or np.isinf(loss.min()):
        pairs = zip((ends, has_settled), optima.polished(objective, more), strict=True)
        ends, has_settled = map(np.concatenate, pairs)
    if not len(found := optima.distinct(objective, ends, strictly=True)):
        raise tabulate.why_nothing_is_allowed(objective, ends)
    report_progress(900, 1000)
    doubts = []
    if not is_known.all():
        doubts.append(
            f"{(~is_known).mean():.1%} of the points within the bounds have no value, and a better one "
            f"may be among them. {quick.why_none(probes[~is_known][:32])}"
        )
    if searched.confirmations < CONFIRMATIONS:
        doubts.append(
            "Few starts reached the same best value, so there may be a better. Raise effort."
        )
    if not has_settled[(ends == found[0]).all(axis=1)].any():
        doubts.append("The best point was still improving slowly when its steps ran out.")
    counts = {"screened": searched.screened + len(probes), "confirmations": searched.confirmations}
    return objective, found, doubts, counts


def _require_an_aim(figures: Payoffs, probes: Points, seen: np.ndarray) -> None:
    label, aims = figures.aim.label, seen[np.isfinite(seen).all(axis=1), 0]
    if not len(aims):
        why = figures.why_none(probes[:32])
        raise InputError(f"There is no value of {label} anywhere within the bounds. {why}")
    if len(aims) == len(seen) and np.ptp(aims) <= _CONSTANT * np.abs(aims).max():
        names, value = ", ".join(figures.box.names[:6]), figures.aim.sign * aims[0] + 0.0
        raise InputError(
            f"There is nothing to optimise: {label} does not depend on {names} within the bounds. "
            f"It is {value:.6g} at all {len(aims):,} points tried."
        )
