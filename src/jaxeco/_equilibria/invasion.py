"""The rate at which absent states grow when rare."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxeco._core.model import Model, require_model
from jaxeco._equilibria import residents, thresholds
from jaxeco._equilibria.region import require_autonomous


def invasion_rate(
    model: Model,
    invaders: str | Sequence[str],
    *,
    at: Any = None,
    ensemble: Any = None,
    engine: str = "auto",
    device: str = "auto",
) -> Any:
    """The growth rate of rare `invaders` at an equilibrium without them; they invade if positive.

    It is the leading eigenvalue of the invaders' block of the Jacobian. The result is a JAX scalar,
    whose derivatives by the model's parameters include the movement of the equilibrium.

    Args:
        model: A model that does not depend on time.
        invaders: One state, or all the states of a group, such as the stages of a species.
        at: The resident equilibrium: a list of the states that are present, or rough values by name
            or in order. By default it is the one that is stable without the invaders.
        ensemble: Parameter values. The result is then a `DataArray` over them, with NaN where
            there is no such equilibrium.
        engine: The engine for an ensemble.
        device: The device for an ensemble.

    Raises:
        ValueError: If the equilibrium is missing, singular or not unique, or the group is not
            whole. Under `jax.jit` or `jax.vmap` the result is NaN instead.
    """
    require_autonomous(require_model(model))
    question, point = residents.ask(model, "invaders", invaders, at)
    if ensemble is not None:
        return thresholds.over_ensemble(
            "invasion_rate",
            lambda plan, indices, census: census.invasion_rate[
                :, plan.region.space.places(question.invaders)
            ].max(axis=1),
            *(model, question, point, ensemble, engine, device),
        )
    x = residents.resident(model, question, point)
    return _rate(Model(model.params, model._equations), x, question.invaders)


@jax.jit(static_argnums=2)
def _rate(model: Model, x: Any, invaders: tuple[int, ...]) -> jax.Array:
    block = model.jacobian(0.0, x)[np.ix_(invaders, invaders)]
    # The last term passes on the NaN of a resident that was not found.
    return thresholds.leading_eigenvalue(block) + 0 * x.sum()
