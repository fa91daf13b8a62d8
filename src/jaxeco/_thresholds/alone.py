"""A threshold for one set of parameters, as a JAX scalar that can be differentiated and compiled."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.jax_internals import is_traced, outside_traces
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._equilibria.invasion.infections import ADVICE
from jaxeco._equilibria.invasion.split import Split
from jaxeco._symbolic.surfaces import has_jumps
from jaxeco._system.traits import is_autonomous
from jaxeco._thresholds.at_rest import Place, only_if, value_at
from jaxeco._thresholds.differences import as_scalar
from jaxeco._thresholds.question import Question
from jaxeco._thresholds.residents import steady
from jaxeco._thresholds.residents.moving import kicked, may_oscillate
from jaxeco._thresholds.residents.residents import Found, Remark
from jaxeco._thresholds.threshold import Figures, Threshold

_FIRST = np.zeros(1, int)


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    question: Question
    # Rough values of the residents.
    point: Any
    split: Split | None
    # The engine and the device.
    where: tuple[str, str]

    @property
    def title(self) -> str:
        return "reproduction number" if self.split else "invasion rate"

    def from_start(self) -> "Request":
        question = Question(self.question.invaders, is_from_start=True)
        return dataclasses.replace(self, question=question, point=None)

    def threshold(self, members: Members) -> Threshold:
        return Threshold.of(members, self.question, self.point, self.split, *self.where)

    def residents(self, model: Model) -> tuple[Threshold, Found, Place | None]:
        """With their place, if they rest where the threshold needs no run."""
        model = model.with_params(jax.tree.map(np.asarray, model.params))
        with outside_traces():
            threshold = self.threshold(bind(model, None, parameters_only=True))
            found = threshold.residents(_FIRST)
        rests = [own for own in found.rests if len(own.kind)]
        if not rests and np.isnan(found.orbits.x).all():
            raise InputError(found.problems[0])
        if not (rests and found.region and threshold.is_plain(rests[0])[0]):
            return threshold, found, None
        return threshold, found, Place.of(found.region, rests[0].roots.x[0])

    def on_the_host(self, model: Model) -> tuple[float, bool]:
        """The value, and whether it is exact."""
        outcome = _outcome(*self.residents(model)[:2])
        return outcome.values[0], not outcome.remarks[Remark.APERIODIC]

    def offer(self, model: Model) -> str:
        """The threshold where the residents go from an unstable equilibrium."""
        if not (place := self.residents(model)[2]):
            return ""
        # A kick would change a conserved total; rounding then takes the run off the equilibrium.
        x = place.x if place.leads.any() else kicked(place.x)
        model = model.with_start(dict(zip(model.states, x.tolist(), strict=True)))
        try:
            outcome = _outcome(*self.from_start().residents(model)[:2])
        except InputError:
            return ""
        kinds = {Remark.CYCLE: "a cycle", Remark.APERIODIC: "an attractor that does not repeat"}
        kind = next(
            (text for k, text in kinds.items() if outcome.remarks[k]), "another equilibrium"
        )
        digits = 3 if outcome.error else 6
        return f" They go to {kind}, where the {self.title} is {outcome.values[0]:.{digits}g}."


def alone(model: Model, request: Request, *, is_quiet: bool = False) -> jax.Array:
    params, point = jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, (model.params, request.point)
    )
    if is_traced((params, point)):
        return _compiled(model, request, params, point)
    fixed = dataclasses.replace(request, point=point)
    threshold, found, place = fixed.residents(model.with_params(params))
    if place:
        outcome = Figures(np.zeros(1), found.remarks)
        value = value_at(model, place, request.point, request.question.invaders, request.split)
    else:
        outcome = _outcome(threshold, found)
        value = as_scalar(fixed.on_the_host, model) if is_traced(model) else outcome.values[0]
    if not is_quiet:
        steady.warn_of_guessed_totals(threshold.system.space)
        for remark, sentence in threshold.sentences(outcome).items():
            if remark is Remark.UNSTABLE:
                sentence += fixed.offer(model.with_params(params))
            if remark is not Remark.CYCLE:
                warnings.warn(sentence, stacklevel=4)
    return jnp.asarray(value, float)


def _outcome(threshold: Threshold, found: Found) -> Figures:
    with outside_traces():
        outcome = threshold.on(_FIRST, found)
    if np.isnan(outcome.values[0]):
        raise InputError(outcome.problem or f"There is no reproduction number. {ADVICE}")
    return outcome


def _compiled(model: Model, request: Request, params: Params, point: Any) -> jax.Array:
    """Under `jit` or `vmap` the residents are found in a callback, and an error becomes NaN."""
    if not is_autonomous(model):
        return as_scalar(request.on_the_host, model)
    n, invaders = len(model.states), request.question.invaders
    blank = jax.tree.map(lambda value: np.ones(np.shape(value)), model)

    def find(params: Params, point: Any) -> tuple[Place, np.bool_]:
        try:
            own = blank.with_params(jax.tree.map(np.asarray, params))
            place = dataclasses.replace(request, point=point).residents(own)[2]
        except InputError:
            return Place.nowhere(n), np.False_
        return place or Place.nowhere(n), np.bool_(place is None)

    shapes = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), (Place.nowhere(n), np.False_)
    )
    place, needs_a_run = jax.pure_callback(find, shapes, params, point, vmap_method="sequential")
    is_named = request.point is not None or request.question.present is not None
    moves = not is_named and may_oscillate(model, [model.states[i] for i in invaders])
    if is_traced(point) or not (moves or has_jumps(model._equations)):
        return value_at(model, place, request.point, invaders, request.split)
    resting = jax.tree.map(lambda value: only_if(~needs_a_run, value), model)
    exact = value_at(resting, place, request.point, invaders, request.split)
    return jnp.where(needs_a_run, as_scalar(request.on_the_host, model, needs_a_run), exact)
