"""Match the attractors of a scan between neighbouring parameter points."""

import collections
from collections.abc import Callable

import numpy as np

from jaxeco._attractors.scans.neighbours import neighbours
from jaxeco._core.members import Members
from jaxeco._core.rows import distinct, matches
from jaxeco._core.shapes import Indices

# Neighbours further apart than this share of the scan's whole range of states have jumped.
_FURTHEST = 0.25
_PAIRS_AT_ONCE = 2**14


def matched(members: Members, read: Callable[[str], np.ndarray]) -> np.ndarray:
    """A track number for each (point, attractor), or -1 where there is none.

    Two attractors at neighbouring points are linked if each is the other's nearest, by means and
    ranges. No track has two attractors at one point, so where links conflict the closest are kept.
    """
    exists = read("kind") != ""
    result = np.full(exists.shape, -1, np.int32)
    if not exists.any():
        return result
    point, item = np.nonzero(exists)[0], exists.cumsum().reshape(exists.shape) - 1
    a, b, gaps, is_whole = _links(members, _features(members, read, exists), item)
    # Between points with the same attractors, links conflict only round a cusp.
    track = _components(len(point), a[is_whole], b[is_whole])
    i, j = matches(point, point)
    i, j = i[i != j], j[i != j]
    is_torn = np.isin(track, track[i[track[i] == track[j]]])
    track = np.where(is_torn, len(track) + np.arange(len(track)), track)
    order = np.argsort(gaps, kind="stable")
    links = np.column_stack([track[a], track[b]])[order]
    links, rivals = links[np.sort(distinct(links)[0])], np.column_stack([track[i], track[j]])
    track = _joined(2 * len(track), links, rivals[distinct(rivals)[0]])[track]
    first, place = distinct(track)
    result[exists] = np.argsort(np.argsort(first))[place]
    return result


def _features(
    members: Members, read: Callable[[str], np.ndarray], exists: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """Each figure that attractors are compared by, with its unit."""
    features = []
    for name in members.model.states:
        mean, low, high = own = [read(name + end) for end in ("", "_min", "_max")]
        # A tally has no value, or one that depends on the start.
        if np.isfinite(mean[exists]).all():
            least, most = np.nanmin(low), np.nanmax(high)
            features += [(k, max(most - least, abs(least), abs(most), 1e-300)) for k in own]
    return features


def _links(
    members: Members, features: list[tuple[np.ndarray, float]], item: np.ndarray
) -> list[np.ndarray]:
    """Each one's two ends and its length; and whether all the attractors at its points are linked."""
    found, slots = [(item[:0, 0], item[:0, 0], np.zeros(0), np.zeros(0, bool))], item.shape[1]
    counts = np.diff(item[:, -1], prepend=-1)
    for pairs in neighbours(members):
        for first in range(0, len(pairs[0]), _PAIRS_AT_ONCE):
            here, there = (own[first : first + _PAIRS_AT_ONCE] for own in pairs)
            gaps = np.zeros((len(here), slots, slots))
            for values, unit in features:
                gaps += np.square((values[here, :, None] - values[there, None, :]) / unit)
            gaps = np.nan_to_num(np.sqrt(gaps / max(len(features), 1)), nan=np.inf)
            is_mutual = (gaps == gaps.min(axis=1)[:, None]) & (gaps == gaps.min(axis=2)[..., None])
            is_mutual &= (np.arange(slots) < counts[here, None])[:, :, None]
            is_mutual &= (np.arange(slots) < counts[there, None])[:, None, :]
            pair, a, b = np.nonzero(is_mutual & (gaps < _FURTHEST))
            linked = np.bincount(pair, minlength=len(here))
            is_whole = (linked == counts[here]) & (linked == counts[there])
            found.append(
                (item[here[pair], a], item[there[pair], b], gaps[pair, a, b], is_whole[pair])
            )
    return [np.concatenate(own) for own in zip(*found, strict=True)]


def _components(count: int, a: Indices, b: Indices) -> Indices:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_array((np.ones(len(a), bool), (a, b)), (count, count)), False)[
        1
    ]


def _joined(count: int, links: np.ndarray, rivals: np.ndarray) -> Indices:
    """Parts of tracks, joined by each link in turn unless that would join two rivals."""
    leader, shuns, kept = {}, collections.defaultdict(set), []
    for a, b in rivals.tolist():
        shuns[a].add(b)

    def find(part: int) -> int:
        while part in leader:
            leader[part] = leader.get(leader[part], leader[part])
            part = leader[part]
        return part

    for link in links[links[:, 0] != links[:, 1]].tolist():
        small, large = sorted(map(find, link), key=lambda own: len(shuns[own]))
        if small != large and large not in shuns[small]:
            leader[small] = large
            kept.append(link)
            for rival in shuns.pop(small):
                shuns[rival].remove(small)
                shuns[rival].add(large)
                shuns[large].add(rival)
    return _components(count, *np.array(kept, int).reshape(-1, 2).T)
