"""The equilibria of some members, checked and classified, as plain arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core import sampling
from jaxeco._core.model import Model
from jaxeco._core.model_calls import value_of
from jaxeco._core.sampling import irregular
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.classify import attraction, continua
from jaxeco._equilibria.classify.jacobians import Linearised, drop_vanishing, linearise
from jaxeco._equilibria.classify.spectrum import (
    NON_HYPERBOLIC,
    SINGULAR,
    SLIDING,
    STABLE_FOCUS,
    Spectrum,
    spectrum,
)
from jaxeco._equilibria.find import roots as rooting
from jaxeco._equilibria.find.last_check import is_at_rest, with_zeros
from jaxeco._equilibria.find.refine import is_firm
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.find.roots import Roots
from jaxeco._equilibria.find.search import Findings, Outcome, by_centrality
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import System

# It takes long runs to tell a centre from a slow spiral, so larger ensembles leave that undecided.
_MOST_SPIRALS = 1024
# A number that only guards a division is below this share of a state's size.
_GUARD = 1e-9
# This many times beyond the usual sizes, rounding hides whether a continuum's points are joined.
_REMOTE = 1e6
# In place of a count of growing directions, for a point on a switch that only runs can judge.
UNDECIDED = -1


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

    @classmethod
    def joined(cls, outcome: np.ndarray, parts: Sequence["Census"]) -> "Census":
        names = [name for name in vars(parts[0]) if name not in ("outcome", "roots")]
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(outcome, rooting.joined([part.roots for part in parts]), **columns)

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


def classify(system: System, x: np.ndarray, linear: Linearised, conserved: int) -> Spectrum:
    """The kind of each equilibrium. A singular one has no eigenvalues, and its Jacobian is NaN."""
    singular = linear.singular | ~np.isfinite(linear.jacobian + linear.shifted).all(axis=(1, 2))
    linear.jacobian[singular] = linear.shifted[singular] = 0
    found = spectrum(linear.jacobian, linear.shifted, system.absent(x), conserved)
    found.kind[singular], found.eigenvalues[singular] = SINGULAR, complex(np.nan, np.nan)
    linear.jacobian[singular] = found.invasion_rate[singular] = np.nan
    found.invasion_group[singular] = -1
    return found


def take_census(region: Region, cases: Cases, findings: Findings) -> Census:
    roots = rooting.joined([findings.isolated, _one_of_each_piece(region, cases, findings)])
    spread = np.arange(len(roots)) >= len(findings.isolated)
    linear = linearise(region, cases, roots)
    drop_vanishing(region, roots, linear)
    real = linear.is_equilibrium & findings.defined[roots.member]
    if not (kept := real & ~_made_by_a_guard(region, roots, linear.singular)).all():
        roots, spread, linear = roots[kept], spread[kept], linear[kept]
    found = classify(region, roots.x, linear, len(region.space.laws))
    continuum = np.zeros(len(roots), np.int8)
    if spread.any():
        own = roots[spread]
        continuum[spread] = continua.dimension(region, cases, own.member, own.x).clip(1, 127)
    found.kind[spread & (found.kind != SINGULAR)] = NON_HYPERBOLIC

    outcome = np.select(
        [~findings.defined, findings.unfinished, np.bincount(roots.member, None, cases.count) == 0],
        [Outcome.UNDEFINED, Outcome.UNFINISHED, Outcome.NONE_FOUND],
        Outcome.OK,
    )
    return Census(
        outcome.astype(np.int8), roots, linear.jacobian, **vars(found), continuum=continuum
    )


def _one_of_each_piece(region: Region, cases: Cases, findings: Findings) -> Roots:
    roots = findings.continua
    if not len(roots):
        return roots
    varied, traces = cases[roots.member].varied, ~region.signed * region.centre / _REMOTE
    # A trace of a state that the rates do not feel makes a point of the face below.
    is_own = (with_zeros(region, varied, roots.x, traces) == roots.x).all(axis=1)
    roots = by_centrality(region, roots[is_own & is_at_rest(region, varied, roots.x)])
    relative = region.sizes(roots.x) / region.centre
    is_usual = ((relative > 1 / _REMOTE) & (relative < _REMOTE)).all(axis=1)
    place = roots.member.astype(np.int64) << 32 | region.pattern(roots.x)
    roots = roots[is_usual | ~np.isin(place, place[is_usual])]
    roots = roots[
        np.unique(continua.pieces(region, cases, roots.member, roots.x, region.absent(roots.x)))
    ]
    return roots[is_firm(region, cases[roots.member], roots.x)]


def stability(region: Region, cases: Cases, census: Census) -> np.ndarray:
    """Which equilibria attract: by their eigenvalues, or where those cannot tell by runs."""
    (stable, is_open), roots = linear_stability(region, cases, census), census.roots
    if is_open.any():
        x = roots.x[is_open]
        varied = {**cases[roots.member[is_open]].varied, **region.space.origins(x)}
        switch = census.kind[is_open] == SLIDING, census.eigenvalues[is_open]
        stable[is_open] = (
            attraction.attracting_radius(region, varied, x, ~region.signed, switch) > 0
        )
    return stable


def linear_stability(region: Region, cases: Cases, census: Census) -> tuple[np.ndarray, np.ndarray]:
    """Which attract by their eigenvalues, and which others runs might show to."""
    stable, roots = census.kind <= STABLE_FOCUS, census.roots
    is_open = (census.kind == NON_HYPERBOLIC) & (census.growing == 0)
    if is_open.any():
        # Neither a continuum nor its ends can attract the points of it.
        present, spread = ~region.absent(roots.x), census.continuum > 0
        reached = np.zeros((cases.count, region.space.size), bool)
        np.logical_or.at(reached, roots.member[spread], present[spread])
        reached = reached[roots.member]
        is_open &= ~reached.any(axis=1) | (present & ~reached).any(axis=1)
        # The shells of runs grow with the states, and so does each run.
        is_open &= not is_large(region.model)
        if region.space.members.size > _MOST_SPIRALS:
            is_open[is_open] = ~attraction.spirals(census.eigenvalues[is_open])
    slides = (census.kind == SLIDING) & (census.continuum == 0)
    stable |= slides & (census.growing == 0)
    is_open |= slides & (census.growing == UNDECIDED)
    if region.model.events and stable.any():
        varied = cases[roots.member].varied
        is_open |= stable & region.engine.map(_is_on_a_threshold, region.model, varied, roots.x)
    return stable, is_open


def _is_on_a_threshold(model: Model, x: Any) -> Any:
    """Whether the least disturbance may set off an event."""
    sides = [x * (1 + way * _GUARD * irregular(x.shape, "threshold")) for way in (1, -1)]
    holds = [[value_of(model, event.when, 0.0, y) > 0 for y in sides] for event in model.events]
    return jnp.any(jnp.array([one != other for one, other in holds]))


def _made_by_a_guard(region: Region, roots: Roots, singular: np.ndarray) -> np.ndarray:
    """The roots within a hair of a singular point, such as y = 1e-12 in 1 - y / (x + 1e-12)."""
    result = np.zeros(len(roots), bool)
    if singular.any():
        hair = _GUARD * np.minimum(region.centre, region.space.scale)
        tiny = (roots.x > 0) & (roots.x < hair) & ~region.signed
        suspects = np.flatnonzero(tiny.any(axis=1))
        lowered = dataclasses.replace(roots[suspects], x=np.where(tiny, 0, roots.x)[suspects])
        points = roots[singular & ~tiny.any(axis=1) & np.isin(roots.member, lowered.member)]
        _, number = rooting.identify(region, rooting.joined([points, lowered]))
        result[suspects] = np.isin(number[len(points) :], number[: len(points)])
    return result


def replaced(census: Census, members: np.ndarray, better: Census) -> Census:
    """`census` with some members taken from `better`, which holds those members alone."""
    outcome = census.outcome.copy()
    outcome[members] = better.outcome
    rest = census.rows(np.flatnonzero(~np.isin(census.roots.member, members)))
    renumbered = dataclasses.replace(better.roots, member=members[better.roots.member])
    return Census.joined(outcome, [rest, dataclasses.replace(better, roots=renumbered)])
