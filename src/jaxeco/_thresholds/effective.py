"""R(t): the reproduction number at each moment of a run, were all to stay as it is then.

It is the instantaneous one of Fraser (2007). The matrices hold the rates for each infected
individual at the run's own state, and not where the infected are rare.
"""

import dataclasses
import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxeco._core.machine import require_memory
from jaxeco._core.model import Model
from jaxeco._core.progress import report_progress
from jaxeco._core.results import result_attrs, to_json
from jaxeco._equilibria.invasion.groups import INSIDE
from jaxeco._equilibria.invasion.reproduction import spectral_radii
from jaxeco._equilibria.invasion.split import Split
from jaxeco._system.analysis import prepared
from jaxeco._trajectories import clock
from jaxeco._trajectories.outputs import record
from jaxeco._trajectories.simulate import simulate

_NUMBERS_AT_ONCE = 2**22
# The times at which a run is recorded, if only its end is given.
_POINTS = 201


@dataclasses.dataclass(frozen=True)
class _Matrices:
    split: Split

    def __call__(self, model: Model, t: Any, x: Any) -> Any:
        is_infected = np.isin(range(len(x)), self.split.infected)
        return jnp.stack(
            self.split.per_capita(model, jnp.where(is_infected & (x <= 0), INSIDE, x), t)
        ).ravel()


def along_runs(
    model: Model, split: Split, ensemble: Any, t: Any, t0: Any, engine: str, device: str
) -> xr.DataArray:
    asked = functools.partial(
        prepared, simulate, model, ensemble, t0=t0, outputs=(), engine=engine, device=device
    )
    if not (runs := asked(t)).trajectories.is_timed:
        runs = asked(
            np.unique(np.linspace(runs.trajectories.t0, runs.trajectories.times[0], _POINTS))
        )
    members, course, size = runs.members, runs.trajectories, len(split.infected)
    system, times = course.system, course.times
    require_memory(8 * members.size * len(times) + members.coords_bytes, "This reproduction number")
    values, failed = np.empty((members.size, len(times))), 0
    step = max(1, _NUMBERS_AT_ONCE // (len(times) * (system.size + 2 * size**2)))
    for first in range(0, members.size, step):
        starts, varied = members.take(np.arange(members.size)[first : first + step])
        x, both = (np.empty((len(starts), len(times), n)) for n in (system.size, 2 * size**2))
        with np.errstate(all="ignore"):
            course.run(starts, varied, x)
            record(system, _Matrices(split), varied, times[None], x, both)
            numbers = spectral_radii(*np.moveaxis(both.reshape(-1, 2, size, size), 1, 0))
        is_reached = np.isfinite(x).all(axis=2)
        values[first : first + step] = np.where(is_reached, numbers.reshape(len(x), -1), np.nan)
        failed += int(np.isnan(x).any(axis=(1, 2)).sum())
        report_progress(first + len(x), members.size)
    notes = list(runs.notes)
    if missing := int(np.isnan(values).any(axis=1).sum()):
        notes.append(
            f"{missing:,} of {members.size:,} runs have no reproduction number at some times, and are "
            f"NaN there. {failed:,} of them stop or fail, as jaxeco.simulate shows. In any others, "
            "infections would then never end, or a flow between infected states is negative."
        )
    for note in notes:
        warnings.warn(note, stacklevel=3)
    settings = {"invaders": [model.states[i] for i in split.infected], "t0": course.t0}
    more = {"notes": to_json(notes + split.doubts(model)), **split.attrs(members.model)}
    attrs = result_attrs("reproduction_number", members, settings, **more, **system.engine.attrs)
    coords = members.flat_coords() | clock.coordinates(times, clock.calendar_of(members.model))
    shaped = values.reshape(*members.shape, len(times))
    return xr.DataArray(shaped, coords, (*members.dims, "t"), "reproduction_number", attrs)
