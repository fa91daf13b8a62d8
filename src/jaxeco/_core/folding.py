"""A result with a variable for each element, as one with a variable for each array; and back."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxeco._core import InputError
from jaxeco._core.layout import VARIED_ARRAYS, Layout, entries_dim
from jaxeco._core.results import to_json

# How the names of a result's variables follow from those of the model.
PATTERNS = ("{}", "{}_0", "{}_end", "{}_min", "{}_max", "{}_rate", "{}_profile", "special_{}")
_LISTS = ("states", "outputs")
# The key of a variable's `encoding` that marks it as read from disk on demand, and names the store.
SOURCE = "source"


def folded(result: xr.Dataset) -> xr.Dataset:
    """An array's dimensions come after the result's own. One of those that has the name of an array
    or of its dimension gets an underscore."""
    layout = Layout.of_result(result)
    if not layout or "folded" in result.attrs:
        return result
    found, stacks = result.variables, {}
    flat = [array for array in layout.arrays if entries_dim(array) in result.dims]
    stacks |= {array: (array, "{}", [array]) for array in flat}
    for array in layout.arrays:
        for pattern in PATTERNS if array not in flat else ():
            if pattern.format(layout.elements(array)[0]) in found:
                names = [pattern.format(element) for element in layout.elements(array)]
                if all(
                    k in found and k not in result.dims and found[k].dims == found[names[0]].dims
                    for k in names
                ):
                    stacks[pattern.format(array)] = array, pattern, names
    dims = {name: _distinct(layout.arrays[array]) for name, (array, _, _) in stacks.items()}
    labels = {
        dim: own
        for name, (array, _, _) in stacks.items()
        for dim, own in zip(dims[name], layout.labels(array), strict=True)
    }
    moved = {
        name: f"{name}_"
        for name in (*stacks, *labels)
        if (name in found or name in result.dims) and name not in flat
    }
    result = result.rename(moved)
    first = {names[0]: name for name, (_, _, names) in stacks.items()}
    parts = {part for _, _, names in stacks.values() for part in names}
    data, coords, found, is_coordinate = {}, {}, result.variables, set(result.coords)
    for name, variable in found.items():
        into = coords if name in is_coordinate else data
        if name in flat:
            into[name] = _shaped(variable, dims[name], layout.shape(str(name)))
        elif name in first:
            array, _, names = stacks[first[str(name)]]
            whole = first[str(name)]
            into[whole] = _stacked([found[k] for k in names], dims[whole], layout.shape(array))
        elif name not in parts:
            into[name] = variable
    record = {
        "variables": {name: own[:2] for name, own in stacks.items()},
        "moved": moved,
        "dims": list(labels),
    }
    lists = {
        k: to_json(layout.gathered(json.loads(result.attrs[k])))
        for k in _LISTS
        if k in result.attrs
    }
    varied = [
        k
        for k in stacks
        if k in coords and any(str(d).startswith("member") for d in coords[k].dims)
    ]
    coords |= {VARIED_ARRAYS: ", ".join(varied)} if varied else {}
    coords |= {dim: list(own) for dim, own in labels.items()}
    return xr.Dataset(data, coords, result.attrs | lists | {"folded": to_json(record)})


def unfolded(result: Any) -> Any:
    """Also after a selection along an array's dimensions, which leaves only some elements."""
    if "folded" not in getattr(result, "attrs", ()) or not isinstance(result, xr.Dataset):
        return result
    layout, record = Layout.of_result(result), json.loads(result.attrs["folded"])
    data, coords, is_coordinate, gone = {}, {}, set(result.coords), set()
    for name, variable in result.variables.items():
        into = coords if name in is_coordinate else data
        if name in record["variables"]:
            array, pattern = record["variables"][name]
            elements = _parts(result, layout, array, variable)
            for element, own in elements.items():
                into.setdefault(pattern.format(element), own)
            gone |= set(layout.elements(array)) - elements.keys()
        elif name not in (*record["dims"], VARIED_ARRAYS):
            into[name] = variable
    attrs = {key: value for key, value in result.attrs.items() if key != "folded"}
    for key in attrs.keys() & _LISTS:
        attrs[key] = to_json([k for k in layout.flat(json.loads(attrs[key])) if k not in gone])
    result = xr.Dataset(data, coords, attrs)
    present = {*result.variables, *result.dims}
    return result.rename({new: old for old, new in record["moved"].items() if new in present})


def _parts(
    result: xr.Dataset, layout: Layout, array: str, variable: xr.Variable
) -> dict[str, xr.Variable]:
    dims = _distinct(layout.arrays[array])
    if lost := [dim for dim in dims if dim not in result.coords]:
        raise InputError(
            f"This result has lost the labels of {lost[0]}. Select along it with .sel, without drop=True."
        )
    places = [
        {label: i for i, label in enumerate(np.ravel(result.variables[dim].values).tolist())}
        for dim in dims
    ]
    parts = {}
    for element, index in zip(layout.elements(array), np.ndindex(layout.shape(array)), strict=True):
        at = [
            own.get(labels[i])
            for own, labels, i in zip(places, layout.labels(array), index, strict=True)
        ]
        if None not in at:
            parts[element] = variable.isel(dict(zip(dims, at, strict=True)), missing_dims="ignore")
    return parts


def _distinct(dims: Sequence[str]) -> tuple[str, ...]:
    """xarray has no matrix over (age, age), so that is over (age, age_2)."""
    return tuple(
        f"{d}_{dims[: i + 1].count(d)}" if d in dims[:i] else d for i, d in enumerate(dims)
    )


def _stacked(parts: list[xr.Variable], dims: Sequence[str], shape: tuple[int, ...]) -> xr.Variable:
    dims = [*map(str, parts[0].dims), *dims]
    if sources := [part.encoding[SOURCE] for part in parts if SOURCE in part.encoding]:
        lazy = indexing.LazilyIndexedArray(_LazyStack(parts, shape))
        return xr.Variable(dims, lazy, encoding={SOURCE: sources[0]})
    values = np.stack([part.values for part in parts], axis=-1)
    return xr.Variable(dims, values.reshape(parts[0].shape + shape))


def _shaped(entries: xr.Variable, dims: Sequence[str], shape: tuple[int, ...]) -> xr.Variable:
    if SOURCE in entries.encoding:
        return _stacked([entries[..., i] for i in range(entries.shape[-1])], dims, shape)
    values = entries.values.reshape(entries.shape[:-1] + shape)
    return xr.Variable((*entries.dims[:-1], *dims), values)


class _LazyStack(BackendArray):
    """Reads only the elements that are asked for, as the store of a batch run does its chunks."""

    def __init__(self, parts: list[xr.Variable], shape: tuple[int, ...]) -> None:
        self.parts, self.places = parts, np.arange(len(parts)).reshape(shape)
        self.shape, self.dtype = parts[0].shape + shape, parts[0].dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> np.ndarray:
        own, count = self.parts[0], self.parts[0].ndim
        places = xr.Variable([f"{i}" for i in range(self.places.ndim)], self.places)[
            key[count:]
        ].values
        values = np.empty((*own[key[:count]].shape, places.size), self.dtype)
        for i, place in enumerate(places.flat):
            values[..., i] = self.parts[place][key[:count]].values
        return values.reshape(values.shape[:-1] + places.shape)
