"""`basins` with noise in chunks."""

import numpy as np
import xarray as xr

from jaxeco._attractors.chances import Chances
from jaxeco._batch.analysis import MEMBER, Analysis, Chunks, Merged, Piece
from jaxeco._core.results import result_attrs


class NoisyBasins(Analysis):
    has_starts = True

    def __init__(self, chances: Chances) -> None:
        self.chances, self.members = chances, chances.members
        self.bytes_per_member = 8 * (16 + len(self.members.model.states))
        self.usual_chunk = chances.starts_at_once

    def warn(self) -> None:
        self.chances.simulation.warn()

    def run(self, share: range) -> Piece:
        tally = self.chances.tally(share)
        engine = self.chances.simulation.trajectories.driver.engine
        attrs = result_attrs("basins", self.members, {}, **engine.attrs)
        held = {"counts": tally.counts.astype(np.int64), "zeros": tally.zeros}
        return Piece(xr.Dataset(attrs=attrs), tally.outcomes, held)

    def merge(self, chunks: Chunks) -> Merged:
        whole, of_share = self.chances.merged(chunks.digests)

        def of_chunk(chunk: int) -> xr.Dataset:
            variables = of_share(chunk, **chunks.held(chunk))
            return xr.Dataset({k: ((MEMBER, *dims), own) for k, (dims, own) in variables.items()})

        return Merged(whole, of_chunk)
