"""A scan that runs only the points near a change of regime."""

from collections.abc import Callable

import numpy as np

from jaxeco._attractors.label import refinement
from jaxeco._core.members import Members
from jaxeco._core.progress import as_part
from jaxeco._core.shapes import Indices, MemberFlags
from jaxeco._core.status import Reason
from jaxeco._system.analysis import Variables, joined

_COARSEST = 12
# What a point that was not run takes from the nearest one that was.
_INFERRED = ("kind", "description", "continuum", "n_attractors", "n_periods", "regime", "track")


def near_changes(
    members: Members, run: Callable[[Indices], Variables]
) -> tuple[Variables, MemberFlags]:
    """The variables of each point, or else of the nearest that was run; and which were run."""
    from scipy.ndimage import distance_transform_edt

    parts, regimes = [], {}
    refinement.require_grid(members, "parameters")
    row = np.full(members.size, -1)

    def label(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(indices):
            return indices, indices
        done = int(row.max()) + 1
        with as_part(done, len(indices), members.size):
            parts.append(run(indices))
        arrays = {name: values for name, (_, values) in parts[-1].items()}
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

    refinement.refined(members.shape, label, _COARSEST)
    is_run = (row >= 0).reshape(members.shape)
    places = distance_transform_edt(~is_run, return_distances=False, return_indices=True)
    nearest = row[np.ravel_multi_index(tuple(np.asarray(places)), members.shape).ravel()]
    return {k: (dims, v[nearest]) for k, (dims, v) in joined(parts, {}).items()}, is_run.ravel()


def without_figures(variables: Variables, is_run: MemberFlags) -> Variables:
    for name, (_, values) in variables.items():
        if name not in _INFERRED:
            values[~is_run] = Reason.INFERRED if name == "unresolved_reason" else np.nan
    return variables | {"computed": ((), is_run)}
