"""What will run where on this machine, and whether it gives the right answers."""

import platform
from typing import Any

import jax
import numpy as np

from jaxeco._core import machine
from jaxeco._core.ensemble import sample
from jaxeco._core.model import model
from jaxeco._core.results import versions
from jaxeco._engines.engine import choose_engine
from jaxeco._engines.fused import target
from jaxeco._engines.xla.devices import find_devices
from jaxeco._trajectories.simulate import simulate

_TOLERANCE = {"float64": 1e-6, "float32": 1e-2}


def _predation(t: Any, y: Any, p: Any) -> Any:
    prey, predator = y
    return prey * (p.growth - predator), predator * (prey - 1)


_PROBE = model(_predation, states={"prey": (0.5, 2), "predator": (0.5, 2)}, params={"growth": 1.0})


def setup(device: str, precision: str) -> dict[str, Any]:
    host = target.host()
    return {
        "versions": {"python": platform.python_version(), **versions()},
        "devices": [f"{found.platform}: {found.device_kind}" for found in find_devices(device)],
        "cores": machine.usable_cores(),
        "free_memory": machine.usable_memory(),
        "processor": host.cpu,
        "vector_width": host.vector_width,
        "jax_float64": bool(jax.config.read("jax_enable_x64")),
        **choose_engine(_PROBE, "auto", device, precision).attrs,
    }


def self_checks(device: str, precision: str) -> list[dict[str, Any]]:
    """A small Lotka-Volterra ensemble: on the CPU against its conserved quantity, and on the device
    against the CPU."""
    starts = sample(256, _PROBE.ranges)
    fused = simulate(_PROBE, starts, 10.0, engine="fused")
    general = simulate(_PROBE, starts, 10.0, engine="diffrax", device=device, precision=precision)
    before, after = (
        sum(fused[k + end] - np.log(fused[k + end]) for k in _PROBE.states) for end in ("_0", "")
    )
    gaps = [np.abs(general[k].values / fused[k].values - 1) for k in _PROBE.states]
    on = f"{general.attrs['device'].upper()} in {precision}"
    errors = {
        "fused engine keeps a conserved quantity": (
            np.abs(np.asarray(after / before) - 1),
            "float64",
        ),
        f"diffrax on the {on} agrees with the fused engine": (gaps, precision),
    }
    return [
        {
            "check": name,
            "error": float(np.max(error)),
            "passed": bool(np.max(error) < _TOLERANCE[own]),
        }
        for name, (error, own) in errors.items()
    ]
