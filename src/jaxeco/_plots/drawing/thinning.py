"""A batch run's result, cut down to as much as a picture can show before any of it is read."""

import json
import math

import xarray as xr

from jaxeco._core import InputError

# In the largest variable that a picture may read.
MAX_VALUES = 2_000_000
_PER_MEMBER = dict.fromkeys(("simulate", "equilibria", "section"), "status")
_PER_MEMBER |= {"scan": "regime", "hopf": "complete"}


def thinned(result: xr.Dataset) -> xr.Dataset:
    """Every k-th member of a grid or table, and the first of a sample. The title says how many."""
    if unfinished := result.attrs.get("unfinished"):
        if result.attrs.get("analysis") in ("basins", "scan"):
            raise InputError(
                f"This result is unfinished: {unfinished}. Its attractors are matched only when "
                "all are. Finish it with `jaxeco batch run`, and then draw it."
            )
        result = result.assign_attrs(remark=f" (unfinished: {unfinished})")
    name = _PER_MEMBER.get(result.attrs.get("analysis", ""))
    if not (unfinished or "study" in result.attrs) or name not in result:
        return result
    sizes, size = dict(result[name].sizes), result[name].size
    largest = max(variable.size for variable in result.data_vars.values())
    if largest <= MAX_VALUES or size == 1:
        return result
    room, picks = max(2, MAX_VALUES * size // largest), {}
    # Short dimensions first, since they leave what they do not need to the long ones.
    for left, dim in zip(
        range(len(sizes), 0, -1), sorted(sizes, key=sizes.__getitem__), strict=True
    ):
        step = math.ceil(sizes[dim] / max(2, int(room ** (1 / left))))
        kept = math.ceil(sizes[dim] / step)
        # The first members of a sample are as even as any, and lie in the first few chunks.
        picks[dim] = slice(kept) if dim in _sampled(result) else slice(None, None, step)
        room = max(1, room // kept)
    shown = result.isel(picks).compute()
    remark = f"{result.attrs.get('remark', '')} ({shown[name].size:,} of {size:,} members read)"
    return shown.assign_attrs(remark=remark)


def _sampled(result: xr.Dataset) -> list[str]:
    kinds = [f["kind"] for f in json.loads(result.attrs["ensemble"]) if f["kind"] != "grid"]
    dims = ["member", *(f"member_{i + 1}" for i in range(1, len(kinds)))]
    return [dim for dim, kind in zip(dims, kinds, strict=False) if kind == "sample"]
