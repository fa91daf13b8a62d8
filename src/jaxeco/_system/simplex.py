"""Frequencies that add up to 1 only while they do so exactly, as in a replicator equation.

Where that simplex repels, rounding takes a run off it. So the growth of the total is taken out of
the rates, which changes nothing on the simplex, and makes the total a conserved one.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.sampling import irregular
from jaxeco._core.shapes import Indices, States
from jaxeco._core.varied import Varied, repeated, rows_of
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.triggers import triggers

_ROUNDING, _OFF = 1e-12, 1e-4
_PROBES, _PROBED_MEMBERS, _MOST_CHECKED, _MOST_TRIED = 16, 8, 2**14, 32
# With more states than this, a simplex is sought only among states that follow each other.
_FEW_STATES = 10


@dataclasses.dataclass(frozen=True)
class _Held:
    equations: Equations
    states: tuple[int, ...]

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        rates, own = Model(p, self.equations)(t, y), np.array(self.states)
        return rates.at[own].add(-y[own] * (rates[own].sum() / y[own].sum()))


def on_its_simplex(members: Members) -> tuple[Members, list[str]]:
    """With a model that keeps them on it; or a warning, if only some of them start there."""
    model, notes = members.model, []
    if len(model.states) < 2 or not _may_have_one(members):
        return members, notes
    starts, varied = members.take(members.spread(_MOST_CHECKED))
    taken = {i for changes in triggers(model._equations).effects for i in changes}
    for own, total in itertools.islice(_candidates(model, starts), _MOST_TRIED):
        rows = np.flatnonzero(np.abs(starts[:, own].sum(axis=1) / total - 1) < _ROUNDING)
        some = rows[:: -(-len(rows) // _PROBED_MEMBERS)]
        if not taken.isdisjoint(own) or not _repels(
            model, rows_of(varied, some), starts[some], own
        ):
            continue
        taken.update(own)
        # A member that is not on it after all keeps its own total, which those checked make unlikely.
        if len(rows) == len(starts):
            equations = dataclasses.replace(
                model._equations, rates=_Held(model._equations, tuple(own))
            )
            model = Model(model.params, equations, model._about)
        else:
            notes.append(
                f"Some starts have {' + '.join(model.states[i] for i in own):.200} = {total:g}, which the "
                "equations keep, but only exactly: rounding may take those runs away. Run them apart "
                "from the others, and they are held to it."
            )
    return (members if model is members.model else Members(model, members.ensemble)), notes


def held_or_warned(members: Members) -> Members:
    members, notes = on_its_simplex(members)
    for note in notes:
        warnings.warn(note, stacklevel=6)
    return members


def _may_have_one(members: Members) -> bool:
    """Frequencies read one another, and some start is made of them."""
    structure = analyse(members.model._equations)
    lows = members.fixed_start | {name: low for name, (low, _) in members.bounds.items()}
    fractions = sum(0 <= lows.get(name, 0) <= 1 for name in members.model.states)
    return fractions > 1 or bool(structure.keep_sign.all())


def _candidates(model: Model, starts: States) -> Iterator[tuple[list[int], float]]:
    """Sets of states that add up to 1 in some start; and all of them, at the first start's total."""
    n, x = starts.shape[1], starts[np.isfinite(starts).all(axis=1)][:: 1 + len(starts) // 256]
    if n <= _FEW_STATES:
        sets = (np.arange(1, 2**n)[:, None] >> np.arange(n) & 1).astype(bool)
        sets = sets[(np.abs(x @ sets.T - 1) < _ROUNDING).any(axis=0) & (sets.sum(axis=1) > 1)]
        yield from (
            (np.flatnonzero(own).tolist(), 1.0) for own in sorted(sets, key=np.sum, reverse=True)
        )
    elif len(x):
        sums = np.append(0, x[0].cumsum())
        firsts, lasts = np.nonzero(np.abs(sums - sums[:, None] - 1) < n * _ROUNDING)
        yield from (
            (list(range(a, b)), 1.0) for a, b in zip(firsts, lasts, strict=True) if b > a + 1
        )
    if len(x) and analyse(model._equations).keep_sign.all() and 0 < x[0].sum() != 1:
        yield list(range(n)), float(x[0].sum())


def _repels(model: Model, varied: Varied, starts: States, own: Indices | list[int]) -> bool:
    """Whether the total stands still all over the simplex, and somewhere grows away from it."""
    count, n = len(starts) * _PROBES, starts.shape[1]
    x = np.repeat(np.where(starts == 0, 1, starts), _PROBES, axis=0)
    weights = np.exp(3 * np.cos(1e3 * irregular((count, n), "simplex")))
    x *= weights**0.3
    totals = starts[:, own].sum(axis=1, keepdims=True).repeat(_PROBES, axis=0)
    x[:, own] = totals * weights[:, own] / weights[:, own].sum(axis=1, keepdims=True)
    t, varied = np.arange(count) * 0.37, repeated(varied, _PROBES)
    rates, terms = (part[:, own].sum(axis=1) for part in sample(model, varied, x, t))
    if not (np.abs(rates) <= 100 * _ROUNDING * terms).all():
        return False
    x[:, own] *= 1 + _OFF
    return bool((sample(model, varied, x, t)[0][:, own].sum(axis=1) > 1e-4 * _OFF * terms).any())
