"""The rate at which absent states grow when rare, and the basic reproduction number."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError
from jaxeco._core.machine import require_memory
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.results import result_attrs
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.invasion import residents
from jaxeco._equilibria.invasion.reproduction import (
    NewInfections,
    Split,
    number_at_equilibrium,
    numbers_of,
)
from jaxeco._equilibria.invasion.residents import Question
from jaxeco._equilibria.invasion.thresholds import over_equilibria, rate_at_equilibrium
from jaxeco._equilibria.plan import Plan
from jaxeco._system.traits import is_autonomous
from jaxeco._thresholds.along_orbits import Threshold
from jaxeco._thresholds.differences import as_scalar


def invasion_rate(
    model: Model,
    invaders: str | Sequence[str],
    *,
    at: Any = None,
    ensemble: Any = None,
    engine: str = "auto",
    device: str = "auto",
) -> Any:
    """The growth rate of rare `invaders` among residents without them; they invade if positive.

    At an equilibrium it is the leading eigenvalue of the invaders' block of the Jacobian. With
    seasons, pulses or events it is their Floquet exponent along the residents' cycle. The result is
    a JAX scalar, whose derivatives by the model's parameters include the residents' movement.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        invaders: One state, or all the states of a group, such as the stages of a species.
        at: The residents: a list of the states that are present, or rough values by name
            or in order. By default it is the one that is stable without the invaders.
        ensemble: Parameter values. The result is then a `DataArray` over them, with NaN where
            there are no such residents.
        engine: The engine for an ensemble.
        device: The device for an ensemble.

    Raises:
        InputError: If the residents' state is missing, singular or not unique, or the group is not
            whole. Under `jax.jit` or `jax.vmap` the result is NaN instead.
    """
    question, point = residents.ask(require_model(model), "invaders", invaders, at)
    return _threshold(model, question, point, None, ensemble, engine, device)


def reproduction_number(
    model: Model,
    infected: str | Sequence[str],
    *,
    at: Any = None,
    new_infections: NewInfections | None = None,
    ensemble: Any = None,
    engine: str = "auto",
    device: str = "auto",
) -> Any:
    """The basic reproduction number: the spectral radius of the next-generation matrix F V⁻¹.

    F holds the new infections and V the transitions, at an equilibrium without infection (van den
    Driessche and Watmough 2002). A gain of an infected state is a new infection if its size per
    infected individual depends on a state, as `beta * S * I` does, or if it returns to the state
    that it came from, as births do. Losses, and transfers such as `sigma * E`, are transitions.

    With seasons, pulses or events it is the number by which F must be divided for the infection to
    neither grow nor decline along the infection-free cycle (Bacaër and Guernaoui 2006).

    The result is a JAX scalar, whose derivatives by the model's parameters include the movement of
    the residents. For a species, name its stages as `infected`.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        infected: The states that carry the infection.
        at: The infection-free state: a list of the states that are present, or rough values
            by name or in order. By default it is the one that is stable without the infection.
        new_infections: Overrides the rule above: a function of `(t, y, p)` that gives the rate of
            new infections into each of `infected`, in order or by name.
        ensemble: Parameter values. The result is then a `DataArray` over them, with NaN where
            the number is not defined.
        engine: The engine for an ensemble.
        device: The device for an ensemble.

    Raises:
        InputError: If the residents' state is missing, singular or not unique, or if infections never
            end without new ones. Under `jax.jit` or `jax.vmap` the result is NaN instead.
    """
    question, point = residents.ask(require_model(model), "infected", infected, at)
    split = Split(question.invaders, new_infections, model._about.layout)
    split.check(model)
    return _threshold(model, question, point, split, ensemble, engine, device)


def _threshold(
    model: Model,
    question: Question,
    point: Any,
    split: Split | None,
    ensemble: Any,
    engine: str,
    device: str,
) -> Any:
    if ensemble is not None:
        if point is not None:
            raise InputError(
                "Over an ensemble the resident state moves, so at must name the states that are "
                "present, and not give values."
            )
        return _over_ensemble(model, question, split, ensemble, engine, device)
    if is_autonomous(model):
        with contextlib.suppress(residents.OnSwitchError):
            if split:
                return number_at_equilibrium(model, question, point, split)
            return rate_at_equilibrium(model, question, point)

    def compute(own: Model) -> float:
        members = bind(own, None, parameters_only=True)
        (value,), problems = Threshold.of(members, question, point, split, engine, device).values()
        if np.isnan(value):
            raise InputError(problems[0])
        return value

    return as_scalar(compute, model)


def _over_ensemble(
    model: Model, question: Question, split: Split | None, ensemble: Any, engine: str, device: str
) -> xr.DataArray:
    name = "reproduction_number" if split else "invasion_rate"
    members = bind(model, ensemble, parameters_only=True)
    require_memory(8 * members.size + members.coords_bytes, f"This {name.replace('_', ' ')}")
    if is_autonomous(members.model):
        plan = residents.plan_for(residents.system_for(members, engine, device), question)
        measure = (
            functools.partial(numbers_of, split) if split else functools.partial(_rates, question)
        )
        values, ran = over_equilibria(measure, plan, question), plan.region.engine
    else:
        threshold = Threshold.of(members, question, None, split, engine, device)
        values, ran = threshold.values()[0], threshold.invaders.system.engine
    settings = {"invaders": [model.states[i] for i in question.invaders], "at": question.present}
    attrs = result_attrs(name, members, settings, **ran.attrs)
    coords = members.coords(starts=False)
    # A DataArray has no place for the dimensions of an array parameter.
    coords = {k: v for k, v in coords.items() if not isinstance(v, tuple) or v[1].ndim == 1}
    # A DataArray has no room for the dimensions of an array that varies, so that stays by element.
    return xr.DataArray(values.reshape(members.shape), coords, members.dims, name, attrs)


def _rates(question: Question, plan: Plan, _: np.ndarray, census: Census) -> np.ndarray:
    return census.invasion_rate[:, plan.region.space.places(question.invaders)].max(axis=1)
