"""Which points of a scan are next to each other."""

from collections.abc import Iterator

import numpy as np

from jaxeco._core.members import Members

_NEIGHBOURS = 4


def neighbours(members: Members) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of flat indices: adjacent along an axis of a grid, or near each other in a sample."""
    index = np.arange(members.size).reshape(members.shape)
    for axis, factor in enumerate(members.ensemble._factors):
        # An array goes by the sum of its entries.
        columns = factor.whole().values()
        sums = (column.reshape(factor.size, -1).sum(axis=1) for column in columns)
        values = np.stack([np.zeros(factor.size), *sums], axis=1)
        # Ranks make a logarithmic range as good as a linear one.
        ranks = np.argsort(np.argsort(values[:, 1:], axis=0, kind="stable"), axis=0)
        if ranks.shape[1] == 1:
            order = np.argsort(ranks[:, 0])
            pairs = [(order[:-1], order[1:])]
        elif ranks.shape[1] and factor.size > 1:
            from scipy.spatial import KDTree

            nearest = KDTree(ranks).query(ranks, min(factor.size, _NEIGHBOURS + 1))[1]
            pairs = [(np.arange(factor.size), column) for column in np.transpose(nearest)[1:]]
        else:
            pairs = []
        for here, there in pairs:
            yield index.take(here, axis).ravel(), index.take(there, axis).ravel()
