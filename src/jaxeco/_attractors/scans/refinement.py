"""A scan that runs only the points near a change of regime."""

from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors.label import refinement
from jaxeco._attractors.scans.ragged import joined
from jaxeco._core.progress import as_part
from jaxeco._core.results import to_json
from jaxeco._core.status import Reason

_COARSEST = 12
# What a point that was not run takes from the nearest one that was.
_INFERRED = ("kind", "description", "continuum", "n_attractors", "n_periods", "regime", "track")


def refined_scan(request: Any) -> xr.Dataset:
    """Of a `scan.ScanRequest`."""
    from scipy.ndimage import distance_transform_edt

    members, parts, regimes = request.members, [], {}
    refinement.require_grid(members, "parameters")
    row = np.full(members.size, -1)

    def run(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(indices):
            return indices, indices
        done = int(row.max()) + 1
        with as_part(done, len(indices), members.size):
            arrays = request.run(indices)
        parts.append(arrays := arrays | request.in_periods(arrays["period"], indices))
        row[indices] = done + np.arange(len(indices))
        periods = np.nan_to_num(arrays.get("n_periods", 0 * arrays["period"])).tolist()
        keys = (
            tuple(sorted(pair for pair in zip(*own, strict=True) if pair[0]))
            for own in zip(arrays["description"].tolist(), periods, strict=True)
        )
        labels = [regimes.setdefault(key, len(regimes)) for key in keys]
        return np.where(arrays["unresolved"] > 0, -1, labels), np.full(
            len(indices), Reason.CAPTURED
        )

    refinement.refined(members.shape, run, _COARSEST)
    is_run = (row >= 0).reshape(members.shape)
    places = distance_transform_edt(~is_run, return_distances=False, return_indices=True)
    nearest = row[np.ravel_multi_index(tuple(np.asarray(places)), members.shape).ravel()]
    result = request.dataset({k: v[nearest] for k, v in joined(parts).items()})
    for name, variable in result.data_vars.items():
        if name not in _INFERRED:
            variable.values[~is_run] = Reason.INFERRED if name == "unresolved_reason" else np.nan
    result["computed"] = members.dims, is_run
    return result.assign_attrs(settings=to_json(request.settings | {"refine": True}))
