"""What the numerical analyses find at some sets of parameters."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxeco._core.clashes import aliases_of, as_computed
from jaxeco._core.model import Model
from jaxeco._core.progress import listening
from jaxeco._equilibria.equilibria import equilibria
from jaxeco._formulas import draws
from jaxeco._formulas.derivation import Derivation
from jaxeco._formulas.draws import Columns
from jaxeco._formulas.points import Points, at

# An equilibrium's stability is clear if no eigenvalue is within this share of the largest of the axis.
_CLEAR = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class Numbers:
    """Over the equilibria of all the sets, apart from `is_searched`. States are without the tallies."""

    is_searched: np.ndarray
    row: np.ndarray
    y: np.ndarray
    is_isolated: np.ndarray
    is_singular: np.ndarray
    is_clear: np.ndarray
    stable: np.ndarray
    eigenvalues: np.ndarray
    invasion_rate: np.ndarray
    number: np.ndarray

    def on(self, derivation: Derivation, present: tuple[Any, ...]) -> np.ndarray:
        wanted = np.array([(x in present, not x.is_positive) for x in derivation.field.states])
        return (((self.y != 0) | wanted[:, 1]) == wanted[:, 0]).all(axis=1)


def model_of(derivation: Derivation) -> Model:
    """With a start that stays where it is as the parameters move."""
    model = derivation.model
    return (
        model.with_start(model.start) if derivation.field.totals and model._about.start else model
    )


def sets_of(derivation: Derivation, columns: Columns, start: np.ndarray) -> Points:
    """With each total as the `start` gives it."""
    count = len(next(iter(columns.values()), [0]))
    sets = at(columns, derivation.symbols.named, count)
    for weights, total in derivation.field.totals:
        sets.known[total] = sum(sets.of(w) * x for w, x in zip(weights, start, strict=True))
    return sets


def search(derivation: Derivation, columns: Columns) -> Numbers:
    model, states = model_of(derivation), [x.name for x in derivation.field.states]
    how = {"infected": derivation.infected, "new_infections": derivation.new_infections}
    if derivation.number is None:
        how = {}
    count = len(next(iter(columns.values()), [0]))
    model = draws.with_values(model, {k: v[0] for k, v in columns.items()})
    with listening(None), warnings.catch_warnings(action="ignore", category=UserWarning):
        whole = equilibria(model, draws.ensemble(model, columns), effort=0.5, device="cpu", **how)
    result = as_computed(whole)
    result = result if result["ok"].ndim else result.expand_dims(member=count)
    row, slot = np.nonzero(
        np.arange(result.sizes["equilibrium"]) < result["n_equilibria"].values[:, None]
    )

    def column(name: str) -> np.ndarray:
        return result[name].values[row, slot]

    aliases = aliases_of(whole)
    values, kinds = column("eigenvalues"), column("kind")
    sizes = np.abs(np.real(values))
    sizes = np.sort(sizes, axis=1)[:, len(derivation.field.totals) :]
    return Numbers(
        is_searched=result["ok"].values,
        row=row,
        y=np.column_stack([column(aliases.get(name) or name) for name in states]),
        is_isolated=column("continuum") == 0,
        is_singular=kinds == "singular",
        is_clear=sizes.min(axis=1, initial=np.inf) > _CLEAR * np.abs(values).max(axis=1, initial=0),
        stable=column("stable"),
        eigenvalues=values,
        invasion_rate=column("invasion_rate")[:, [model.states.index(name) for name in states]],
        number=column("reproduction_number") if how else np.full(len(row), np.nan),
    )
