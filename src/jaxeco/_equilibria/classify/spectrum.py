"""Eigenvalues, stability and invasion rates, from Jacobians.

A Jacobian is split into the blocks of states that affect one another both ways. Its eigenvalues are
theirs, most blocks are small enough for a formula, and a block of absent states is a group that
invades together.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._core.sampling import irregular
from jaxeco._system.eigenvalues import eigenvalues
from jaxeco._system.linear import blocks

KINDS = (
    "stable node",
    "stable focus",
    "saddle",
    "unstable",
    "non-hyperbolic",
    "singular",
    "sliding",
)
STABLE_NODE, STABLE_FOCUS, SADDLE, UNSTABLE, NON_HYPERBOLIC, SINGULAR, SLIDING = range(len(KINDS))


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """A row for each Jacobian."""

    # By falling real part.
    eigenvalues: np.ndarray
    kind: np.ndarray
    # How many eigenvalues are surely in the right half-plane.
    growing: np.ndarray
    # For each absent state, its group's rate and first state; NaN and -1 for the others.
    invasion_rate: np.ndarray
    invasion_group: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Spectrum":
        return Spectrum(*(column[rows] for column in vars(self).values()))


def _with_doubt(matrices: np.ndarray, shifted: np.ndarray) -> tuple[Any, Any]:
    """Eigenvalues, and how far each may be off: the real and imaginary parts have their own."""
    values = eigenvalues(matrices)
    scale = np.maximum.reduce(np.abs(values.T, order="C"))[:, None]
    doubt = np.repeat(scale * (1e-14 + 1e-7j), values.shape[1], axis=1)
    entries = np.sqrt(np.einsum("rij,rji->r", *[np.abs(matrices)] * 2))[:, None]
    small = 1e-3 * np.maximum(scale, entries)
    close = (np.abs(values.real) <= small) | ((values.imag != 0) & (np.abs(values.imag) <= small))
    rows = np.flatnonzero(close.any(axis=1))
    shake = 1 + 1e-14 * irregular(matrices.shape[1:], "spectrum")
    moves = eigenvalues(shifted[rows] * shake)[:, None, :] - values[rows][:, :, None]
    move = np.take_along_axis(moves, np.abs(moves).argmin(axis=2)[:, :, None], axis=2)[:, :, 0]
    # A double eigenvalue may split either way, so a large move counts in every direction.
    doubt[rows] += 10 * np.abs(move) * (1 + 1j)
    return values, doubt


def spectrum(
    jacobian: np.ndarray, shifted: np.ndarray, absent: np.ndarray, conserved: int = 0
) -> Spectrum:
    """Classify finite Jacobians. A real part counts as zero if `shifted` moves it by as much.

    Each of the `conserved` totals gives an eigenvalue of zero that says nothing of stability.
    """
    count, n = absent.shape
    values = np.einsum("rii->ri", jacobian).astype(complex)
    doubt = 10 * np.abs(np.einsum("rii->ri", shifted) - values.real) + 0j
    rate, group = np.where(absent, values.real, np.nan), np.where(absent, np.arange(n), -1)

    links = (jacobian != 0).reshape(count, n * n)
    weights = np.round(irregular((n * n + n,), "pattern") * 2.0**40)
    signature = links @ weights[n:] + absent @ weights[:n]
    order = np.argsort(signature)
    for rows in np.split(order, np.flatnonzero(np.diff(signature[order])) + 1) if count else ():
        first = blocks(links[rows[0]].reshape(n, n))
        for leader in np.flatnonzero(np.bincount(first) > 1):
            states = np.flatnonzero(first == leader)
            cells, entries = np.ix_(rows, states), np.ix_(states, states, rows)
            own = (k.transpose(1, 2, 0)[entries].transpose(2, 0, 1) for k in (jacobian, shifted))
            block_values, doubt[cells] = _with_doubt(*own)
            values[cells] = block_values
            invades = absent[rows[0], states].all()
            rate[cells] = block_values.real.max(axis=1, keepdims=True) if invades else np.nan
            group[cells] = leader if invades else -1

    judged = np.ones((count, n), bool)
    if conserved:
        nearest_zero = np.argsort(np.abs(values), axis=1, kind="stable")[:, :conserved]
        np.put_along_axis(judged, nearest_zero, False, axis=1)
        values[~judged] = 0
    ones = np.ones(n)
    growing = (judged & (values.real > doubt.real)) @ ones
    shrinking = (judged & (values.real < -doubt.real)) @ ones
    turns = (np.abs(values.imag) > doubt.imag) @ ones > 0
    kind = np.select(
        [growing + shrinking < max(n - conserved, 1), growing == 0, shrinking == 0],
        [NON_HYPERBOLIC, np.where(turns, STABLE_FOCUS, STABLE_NODE), UNSTABLE],
        SADDLE,
    )
    return Spectrum(np.sort(values, axis=1)[:, ::-1], kind, growing.astype(int), rate, group)
