"""The programs that run on a device. Members are the last axis, and the axis that is sharded."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxeco._core.model import Model
from jaxeco._engines.xla import packing

# Between rounds, finished members leave and new ones take their places.
STEPS_PER_ROUND = 16


@dataclasses.dataclass(frozen=True)
class Iteration:
    """A caller's `step` in the form of a loop's body: it records nothing."""

    step: Callable[..., Any]

    def __call__(self, model: Model, table: Any, carry: Any, arrays: Any) -> Any:
        return *self.step(model, carry, *arrays), None


@dataclasses.dataclass(frozen=True)
class Loop:
    """A loop's body, and how its carry and its (scalar parameters, fixed inputs) are packed."""

    body: Callable[..., Any]
    carried: packing.Layout
    constant: packing.Layout


def _over_members(function: Callable[..., Any], model: Model) -> Callable[..., Any]:
    def one(scalars: Any, *rest: Any) -> Any:
        return function(model.with_params(scalars), *rest)

    return jax.vmap(one, in_axes=-1, out_axes=-1)


def _sharded(function: Any, devices: tuple[Any, ...], shared: Any, own: Any, gives: Any) -> Any:
    """`function(shared, own)`, with each device running its share of the members alone."""
    if len(devices) == 1:
        return function(shared, own)

    def by_member(tree: Any) -> Any:
        return jax.tree.map(lambda a: PartitionSpec(*[None] * (a.ndim - 1), "member"), tree)

    return jax.shard_map(
        function,
        mesh=Mesh(np.array(devices), ("member",)),
        in_specs=(PartitionSpec(), by_member(own)),
        out_specs=by_member(gives()),
        check_vma=False,
    )(shared, own)


def _map(function: Any, model: Model, own: Any) -> Any:
    scalars, arrays = own
    return _over_members(function, model)(scalars, *arrays)


def _round(loop: Loop, shared: Any, own: Any) -> Any:
    body, (model, table), (carried, constant, done) = loop.body, shared, own
    carry = packing.unpacked(carried, loop.carried)
    scalars, fixed = packing.unpacked(constant, loop.constant)
    step = jax.jit(_over_members(lambda m, *rest: body(m, table, *rest), model))
    row = jax.eval_shape(step, scalars, carry, fixed)[2]
    rows = jax.tree.map(lambda a: jnp.zeros((STEPS_PER_ROUND, *a.shape), a.dtype), row)

    def advance(state: Any) -> Any:
        count, carry, done, rows = state
        new, finished, row = step(scalars, carry, fixed)
        carry = jax.tree.map(lambda a, b: jnp.where(done, a, b).astype(a.dtype), carry, new)
        row = row and (row[0] & ~done, *row[1:])
        rows = jax.tree.map(lambda stack, a: stack.at[count].set(a), rows, row)
        return count + 1, carry, done | finished, rows

    _, carry, done, rows = jax.lax.while_loop(
        lambda state: (state[0] < STEPS_PER_ROUND) & ~jnp.all(state[2]),
        advance,
        (0, carry, done, rows),
    )
    return packing.packed(carry, len(done), carried.dtype, jnp), done, rows


def _program(kind: Any, function: Any, devices: tuple[Any, ...], shared: Any, own: Any) -> Any:
    bound = functools.partial(kind, function)
    return _sharded(bound, devices, shared, own, lambda: jax.eval_shape(bound, shared, own))


mapped = jax.jit(functools.partial(_program, _map), static_argnums=(0, 1))
one_round = jax.jit(functools.partial(_program, _round), static_argnums=(0, 1))
