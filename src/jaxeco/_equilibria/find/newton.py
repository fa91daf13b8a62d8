"""Newton's method for an equilibrium on one face, for many starts at once.

Steps are relative to each state's own size, so they do not depend on its unit, and a state that is
present is never taken below zero. A `mode` for each state says how it is treated. `refine` takes
the same steps from a start that is already near.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.sampling import irregular
from jaxeco._core.varied import Varied
from jaxeco._engines import whole_arrays
from jaxeco._engines.engine import Engine
from jaxeco._engines.whole_arrays import is_large
from jaxeco._symbolic.linear import solve
from jaxeco._symbolic.terms import rates_and_rounding
from jaxeco._system.linear import rates_and_jacobian

# Modes. A positive mode is a state of either sign, and is the size below which it counts as small.
ABSENT, PLAIN, PER_CAPITA = 0.0, -1.0, -2.0

RUNNING, CONVERGED, LOST, UNDEFINED = 0.0, 1.0, 2.0, 3.0

# A run is lost once a state is outside these multiples of its usual size.
SMALLEST, LARGEST = 1e-30, 1e30
# A change below this share of a rate's terms is their rounding.
ROUNDING = 2e-16
# Absent states that are held just above zero add less than this, in a state's own size, to its rate.
_NO_RATE = 1e-28
# The terms count this much towards a rate's weight: enough to outweigh their own rounding.
_TERMS_SHARE = 1e-4
_MAX_STEPS = 100
_MAX_CLIPPED = 14
# A root counts only if it is approached by a step shorter than this. One that is hit from afar
# is a place where the rates underflow, or where a state is too small to show in them.
_APPROACH = 1e-2
# A shaken run changes its Jacobian by about this share, so that it can land on a continuum.
_SHAKE = 1e-9


class Iterate(NamedTuple):
    x: Any
    previous: Any
    # The relative change in each state for a relative change in the rates' terms.
    sensitivity: Any
    last_step: Any
    # The last step, if steps shrink only slowly, as they do towards a multiple root.
    doubt: Any
    steps: Any
    clipped: Any
    outcome: Any


def linear_system(
    rates: Any, terms: Any, jacobian: Any, x: Any, size: Any, mode: Any, laws: Any, xp: Any
) -> tuple[Any, Any]:
    """The matrix and the residual of a step in units of `size`, for one member or for rows of them.

    Each equation is weighted by the size of its own parts. One that is all rounding drops out:
    `terms` are those of `rates_and_rounding`.
    """
    active, diagonal = mode != ABSENT, np.eye(x.shape[-1], dtype=bool)
    rates, terms = xp.where(active, rates, 0.0), xp.where(active, terms, 0.0)
    matrix = jacobian * size[..., None, :]
    is_felt = active[..., None] & active[..., None, :]
    matrix = xp.where(is_felt & ~(xp.abs(matrix) <= ROUNDING * terms[..., None]), matrix, 0.0)
    parts = xp.abs(matrix).sum(axis=-1) + xp.abs(rates) + _TERMS_SHARE * terms
    weight = xp.where(parts <= _NO_RATE * size, 0.0, 1 / parts)
    # This is Newton's method on rate / state, which the faces below do not attract.
    per_capita = xp.where(mode == PER_CAPITA, rates, 0.0)[..., None]
    matrix = xp.where(diagonal, matrix - per_capita, matrix)
    matrix, residual = matrix * weight[..., None], rates * weight
    if laws is not None:
        # Weighted by a law, the rates sum to zero, so adding its shortfall asks for both to vanish.
        rows = xp.where(active[..., None, :], laws[..., :-1] * size[..., None, :], 0.0)
        norm = xp.abs(rows).sum(axis=-1) + 1e-300
        shortfall = (laws[..., -1] - (laws[..., :-1] * x[..., None, :]).sum(axis=-1)) / norm
        rows = rows / norm[..., None]
        matrix = matrix - xp.swapaxes(rows, -1, -2) @ rows
        residual = residual + (rows * shortfall[..., None]).sum(axis=-2)
    return matrix, residual


def _direction(
    model: Model, x: Any, size: Any, mode: Any, shaken: Any, laws: Any
) -> tuple[Any, Any, Any]:
    """The Newton step in units of `size`, the sensitivity, and the relative residual."""
    n, active = len(x), mode != ABSENT
    rates, jacobian = rates_and_jacobian(model, x)
    terms = rates_and_rounding(model, 0.0, x)[1]
    matrix, residual = linear_system(rates, terms, jacobian, x, size, mode, laws, jnp)
    column = jnp.abs(matrix).max(axis=0)
    shake = jnp.where(shaken & active, _SHAKE * jnp.where(column == 0, 1.0, column), 0.0)
    matrix += jnp.where(active[:, None], shake * irregular((n, n), "shake"), np.eye(n))
    right = jnp.stack([-residual, jnp.where(active, irregular((n,), "push"), 0.0)], axis=1)
    if is_large(model):
        solution = jnp.linalg.solve(matrix + SMALLEST * np.eye(n), right)
    else:
        solution = solve(matrix, right, zero_pivot=SMALLEST)
    return solution[:, 0], solution[:, 1], jnp.abs(residual).sum()


def _step(
    model: Model, now: Iterate, mode: Any, shaken: Any, known: Any, usual: Any, laws: Any = None
) -> tuple[Iterate, Any]:
    x, signed = now.x, mode > 0
    floor = jnp.maximum(mode, 0.0)
    size = jnp.abs(x) + floor
    change, sensitivity, residual = _direction(model, x, size, mode, shaken, laws)
    length = jnp.abs(change).max()
    defined = jnp.isfinite(residual) & jnp.isfinite(length)

    # Deflation: the rates are multiplied by 1 + 1 / (distance from a known root).
    deflates = jnp.isfinite(known[0])
    unit = jnp.where(mode == ABSENT, 0.0, 1 / (jnp.abs(known) + floor))
    offset = (x - known) * unit
    squared = (offset * offset).sum()
    pull = (offset * change * size * unit).sum() / (squared * (1 + jnp.sqrt(squared)))
    change = change * jnp.where(deflates & (length > 1e-10), 1 / (1 + pull), 1.0)
    # A step falls just short, so that even the root of linear rates is approached.
    change = change * (1 - 1e-9)

    stride = 250 * floor + 2 * jnp.abs(x)
    wanted = change * size
    allowed = jnp.clip(
        wanted, jnp.where(signed, -stride, -0.99 * x), jnp.where(signed, stride, 1e3 * x)
    )
    held = allowed != wanted
    clipped = now.clipped + jnp.where(held.any() | ~defined, 1.0, 0.0)
    moved = jnp.where(defined, x + allowed, (x + now.previous) / 2)

    out_of_steps = now.steps >= _MAX_STEPS
    stalled = (length < 1e-6) & ((length > 0.9 * now.last_step) | out_of_steps)
    converged = ((length < 1e-10) | stalled) & (now.last_step < _APPROACH) & (residual < 1e-4)
    # The others have settled, and still a state is sent ever further below zero.
    leaving = (
        (change.min() < -1e3)
        & (length > 50 * now.last_step)
        & (jnp.where(held, 0.0, jnp.abs(change)).max() < 1e-3)
    )
    outside = (((mode < 0) & (moved < SMALLEST * usual)) | (jnp.abs(moved) > LARGEST * usual)).any()
    stuck = (length < 1e-14) | (length > 1e25)
    lost = leaving | outside | stuck | out_of_steps | (clipped >= _MAX_CLIPPED)
    outcome = jnp.where(converged, CONVERGED, jnp.where(lost, LOST, RUNNING))
    outcome = jnp.where(~jnp.isfinite(residual) & (now.steps == 0), UNDEFINED, outcome)
    doubt = jnp.where(length > 0.1 * now.last_step, length, 0.0)
    after = Iterate(
        x=moved,
        previous=jnp.where(defined, x, now.previous),
        sensitivity=sensitivity,
        last_step=jnp.where(defined, length, 1.0),
        doubt=jnp.where(length < 1e-14, now.doubt, doubt),
        steps=now.steps + 1,
        clipped=clipped,
        outcome=outcome,
    )
    return after, outcome != RUNNING


@dataclasses.dataclass(frozen=True, eq=False)
class Starts:
    """A row for each run. A `trusted` start counts as a root if the rates vanish there at once."""

    x: np.ndarray
    mode: np.ndarray
    trusted: np.ndarray
    shaken: np.ndarray

    def __getitem__(self, rows: Any) -> "Starts":
        return Starts(self.x[rows], self.mode[rows], self.trusted[rows], self.shaken[rows])

    def taken(self, rows: np.ndarray) -> "Starts":
        """With each state's values side by side in memory, as a kernel reads them."""
        return Starts(*(own.T.take(rows, axis=-1).T for own in vars(self).values()))


