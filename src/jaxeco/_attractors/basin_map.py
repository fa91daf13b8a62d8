"""Each start's label: from one catalogue in memory, or in chunks whose attractors are merged.

A chunk holds labels in a catalogue of its own, and an anchor, a point on each attractor that they
use. The merge runs every anchor as if it were a start, so the dynamics decide which attractors are
the same, and no distance has to be chosen. A family's anchor is some starts from all over it.
"""

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jaxeco._attractors import summary
from jaxeco._attractors.attractor import Attractors, Spread
from jaxeco._attractors.find.crowds import CrowdStarts
from jaxeco._attractors.find.plan import AttractorPlan
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label import ensembles, families, refinement
from jaxeco._attractors.label.outcomes import labelled, labels_again, outcomes
from jaxeco._attractors.verify.steady import RESTING
from jaxeco._core.clashes import require_free_names
from jaxeco._core.members import Members
from jaxeco._core.progress import as_part
from jaxeco._core.results import result_attrs
from jaxeco._core.status import Reason, flag_attrs
from jaxeco._system.analysis import Analysis, Chunks, Merged, Piece, Variables
from jaxeco._system.system import Seeds

# A second pilot, of up to this many starts, spares each chunk finding the small basins anew.
_WIDER_PILOT = 4096


@dataclasses.dataclass(frozen=True, eq=False)
class BasinMap(Analysis):
    members: Members
    plan: AttractorPlan
    refines: bool = False

    has_starts = True
    padding: ClassVar = {"label": -1}
    codes: ClassVar = {"reason": flag_attrs(Reason)}

    @property
    def bytes_per_member(self) -> int:
        """Two copies of a label, and a reason."""
        return 10

    @property
    def usual_chunk(self) -> int:
        return 10**6

    def in_words(self) -> str:
        return f"{self.members.size:,} starts"

    def gathered(self, shares: Sequence[range] = ()) -> tuple[xr.Dataset, Variables]:
        """In memory all the starts share one catalogue, so there is nothing to merge."""
        members, search = self.members, ensembles.explored(self.plan)
        source, done = CrowdStarts(self.plan.members), [0]

        def run(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            with as_part(sum(done), len(indices), members.size):
                done.append(len(indices))
                return labelled(search, source, members.size, indices)

        label_all = (lambda: refinement.refined(members.shape, run)) if self.refines else None
        label, reason, ends = outcomes(search, source, members.size, label_all)
        whole, renumbered = ensembles.catalogue_dataset(
            search, search.catalogue.counts(label), refine=self.refines
        )
        # In parts, since an index is copied to int64.
        for part in np.array_split(label, 1 + len(label) // 2**16):
            part[:] = renumbered[part]
        arrays = {} if ends is None else summary.own_ends(self.plan.space, whole, label, ends)
        require_free_names(members, list(arrays))
        arrays |= {"label": label, "reason": reason}
        arrays |= {"computed": reason != Reason.INFERRED} if self.refines else {}
        return whole, {name: ((), values) for name, values in arrays.items()}

    @functools.cached_property
    def _pilot(self) -> Search:
        search, size = ensembles.explored(self.plan), self.members.size
        if count := min(_WIDER_PILOT, size // 1000):
            ensembles.explore(search, count, "wider pilot")
        return search

    def warm_up(self) -> None:
        self._search()

    def _search(self) -> Search:
        """With the pilot's catalogue, so that a chunk owes nothing to the worker's others."""
        return dataclasses.replace(self._pilot, catalogue=self._pilot.catalogue.copy())

    def run(self, share: range) -> Piece:
        search = self._search()
        label, reason, ends = ensembles.label_share(search, share)
        digest = [
            {"label": own, "count": count, **_entry(search.catalogue.attractors[[own]])}
            for own, count in enumerate(search.catalogue.counts(label).tolist())
            if count
        ]

        attrs = result_attrs("basins", self.members, self.plan.settings, **self.plan.attrs())
        held = {"label": label.astype(np.int16), "reason": reason}
        if ends is not None:
            held["ends"] = ends
        return Piece({}, attrs, digest, held)

    def merge(self, chunks: Chunks) -> Merged:
        search = self._search()
        found = [entry for digest in chunks.digests for entry in digest]
        found_again = _outcomes(search, sorted({entry["anchor"] for entry in found}))
        counts = np.zeros(len(search.catalogue.attractors) + 1, np.int64)
        for entry in found:
            counts[found_again[entry["anchor"]][0]] += entry["count"]
        has_ends = _pool_ends(search, found, found_again)
        whole, renumbered = ensembles.catalogue_dataset(search, counts[:-1], refine=False)

        def of_chunk(chunk: int) -> Variables:
            held, digest = chunks.held(chunk), chunks.digests[chunk]
            label, reason = held["label"], held["reason"]
            # The last entry is for -1.
            table = np.full(max((entry["label"] for entry in digest), default=0) + 2, -1, np.int32)
            for entry in digest:
                merged, why = found_again[entry["anchor"]]
                table[entry["label"]] = renumbered[merged]
                if merged < 0:
                    reason[label == entry["label"]] = why
            arrays = {"label": table[label], "reason": reason}
            if has_ends:
                arrays |= summary.own_ends(self.plan.space, whole, table[label], held.get("ends"))
            return {name: ((), values) for name, values in arrays.items()}

        return Merged(whole, of_chunk)


def _entry(one: Attractors) -> dict[str, str]:
    """As text, which keeps NaN and every digit."""
    anchor: Any = [column[0].tolist() for column in one.anchors]
    attractor = one[0]
    if attractor.starts is not None:
        anchor = {"starts": attractor.starts.tolist()}
    entry = {"anchor": json.dumps(anchor)}
    if attractor.ends:
        figures = *vars(attractor.ends).values(), attractor.tally_rates
        entry["ends"] = json.dumps([own.tolist() for own in figures])
    return entry


def _outcomes(search: Search, anchors: list[str]) -> dict[str, tuple[int, int]]:
    """Each anchor's label in the one catalogue, or -1 if its attractor is not verified again."""
    read = {text: json.loads(text) for text in anchors}
    starts = {text: np.array(own["starts"]) for text, own in read.items() if isinstance(own, dict)}
    points = {text: own for text, own in read.items() if text not in starts}
    found = []
    if points:
        seeds = Seeds(*map(np.array, zip(*points.values(), strict=True)))
        label, reason = search.label(seeds.take, len(points))
        found += zip(label, np.where(reason == RESTING, Reason.NEUTRAL, reason), strict=True)
    if starts:
        found += zip(*labels_again(search, list(starts.values())), strict=True)
    return {text: (int(a), int(b)) for text, (a, b) in zip([*points, *starts], found, strict=True)}


def _pool_ends(search: Search, found: list[Any], found_again: dict[str, tuple[int, int]]) -> bool:
    """Give each attractor the ends of all the chunks, and say whether any has some."""
    parts: dict[int, list[Any]] = {}
    for entry in found:
        if "ends" in entry and (label := found_again[entry["anchor"]][0]) >= 0:
            parts.setdefault(label, []).append(
                (entry["count"], *map(np.array, json.loads(entry["ends"])))
            )
    attractors = search.catalogue.attractors
    for label, own in parts.items():
        counts, *figures, rates = zip(*own, strict=True)
        ends = families.pooled(list(map(Spread, *figures)), counts)
        for name, figure in vars(ends).items():
            getattr(attractors, name)[label] = search.plan.space.without_tallies(figure)
        attractors.ends[label], attractors.has_tally_rates[label] = ends, True
        attractors.tally_rates[label] = np.array(counts) @ np.array(rates) / sum(counts)
    return bool(parts)
