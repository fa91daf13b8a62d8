"""The dimensions of a TOML model, and the values of its arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.layout import Layout
from jaxeco._files.equations.tree import MAX_STATES, LineError
from jaxeco._files.toml.entries import Entries, Keys

_KEYS: Keys = {
    "file": (str, '"contacts.csv"'),
    "sheet": (str, '"Sheet1"'),
    "decimal": (str, '","'),
    "encoding": (str, '"utf-8"'),
}
_MOST_VALUES = MAX_STATES**2


def read_layout(file: Entries) -> Layout:
    states = list(file.section("states"))
    others = [*file.section("parameters"), *file.section("outputs")]
    coords, dims = file.section("coords"), file.section("dims")
    for dim, labels in coords.items():
        with file.blaming("coords", dim):
            Layout.of({dim: labels}, {}, states, others)
    for name, own in dims.items():
        with file.blaming("dims", name):
            layout = Layout.of(coords, {name: own}, states, others)
            most = _MOST_VALUES if name in file.section("parameters") else MAX_STATES
            if np.prod(layout.shape(name), dtype=float) > most:
                raise InputError(f"{name} may have at most {most:,} elements.")
    with file.blaming("dims"):
        layout = Layout.of(coords, dims, states, others)
        if len(layout.flat(states)) > MAX_STATES:
            raise InputError(f"a model file may have at most {MAX_STATES:,} states.")
    return layout


def array_value(file: Entries, layout: Layout, folder: Path, section: str, name: str) -> Any:
    """A number, nested lists or a file, as the array that `name` is. One number fills it."""
    value, line = file.value(section, name), file.line(section, name)
    if name not in layout.arrays:
        if isinstance(value, list | dict) and file.section("coords"):
            raise LineError(line, f"{name} is an array, so give its dimensions under [dims].")
        return file.number(section, name)
    with file.blaming(section, name):
        if isinstance(value, dict):
            return _from_file(file, layout, folder, section, name)
        if not isinstance(value, list):
            return np.full(layout.shape(name), file.number(section, name))
        cells = np.array(value, object)
        if any(isinstance(cell, list) for cell in cells.flat):
            raise InputError(
                f"the rows of {name} differ in length. It has the shape {layout.shape(name)}."
            )
        layout.require_shape(f"the value of {name}", name, cells.shape)
        numbers = [
            cell if type(cell) is float and np.isfinite(cell) else file.constant(name, cell, line)
            for cell in cells.flat
        ]
        return np.reshape(numbers, cells.shape)


def _from_file(file: Entries, layout: Layout, folder: Path, section: str, name: str) -> np.ndarray:
    from jaxeco._files.tables.matrix import read_matrix

    how = dict(file.value(section, name))
    file.require_keys(name, _KEYS, how, section, name)
    if "file" not in how or len(layout.shape(name)) > 2:
        raise InputError(f'a vector or a matrix is read as in {name} = {{ file = "{name}.csv" }}.')
    if "decimal" in how:
        checks.one_of("decimal", how["decimal"], (".", ","))
    return read_matrix(folder / how.pop("file"), name, layout.labels(name), **how)
