"""The derivatives of a run along one direction of its inputs, or along two, carried beside it.

They are further coordinates, so every method integrates them and controls their error. Each *part*
(by a; or by a, by b, and by both) has the change of each working coordinate, and of the time: after a
switch that a parameter moves, the nearby run is compared at a nearby time. An absent species has no
logarithm, and changes in its own units.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._engines.tangents import OFF_ZERO
from jaxeco._symbolic.structure import analyse

# The changes are held to the tolerance of the states, in proportion to their size down to this.
_FAINTEST = 1e-6
# Two times change alike within this share.
ALIKE = 1e-7
# A root is given a slope by raising its state off 0. A change up to this many times the rate that
# this makes is due to it alone.
BY_RAISING = 1e3


class Direction(NamedTuple):
    """Each has a value for each direction. A start's own change is in the first coordinates."""

    # The place among all the entries of the parameters that are `moved`, or -1; and its change.
    entry: Any
    size: Any
    # The change of the output times.
    delay: Any


class Changes(NamedTuple):
    """The coordinates that follow the states' own."""

    # Over (part, state and then time).
    parts: Any
    # Not 0 once there is no derivative.
    is_lost: Any
    # 1 at the instant of a jump.
    is_at_jump: Any

    @classmethod
    def within(cls, z: Any, states: int) -> "Changes":
        parts = z[..., states:-2]
        return cls(parts.reshape(*z.shape[:-1], -1, states + 1), z[..., -2], z[..., -1])

    def after(self, z: Any, xp: Any = jnp) -> Any:
        """All the coordinates, with the states' own from `z`."""
        rest = (xp.broadcast_to(xp.asarray(k, z.dtype), z.shape[:-1])[..., None] for k in self[1:])
        parts = self.parts.reshape(*z.shape[:-1], -1)
        return xp.concatenate([z[..., : self.parts.shape[-1] - 1], parts, *rest], axis=-1)


@dataclasses.dataclass(frozen=True)
class Jets:
    order: int
    moved: tuple[str, ...]
    # First derivatives of a smooth run may go along several directions, and so share its own work.
    width: int = 1

    @property
    def directions(self) -> int:
        return self.order * self.width

    @property
    def parts(self) -> int:
        return (2**self.order - 1) * self.width

    def firsts(self, equations: Equations) -> dict[str, int]:
        """The place of each moved parameter's first entry."""
        shapes = dict(equations.parameter_shapes)
        sizes = [int(np.prod(shapes[name])) for name in self.moved]
        return dict(zip(self.moved, np.cumsum([0, *sizes]).tolist(), strict=False))

    def of(self, function: Callable[["Nearby"], Any], model: Model, direction: Direction) -> Any:
        """The parts of the change in what a function gives for a nearby run, along a new first axis."""
        zero, one = (np.array(own, jnp.result_type(direction.size)) for own in (0, 1))

        def along_a(*others: Any) -> Any:
            def nearby(share: Any) -> Any:
                return function(Nearby((share, *others), self, model, direction))

            return jax.jvp(nearby, (zero,), (one,))

        if self.width > 1:
            zeros = (zero,) * self.width
            slope = jax.linearize(
                lambda *own: function(Nearby(own, self, model, direction)), *zeros
            )[1]
            found = [slope(*own) for own in np.eye(self.width, dtype=zero.dtype)]
            return jax.tree.map(lambda *own: jnp.stack(own), *found)
        if self.order == 1:
            return jax.tree.map(lambda own: own[None], along_a()[1])
        (_, by_a), (by_b, by_both) = jax.jvp(along_a, (zero,), (one,))
        return jax.tree.map(lambda *own: jnp.stack(own), by_a, by_b, by_both)


