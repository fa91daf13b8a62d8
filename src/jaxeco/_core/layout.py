"""A model's arrays over named dimensions, and the names of their elements.

Every analysis works on the elements, as `I[0-4]`. Only what users give and get has the arrays.
"""

import dataclasses
import functools
import itertools
import json
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks

MAX_ELEMENTS = 100_000
# A coordinate that names the arrays which differ between members. A variable that is taken from a
# result loses those, but keeps this.
VARIED_ARRAYS = "varied_arrays"

Label = str | int | float


@dataclasses.dataclass(frozen=True)
class Layout:
    """Mappings are pairs, to be hashable."""

    coords: tuple[tuple[str, tuple[Label, ...]], ...] = ()
    # Those of each state, parameter or output that has any.
    dims: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # The states as they were declared, arrays or not.
    states: tuple[str, ...] = ()

    @classmethod
    def of(cls, coords: Any, dims: Any, states: Sequence[str], others: Iterable[str]) -> "Layout":
        for argument, given in (("coords", coords), ("dims", dims)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{argument} must be a mapping, not {given!r:.80}.")
        labels = {dim: _labels(dim, own) for dim, own in (coords or {}).items()}
        known, found = (*states, *others), {}
        if taken := [dim for dim in labels if dim in (*known, "t")]:
            raise InputError(f"The name {taken[0]!r} is used twice. Give the dimension its own.")
        for name, own in (dims or {}).items():
            if name not in known:
                raise InputError(
                    f"dims names {name!r}, which the model lacks. {checks.suggestion(name, known)}"
                )
            found[name] = tuple(own) if isinstance(own, tuple | list) else (own,)
            for dim in found[name]:
                if not isinstance(dim, str) or dim not in labels:
                    raise InputError(
                        f"{name} has the dimension {dim!r}, which is not in coords. "
                        f"{checks.suggestion(str(dim), labels)}".strip()
                    )
        layout = cls(
            tuple(labels.items()), tuple((k, v) for k, v in found.items() if v), tuple(states)
        )
        if sum(math.prod(layout.shape(name)) for name in states) > MAX_ELEMENTS:
            raise InputError(f"A model may have at most {MAX_ELEMENTS:,} states in all.")
        return layout if layout.dims else cls()

    @classmethod
    def of_result(cls, result: Any) -> "Layout":
        fields = json.loads(result.attrs.get("layout", "{}"))
        coords, dims = (
            tuple((k, tuple(v)) for k, v in fields.get(key, {}).items())
            for key in ("coords", "dims")
        )
        return cls(coords, dims, tuple(fields.get("states", ())))

    def describe(self) -> dict[str, Any]:
        return {"coords": dict(self.coords), "dims": self.arrays, "states": self.states}

    def __bool__(self) -> bool:
        return bool(self.dims)

    @functools.cached_property
    def arrays(self) -> dict[str, tuple[str, ...]]:
        return dict(self.dims)

    @property
    def has_array_states(self) -> bool:
        return any(name in self.arrays for name in self.states)

    def labels(self, name: str) -> list[tuple[Label, ...]]:
        """Along each dimension of `name`."""
        return [dict(self.coords)[dim] for dim in self.arrays.get(name, ())]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(map(len, self.labels(name)))

    def elements(self, name: str) -> tuple[str, ...]:
        """In row-major order. What is no array is its own one element."""
        return _elements(name, tuple(self.labels(name))) if name in self.arrays else (name,)

    def index(self, name: str, element: str) -> int | None:
        return _indices(name, tuple(self.labels(name))).get(element)

    def flat(self, names: Iterable[Any]) -> tuple[Any, ...]:
        return tuple(
            own
            for name in names
            for own in (self.elements(name) if isinstance(name, str) else (name,))
        )

    def require_shape(self, what: str, name: str, shape: tuple[int, ...]) -> None:
        if shape != self.shape(name):
            over = f" over {' and '.join(self.arrays[name])}" if name in self.arrays else ""
            raise InputError(
                f"{what} has the shape {shape}, but {name}{over} has the shape {self.shape(name)}."
            )

    def spread(self, values: Mapping[str, Any], what: str) -> dict[str, Any]:
        """By element. An array has a value for each, or one for all; an element's own comes first."""
        found: dict[str, Any] = {}
        for name, value in values.items():
            if name not in self.arrays:
                found[name] = value
                continue
            value = value if hasattr(value, "reshape") else np.asarray(value)
            if value.shape:
                self.require_shape(f"{what} of {name}", name, value.shape)
            elements = self.elements(name)
            own = list(value.reshape(-1)) if value.shape else [value[()]] * len(elements)
            found = dict(zip(elements, own, strict=True)) | found
        return found

    def with_indices(self, name: str, shape: tuple[int, ...]) -> "Layout":
        """With a parameter that has no dimensions over ones of its own, counted from 0."""
        if name in self.arrays or not shape:
            return self
        coords = tuple((f"{name}_dim_{i}", tuple(range(size))) for i, size in enumerate(shape))
        dims = (*self.dims, (name, tuple(dim for dim, _ in coords)))
        return Layout((*self.coords, *coords), dims, self.states)

    def renamed(self, names: Mapping[str, str]) -> "Layout":
        dims = tuple((names.get(name, name), own) for name, own in self.dims)
        return Layout(self.coords, dims, tuple(names.get(name, name) for name in self.states))

    def gathered(self, names: Iterable[str]) -> list[str]:
        """With an array's name in the place of its elements, if all of them are there."""
        names = list(names)
        present, whole = set(names), {}
        for array in self.arrays.keys() & {name.partition("[")[0] for name in names}:
            if present.issuperset(elements := self.elements(array)):
                whole |= dict.fromkeys(elements, array)
        return list(dict.fromkeys(whole.get(name, name) for name in names))

    def tables(self, values: Mapping[str, Any]) -> list[tuple[list[str], list[list[Any]]]]:
        """The header and the rows for each set of dimensions, from the values of elements."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for name in self.gathered(values):
            if name in self.arrays and name not in values:
                groups.setdefault(self.arrays[name], []).append(name)
        tables = []
        for dims, names in groups.items():
            places = itertools.product(*self.labels(names[0]))
            rows = zip(places, *map(self.elements, names), strict=True)
            cells = [[*map(str, place), *(values[k] for k in own)] for place, *own in rows]
            tables.append(([*dims, *names], cells))
        return tables

    def totalled(
        self, header: Sequence[Any], rows: Iterable[Sequence[Any]]
    ) -> tuple[list[Any], list[list[Any]]]:
        """A table with the columns of each array of states or outputs added up into one."""
        rows, places = [list(row) for row in rows], {name: i for i, name in enumerate(header)}
        arrays = [name for name in self.gathered(map(str, header)) if name not in places]
        header = list(header)
        for array in arrays:
            own = [places[element] for element in self.elements(array)]
            for row in rows:
                row[own[0]] = _total([row[i] for i in own])
            for i in own:
                header[i] = f"{array} (total)" if i == own[0] else None
        kept = [i for i, name in enumerate(header) if name is not None]
        return [header[i] for i in kept], [[row[i] for i in kept] for row in rows]


def entries_dim(name: str) -> str:
    """What the entries of a varied array parameter run over, until a result is folded."""
    return f"{name}_entries"


@functools.lru_cache(maxsize=256)
def _elements(name: str, labels: tuple[tuple[Label, ...], ...]) -> tuple[str, ...]:
    texts = [
        [f"{label:.12g}" if isinstance(label, float) else str(label) for label in own]
        for own in labels
    ]
    return tuple(f"{name}[{','.join(own)}]" for own in itertools.product(*texts))


@functools.lru_cache(maxsize=16)
def _indices(name: str, labels: tuple[tuple[Label, ...], ...]) -> dict[str, int]:
    return {element: i for i, element in enumerate(_elements(name, labels))}


def _labels(dim: Any, given: Any) -> tuple[Label, ...]:
    if not isinstance(dim, str) or not dim:
        raise InputError(f"The name of a dimension must be text, not {dim!r}.")
    is_count = isinstance(given, numbers.Integral)
    if not is_count and (isinstance(given, str | Mapping) or not np.iterable(given)):
        raise InputError(
            f"coords must give {dim} a list of labels, or their number, not {given!r}."
        )
    some: Any = itertools.islice(range(int(given)) if is_count else given, MAX_ELEMENTS + 1)
    labels = tuple(label.item() if hasattr(label, "item") else label for label in some)
    if not 0 < len(labels) <= MAX_ELEMENTS:
        raise InputError(f"The dimension {dim} must have from 1 to {MAX_ELEMENTS:,} labels.")
    if not any(all(isinstance(label, kind) for label in labels) for kind in (str, int | float)):
        raise InputError(f"The labels of {dim} must be all text or all numbers.")
    if len(set(_elements(dim, (labels,)))) < len(labels):
        raise InputError(f"The dimension {dim} has a label twice. Give each its own.")
    return labels


def _total(cells: list[Any]) -> Any:
    if not any(isinstance(cell, str) for cell in cells):
        return float(np.sum(cells))
    return cells[0] if len(set(map(str, cells))) == 1 else "varies"
