"""Weighted sums of the states that the rates leave unchanged, such as S + I + R."""

from collections.abc import Sequence

import numpy as np

from jaxeco._equilibria.newton import irregular

_NOISE = 1e-11


def sample_points(centre: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Points of all sizes, so that no term of the rates is lost beside another at every one."""
    n = len(centre)
    spread = irregular((4 * n + 24, n), "conserved")
    together = np.repeat(np.resize([0, 0, -3, 3, -6, 6], 2 * n + 12)[:, None], n, axis=1)
    apart = 9 * np.cos(1e3 * irregular((2 * n + 12, n), "sizes"))
    sizes = 10.0 ** np.concatenate([together, apart])
    return centre * sizes * np.where(signed, spread, 3**spread)


def _null_space(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each member: directions, those most nearly conserved last, and how many are so."""
    finite = np.isfinite(rates).all(axis=2, keepdims=True)
    rates = np.where(finite, rates, 0.0)
    unit = np.ones((len(rates), 1, rates.shape[2]))
    for _ in range(3):
        rates = rates / _or_one(np.abs(rates).max(axis=2, keepdims=True))
        column = _or_one(np.abs(rates).mean(axis=1, keepdims=True))
        rates, unit = rates / column, unit * column
    _, sizes, directions = np.linalg.svd(rates, full_matrices=False)
    counts = (sizes <= _NOISE * sizes[:, :1]).sum(axis=1)
    enough = finite.sum(axis=(1, 2)) > rates.shape[2] + 3
    directions[np.abs(directions) < _NOISE] = 0
    return directions / unit, np.where(enough, counts, -1)


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def leading_states(rates: np.ndarray) -> tuple[int, ...]:
    """One state for each law that all the members obey, given their rates at `sample_points`."""
    directions, counts = _null_space(rates)
    member = np.where(counts < 0, np.inf, counts).argmin()
    if counts[member] <= 0:
        return ()
    basis = directions[member, -counts[member] :]
    basis = basis / _or_one(np.abs(basis).max(axis=0))
    leaders: list[int] = []
    for state in range(basis.shape[1]):
        if np.linalg.matrix_rank(basis[:, [*leaders, state]], tol=1e-8) > len(leaders):
            leaders.append(state)
    return tuple(leaders)


def weights(rates: np.ndarray, leaders: Sequence[int]) -> np.ndarray:
    """Each member's laws, as rows in which one leading state has weight 1 and the others 0."""
    basis = _null_space(rates)[0][:, -len(leaders) :]
    size = _or_one(np.abs(basis).max(axis=1, keepdims=True))
    rows = np.linalg.pinv((basis / size)[:, :, list(leaders)]) @ (basis / size)
    rows[np.abs(rows) < 1e-9 * np.abs(rows).max(axis=2, keepdims=True)] = 0
    rows = rows * size / size[:, 0, list(leaders), None]
    whole = np.round(rows)
    return np.where(np.abs(rows - whole) < 1e-9 * np.abs(whole), whole, rows)


def formula(row: np.ndarray, states: Sequence[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g} '}{state}"
        for weight, state in zip(row, states, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
