"""`basins` in chunks, and their attractors merged into one catalogue.

A chunk holds labels in a catalogue of its own, and an anchor, a point on each attractor that they
use. The merge runs every anchor as if it were a start, so the dynamics decide which attractors are
the same, and no distance has to be chosen.
"""

import dataclasses
import functools
import json
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors import basins, summary
from jaxeco._attractors.catalogue import Catalogue
from jaxeco._attractors.dynamics import Seeds
from jaxeco._attractors.search import Search, SearchPlan
from jaxeco._batch.analysis import MEMBER, Analysis, Chunks, Merged, Piece
from jaxeco._batch.study import Study
from jaxeco._core import sampling
from jaxeco._core.results import result_attrs
from jaxeco._core.status import Reason, flag_attrs

# A second pilot, of up to this many starts, spares each chunk finding the small basins anew.
_WIDER_PILOT = 4096


class Basins(Analysis):
    has_starts = True
    bytes_per_member = 10
    usual_chunk = 10**6

    def __init__(self, plan: SearchPlan) -> None:
        self.plan, self.members = plan, plan.members
        self.padding = {"label": -1}

    @functools.cached_property
    def _pilot(self) -> Search:
        search, size = basins.explored(self.plan), self.members.size
        if count := min(_WIDER_PILOT, size // 1000):
            indices = size * sampling.uniform(np.arange(count), 0, "wider pilot")
            search.explore(self.plan.seeds(self.members.take(indices.astype(np.int64))[0]))
        return search

    def warm_up(self) -> None:
        self._search()

    def _search(self) -> Search:
        """With the pilot's catalogue, so that a chunk owes nothing to the worker's others."""
        catalogue = Catalogue(self._pilot.catalogue.dynamics)
        for attractor in self._pilot.catalogue.attractors:
            catalogue.add(0, attractor)
        return dataclasses.replace(self._pilot, catalogue=catalogue)

    def run(self, share: range) -> Piece:
        search = self._search()
        label, reason = basins.label_share(search, share)
        digest = []
        for own, count in enumerate(search.catalogue.counts(label).tolist()):
            if count:
                anchor = summary.anchors([search.catalogue.attractors[own]], 0)
                columns = [column[0].tolist() for column in anchor]
                digest.append({"label": own, "count": count, "anchor": json.dumps(columns)})
        engine = self.plan.driver.engine.attrs
        attrs = result_attrs("basins", self.members, self.plan.settings, **engine)
        held = {"label": label.astype(np.int16), "reason": reason}
        return Piece(xr.Dataset(attrs=attrs), digest, held)

    def merge(self, chunks: Chunks) -> Merged:
        search = self._search()
        found = [entry for digest in chunks.digests for entry in digest]
        outcomes = _outcomes(search, sorted({entry["anchor"] for entry in found}))
        counts = np.zeros(len(search.catalogue.attractors) + 1, np.int64)
        for entry in found:
            counts[outcomes[entry["anchor"]][0]] += entry["count"]
        whole, renumbered = basins.catalogue_dataset(search, counts[:-1], refine=False)

        def of_chunk(chunk: int) -> xr.Dataset:
            held, digest = chunks.held(chunk), chunks.digests[chunk]
            label, reason = held["label"], held["reason"]
            # The last entry is for -1.
            table = np.full(max((entry["label"] for entry in digest), default=0) + 2, -1, np.int32)
            for entry in digest:
                merged, why = outcomes[entry["anchor"]]
                table[entry["label"]] = renumbered[merged]
                if merged < 0:
                    reason[label == entry["label"]] = why
            return xr.Dataset(
                {"label": (MEMBER, table[label]), "reason": (MEMBER, reason, flag_attrs(Reason))}
            )

        return Merged(whole, of_chunk)


def _outcomes(search: Search, anchors: list[str]) -> dict[str, tuple[int, int]]:
    """Each anchor's label in the one catalogue, or -1 if its attractor is not verified again."""
    if not anchors:
        return {}
    seeds = Seeds(*map(np.array, zip(*map(json.loads, anchors), strict=True)))
    label, reason = search.label(seeds.take, len(anchors))
    return dict(zip(anchors, zip(label.tolist(), reason.tolist(), strict=True), strict=True))


def prepare(study: Study, options: dict[str, Any]) -> Basins:
    starts = study.ensemble if study.ensemble.names else None
    return Basins(basins.prepare(study.model, starts, **options))
