"""What will run where on this machine, and whether it gives the right answers."""

import platform
import time
from typing import Any

import jax
import numpy as np

from jaxeco._core import machine
from jaxeco._core.definition import model
from jaxeco._core.ensemble import sample
from jaxeco._core.results import versions
from jaxeco._engines.engine import choose_engine
from jaxeco._engines.llvm import target
from jaxeco._engines.xla import devices
from jaxeco._trajectories.simulate import simulate

_TIMED_SIZES, _TIMED_END = (2**12, 2**16, 2**20), 100.0
_TOLERANCE = {"float64": 1e-6, "float32": 1e-2}


def _predation(t: Any, y: Any, p: Any) -> Any:
    prey, predator = y
    return prey * (p.growth - predator), predator * (prey - 1)


_PROBE = model(_predation, states={"prey": (0.5, 2), "predator": (0.5, 2)}, params={"growth": 1.0})


def has_card(device: str) -> bool:
    return device != "cpu" and bool(devices.accelerators())


def _meant(device: str) -> str:
    """A small job would stay on the CPU, and it is the card that is to be checked."""
    return "gpu" if has_card(device) else device


def setup(device: str, precision: str) -> dict[str, Any]:
    host = target.host()
    return {
        "versions": {"python": platform.python_version(), **versions()},
        "devices": [
            f"{found.platform}: {found.device_kind}" for found in devices.find_devices(device)
        ],
        "cores": machine.usable_cores(),
        "free_memory": machine.usable_memory(),
        "processor": host.cpu,
        "vector_width": host.vector_width,
        "jax_float64": bool(jax.config.read("jax_enable_x64")),
        **choose_engine(_PROBE, "auto", _meant(device), precision).attrs,
    }


def self_checks(device: str, precision: str) -> list[dict[str, Any]]:
    """A small Lotka-Volterra ensemble: on the CPU against its conserved quantity, and on the device
    against the CPU."""
    starts = sample(256, _PROBE.ranges)
    device = _meant(device)
    fused = simulate(_PROBE, starts, 10.0, engine="fused", device="cpu")
    others = [simulate(_PROBE, starts, 10.0, engine="diffrax", device=device, precision=precision)]
    if has_card(device):
        others.append(simulate(_PROBE, starts, 10.0, device=device, precision=precision))
    before, after = (
        sum(fused[k + end] - np.log(fused[k + end]) for k in _PROBE.states) for end in ("_0", "")
    )

    drift = np.abs(np.asarray(after / before) - 1)
    errors = {"fused engine keeps a conserved quantity": (drift, "float64")}
    for run in others:
        name = "diffrax" if run.attrs["engine"] == "diffrax" else "the fused engine"
        on = f"{run.attrs['device'].upper()} in {precision}"
        gaps = np.array([np.abs(run[k].values / fused[k].values - 1) for k in _PROBE.states])
        errors[f"{name} on the {on} agrees with the fused engine"] = gaps, precision
    worst = {name: (float(np.max(error)), _TOLERANCE[own]) for name, (error, own) in errors.items()}
    return [{"check": k, "error": v, "passed": v < most} for k, (v, most) in worst.items()]


def timings(precision: str) -> list[dict[str, Any]]:
    """The CPU and then the card on the same Lotka-Volterra ensembles, each after a first call."""
    rows = []
    for size in _TIMED_SIZES:
        starts, row = sample(size, _PROBE.ranges), {"members": size}
        for device, own in (("cpu", "float64"), ("gpu", precision)):
            seconds = []
            for _ in range(2):
                began = time.perf_counter()
                simulate(_PROBE, starts, _TIMED_END, rtol=1e-6, device=device, precision=own)
                seconds.append(time.perf_counter() - began)
            row |= {f"{device}_first_seconds": seconds[0], f"{device}_seconds": seconds[1]}
        rows.append(row | {"speedup": row["cpu_seconds"] / row["gpu_seconds"]})
    return rows
