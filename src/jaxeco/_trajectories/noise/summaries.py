"""A simulation that keeps statistics of each member's replicates, and not the replicates."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxeco._core.progress import as_part, listening, report_progress
from jaxeco._core.status import Status, left_out
from jaxeco._engines.threads import in_parallel, worker_count
from jaxeco._trajectories.noise import statistics
from jaxeco._trajectories.noise.replicates import Replicated
from jaxeco._trajectories.noise.statistics import Histogram
from jaxeco._trajectories.simulation import Simulation

# A block has about so many numbers, and its runs are within these limits.
_NUMBERS, _RUNS = 2**22, (1024, 2**16)
_SHARES = ("stopped", "failed", "leaped")


@dataclasses.dataclass(frozen=True, eq=False)
class Summarised(Replicated):
    @property
    def _quantiles(self) -> tuple[float, ...]:
        return self.noise.quantiles or ()

    @property
    def bytes_per_member(self) -> int:
        return self.bytes_per_run * (len(statistics.names(self._quantiles)) + 1)

    @property
    def _block(self) -> int:
        """It depends on the request alone, so that sums are made in one order."""
        return int(np.clip(8 * _NUMBERS // self.bytes_per_run, *_RUNS))

    def arrays(self, share: range) -> dict[str, np.ndarray]:
        count, step = self.noise.replicates, max(self._block // self.noise.replicates, 1)
        parts = []
        for members in (share[i : i + step] for i in range(0, len(share), step)):
            with as_part(
                (members.start - share.start) * count, len(members) * count, len(share) * count
            ):
                parts.append(
                    self._whole(members) if count <= self._block else self._streamed(members)
                )
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return arrays | {"ok": arrays["status"] <= Status.STOPPED}

    def _split(
        self, runs: range
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], np.ndarray]:
        """With the runs last: what has statistics, what has a share, and the status."""
        arrays = self.of_runs(runs)
        flags = {"failed": ~arrays.pop("ok")}
        if "leaped" in arrays:
            flags["leaped"] = arrays.pop("leaped")
        if "t_stop" in arrays:
            times = self.trajectories.times
            flags["stopped"] = np.greater_equal.outer(
                times if self.trajectories.is_timed else times[0], arrays["t_stop"]
            )
        status = arrays.pop("status")
        return {k: np.ascontiguousarray(v.T, float) for k, v in arrays.items()}, flags, status

    def _whole(self, members: range) -> dict[str, np.ndarray]:
        count = self.noise.replicates
        values, flags, status = self._split(range(members.start * count, members.stop * count))

        def by_member(own: np.ndarray) -> np.ndarray:
            return np.moveaxis(own.reshape(*own.shape[:-1], len(members), count), -2, 0)

        found = {k: statistics.exactly(by_member(v), self._quantiles) for k, v in values.items()}
        found |= {name: by_member(own).mean(axis=-1) for name, own in flags.items()}
        return found | {"status": by_member(status).max(axis=-1)}

    def _streamed(self, member: range) -> dict[str, np.ndarray]:
        count = self.noise.replicates
        runs = range(member.start * count, member.stop * count)
        with as_part(0, self._block, count):
            first = self._split(runs[: self._block])
        shapes = {name: own.shape[:-1] for name, own in first[0].items()}
        edges = statistics.edges_of(np.vstack(list(first[0].values())))

        def digest(values: Any, flags: Any, status: np.ndarray) -> tuple[Histogram, Any, Any]:
            sums = {name: own.sum(axis=-1) for name, own in flags.items()}
            return Histogram.of(np.vstack(list(values.values())), edges), sums, status.max()

        def block(start: int, _: object) -> tuple[Histogram, Any, Any]:
            with listening(None):
                return digest(*self._split(runs[start : start + self._block]))

        def joined(a: Any, b: Any) -> tuple[Histogram, Any, Any]:
            return a[0].joined(b[0]), {k: v + b[1][k] for k, v in a[1].items()}, max(a[2], b[2])

        total = digest(*first)
        starts = range(self._block, count, self._block)
        wave = 8 * worker_count()
        for own in (starts[i : i + wave] for i in range(0, len(starts), wave)):
            parts = in_parallel(block, own, finished=lambda start: report_progress(start, count))
            total = functools.reduce(joined, parts, total)
        table = total[0].table(edges, self._quantiles)
        tables = np.split(
            table, np.cumsum([np.prod(own, dtype=int) for own in shapes.values()])[:-1]
        )
        found = {k: own.reshape(*shapes[k], -1) for k, own in zip(shapes, tables, strict=True)}
        found |= {name: own / count for name, own in total[1].items()} | {"status": total[2]}
        return {name: np.asarray(own)[None] for name, own in found.items()}

    def _losses(self, arrays: dict[str, np.ndarray]) -> list[int]:
        """A member's failures are put down to its worst status."""
        count = self.noise.replicates
        losses = np.bincount(arrays["status"], arrays["failed"] * count, len(Status))
        if "stopped" in arrays and self.trajectories.is_timed:
            losses[Status.STOPPED] = arrays["stopped"][:, -1].sum() * count
        return np.rint(losses).astype(int).tolist()

    def _failures(self, counts: dict[int, int], total: int) -> list[str]:
        return left_out(counts, total, "the statistics leave them out")

    def _dims(self, name: str, count: int) -> tuple[str, ...]:
        is_share = name in _SHARES or not count
        return ("t",) * count if is_share else ("t", "statistic")[-count:]

    @property
    def _what(self) -> str:
        return f"{self.members.size:,} members"

    def coords(self) -> dict[str, Any]:
        return Simulation.coords(self) | {"statistic": statistics.names(self._quantiles)}
