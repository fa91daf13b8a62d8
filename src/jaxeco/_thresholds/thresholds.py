"""The rate at which absent states grow when rare, and the basic reproduction number."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxeco._core import InputError
from jaxeco._core.jax_internals import is_traced, outside_traces
from jaxeco._core.machine import require_memory
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.results import result_attrs, to_json
from jaxeco._core.sampling import irregular
from jaxeco._equilibria.invasion.split import NewInfections, Split
from jaxeco._system.dated import time_before_interventions, without_dated_events
from jaxeco._system.traits import is_autonomous
from jaxeco._thresholds.alone import Request, alone
from jaxeco._thresholds.effective import along_runs
from jaxeco._thresholds.question import ask
from jaxeco._thresholds.residents import steady
from jaxeco._thresholds.residents.residents import Remark
from jaxeco._trajectories.coverage import own_span


def invasion_rate(
    model: Model,
    invaders: str | Sequence[str],
    *,
    at: Any = None,
    start: Mapping[str, Any] | None = None,
    ensemble: Any = None,
    engine: str = "auto",
    device: str = "auto",
) -> Any:
    """The growth rate of rare `invaders` among residents without them; they invade if positive.

    At an equilibrium it is the leading eigenvalue of the invaders' block of the Jacobian. Where
    the residents cycle, it is their Floquet exponent; and on chaos, their mean growth rate. The result
    is a JAX scalar, whose derivatives by the model's parameters include the residents' movement.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        invaders: One state, or all the states of a group, such as the stages of a species.
        at: An equilibrium of the residents: a list of the states that are present, or rough values
            by name or in order. By default the threshold is taken on the residents' attractor; or
            of several, on the only one at which all of them are present.
        start: Take it on the attractor that the residents reach from these values.
        ensemble: Parameter values. The result is then a `DataArray` over them, with NaN and a
            warning where there are no such residents.
        engine: The engine for an ensemble.
        device: The device for an ensemble.

    Raises:
        InputError: If the residents' state is missing, singular or not unique, or the group is not
            whole. Under `jax.jit` or `jax.vmap` the result is NaN instead.
    """
    question, point = ask(require_model(model), "invaders", invaders, at)
    return _threshold(model, Request(question, point, None, (engine, device)), start, ensemble)


def reproduction_number(
    model: Model,
    infected: str | Sequence[str],
    *,
    at: Any = None,
    new_infections: NewInfections | None = None,
    t: Any = None,
    t0: Any = None,
    start: Mapping[str, Any] | None = None,
    ensemble: Any = None,
    engine: str = "auto",
    device: str = "auto",
) -> Any:
    """The basic reproduction number: the spectral radius of the next-generation matrix F V⁻¹.

    F holds the new infections and V the transitions, at an equilibrium without infection (van den
    Driessche and Watmough 2002). A gain of an infected state is a new infection if its size per
    infected individual depends on a state, as `beta * S * I` does, or if it returns to the state
    that it came from, as births do. Losses, and transfers such as `sigma * E`, are transitions. The
    rates are first multiplied out, so their spelling does not matter. A real doubt gets a warning.

    Where the residents do not rest, or with seasons, pulses or events, it is the number by which F
    must be divided for the infection to neither grow nor decline (Bacaër and Guernaoui 2006). With
    dated interventions it is the number before them.

    The result is a JAX scalar, whose derivatives by the model's parameters include the movement of
    the residents. For a species, name its stages as `infected`.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        infected: The states that carry the infection.
        at: As in `invasion_rate`.
        new_infections: Overrides the rule above. It names terms, as in `["beta*S*I"]`, or flows; or
            it is a function of `(t, y, p)` that gives the rate of new infections into each of
            `infected`, in order or by name.
        t: Give R(t) along a run, at these times or dates or up to this end, as a `DataArray`.
        t0: When that run starts, as in `simulate`.
        start: As in `invasion_rate`. With `t`, the start of the run.
        ensemble: Parameter values. The result is then a `DataArray` over them, with NaN and a
            warning where the number is not defined. Its attribute `new_infections` has the terms.
        engine: The engine for an ensemble.
        device: The device for an ensemble.

    Raises:
        InputError: If the residents' state is missing, singular or not unique, or if infections never
            end without new ones. Under `jax.jit` or `jax.vmap` the result is NaN instead.
    """
    question, point = ask(require_model(model), "infected", infected, at)
    split = Split.of(model, question.invaders, new_infections)
    if t is None and t0 is None:
        result = _threshold(
            model, Request(question, point, split, (engine, device)), start, ensemble
        )
    elif t is None or at is not None:
        raise InputError("R(t) is along a run from the start. Give it t, and leave out at.")
    else:
        result = along_runs(model.with_start(start), split, ensemble, t, t0, engine, device)
    split.warn(model)
    return result


def _threshold(model: Model, request: Request, start: Any, ensemble: Any) -> Any:
    model = _before_interventions(model, ensemble)
    if start is not None:
        if not isinstance(start, Mapping) or request.point or request.question.present is not None:
            raise InputError(
                "start must map states to values, and takes the place of at. Give one."
            )
        # As in `at`, a state that is left out is absent.
        model = model.with_start(dict.fromkeys(model.states, 0.0)).with_start(start)
        request = request.from_start()
    return alone(model, request) if ensemble is None else _over_ensemble(model, request, ensemble)


def _before_interventions(model: Model, ensemble: Any) -> Model:
    if is_autonomous(model):
        return model
    params = jax.tree.map(jax.lax.stop_gradient, model.params) if is_traced(model) else model.params
    with outside_traces():
        # Under `jit` the values are not known, and any that are not special will do.
        plain = {
            name: 1.5 ** irregular(own.shape, name) if is_traced(own) else np.asarray(own)
            for name, own in params.items()
        }
        members = bind(model.with_params(plain), ensemble, parameters_only=True)
        time = time_before_interventions(members, own_span(members.model, members.t0)[0])
    return model if time is None else without_dated_events(model).frozen_at(time)


def _over_ensemble(model: Model, request: Request, ensemble: Any) -> xr.DataArray:
    question, split = request.question, request.split
    if request.point is not None:
        raise InputError(
            "Over an ensemble the resident state moves, so at must name the states that are "
            "present, and not give values. Or give those in start=."
        )
    name = "reproduction_number" if split else "invasion_rate"
    members = bind(model, ensemble, parameters_only=True)
    require_memory(8 * members.size + members.coords_bytes, f"This {request.title}")
    outcome = (threshold := request.threshold(members)).of_all()
    steady.warn_of_guessed_totals(threshold.system.space)
    said = threshold.sentences(outcome)
    if Remark.UNSTABLE in said and members.size == 1:
        said[Remark.UNSTABLE] += request.offer(_model_of(members, 0))
    missing = _missing(members, request, outcome.values)
    for sentence in (*(text for k, text in said.items() if k is not Remark.CYCLE), *missing):
        warnings.warn(sentence, stacklevel=4)
    settings = {"invaders": [model.states[i] for i in question.invaders], "at": question.present}
    settings |= {"start": members.model.start} if question.is_from_start else {}
    notes = [*said.values(), *missing, *(split.doubts(model) if split else ())]
    more = (split.attrs(members.model) if split else {}) | threshold.system.engine.attrs
    attrs = result_attrs(name, members, settings, notes=to_json(notes), **more)
    coords = members.flat_coords()
    return xr.DataArray(outcome.values.reshape(members.shape), coords, members.dims, name, attrs)


def _missing(members: Members, request: Request, values: np.ndarray) -> list[str]:
    """How many members have no value, and why the first has none."""
    if not len(rows := np.flatnonzero(np.isnan(values))):
        return []
    model, why = _model_of(members, rows[0]), "Run it alone to see why."
    try:
        alone(model, request, is_quiet=True)
    except InputError as error:
        why = str(error)
    shown = [name for name in members.bounds if not np.ndim(model.params[name])][:4]
    where = ", ".join(f"{name}={model.params[name]:.6g}" for name in shown)
    return [
        f"{len(rows):,} of {len(values):,} members have no {request.title}, and are NaN, which a mean "
        f"or a quantile leaves out. The first{f', at {where}' * bool(where)}: {why}"
    ]


def _model_of(members: Members, index: int) -> Model:
    return members.model.with_params(
        {k: v[0] for k, v in members.columns(np.array([index])).items()}
    )
