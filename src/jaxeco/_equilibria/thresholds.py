"""What invasion rates and reproduction numbers share: eigenvalues, and maps over ensembles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxeco._core.machine import require_memory
from jaxeco._core.members import bind
from jaxeco._core.model import Model
from jaxeco._core.results import result_attrs
from jaxeco._equilibria import residents
from jaxeco._equilibria.census import Census
from jaxeco._equilibria.plan import Plan, census_of, for_each_chunk
from jaxeco._equilibria.residents import Question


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


def over_ensemble(
    name: str,
    measure: Callable[[Plan, np.ndarray, Census], np.ndarray],
    model: Model,
    question: Question,
    point: Any,
    ensemble: Any,
    engine: str,
    device: str,
) -> xr.DataArray:
    """`measure` at each member's resident equilibrium, or NaN where none is singled out."""
    if point is not None:
        raise ValueError(
            "Over an ensemble the resident state moves, so at must name the states that are "
            "present, and not give values."
        )
    members = bind(model, ensemble, parameters_only=True)
    require_memory(8 * members.size + members.coords_bytes, f"This {name.replace('_', ' ')}")
    plan = residents.plan_for(members, question, engine, device)
    values = np.full(members.size, np.nan)

    def work(indices: np.ndarray) -> None:
        census = census_of(plan, indices)
        rows = residents.choose(plan.region, census, question)
        chosen = census.rows(rows[rows >= 0])
        residents.require_whole_group(plan.region.space, chosen, question)
        values[indices[rows >= 0]] = measure(plan, indices, chosen)

    for_each_chunk(plan, work)
    settings = {"invaders": [model.states[i] for i in question.invaders], "at": question.present}
    attrs = result_attrs(name, members, settings, **plan.region.engine.attrs)
    coords = members.coords(starts=False)
    return xr.DataArray(values.reshape(members.shape), coords, members.dims, name, attrs)
