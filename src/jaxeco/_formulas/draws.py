"""Random sets of parameters around a model's own, as columns by the names of their symbols."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from jaxeco._core.ensemble import Ensemble, from_columns
from jaxeco._core.model import Model, layout_with
from jaxeco._formulas.algebra.field import Expr
from jaxeco._formulas.symbols import ModelSymbols

Columns = dict[str, np.ndarray]
# Each set moves its parameters by up to one of these factors.
WIDEST = 30.0
_FACTORS = np.array([1.2, 2, 5, WIDEST])


def around(
    symbols: ModelSymbols, shares: tuple[Expr, ...], count: int, moved: Container[str] | None = None
) -> Columns:
    """The first set is the model's own. A parameter that is 0 gets values below 1."""
    rng = np.random.default_rng(0)
    reach, columns = np.log(rng.choice(_FACTORS, count)), {}
    # In some sets only a few of them move, which keeps to the part of the space that was meant.
    chance = rng.choice([0.3, 1], count)
    for name, value in symbols.values.items():
        is_moved = (rng.random(count) < chance) & (moved is None or name in moved)
        factors = np.exp(reach * rng.uniform(-1, 1, count))
        if symbols.named[name] in shares:
            odds = (value / (1 - value) or 0.2) * factors
            column = odds / (1 + odds)
        else:
            column = (value or 1 / WIDEST) * factors
        is_moved |= value == 0 and moved is None
        is_moved[0] = False
        columns[name] = np.where(is_moved, column, value)
    for name, tie in symbols.ties.items():
        columns[name] = np.zeros(count) if tie is None else columns[tie]
    return columns


def general(symbols: ModelSymbols, shares: tuple[Expr, ...]) -> dict[str, float]:
    """One set that is near the model's own, and special in no way."""
    factors = np.random.default_rng(0).uniform(0.9, 0.99, len(symbols.values))
    values = {
        k: (v or 0.1) * own for (k, v), own in zip(symbols.values.items(), factors, strict=True)
    }
    return values | {k: 0.0 if tie is None else values[tie] for k, tie in symbols.ties.items()}


def as_parameters(model: Model, columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """With the entries of each array together."""
    layout, found = layout_with(model, model.params), {}
    for name, value in model.params.items():
        entries = np.stack([columns[own] for own in layout.elements(name)], axis=-1)
        found[name] = entries.reshape(entries.shape[:-1] + np.shape(value))
    return found


def with_values(model: Model, values: Mapping[str, float]) -> Model:
    return model.with_params(as_parameters(model, values))


def ensemble(model: Model, columns: Columns, held: Container[str] = ()) -> Ensemble | None:
    own = {
        k: v
        for k, v in as_parameters(model, columns).items()
        if (v != v[0]).any() and k not in held
    }
    return from_columns(own) if own else None


def rows_of(columns: Columns, rows: Any) -> Columns:
    return {name: column[rows] for name, column in columns.items()}
