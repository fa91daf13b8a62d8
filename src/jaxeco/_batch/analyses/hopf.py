"""`hopf` in chunks. The merge counts the searches that were left incomplete."""

from typing import Any

import numpy as np
import xarray as xr

from jaxeco._batch.analysis import Analysis, Chunks, Merged, Piece, flat
from jaxeco._batch.study import Study
from jaxeco._bifurcation import hopf, request
from jaxeco._bifurcation.steady import sweep
from jaxeco._core.members import Members
from jaxeco._core.results import result_attrs, to_json
from jaxeco._engines.engine import Engine, choose_engine
from jaxeco._files.tables.axis_text import parse_interval


class Hopf(Analysis):
    ragged = "point"
    usual_chunk = 2 * hopf.CHUNK

    def __init__(self, members: Members, ranges: request.Ranges, engine: Engine) -> None:
        self.members, self.ranges, self.engine = members, ranges, engine
        numbers = len(members.model.states) + sum(map(np.size, members.model.params.values()))
        self.bytes_per_member = 32 * (numbers + 16)

    def run(self, share: range) -> Piece:
        ((name, bounds),) = self.ranges.items()
        parts = []
        for first in range(0, len(share), hopf.CHUNK):
            indices = np.array(share[first : first + hopf.CHUNK])
            parts.append(hopf.hopf_arrays(self.members, indices, name, bounds, self.engine))
        arrays = {key: _joined([part[key] for part in parts]) for key in parts[0]}
        searched = f"every branch of equilibria for {request.in_words(self.ranges)}"
        attrs = result_attrs(
            "hopf", self.members, {"params": self.ranges}, searched=searched, **self.engine.attrs
        )
        attrs |= sweep.space_of(self.members, name, bounds).attrs
        dataset = hopf.hopf_dataset(flat(self.members, share), name, arrays).assign_attrs(attrs)
        return Piece(dataset, int(np.count_nonzero(~arrays["complete"])))

    def merge(self, chunks: Chunks) -> Merged:
        left = sum(chunks.digests)
        trouble = f"The search is incomplete for {left:,} members. Run one alone to see why."
        return Merged(xr.Dataset(attrs={"notes": to_json([trouble] if left else [])}))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if parts[0].ndim == 1:
        return np.concatenate(parts)
    shape = (sum(map(len, parts)), max(part.shape[1] for part in parts), *parts[0].shape[2:])
    whole, first = np.zeros(shape, np.result_type(*parts)), 0
    if whole.dtype.kind == "f":
        whole[:] = np.nan
    for part in parts:
        whole[first : first + len(part), : part.shape[1]] = part
        first += len(part)
    return whole


def prepare(study: Study, options: dict[str, Any]) -> Hopf:
    ((name, ends),) = study.file.section("search").items()
    with study.file.at("search", name):
        ends = parse_interval(name, ends) if isinstance(ends, str) else ends
        name = dict(study.model._about.aliases).get(name, name)
        ranges = request.checked_ranges(study.model, {name: ends}, "hopf", 1)
    members = hopf.bind_search(study.model, study.ensemble, ranges)
    return Hopf(members, ranges, choose_engine(members.model, **options, size=members.size))
