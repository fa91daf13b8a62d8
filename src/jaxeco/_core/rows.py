"""Rows of arrays that are alike, or that belong to one point, found without a loop over them."""

import numpy as np

from jaxeco._core.shapes import Indices


def distinct(rows: np.ndarray) -> tuple[Indices, Indices]:
    """The first of each kind of row, and each row's place among those."""
    if rows.ndim > 1:
        rows = np.ascontiguousarray(rows)
        rows = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return np.unique(rows, return_index=True, return_inverse=True)[1:]


def groups_of(keys: np.ndarray) -> list[Indices]:
    """The rows that have each key. A key may be a row itself."""
    place = distinct(keys)[1]
    ends = np.bincount(place).cumsum()[:-1]
    return np.split(np.argsort(place, kind="stable"), ends) if len(keys) else []


def ranks_within(keys: np.ndarray, *ties: np.ndarray) -> Indices:
    """Each row's place among those with its key, by the last of `ties` first, and then in order."""
    order, rank = np.lexsort((*ties, keys)), np.empty(len(keys), int)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return rank


def matches(keys: np.ndarray, others: np.ndarray) -> tuple[Indices, Indices]:
    """Every pair of a row of `keys` and a row of `others` that are equal."""
    order = np.argsort(others, kind="stable")
    first, last = (np.searchsorted(others[order], keys, side) for side in ("left", "right"))
    counts = last - first
    rows = np.arange(len(keys)).repeat(counts)
    return rows, order[np.arange(len(rows)) + (last - counts.cumsum())[rows]]


def flagged(count: int, rows: Indices) -> np.ndarray:
    return np.bincount(rows, minlength=count) > 0
