"""Rest points on switches, at which the flows of the two sides cancel (Filippov's pseudo-equilibria)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.model import Model
from jaxeco._core.shapes import Indices, Jacobians, MemberFlags, States
from jaxeco._equilibria.classify.census import UNDECIDED, Census
from jaxeco._equilibria.classify.spectrum import NON_HYPERBOLIC, SLIDING, Spectrum, spectrum
from jaxeco._equilibria.find import roots as rooting
from jaxeco._equilibria.find.last_check import is_at_rest
from jaxeco._equilibria.find.mixtures import flag_names, mixture
from jaxeco._equilibria.find.refine import refine
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.find.search import Outcome
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.surfaces import flow_of
from jaxeco._system.chart.space import Cases
from jaxeco._system.system import SMALL, System

# A share this near 0 or 1 is at the edge of the slide, where only runs can tell what attracts.
_EDGE = 1e-8
# A jump, or its part across the switch, is none if it is below this share of its like.
_NO_JUMP = 1e-8
# A run reaches a switch in finite time, which stands in a Jacobian as this many times its speed.
_AT_ONCE = 1e3
# A run may be on its way to a rest point on the switches within one of these relative distances.
_NEAR = (5e-2, 1e-7)


def classified(
    system: System, x: States, mixed: Jacobians, shares: States, is_on: np.ndarray, conserved: int
) -> tuple[MemberFlags, Jacobians, Spectrum]:
    """Which of the mixture's roots are the model's; and their Jacobians and spectra on the slide."""
    n, size = x.shape[1], system.sizes(x)
    is_known = np.asarray(np.isfinite(mixed).all(axis=(1, 2)))
    mixed = np.where(is_known[:, None, None], mixed, 0)
    own = mixed[:, :n, :n]
    gaps = mixed[:, :n, n:] * is_on[:, None]
    normals = mixed[:, n:, :n] * is_on[..., None]
    speed = np.abs(own * size[:, None, :] / size[:, :, None]).max(axis=(1, 2))
    jumps = np.abs(gaps / size[:, :, None]).max(axis=1)
    is_real = (
        ~is_on | ((np.abs(shares - 0.5) <= 0.5 + _EDGE) & (jumps > _NO_JUMP * speed[:, None]))
    ).all(axis=1)

    # Heights in units in which each jump changes its own at about the rate 1.
    unit = np.where(
        is_on & is_real[:, None], np.abs(normals * size[:, None, :]).max(axis=2) * jumps, 1
    )
    normals = normals / np.where(unit > 0, unit, 1)[..., None]
    across = normals @ gaps - np.eye(len(is_on.T)) * ~is_on[:, None]
    slowest = np.abs(np.linalg.eigvals(across)).min(axis=1)
    is_known &= slowest > _NO_JUMP
    across[~is_known], slowest[~is_known] = -np.eye(len(is_on.T)), 1
    along = own - gaps @ np.linalg.solve(across, normals @ own)
    speed = np.maximum(np.abs(along * size[:, None, :] / size[:, :, None]).max(axis=(1, 2)), speed)
    pace = _AT_ONCE * n * np.where(speed > 0, speed, 1) / slowest
    jacobian = along + pace[:, None, None] * gaps @ normals
    found = spectrum(jacobian, jacobian * (1 + 1e-12), system.absent(x), conserved)

    is_edge = (is_on & (np.abs(shares - 0.5) >= 0.5 - _EDGE)).any(axis=1)
    is_open = ~is_known | ((found.growing == 0) & (is_edge | (found.kind == NON_HYPERBOLIC)))
    at_once = (pace * slowest / 2)[:, None]
    for values in (found.eigenvalues, found.invasion_rate):
        is_instant = np.abs(values) > at_once
        values[is_instant] = np.copysign(np.inf, np.real(values[is_instant]))
        values[~is_known] = np.nan
    found.kind[:], found.growing[is_open] = SLIDING, UNDECIDED
    return is_real, jacobian, found


def with_sliding(region: Region, census: Census, mixed: Sequence[tuple[Model, Census]]) -> Census:
    """`census` with the rest points among the equilibria of each mixture."""
    n, parts, outcome = region.space.size, [], census.outcome.copy()
    for model, own in mixed:
        flags = np.array([model.params[name] > 0 for name in flag_names(region.model._equations)])
        x, is_on = own.roots.x[:, :n], np.broadcast_to(flags, (len(own.kind), len(flags)))
        is_real, jacobian, found = classified(
            region, x, own.jacobian, own.roots.x[:, n:], is_on, len(region.space.laws)
        )
        roots = dataclasses.replace(own.roots, x=x, sensitivity=own.roots.sensitivity[:, :n])
        part = Census(outcome, roots, jacobian, **vars(found), continuum=own.continuum)
        parts.append(part.rows(np.flatnonzero(is_real)))
        outcome[(own.outcome == Outcome.UNFINISHED) & (outcome <= Outcome.NONE_FOUND)] = (
            Outcome.UNFINISHED
        )
    # An equilibrium at the edge of a slide is found both ways, and the switch decides its kind.
    whole = Census.joined(outcome, [*parts, census])
    whole = whole.rows(np.sort(rooting.identify(region, whole.roots)[0]))
    has_one = np.bincount(whole.roots.member, minlength=len(outcome)) > 0
    outcome[has_one & (outcome == Outcome.NONE_FOUND)] = Outcome.OK
    return whole


class Slides(NamedTuple):
    """Rest points on switches, each with the row of the state that it was found from."""

    rows: Indices
    x: States
    shares: States
    is_on: np.ndarray
    spectrum: Spectrum


def near(system: System, cases: Cases, member: Indices, x: States) -> Slides:
    """The rest points that Newton's method reaches from states near a switch."""
    names, n = flag_names(system.model._equations), x.shape[1]
    sizes = np.abs(x) + SMALL * system.centre
    distance = system.engine.map(_distances, system.model, cases[member].varied, x, sizes)
    tries = np.concatenate([np.column_stack([np.arange(len(x)), distance < d]) for d in _NEAR])
    tries = np.unique(tries[tries[:, 1:].any(axis=1)], axis=0)
    rows, is_on, own = tries[:, 0], tries[:, 1:] > 0, cases[member[tries[:, 0]]]
    laws = None if own.laws is None else np.insert(own.laws, [n] * len(names), 0, axis=2)
    own = Cases(len(rows), {**own.varied, **dict(zip(names, is_on.T * 1.0, strict=True))}, laws)
    more = np.ones(len(names), bool)
    mixed = dataclasses.replace(
        system,
        model=mixture(system.model),
        signed=np.append(system.signed, more),
        centre=np.append(system.centre, more),
    )
    roots, is_root = refine(mixed, own, np.arange(len(rows)), np.hstack([x[rows], 0.5 + 0 * is_on]))
    y, shares = roots.x[:, :n], roots.x[:, n:]
    jacobian = mixed.linearised(own.varied, roots.x)[1]
    conserved = 0 if laws is None else laws.shape[1]
    is_real, _, found = classified(system, y, jacobian, shares, is_on, conserved)
    is_real &= (
        is_root & is_at_rest(mixed, own.varied, roots.x) & (system.signed | (y >= 0)).all(axis=1)
    )
    return Slides(rows[is_real], y[is_real], shares[is_real], is_on[is_real], found[is_real])


def _distances(model: Model, x: Any, sizes: Any) -> Any:
    """To each switch at which the rates jump, in units of the states' `sizes`."""
    flow, errors = flow_of(model._equations), graph.variables(x.shape)
    reaches = flow.reaches(list(errors))
    nodes = [abs(own.height) / reach for own, reach in zip(flow.surfaces, reaches, strict=True)]
    free = {
        node: graph.ONE for surface in flow.surfaces for node in (surface.piece, surface.is_free)
    }
    structure = flow.structure
    inputs = (structure.t, 0.0), (structure.x, x), (errors, sizes), *structure.parameters_of(model)
    return jnp.stack(in_jax(graph.substitute(nodes, free), *inputs))
