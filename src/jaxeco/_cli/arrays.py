"""A model's arrays on the terminal: along their dimension in tables, and whole in JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeco._cli.terminal import print_line, print_table
from jaxeco._core.layout import Layout

_MOST_ROWS, _MOST_TABLES = 100, 4


def print_along(layout: Layout, points: Mapping[str, Mapping[str, Any]]) -> None:
    """For each title, the value of each element: a table for each set of dimensions."""
    for title, values in list(points.items())[:_MOST_TABLES] if layout else ():
        for header, rows in layout.tables(values):
            print_table(header, rows[:_MOST_ROWS], title=f"\n{title}")
            if len(rows) > _MOST_ROWS:
                print_line(f"and {len(rows) - _MOST_ROWS:,} more; save the result with -o.")


def with_arrays(layout: Layout, value: Any) -> Any:
    """JSON in which the entries for all of an array's elements are one, with its dimensions first."""
    if isinstance(value, list | tuple):
        return [with_arrays(layout, item) for item in value]
    if not isinstance(value, Mapping):
        return value
    found = {}
    for name in layout.gathered(map(str, value)):
        if name in value or name not in layout.arrays:
            found[name] = with_arrays(layout, value.get(name))
        else:
            parts = np.empty(len(elements := layout.elements(name)), object)
            for i, element in enumerate(elements):
                parts[i] = value[element]
            found[name] = parts.reshape(layout.shape(name)).tolist()
    return found
