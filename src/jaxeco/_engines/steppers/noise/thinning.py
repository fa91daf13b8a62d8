"""Effects that take a share of a population: each individual is taken with that probability."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp

from jaxeco._core.equations import Equations, Rates
from jaxeco._core.model import Model
from jaxeco._core.model_calls import changed_states
from jaxeco._engines.steppers.noise.variates import binomial
from jaxeco._symbolic import calculus, flatten, graph
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.flows import network_of
from jaxeco._symbolic.graph import Node
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.structure import analyse

# A count or a sum of shares that is this near to a whole number is that number.
_ROUNDING = 1e-9


@functools.lru_cache(maxsize=256)
def _shares(equations: Equations, effect: Rates | None) -> dict[int, dict[int, Node]]:
    """For each population of which a share is taken, how much of one individual each state gets."""
    structure = analyse(equations)
    try:
        new, _ = flatten.trace(
            lambda p, *at: changed_states(Model(p, equations), effect, *at),
            *(structure.params, structure.t, structure.x),
        )
    except flatten.TooLargeError:
        return {}
    if flatten.unsupported(values := [own.item() for own in new.values()]):
        return {}
    rows = dict(zip(new, calculus.jacobian(written_out(values), list(structure.x)), strict=True))
    read = graph.dependence((slope for row in rows.values() for slope in row.values()), structure.x)
    found = {}
    for i in (i for i in new if network_of(equations).counted[i]):
        column = {i: graph.ZERO} | {j: row[i] for j, row in rows.items() if i in row}
        # A quota is no share; and where all or none go, there is nothing to draw.
        is_share = not any(read.get(slope, 0) >> i & 1 for slope in column.values())
        is_sure = all(own.is_constant and not 0 < own.value < 1 for own in column.values())
        if is_share and not is_sure and column[i] is not graph.ONE:
            found[i] = column
    return found


def thinned(
    model: Model, units: Any, uniforms: Callable[[], tuple[Any, Any]], effect: Any, t: Any, x: Any
) -> dict[int, Any]:
    """As `changed_states`, which gives the mean. `units` are the individuals in a unit of each state."""
    new, structure = changed_states(model, effect, t, x), analyse(model._equations)
    counted = network_of(model._equations).counted
    inputs = (structure.t, t), (structure.x, x), *structure.parameters_of(model)
    for source, column in _shares(model._equations, effect).items():
        # A state that no flow touches, such as the catch, is in the units of what it is given.
        unit = {j: units[j if counted[j] else source] for j in column}
        slopes = zip(column, in_jax(list(column.values()), *inputs), strict=True)
        shares = {j: slope * unit[j] / units[source] for j, slope in slopes}
        count = jnp.floor(x[source] * units[source] * (1 + 1e-15) + _ROUNDING)
        for j, drawn in _drawn(count, source, shares, uniforms):
            new[j] = new[j] + (drawn - shares[j] * count) / unit[j]
    return new


def _drawn(
    count: Any, source: int, shares: dict[int, Any], uniforms: Callable[[], tuple[Any, Any]]
) -> Iterator[tuple[int, Any]]:
    """How many each state gets. Those who leave go to one of the others if the shares allow that;
    and if not, each of the others counts them for itself."""

    def of(pool: Any, chance: Any, mean: Any) -> Any:
        is_chance = (chance >= 0) & (chance < 1 - _ROUNDING)
        return jnp.where(is_chance, binomial(pool, jnp.clip(chance, 0, 1), *uniforms()), mean)

    stay, others = shares[source], {j: own for j, own in shares.items() if j != source}
    yield source, (staying := of(count, stay, stay * count))
    left, pool = 1 - stay, count - staying
    do_leave, is_split = (stay >= 0) & (left > _ROUNDING), sum(others.values()) <= left + _ROUNDING
    for j, share in others.items():
        chance = jnp.where(left > _ROUNDING, share / left, 0)
        drawn = of(pool, chance, chance * pool)
        yield j, jnp.where(do_leave, drawn, share * count)
        has_gone = is_split & (share >= 0)
        left, pool = (
            jnp.where(has_gone, left - share, left),
            jnp.where(has_gone, pool - drawn, pool),
        )
