"""The residents of most epidemic models, whose state follows with no search."""

import dataclasses
import functools

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Indices, StateFlags, States
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.classify.spectrum import SINGULAR
from jaxeco._equilibria.find.region import Region, populations_of, region_of
from jaxeco._equilibria.invasion.groups import INSIDE
from jaxeco._symbolic import calculus, graph
from jaxeco._symbolic.graph import ONE, ZERO
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.surfaces import has_jumps
from jaxeco._system.linear import matrices, rates_and_jacobian
from jaxeco._system.system import System
from jaxeco._thresholds.question import Question
from jaxeco._thresholds.residents.resting_start import are_at_rest, are_stated, census_at, starts_of
from jaxeco._thresholds.residents.steady import hosts_of

_PROBES = 16
# As shares of the largest of their kind: what is rounding in a slope, and in a state.
_SLACK, _NONE = 1e-12, 1e-11
# With a mode that is slower than this share of the fastest, the search decides.
_WEAKEST = 1e-6


def _probes(system: System, question: Question) -> tuple[Indices, StateFlags, States]:
    """Members, the states that may be present, and a state of those for each member."""
    space = system.space
    is_free = ~np.isin(space.model.states, question.absent(space))
    probes = is_free * space.scale * 30 ** irregular((_PROBES, space.size), "hosts")
    return np.resize(space.members.spread(_PROBES), _PROBES), is_free, probes


def plain_residents(system: System, question: Question) -> "StillHosts | LinearHosts | None":
    space = system.space
    is_empty = len(question.absent(space)) == space.size
    if question.is_from_start or is_empty or space.signed.any():
        return None
    if (
        analyse(space.model._equations).obstacle
        or has_jumps(space.model._equations)
        or is_large(space.model)
    ):
        return None
    if not _are_linear(space.model._equations, tuple(_probes(system, question)[1].tolist())):
        return None
    return StillHosts.of(system, question) or LinearHosts.of(system, question)


@dataclasses.dataclass(frozen=True, eq=False)
class StillHosts:
    """Residents whose rates all vanish without the invaders, as in an epidemic with no births.

    Every state of theirs is an equilibrium, so a search would find nothing but a continuum, slowly.
    """

    region: Region
    invaders: list[int]
    # For each conserved total, the states that might hold it.
    options: list[Indices]

    @classmethod
    def of(cls, system: System, question: Question) -> "StillHosts | None":
        space, (indices, is_free, probes) = system.space, _probes(system, question)
        states, laws = np.array(space.model.states), populations_of(space)
        if not are_at_rest(space, indices, probes).all():
            return None
        if (hosts := hosts_of(space, system.engine, question)) or not space.laws:
            present = np.isin(states, hosts) if hosts else is_free
            is_loose = present & ~laws[:, :-1].any(axis=0)
            if are_stated(space, is_loose) and starts_of(space, indices)[:, is_loose].all():
                region = region_of(system, states[present].tolist(), states[~present].tolist())
                options = [np.flatnonzero((k[:-1] > 0) & is_free) for k in laws]
                return cls(region, space.places(question.invaders), options)
        return None

    def census(self, indices: Indices) -> Census | None:
        """None unless, for every member, no other state helps any invader more than the hosts do."""
        region, space, present = self.region, self.region.space, self.region.faces[-1]
        cases, x = space.cases_of(indices), starts_of(space, indices) * present
        moves = []
        for law, places in enumerate(self.options):
            assert cases.laws is not None
            row, host = cases.laws[:, law], places[present[places]][0]
            x[:, host] = row[:, -1] / row[:, host]
            moves += [(host, own, row[:, -1] / row[:, own]) for own in places if own != host]

        def block(at: States) -> np.ndarray:
            inside = at + (at == 0) * INSIDE * space.scale
            jacobians = matrices(
                region.engine, rates_and_jacobian, space.model, cases.varied, inside
            )[1]
            return jacobians[:, self.invaders][:, :, self.invaders]

        own = block(x) if moves else x
        for host, other, total in moves:
            moved = x.copy()
            moved[:, host], moved[:, other] = 0, total
            if not (block(moved) <= own + _SLACK * np.abs(own).max()).all():
                return None
        census = census_at(region, indices, np.arange(len(indices)), x)
        is_sound = len(census.kind) == len(indices) and (x[:, present] > 0).all()
        return census if is_sound and (census.kind != SINGULAR).all() else None


@dataclasses.dataclass(frozen=True, eq=False)
class LinearHosts:
    """Residents whose rates are linear, as births, ageing, waning and movement are.

    A stable equilibrium of theirs is the only one, and every run goes to it.
    """

    region: Region
    is_free: StateFlags

    @classmethod
    def of(cls, system: System, question: Question) -> "LinearHosts | None":
        indices, is_free, _ = _probes(system, question)
        if (x := _stable_root(system, indices, is_free)) is None or not x[0].any():
            return None
        states, present = np.array(system.space.model.states), x[0] > 0
        if not set(question.present or ()) <= set(states[present]):
            return None
        return cls(region_of(system, states[present].tolist(), states[~present].tolist()), is_free)

    def census(self, indices: Indices) -> Census | None:
        """None unless every member has such an equilibrium, with the same states present."""
        x = _stable_root(self.region, indices, self.is_free)
        if x is None or ((x > 0) != self.region.faces[-1]).any():
            return None
        census = census_at(self.region, indices, np.arange(len(indices)), x)
        return (
            census if len(census.kind) == len(indices) and (census.kind != SINGULAR).all() else None
        )


@functools.lru_cache(maxsize=64)
def _are_linear(equations: Equations, is_free: tuple[bool, ...]) -> bool:
    structure, flags = analyse(equations), np.array(is_free)
    rates = graph.substitute(written_out(structure.rates), dict.fromkeys(structure.x[~flags], ZERO))
    free = set(structure.x[flags])
    slopes = [own for x in structure.x[flags] for own in calculus.directional(rates, {x: ONE})]
    return free.isdisjoint(graph.in_order(slopes))


def _stable_root(system: System, indices: Indices, is_free: StateFlags) -> States | None:
    space, free = system.space, np.flatnonzero(is_free)
    cases, at = space.cases_of(indices), np.tile(is_free * space.scale, (len(indices), 1))
    rates, jacobians = matrices(system.engine, rates_and_jacobian, space.model, cases.varied, at)
    scale = space.scale[free]
    slopes = jacobians[:, free][:, :, free] * scale / scale[:, None]
    if not (np.isfinite(slopes).all() and np.isfinite(rates).all()):
        return None
    fastest = np.abs(slopes).max(axis=(1, 2))[:, None] + 1e-300
    rows, right = slopes / fastest[..., None], -rates[:, free] / scale / fastest
    if cases.laws is not None:
        laws = cases.laws[..., free] * scale
        norms = np.abs(laws).sum(axis=2) + 1e-300
        rows = np.concatenate([rows, laws / norms[..., None]], axis=1)
        right = np.hstack([right, (cases.laws[..., -1] - laws.sum(axis=2)) / norms])
    sizes = np.linalg.svd(rows, compute_uv=False)
    decays = (np.linalg.eigvals(slopes).real < -_WEAKEST * fastest).sum(axis=1)
    if (sizes[:, -1] < _WEAKEST * sizes[:, 0]).any() or (
        decays != len(free) - len(space.laws)
    ).any():
        return None
    shares = 1 + (np.linalg.pinv(rows) @ right[..., None])[..., 0]
    at[:, free] = np.where(np.abs(shares) < _NONE, 0, shares) * scale
    return at if (at >= 0).all() and are_at_rest(space, indices, at).all() else None
