"""The basic reproduction number, by the next-generation matrix."""

from typing import Any

import numpy as np

from jaxeco._equilibria.classify.census import Census
from jaxeco._equilibria.classify.spectrum import SINGULAR, SLIDING
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.invasion.groups import INSIDE, partners
from jaxeco._equilibria.invasion.split import Split
from jaxeco._system.linear import matrices

_ROUNDING = 1e-9
# Just inside a face without hosts, the number is tiny and not zero.
NIL = 1e-40


def is_sound(new: Any, transitions: Any, stays: Any, xp: Any) -> Any:
    """Whether new cases and flows between states are not negative, and every case ends."""
    slack = _ROUNDING * (xp.abs(new) + xp.abs(transitions))
    # The matrices are taken just inside the face, where entries that should be zero are tiny.
    slack += 1e-20 * slack.max(axis=(-1, -2), keepdims=True)
    flows = xp.where(np.eye(new.shape[-1], dtype=bool), 0.0, -transitions)
    ends = xp.einsum("...ii->...i", transitions - 1e-4 * slack) > 0
    ends &= (stays.sum(axis=-2) > 0) & xp.isfinite(stays).all(axis=-2)
    return ((new >= -slack) & (flows >= -slack)).all(axis=(-1, -2)) & ends.all(axis=-1)


def spectral_radii(new: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Those of F V⁻¹, or NaN where the matrices are not sound."""
    with np.errstate(all="ignore"):
        regular = np.isfinite(np.linalg.slogdet(transitions)[1]) & np.isfinite(new).all(axis=(1, 2))
        stays = np.linalg.inv(np.where(regular[:, None, None], transitions, np.eye(new.shape[1])))
        sound = regular & is_sound(new, transitions, stays, np)
    # Only the states that new cases enter have a part in the eigenvalues.
    entered = np.flatnonzero(new[sound].any(axis=(0, 2)))
    generation = new[sound][:, entered] @ stays[sound][:, :, entered]
    values = generation[:, 0] if len(entered) == 1 else np.linalg.eigvals(generation)
    numbers = np.full(len(new), np.nan)
    numbers[sound] = np.abs(values).max(axis=1, initial=0)
    return np.where(numbers < NIL, 0.0, numbers)


def numbers_of(split: Split, region: Region, indices: np.ndarray, census: Census) -> np.ndarray:
    """The reproduction number at each row of a census that is free of infection, or else NaN."""
    space = region.space
    infected = space.places(split.infected)
    free = (census.invasion_group[:, infected] >= 0).all(axis=1) & (census.kind != SINGULAR)
    rows = np.flatnonzero(free & ~partners(census.invasion_group, infected).any(axis=1))
    roots = census.roots[rows]
    varied = space.cases_of(indices)[roots.member].varied
    x = roots.x + ((roots.x == 0) & ~region.signed) * INSIDE * region.centre
    new, transitions = matrices(
        region.engine, split, space.members.model, varied, space.with_tallies(x, 0.0)
    )
    # On a switch, these are one side's matrices, and serve only if both sides have the same.
    own = census.jacobian[rows][:, infected][:, :, infected]
    is_same = np.abs(own - (new - transitions)) <= 1e-6 * (np.abs(new) + np.abs(transitions)).max(
        initial=0
    )
    sound = (census.kind[rows] != SLIDING) | is_same.all(axis=(1, 2))
    numbers = np.full(len(census.kind), np.nan)
    numbers[rows[sound]] = spectral_radii(new[sound], transitions[sound])
    return numbers
