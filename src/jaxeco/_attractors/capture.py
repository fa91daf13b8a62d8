"""Runs that stop in a trap."""

from typing import Any

import numpy as np

from jaxeco._attractors.dynamics import FOREVER, Dynamics, Seeds
from jaxeco._attractors.watchers import Capture, CaptureData
from jaxeco._engines.contract import Runs, Task
from jaxeco._engines.driver import Driver


def run_to_traps(
    dynamics: Dynamics,
    driver: Driver,
    seeds: Seeds,
    data: CaptureData,
    steps: Any,
    rtol: float,
    *,
    h: Any = 0.0,
    t_end: float | None = None,
) -> Runs:
    """A captured run has the status STOPPED, and its trap's label as its memory."""
    count = len(seeds.z)
    runs = driver.resume(seeds.z, seeds.sign, seeds.t, np.broadcast_to(-1.0, count))
    runs = runs._replace(h=np.broadcast_to(h, count))
    t_end = t_end or FOREVER[driver.engine.attrs["precision"]]
    limits = driver.limits(
        runs, rtol, t_end=t_end, max_steps=steps, h_max=dynamics.longest_step(seeds.point)
    )
    task = Task(watcher=Capture(tuple(driver.logged.tolist()), tuple(dynamics.angles.tolist())))
    return driver.run(
        task, dynamics.parameters(seeds.point), runs, limits, data, stiff=seeds.stiff.copy()
    )
