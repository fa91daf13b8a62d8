"""A simulation in which each member is run many times."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import sampling
from jaxeco._core.results import to_json
from jaxeco._core.status import Status, left_out
from jaxeco._core.varied import Varied
from jaxeco._engines.contract import Runs
from jaxeco._engines.philox import Stream
from jaxeco._system.analysis import Chunks, Merged, Piece
from jaxeco._trajectories.noise.request import Noise
from jaxeco._trajectories.simulation import Simulation


@dataclasses.dataclass(frozen=True, eq=False)
class Replicated(Simulation):
    """Its runs are numbered member by member."""

    noise: Noise

    own_names = *Simulation.own_names, "replicate", "leaped", "statistic", "stopped", "failed"

    @property
    def runs_per_member(self) -> int:
        return self.noise.replicates

    def _integrate(
        self, runs: np.ndarray, values: np.ndarray, advanced: Callable[[float], None]
    ) -> tuple[Runs, Varied]:
        member, replicate = np.divmod(runs, self.noise.replicates)
        first = np.floor(sampling.uniform(np.arange(1), self.noise.seed, "noise") * 2.0**52)
        starts, varied = self.members.take(member)
        stream = Stream(replicate.astype(float), first + member)
        return self.trajectories.run(starts, varied, stream, values, advanced), varied

    def _further(self) -> dict[str, Any]:
        return {"leaped": bool} if self.noise.kind == "demographic" else {}

    def arrays(self, share: range) -> dict[str, np.ndarray]:
        count = self.noise.replicates
        arrays = self.of_runs(range(share.start * count, share.stop * count))
        model, taken = self.members.model, {*arrays, *self.members.ensemble.names, *self.own_names}
        for name in (name for name in model._about.held_species if name not in taken):
            arrays[name] = np.full_like(arrays[model.states[0]], model.params[name])
        return {
            name: own.reshape(len(share), count, *own.shape[1:]) for name, own in arrays.items()
        }

    def run(self, share: range) -> Piece:
        piece = super().run(share)
        return dataclasses.replace(
            piece, digest=self._losses({k: v for k, (_, v) in piece.variables.items()})
        )

    def _losses(self, arrays: dict[str, np.ndarray]) -> list[int]:
        """The runs with each status that a mean leaves out."""
        status = arrays["status"]
        return np.bincount(status[status > Status.STOPPED], minlength=len(Status)).tolist()

    def _failures(self, counts: dict[int, int], total: int) -> list[str]:
        return left_out(counts, total, "are NaN, which a mean or a quantile leaves out")

    def merge(self, chunks: Chunks) -> Merged:
        # The chunks of an earlier release counted none.
        counts = np.sum([own or [0] * len(Status) for own in chunks.digests], axis=0).tolist()
        notes = self._failures(dict(enumerate(counts)), self.members.size * self.noise.replicates)
        if notes and counts[Status.STEP_TOO_SMALL] and self.noise.kind == "environmental":
            notes[0] += (
                " Noise may take a state where its rates have no value: clamp it there with "
                "jnp.maximum, let the noise vanish at 0, or end the run with stop_below."
            )
        if stopped := counts[Status.STOPPED]:
            notes.append(
                f"{stopped:,} runs stopped, and the statistics of later times leave them out. `stopped` "
                "has their share. To count their last values, give one time."
            )
        for note in notes:
            warnings.warn(note, stacklevel=8)
        return Merged(xr.Dataset(attrs={"notes": to_json([*self.notes, *notes])} if notes else {}))

    def _dims(self, name: str, count: int) -> tuple[str, ...]:
        return ("replicate", "t")[:count]

    @property
    def _what(self) -> str:
        return (
            f"Without summary=True (--summary), {self.members.size * self.runs_per_member:,} runs"
        )

    def coords(self) -> dict[str, Any]:
        return super().coords() | {"replicate": np.arange(self.noise.replicates)}

    def result(self) -> xr.Dataset:
        result = super().result()
        is_exact = "leaped" in result and not result["leaped"].values.any()
        return result.assign_attrs(method="exact") if is_exact else result