@dataclasses.dataclass(frozen=True, eq=False)
class Nearby:
    """The run that is so many `shares` along each direction. These are 0, and carry derivatives."""

    shares: tuple[Any, ...]
    jets: Jets
    origin: Model
    direction: Direction

    def change(self, parts: Any) -> Any:
        a, *b = self.shares
        if self.jets.order > 1:
            return a * parts[0] + b[0] * (parts[1] + a * parts[2])
        return sum((own * parts[i] for i, own in enumerate(b, 1)), a * parts[0])

    @functools.cached_property
    def model(self) -> Model:
        params = dict(self.origin.params)
        for name, first in self.jets.firsts(self.origin._equations).items():
            value = jnp.asarray(params[name])
            place = first + jnp.arange(value.size, dtype=value.dtype).reshape(value.shape)
            for share, entry, size in zip(self.shares, *self.direction[:2], strict=True):
                params[name] = params[name] + share * jnp.where(place == entry, size, 0)
        return Model(Params(params), self.origin._equations)


def displaced(x: Any, change: Any, is_logarithm: Any) -> Any:
    """The states after a change of the working coordinates, to second order."""
    return x + jnp.where(is_logarithm, x * change * (1 + change / 2), change)


def of_states(order: int, x: Any, parts: Any, is_logarithm: Any) -> Any:
    """The same, as the parts of their change. Members may come first."""
    own, x, is_logarithm = parts[..., :-1], x[..., None, :], is_logarithm[..., None, :]
    if order > 1:
        both = own[..., 2:, :] + jnp.where(is_logarithm, own[..., :1, :] * own[..., 1:2, :], 0)
        own = jnp.concatenate([own[..., :2, :], both], axis=-2)
    return jnp.where(is_logarithm, x * own, own)


def differ(a: Any, b: Any) -> Any:
    """Whether two changes of a time do, in any part."""
    return jnp.any(jnp.abs(a - b) > ALIKE * (jnp.abs(a) + jnp.abs(b)))


def rates(
    jets: Jets,
    growth: Callable[[Model, Any, Any], tuple[Any, Any]],
    model: Model,
    direction: Direction,
    t: Any,
    x: Any,
    absent: Any,
    z: Any,
) -> Any:
    """Those of the coordinates after the states' own. `growth` gives the rates of the working
    coordinates, and of the states themselves."""
    n, structure = len(x), analyse(model._equations)
    parts, is_logarithm = Changes.within(z, n).parts, np.array(structure.logged) & ~absent
    is_raised = np.array(structure.rooted) & (x == 0)
    x = jnp.where(is_raised, OFF_ZERO, x)

    def nearby(at: Nearby) -> Any:
        change = at.change(parts)
        own, whole = growth(at.model, t + change[n], displaced(x, change[:n], is_logarithm))
        return jnp.where(absent, whole, own)

    found, is_still = jets.of(nearby, model, direction), (parts[:, :n] == 0).all(axis=0)
    is_idle = absent & ~jnp.isfinite(found)
    if any(structure.rooted):
        is_idle |= is_raised & (jnp.abs(found) <= BY_RAISING * jnp.abs(growth(model, t, x)[1]))
    found = jnp.where(is_still & is_idle, 0, found)
    is_sound = jnp.isfinite(found)
    found = jnp.pad(jnp.where(is_sound, found, 0), ((0, 0), (0, 1)))
    return Changes(found, ~is_sound.all(), 0).after(x)[n:]


def tolerances(own: Any, before: Any, after: Any, rtol: Any) -> Any:
    """Those of the coordinates after the states', from the states' `own`."""
    n = len(own)
    sizes = jnp.maximum(*(jnp.abs(Changes.within(z, n).parts) for z in (before, after)))
    relative = jnp.clip(jnp.max(sizes[:, :n] * (rtol / own), axis=1, keepdims=True), _FAINTEST, 1)
    allowed = jnp.hstack([relative * own + rtol * sizes[:, :n], jnp.ones_like(relative)])
    # Neither flag has an error.
    return Changes(allowed, np.inf, np.inf).after(own)[n:]
