"""Thresholds at an equilibrium: the leading eigenvalue, and maps over ensembles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.invasion import residents
from jaxeco._equilibria.invasion.residents import Question
from jaxeco._equilibria.invasion.resting_start import at_the_start
from jaxeco._equilibria.plan import Plan, census_of, in_chunks


def leading_eigenvalue(matrix: Any) -> jax.Array:
    """The eigenvalue farthest to the right, which is real if no off-diagonal entry is negative.

    It is differentiated as a root of the eigenvalue equation, which, unlike `eigvals`, has second
    derivatives and needs only this eigenvalue to be simple.
    """
    if len(matrix) == 1:
        return matrix[0, 0]
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eig(jnp.nan_to_num(fixed))
    leading = jnp.argmax(values.real)
    vector = vectors[:, leading].real

    def residual(z: Any, of: Any = matrix) -> Any:
        return jnp.append(of @ z[:-1] - z[-1] * z[:-1], vector @ z[:-1])

    root = jnp.append(vector, values[leading].real)
    inverse = jnp.linalg.inv(jax.jacfwd(residual)(root, fixed))
    return residents.implicit(residual, root, inverse)[-1]


def rate_at_equilibrium(model: Model, question: Question, point: Any) -> jax.Array:
    x = residents.resident(model, question, point)
    return _rate(Model(model.params, model._equations), x, question.invaders)


@jax.jit(static_argnums=2)
def _rate(model: Model, x: Any, invaders: tuple[int, ...]) -> jax.Array:
    block = model.jacobian(0.0, x)[np.ix_(invaders, invaders)]
    # The last term passes on the NaN of a resident that was not found.
    return leading_eigenvalue(block) + 0 * x.sum()


def over_equilibria(
    measure: Callable[[Plan, np.ndarray, Census], np.ndarray], plan: Plan, question: Question
) -> np.ndarray:
    """`measure` at each member's resident equilibrium, or NaN where none is singled out."""
    values = np.full(plan.members.size, np.nan)

    def work(indices: np.ndarray) -> None:
        census = census_of(plan, indices)
        rows = residents.choose(plan.region, census, question)
        resting = at_the_start(plan, indices, census, rows < 0)
        for chosen in (census.rows(rows[rows >= 0]), *([resting] if resting else [])):
            residents.require_whole_group(plan.region.space, chosen.invasion_group, question)
            values[indices[chosen.roots.member]] = measure(plan, indices, chosen)

    in_chunks(plan, range(plan.members.size), work)
    return values
