"""One series of the data, and the quantity of the model that it measures."""

import dataclasses
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.members import folded_name
from jaxeco._core.model import Model
from jaxeco._files.tables.labels import label_key
from jaxeco._files.tables.timed_column import TimedColumn
from jaxeco._inference.fitting.errors import Errors, errors_named
from jaxeco._inference.fitting.predictions import Reading

HOW_READ = re.compile(r"\s*(increase|level)\s*\((.*?)(?:,\s*(last|next|\d*\.?\d+)\s*)?\)\s*")
# Data that miss the best rising curve by this many times their own scatter cannot be a running total.
_FALLING = 4.0


@dataclasses.dataclass(frozen=True)
class Measured:
    name: str
    # An array is the sum of its elements.
    parts: tuple[str, ...]
    # "level", "increase", or None if it was not said.
    kind: str | None = None
    # Of an increase, if it was said: its length, since the "last" value, or until the "next".
    span: float | str | None = None

    def __str__(self) -> str:
        return f"increase({self.name})" if self.kind == "increase" else self.name

    def at(self, model: Model, places: Mapping[str, int]) -> "Measured":
        """The part of an array that has these places along some of its dimensions."""
        layout = model._about.layout
        dims, labels = layout.arrays[self.name], layout.labels(self.name)
        own = [places.get(dim) if dim not in dims[:i] else None for i, dim in enumerate(dims)]
        elements = np.array(self.parts, object).reshape(layout.shape(self.name))
        parts = np.ravel(elements[tuple(slice(None) if k is None else k for k in own)]).tolist()
        texts = [
            "*" if k is None else label_text(each[k]) for k, each in zip(own, labels, strict=True)
        ]
        return dataclasses.replace(self, name=f"{self.name}[{','.join(texts)}]", parts=tuple(parts))


def label_text(label: Any) -> str:
    return f"{label:.12g}" if isinstance(label, float) else str(label)


@dataclasses.dataclass(frozen=True, eq=False)
class DataColumn:
    """Its rows are in the order of time, and `values` is NaN where one is missing."""

    name: str
    quantity: Measured
    distribution: str
    source: TimedColumn
    times: np.ndarray
    values: np.ndarray
    # Whether a value was to be expected in each row, and not just one of another series.
    is_due: np.ndarray
    # The number tested, or the standard error, where the errors take one; or else NaN.
    given: np.ndarray
    # For an increase, when each row's interval began.
    since: np.ndarray | None = None

    @property
    def errors(self) -> Errors:
        """Of the values that are known."""
        return errors_named(self.distribution, self.given[self.is_known])

    @property
    def is_known(self) -> np.ndarray:
        return np.isfinite(self.values)

    @property
    def reading(self) -> Reading:
        """Of every row."""
        trials = self.given if self.distribution == "binomial" else None
        return Reading(self.quantity.parts, self.times, self.since, trials)

    def take(self, rows: np.ndarray) -> "DataColumn":
        arrays = {k: getattr(self, k)[rows] for k in ("times", "values", "is_due", "given")}
        return dataclasses.replace(self, source=self.source.take(rows), **arrays)

    def fault(self, row: int, problem: str) -> InputError:
        return self.source.fault(row, f"in the column {self.name!r}, {problem}")

    def require_possible(self) -> None:
        known = np.flatnonzero(self.is_known)
        for is_faulty, problem in self.errors.faults(self.values[known]):
            if is_faulty.any():
                row = int(known[is_faulty.argmax()])
                raise self.fault(row, f"{self.values[row]:g} {problem.format(self.given[row])}")

    def falls(self) -> bool:
        from scipy.optimize import isotonic_regression

        y = self.errors.levelled(self.values[self.is_known])[0]
        if len(y) < 4:
            return False
        # Second differences of independent errors have six times their variance.
        scatter = np.mean(np.diff(y, 2) ** 2) / 6
        return bool(np.mean((isotonic_regression(y).x - y) ** 2) > _FALLING * scatter)


def quantity_named(model: Model, text: Any) -> Measured | None:
    """A header may be in another letter case, if only one of the model's names matches it."""
    layout = model._about.layout
    elements = (*model.states, *model.outputs)
    known, kind, span = dict.fromkeys((*elements, *layout.gathered(elements))), None, None
    if text not in known and (parts := HOW_READ.fullmatch(text)):
        kind, text, span = parts[1], parts[2].strip(), parts[3]
        span = span if span in (None, "last", "next") else float(span)
        if span == 0 or (span and kind == "level"):
            return None
    names = [text] if text in known else [k for k in known if folded_name(k) == folded_name(text)]
    if len(names) == 1:
        return Measured(names[0], layout.elements(names[0]), kind, span)
    array = text.partition("[")[0]
    if "*" not in text or array not in known or array not in layout.arrays:
        return None
    whole, dims = Measured(array, layout.elements(array), kind, span), layout.arrays[array]
    options = [[None, *range(size)] for size in layout.shape(array)]
    for places in (own for own in itertools.product(*options) if None in own):
        part = whole.at(model, {d: k for d, k in zip(dims, places, strict=True) if k is not None})
        if label_key(part.name.replace(", ", ",")) == label_key(text.replace(", ", ",")):
            return part
    return None


def aligned(columns: list[DataColumn]) -> list[DataColumn]:
    """One for each name, and all with the same rows: every time, as often as any series has it."""
    by_name: dict[str, list[DataColumn]] = {}
    for column in columns:
        by_name.setdefault(column.name, []).append(column)
    columns = [_joined(own) for own in by_name.values()]
    keys = [
        own.times + 1j * (np.arange(len(own.times)) - np.searchsorted(own.times, own.times))
        for own in columns
    ]
    every, found = np.unique(np.concatenate(keys)), []
    for column, own in zip(columns, keys, strict=True):
        rows = np.minimum(np.searchsorted(own, every), len(own) - 1)
        column, is_there = column.take(rows), own[rows] == every
        values, given = (np.where(is_there, k, np.nan) for k in (column.values, column.given))
        changed = {"values": values, "given": given, "is_due": column.is_due & is_there}
        found.append(dataclasses.replace(column, times=np.real(every), **changed))
    return found


def _joined(parts: list[DataColumn]) -> DataColumn:
    """Several tables may each have some rows of one series."""
    if len(parts) > 1:
        sources = [own.source for own in parts]
        lines = np.array([f"{own.where} {k}" for own in sources for k in own.lines], object)
        rest = (
            np.concatenate([getattr(own, k) for own in sources])
            for k in ("stated", "times", "values")
        )
        arrays = {
            k: np.concatenate([getattr(own, k) for own in parts])
            for k in ("times", "values", "is_due", "given")
        }
        source = TimedColumn("", lines, *rest)
        parts = [dataclasses.replace(parts[0], source=source, **arrays)]
    return parts[0].take(np.lexsort((~parts[0].is_known, parts[0].times)))
