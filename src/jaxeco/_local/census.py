"""The equilibria of some members, checked and classified, as plain arrays."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._local import roots as rooting
from jaxeco._local.jacobians import linearise
from jaxeco._local.roots import Roots
from jaxeco._local.search import Findings, Outcome
from jaxeco._local.space import Cases, Space
from jaxeco._local.spectrum import NON_HYPERBOLIC, SINGULAR, spectrum


@dataclasses.dataclass(frozen=True, eq=False)
class Census:
    """`outcome` has an entry for each member; the rest have a row for each equilibrium."""

    outcome: np.ndarray
    roots: Roots
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    kind: np.ndarray
    growing: np.ndarray
    invasion_rate: np.ndarray
    invasion_group: np.ndarray
    # The dimension of the continuum that the point stands for, or 0.
    continuum: np.ndarray

    def rows(self, rows: np.ndarray) -> "Census":
        columns: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if k != "outcome"}
        return Census(self.outcome, **columns)

    @property
    def index_sum(self) -> np.ndarray:
        """For each member, the sum of the indices of the equilibria that nothing can invade.

        In a system whose runs stay bounded it does not change with the parameters (Hofbauer 1990),
        so a member that differs from the rest may have lost an equilibrium.
        """
        counted = (self.kind < NON_HYPERBOLIC) & ~(self.invasion_rate > 0).any(axis=1)
        index = np.where(counted, 1 - 2 * (self.growing % 2), 0)
        return np.bincount(self.roots.member, index, len(self.outcome))


def take_census(space: Space, cases: Cases, findings: Findings) -> Census:
    roots = rooting.joined([findings.isolated, findings.continua])
    spread = np.arange(len(roots)) >= len(findings.isolated)
    linear = linearise(space, cases, roots)
    kept = np.flatnonzero(linear.is_equilibrium & findings.defined[roots.member])
    roots, spread, singular = roots[kept], spread[kept], linear.singular[kept]
    jacobian, shifted = linear.jacobian[kept], linear.shifted[kept]
    jacobian[singular] = shifted[singular] = 0

    absent = (roots.x == 0) & ~space.signed
    found = spectrum(jacobian, shifted, absent, len(space.leaders))
    continuum = np.zeros(len(roots), np.int8)
    if spread.any():
        continuum[spread] = _dimension(space, cases, roots[spread], jacobian[spread])
    found.kind[spread], found.kind[singular] = NON_HYPERBOLIC, SINGULAR
    found.eigenvalues[singular] = complex(np.nan, np.nan)
    jacobian[singular] = found.invasion_rate[singular] = np.nan
    found.invasion_group[singular] = -1

    outcome = np.select(
        [~findings.defined, findings.unfinished, np.bincount(roots.member, None, cases.count) == 0],
        [Outcome.UNDEFINED, Outcome.UNFINISHED, Outcome.NONE_FOUND],
        Outcome.OK,
    )
    return Census(outcome.astype(np.int8), roots, jacobian, **vars(found), continuum=continuum)


def _dimension(space: Space, cases: Cases, roots: Roots, jacobian: np.ndarray) -> np.ndarray:
    """How many directions within the face, and at fixed totals, leave the rates unchanged."""
    if cases.laws is not None:
        jacobian = np.concatenate([jacobian, cases.laws[roots.member, :, :-1]], axis=1)
    size = rooting.sizes(space, roots.x)
    matrix = jacobian * size[:, None, :]
    for axis in (2, 1):
        matrix = matrix / (np.abs(matrix).max(axis=axis, keepdims=True) + 1e-300)
    rank = (np.linalg.svd(matrix, compute_uv=False) > 1e-7).sum(axis=1)
    return np.maximum((size > 0).sum(axis=1) - rank, 1)


def replaced(census: Census, members: np.ndarray, better: Census) -> Census:
    """`census` with some members taken from `better`, which holds those members alone."""
    outcome = census.outcome.copy()
    outcome[members] = better.outcome
    rest = census.rows(np.flatnonzero(~np.isin(census.roots.member, members)))
    renumbered = dataclasses.replace(better.roots, member=members[better.roots.member])
    columns = {
        name: np.concatenate([column, getattr(better, name)])
        for name, column in vars(rest).items()
        if name not in ("outcome", "roots")
    }
    return Census(outcome, rooting.joined([rest.roots, renumbered]), **columns)
