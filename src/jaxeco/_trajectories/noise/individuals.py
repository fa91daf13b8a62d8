"""States as numbers of individuals, and the checks of a model's flows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, noise
from jaxeco._core.flows import flow_title
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.model_calls import parameter_column
from jaxeco._core.sampling import irregular
from jaxeco._core.varied import Varied, repeated
from jaxeco._engines.steppers.noise.exact import ROUNDING, changed
from jaxeco._symbolic.flows import network_of
from jaxeco._symbolic.sampler import sample
from jaxeco._system.chart import laws
from jaxeco._system.system import System

_PROBED_MEMBERS, _PROBES = 8, 32
# Flows add up to a rate if they are within this share of the size of all their terms.
_AGREEMENT = 1e-9


def units(model: Model, varied: Varied, size: float) -> np.ndarray:
    """The individuals in one unit of each state; a row for each member, or one for all."""
    volumes: list[Any] = [dict(model._equations.volumes).get(name, 1.0) for name in model.states]
    for i, volume in enumerate(volumes):
        if callable(volume):
            volumes[i] = (
                parameter_column(volume, model.params, varied) if varied else volume(model.params)
            )
    found = size * np.atleast_2d(np.stack(np.broadcast_arrays(*volumes), axis=-1))
    if not (found > 0).all():
        state = model.states[np.argwhere(~(found > 0))[0, 1]]
        raise InputError(f"The volume of {state} must be positive, to hold individuals.")
    return np.where(network_of(model._equations).counted, found, 1.0)


def counts(model: Model, starts: np.ndarray, per_unit: np.ndarray, size: float) -> np.ndarray:
    x, counted = starts * per_unit, network_of(model._equations).counted
    whole = np.rint(x)
    with np.errstate(invalid="ignore"):
        is_wrong = counted & ((np.abs(x - whole) > ROUNDING * (1 + 1e-3 * whole)) | (x < 0))
    if is_wrong.any():
        row, i = np.argwhere(is_wrong)[0]
        scaled = f", or {x[row, i]:.12g} individuals" * bool(x[row, i] != starts[row, i])
        fix = (
            "Choose a size (--size) at which it is one, or round it."
            if size != 1
            else "Round it; or if the states are densities, give size (--size), the individuals in "
            "one unit."
        )
        raise InputError(
            f"Demographic noise needs a whole number of individuals, but {model.states[i]} starts at "
            f"{starts[row, i]:.12g}{scaled}. {'A count cannot be negative.' if x[row, i] < 0 else fix}"
        )
    return np.where(counted, whole, x)


def negative_rate(model: Model, t: float, x: np.ndarray) -> InputError:
    with jax.enable_x64(True):
        rates = np.asarray(noise.flow_rates(model, t, jnp.asarray(x)))
    index, pairs = int(np.nanargmin(rates)), list(zip(model.states, x, strict=True))
    where = ", ".join(f"{name} = {value:g}" for name, value in pairs[:8]) + ", ..." * (len(x) > 8)
    return InputError(
        f"The rate of {flow_title(model.flows[index], index)} is negative: {rates[index]:g} at "
        f"time {t:g}, where {where}. Check the parameters; or if it can go both ways, write a flow "
        "for each."
    )


def _net_rates(model: Model, t: Any, x: Any) -> tuple[Any, Any, Any]:
    network, zeros = network_of(model._equations), jnp.zeros_like(x)
    rates, volumes = network.rates(model, t, x), noise.volumes(model)
    states, flows, sizes = network.entries
    gross = zeros.at[states].add(jnp.abs(sizes * rates[flows]))
    return model(t, x), changed(network, zeros, rates) / volumes, gross / volumes


def require_flows_add_up(system: System, members: Members, t0: float, t_end: float) -> None:
    """At states about the scale, over the run's times, for members from all over the ensemble."""
    model, indices = system.model, members.spread(_PROBED_MEMBERS)
    varied, count = repeated(members.take(indices)[1], _PROBES), len(indices) * _PROBES
    x = system.scales * 10 ** (
        1.5 * np.cos(1e3 * irregular((count, len(model.states)), "flows")) - 1
    )
    x[::_PROBES] = members.take(indices)[0]
    t = t0 + (t_end - t0) * (2 * np.abs(irregular((count,), "times of flows")) - 1)
    rates, net, gross = system.engine.map(_net_rates, model, varied, t, x)
    with np.errstate(invalid="ignore"):
        is_wrong = np.abs(net - rates) > _AGREEMENT * (gross + sample(model, varied, x, t)[1])
    if is_wrong.any():
        row, i = np.argwhere(is_wrong)[0]
        raise InputError(
            f"The flows of {model.name} do not add up to its rates: they change {model.states[i]} at "
            f"{net[row, i]:.6g} where its rate is {rates[row, i]:.6g}. Every term of the rates needs "
            "its flow; or give no flows, and they are read from the rates."
        )


def broken_totals(system: System) -> list[str]:
    """A note if the rates conserve a count, and the flows that were read from them do not."""
    model = system.model
    states, flows, sizes = network_of(model._equations).entries
    points = laws.probe_points(model, system.scales, np.zeros(len(model.states), bool))
    for law in laws.laws_of(*laws.usable_rates(model.without_events(), points)):
        weights = np.array(law.weights)
        breaks = np.abs(np.bincount(flows, sizes * weights[states])) > 1e-3
        if np.allclose(weights, weights > 0.5, atol=1e-6) and breaks.any():
            rates = system.engine.map(_flow_rates, model, {}, points[:, 0], points[:, 1:])
            if (np.abs(rates[:, breaks]) > 0).any():
                return [
                    f"The rates conserve {laws.formula(weights, model.states):.200}, but the flows "
                    "that were read from their terms let it wander. If it should not, write each "
                    "transfer as the same term in both rates, outside brackets, or give flows."
                ]
    return []


def _flow_rates(model: Model, t: Any, x: Any) -> Any:
    return network_of(model._equations).rates(model, t, x)
