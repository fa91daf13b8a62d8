"""The equilibria of some members, checked and classified, as plain arrays."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._core import sampling
from jaxeco._equilibria import roots as rooting
from jaxeco._equilibria.jacobians import linearise
from jaxeco._equilibria.newton import irregular
from jaxeco._equilibria.region import Cases, Region
from jaxeco._equilibria.roots import Roots
from jaxeco._equilibria.search import Findings, Outcome
from jaxeco._equilibria.spectrum import NON_HYPERBOLIC, SINGULAR, spectrum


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
    def signature(self) -> np.ndarray:
        """For each member, a number that changes only if an equilibrium comes, goes or is invaded.

        Losing an equilibrium makes a combination that no parameters give.
        """
        n = self.roots.x.shape[1]
        weights = np.round(irregular((2 * n + 2,), "signature") * 2.0**40)
        traits = (self.roots.x == 0) @ weights[:n] + (self.invasion_rate > 0) @ weights[n:-2]
        traits += self.growing % 2 * weights[-2] + (self.kind == NON_HYPERBOLIC) * weights[-1]
        scrambled = np.round(sampling.uniform(traits.astype(np.int64), 0, "signature") * 2.0**36)
        return np.bincount(self.roots.member, scrambled, len(self.outcome))

    @property
    def neutral(self) -> np.ndarray:
        """For each member, whether it has a non-hyperbolic equilibrium."""
        return np.bincount(self.roots.member, self.kind == NON_HYPERBOLIC, len(self.outcome)) > 0

    @property
    def index_sum(self) -> np.ndarray:
        """For each member, the sum of the indices of the equilibria that nothing can invade.

        In a system whose runs stay bounded it does not change with the parameters (Hofbauer 1990),
        so a member that differs from the rest may have lost an equilibrium.
        """
        counted = (self.kind < NON_HYPERBOLIC) & ~(self.invasion_rate > 0).any(axis=1)
        index = np.where(counted, 1 - 2 * (self.growing % 2), 0)
        return np.bincount(self.roots.member, index, len(self.outcome))


def take_census(region: Region, cases: Cases, findings: Findings) -> Census:
    roots = rooting.joined([findings.isolated, findings.continua])
    spread = np.arange(len(roots)) >= len(findings.isolated)
    linear = linearise(region, cases, roots)
    real = linear.is_equilibrium & findings.defined[roots.member]
    kept = np.flatnonzero(real & ~_made_by_a_guard(region, roots, linear.singular))
    roots, spread, singular = roots[kept], spread[kept], linear.singular[kept]
    jacobian, shifted = linear.jacobian[kept], linear.shifted[kept]
    jacobian[singular] = shifted[singular] = 0

    absent = (roots.x == 0) & ~region.signed
    found = spectrum(jacobian, shifted, absent, len(region.leaders))
    continuum = np.zeros(len(roots), np.int8)
    if spread.any():
        continuum[spread] = _dimension(region, cases, roots[spread], jacobian[spread])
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


def _made_by_a_guard(region: Region, roots: Roots, singular: np.ndarray) -> np.ndarray:
    """The roots within a hair of a singular point, such as y = 1e-12 in 1 - y / (x + 1e-12)."""
    result = np.zeros(len(roots), bool)
    if singular.any():
        tiny = (roots.x > 0) & (roots.x < 1e-9 * region.centre) & ~region.signed
        suspects = np.flatnonzero(tiny.any(axis=1))
        lowered = dataclasses.replace(roots[suspects], x=np.where(tiny, 0, roots.x)[suspects])
        points = roots[singular & ~tiny.any(axis=1) & np.isin(roots.member, lowered.member)]
        _, number = rooting.identify(region, rooting.joined([points, lowered]))
        result[suspects] = np.isin(number[len(points) :], number[: len(points)])
    return result


def _dimension(region: Region, cases: Cases, roots: Roots, jacobian: np.ndarray) -> np.ndarray:
    """How many directions within the face, and at fixed totals, leave the rates unchanged."""
    if cases.laws is not None:
        jacobian = np.concatenate([jacobian, cases.laws[roots.member, :, :-1]], axis=1)
    size = rooting.sizes(region, roots.x)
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
