"""Match the attractors of a scan between neighbouring parameter points."""

from collections.abc import Iterator

import numpy as np

from jaxeco._core.members import Members

# Neighbours further apart than this share of the scan's whole range of states have jumped.
_FURTHEST = 0.25
_NEIGHBOURS = 4


def matched(members: Members, arrays: dict[str, np.ndarray]) -> np.ndarray:
    """A track number for each (point, attractor), or -1 where there is none.

    Two attractors at neighbouring points are linked if each is the other's nearest, by means and
    ranges. The closest links are made first, and no track has two attractors at one point.
    """
    exists = arrays["kind"] != ""
    if not exists.any():
        return np.full(exists.shape, -1, np.int32)
    features = np.stack(
        [[arrays[name + end] for end in ("", "_min", "_max")] for name in members.model.states]
    )
    # A tally has no value, or one that depends on the start.
    features = features[np.isfinite(features[:, 0, exists]).all(axis=1)]
    spans = np.nanmax(features, axis=(1, 2, 3), keepdims=True) - np.nanmin(
        features, axis=(1, 2, 3), keepdims=True
    )
    sizes = np.nanmax(np.abs(features), axis=(1, 2, 3), keepdims=True)
    features = (features / np.maximum(np.maximum(spans, sizes), 1e-300)).reshape(-1, *exists.shape)

    slots = exists.shape[1]
    links = []
    for here, there in _neighbours(members):
        gaps = np.zeros((len(here), slots, slots))
        for feature in features:
            gaps += np.square(feature[here, :, None] - feature[there, None, :]) / len(features)
        gaps = np.nan_to_num(np.sqrt(gaps), nan=np.inf)
        is_mutual = (gaps == gaps.min(axis=1, keepdims=True)) & (
            gaps == gaps.min(axis=2, keepdims=True)
        )
        pair, a, b = np.nonzero(is_mutual & (gaps < _FURTHEST))
        columns = gaps[pair, a, b], here[pair] * slots + a, there[pair] * slots + b
        links += zip(*(own.tolist() for own in columns), strict=True)

    track = {item: [item] for item in np.flatnonzero(exists).tolist()}
    points = {id(items): {items[0] // slots} for items in track.values()}
    for _, a, b in sorted(links):
        small, large = sorted((track[a], track[b]), key=len)
        if small is not large and points[id(small)].isdisjoint(points[id(large)]):
            large += small
            points[id(large)] |= points.pop(id(small))
            track.update(dict.fromkeys(small, large))
    numbers: dict[int, int] = {}
    result = np.full(exists.size, -1, np.int32)
    result[list(track)] = [numbers.setdefault(id(items), len(numbers)) for items in track.values()]
    return result.reshape(exists.shape)


def _neighbours(members: Members) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of flat indices: adjacent along an axis of a grid, or near each other in a sample."""
    index = np.arange(members.size).reshape(members.shape)
    for axis, factor in enumerate(members.ensemble._factors):
        # An array goes by the sum of its entries.
        columns = factor.take(np.arange(factor.size)).values()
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
