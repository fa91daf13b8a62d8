"""`equilibria` in chunks. The merge words the notes, which speak of all the members."""

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._batch.analysis import Analysis, Chunks, Merged, Piece, flat
from jaxeco._batch.study import Study
from jaxeco._core.results import to_json
from jaxeco._engines.threads import in_parallel
from jaxeco._equilibria import equilibria, tabulate
from jaxeco._equilibria.find.search import MESSAGES, Outcome

_LAWS = ("conserved_weights", "conserved_total")


class Equilibria(Analysis):
    ragged = "equilibrium"

    def __init__(self, job: equilibria.EquilibriumSearch) -> None:
        self.job, self.members = job, job.plan.members
        most = np.bincount(job.plan.pilot_census.roots.member, minlength=1).max()
        self.bytes_per_member = 24 + int(most) * (33 * len(self.members.model.states) + 20)
        self.usual_chunk = max(1, min(10**5, 2**26 // self.bytes_per_member))
        self.padding = {"invasion_group": -1}

    def run(self, share: range) -> Piece:
        step = self.job.plan.chunk_size
        groups = [np.array(share[first : first + step]) for first in range(0, len(share), step)]
        parts = in_parallel(lambda indices, _: self.job.arrays(indices), groups)
        arrays: dict[str, np.ndarray] = {}
        for indices, part in zip(groups, parts, strict=True):
            tabulate.store(arrays, len(share), indices - share.start, part)
        dataset = self._dataset(share, arrays)
        del dataset.attrs["notes"]
        if self.members.size > 1:
            dataset.attrs.pop("portrait", None)
        digest = {
            "status": np.bincount(arrays["status"], minlength=max(Outcome) + 1).tolist(),
            "continuum": bool(arrays["continuum"].any()),
        }
        return Piece(dataset.drop_vars("conserved", errors="ignore"), digest, _extremes(arrays))

    def _dataset(self, share: range, arrays: dict[str, np.ndarray]) -> xr.Dataset:
        plan = dataclasses.replace(self.job.plan, members=flat(self.members, share))
        return dataclasses.replace(self.job, plan=plan).dataset(arrays)

    def merge(self, chunks: Chunks) -> Merged:
        # The notes on these few members, the extremes of every chunk, hold for all.
        held = [chunks.held(chunk) for chunk in range(len(chunks.digests))]
        arrays = {name: np.concatenate([own[name] for own in held]) for name in held[0]}
        count = len(arrays["conserved_total"]) if arrays else 2
        arrays["status"] = np.full(count, Outcome.OK)
        arrays["continuum"] = np.full((count, 1), any(d["continuum"] for d in chunks.digests))
        witnesses = self._dataset(range(count), arrays)
        notes, size = json.loads(witnesses.attrs["notes"]), self.members.size
        outcomes = np.sum([digest["status"] for digest in chunks.digests], axis=0)
        for outcome, message in MESSAGES.items():
            if outcomes[outcome]:
                notes.append(
                    f"For {outcomes[outcome]:,} of {size:,} members: " * (size > 1) + message
                )
        coords = {"conserved": witnesses["conserved"].values} if "conserved" in witnesses else {}
        return Merged(xr.Dataset(coords=coords, attrs={"notes": to_json(notes)}))


def _extremes(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The conservation laws of the members at which any of their numbers is least or greatest."""
    if _LAWS[0] not in arrays:
        return {}
    numbers = np.hstack([arrays[name].reshape(len(arrays[name]), -1) for name in _LAWS])
    is_missing = np.isnan(numbers)
    rows = np.r_[
        0,
        is_missing.argmax(axis=0),
        np.where(is_missing, np.inf, numbers).argmin(axis=0),
        np.where(is_missing, -np.inf, numbers).argmax(axis=0),
    ]
    return {name: arrays[name][rows] for name in _LAWS}


def prepare(study: Study, options: dict[str, Any]) -> Equilibria:
    members = equilibria.bind_parameters(study.model, study.ensemble)
    return Equilibria(equilibria.prepare(members, **options))
