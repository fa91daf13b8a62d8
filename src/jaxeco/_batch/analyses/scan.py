"""`scan` in chunks of parameter points. The merge matches attractors between neighbours."""

import dataclasses
from typing import Any

import xarray as xr

from jaxeco._attractors.label.starts import spread
from jaxeco._attractors.scans import scan, tracks
from jaxeco._batch.analysis import MEMBER, Analysis, Chunks, Merged, Piece, flat
from jaxeco._batch.study import Study
from jaxeco._core.ensemble import Ensemble, fitted_names
from jaxeco._core.errors import InputError


class Scan(Analysis):
    ragged = "attractor"

    def __init__(self, request: scan.ScanRequest) -> None:
        self.request, self.members = request, request.members
        self.bytes_per_member = request.bytes_per_member
        self.usual_chunk = max(1, min(2048, 10**6 // request.starts.size))
        self.padding = {"track": -1}

    def run(self, share: range) -> Piece:
        part = dataclasses.replace(self.request, members=flat(self.members, share))
        result = part.dataset(self.request.run(share))
        return Piece(result.drop_vars(["track", "n_periods"], errors="ignore"))

    def merge(self, chunks: Chunks) -> Merged:
        states = self.members.model.states
        names = ["kind", *(state + end for state in states for end in ("", "_min", "_max"))]
        whole = {"track": tracks.matched(self.members, {name: chunks.read(name) for name in names})}
        whole |= self.request.in_periods(chunks.read("period"))

        def of_chunk(chunk: int) -> xr.Dataset:
            own = slice(chunks.share(chunk).start, chunks.share(chunk).stop)
            return xr.Dataset({k: ((MEMBER, "attractor"), v[own]) for k, v in whole.items()})

        return Merged(of_chunk=of_chunk)


def prepare(study: Study, options: dict[str, Any]) -> Scan:
    """What varies a parameter makes the points, and what varies a state the starts at each."""
    model, ensemble = study.model, study.ensemble
    points, starts, fitted = [], [], fitted_names(ensemble)
    for factor in ensemble._factors:
        # A fit's starts go with their draws.
        are_states = {name in model.states and name not in fitted for name in factor.bounds()}
        if len(are_states) > 1:
            raise InputError(
                "A scan tries the same starts at every point, so one table or sample cannot vary "
                f"both states and parameters ({', '.join(factor.bounds())}). Use [grid] for one."
            )
        (starts if True in are_states else points).append(factor)
    fixed = {name: value for name, value in ensemble._fixed.items() if name in model.states}

    params = {name: value for name, value in ensemble._fixed.items() if name not in fixed}
    tried = Ensemble(tuple(starts), fixed) if starts or fixed else None
    if fixed and not starts:
        tried = spread(model.with_params(params), scan.DEFAULT_STARTS, fixed)
    return Scan(scan.prepare(model, Ensemble(tuple(points), params), tried, **options))
