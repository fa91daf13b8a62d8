"""The basic reproduction number, by the next-generation matrix."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.array_functions import of_arrays
from jaxeco._core.equations import Equations
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.layout import Layout
from jaxeco._core.model import Model, require_states
from jaxeco._core.params import Params
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.classify.spectrum import SINGULAR, SLIDING
from jaxeco._equilibria.invasion import infections, residents, thresholds
from jaxeco._equilibria.invasion.residents import Question
from jaxeco._equilibria.plan import Plan
from jaxeco._system.linear import matrices

NewInfections = Callable[[Any, Any, Any], Any]

_ROUNDING = 1e-9
# Just inside a face without hosts, the number is tiny and not zero.
_NIL = 1e-40


@dataclasses.dataclass(frozen=True)
class Split:
    """The infected states' linearised rates as F - V: new infections, less transitions."""

    infected: tuple[int, ...]
    new_infections: NewInfections | None = None
    layout: Layout = dataclasses.field(default_factory=Layout)

    def __call__(self, model: Model, x: Any, t: Any = 0.0) -> tuple[Any, Any]:
        if self.new_infections is None:
            new = infections.new_infection_matrix(model, self.infected, x, t)
        else:
            new = jax.jacfwd(functools.partial(self._given, model, t))(x)[
                :, np.array(self.infected)
            ]
        return new, new - model.jacobian(t, x)[np.ix_(self.infected, self.infected)]

    def _given(self, model: Model, t: Any, x: Any) -> Any:
        assert self.new_infections is not None
        names = [model.states[i] for i in self.infected]
        rates = of_arrays(self.new_infections, self.layout)(
            t, x, jax.tree.map(jnp.asarray, model.params)
        )
        if isinstance(rates, Mapping):
            require_states(model, rates := self.layout.spread(rates, "The rate of new infections"))
            if stray := [name for name in rates if name not in names]:
                raise InputError(
                    f"new_infections gives a rate for {stray[0]}, which is not infected."
                )
            rates = [rates.get(name, 0.0) for name in names]
        if self.layout:
            rates = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(rates))])
        rates = jnp.atleast_1d(jnp.asarray([] if rates is None else rates, float))
        if rates.shape != (len(names),):
            raise InputError(
                f"new_infections must return one rate for each of {', '.join(names)}, in order, "
                "or a mapping from those names to rates."
            )
        return rates

    def check(self, model: Model) -> None:
        """Raise any error before the search starts."""
        if not (self.new_infections is None or callable(self.new_infections)):
            raise InputError(
                f"new_infections must be a function of (t, y, p), not {self.new_infections!r}."
            )
        _traced_once(self, model._equations)


@functools.lru_cache(maxsize=64)
def _traced_once(split: Split, equations: Equations) -> None:
    params = Params({name: np.ones(shape) for name, shape in equations.parameter_shapes})
    jax.eval_shape(
        lambda m, x: split(m, x), Model(params, equations), np.ones(len(equations.states))
    )


def is_sound(new: Any, transitions: Any, stays: Any, xp: Any) -> Any:
    """Whether new cases and flows between states are not negative, and every case ends."""
    slack = _ROUNDING * (xp.abs(new) + xp.abs(transitions))
    # The matrices are taken just inside the face, where entries that should be zero are tiny.
    slack += 1e-20 * slack.max(axis=(-1, -2), keepdims=True)
    flows = xp.where(np.eye(new.shape[-1], dtype=bool), 0.0, -transitions)
    ends = xp.einsum("...ii->...i", transitions - 1e-4 * slack) > 0
    ends &= (stays.sum(axis=-2) > 0) & xp.isfinite(stays).all(axis=-2)
    return ((new >= -slack) & (flows >= -slack)).all(axis=(-1, -2)) & ends.all(axis=-1)


@jax.jit(static_argnums=2)
def _number(model: Model, x: Any, split: Split) -> tuple[Any, Any, Any]:
    new, transitions = split(model, x)
    stays = jnp.linalg.inv(transitions)
    sound = is_sound(new, transitions, stays, jnp) & jnp.isfinite(x).all()
    number = thresholds.leading_eigenvalue(new @ stays)
    number = jnp.where(number < _NIL, 0.0, number)
    return number * jnp.where(sound, 1.0, jnp.nan), new, transitions


def numbers_of(split: Split, plan: Plan, indices: np.ndarray, census: Census) -> np.ndarray:
    """The reproduction number at each row of a census that is free of infection, or else NaN."""
    region, space = plan.region, plan.region.space
    infected = space.places(split.infected)
    free = (census.invasion_group[:, infected] >= 0).all(axis=1) & (census.kind != SINGULAR)
    rows = np.flatnonzero(free & ~residents.partners(census.invasion_group, infected).any(axis=1))
    roots = census.roots[rows]
    varied = space.cases_of(indices)[roots.member].varied
    x = roots.x + ((roots.x == 0) & ~region.signed) * residents.INSIDE * region.centre
    new, transitions = matrices(
        region.engine, split, space.members.model, varied, space.with_tallies(x, 0.0)
    )
    with np.errstate(all="ignore"):
        regular = np.isfinite(np.linalg.slogdet(transitions)[1])
        stays = np.linalg.inv(np.where(regular[:, None, None], transitions, np.eye(len(infected))))
        sound = regular & is_sound(new, transitions, stays, np)
    # On a switch, these are one side's matrices, and serve only if both sides have the same.
    own = census.jacobian[rows][:, infected][:, :, infected]
    is_same = np.abs(own - (new - transitions)) <= 1e-6 * (np.abs(new) + np.abs(transitions)).max(
        initial=0
    )
    sound &= (census.kind[rows] != SLIDING) | is_same.all(axis=(1, 2))
    generation = new[sound] @ stays[sound]
    values = generation[:, 0] if len(infected) == 1 else np.linalg.eigvals(generation)
    numbers = np.full(len(census.kind), np.nan)
    numbers[rows[sound]] = np.abs(values).max(axis=1)
    return np.where(numbers < _NIL, 0.0, numbers)


def number_at_equilibrium(model: Model, question: Question, point: Any, split: Split) -> jax.Array:
    x = residents.resident(model, question, point)
    number, new, transitions = _number(Model(model.params, model._equations), x, split)
    value, new, transitions = jax.lax.stop_gradient((number, new, transitions))
    if not is_traced(value) and np.isnan(value):
        f, v = (f" = {np.array(m).tolist()}" * (len(m) <= 6) for m in (new, transitions))
        raise InputError(
            f"The new infections F{f} and the transitions V{v} "
            "give no reproduction number: F may not be negative, "
            "and without it the infected must die out. Say which terms are new infections with "
            "new_infections=, or use jaxeco.invasion_rate."
        )
    return number