def newton(
    engine: Engine,
    model: Model,
    varied: Varied,
    starts: Starts,
    usual: np.ndarray,
    *,
    known: np.ndarray | None = None,
    laws: np.ndarray | None = None,
) -> Iterate:
    """Run from each start, away from its `known` root and subject to its conservation `laws`.

    A law is a row of weights for the states, and then their weighted total.
    """
    zeros = np.broadcast_to(0.0, len(starts.x))
    # A root's twin is near, if it has one, and most have none: that search soon gives up.
    steps, clipped = (_MAX_STEPS, _MAX_CLIPPED) if known is None else (25, 3)
    if is_large(model):
        # Steps are dear, and a start that needs many is seldom the one that finds a root.
        steps, clipped = steps // 2, clipped // 2 + 1
    first = Iterate(
        x=starts.x,
        previous=starts.x,
        sensitivity=starts.x,
        last_step=np.where(starts.trusted, 0.9 * _APPROACH, LARGEST),
        doubt=zeros,
        steps=np.broadcast_to(float(_MAX_STEPS - steps), zeros.shape),
        clipped=np.broadcast_to(float(_MAX_CLIPPED - clipped), zeros.shape),
        outcome=zeros,
    )
    if known is None:
        known = np.broadcast_to(np.inf, starts.x.shape)
    usual = np.broadcast_to(usual, starts.x.shape)
    rows = (starts.mode, starts.shaken, known, usual, *(() if laws is None else (laws,)))
    return (whole_arrays.iterated if is_large(model) else engine.iterate)(
        _step, model, varied, first, *rows
    )
