"""Compile every verb's device programs for an A100, on a machine that need not have a GPU.

    pip install jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc
    python scripts/check_gpu_programs.py

Each verb runs on the CPU with each engine, and the programs that it calls are then compiled
by XLA's GPU compiler at a GPU's pool size. Nothing runs on a GPU, so this says nothing of speed. It
fails on a host callback, on a library call that does not take all members at once, and on a program
that needs more memory than the planner allows for.
"""

import functools
import itertools
import os
import re
import sys

os.environ.update(JAX_PLATFORMS="cpu", JAXECO_FUSED_TARGET="xla")

from unittest import mock

import jax
import numpy as np
from a100 import MEMORY, traced_for_a100

import jaxeco as je
from jaxeco._engines.xla import devices, programs
from jaxeco._engines.xla.engine import DiffraxEngine
from jaxeco._engines.xla.pools import Pools

# JAX's GPU rules for these go through the matrices one at a time, or through the host.
UNBATCHED = "eig|schur|hessenberg|tridiagonal|geqp3|householder_product"

CASE8, CASE9 = je.models.hsieh("case8"), je.models.hsieh("case9")
STARTS = je.sample(16, CASE8.ranges)
VERBS = {
    "simulate": lambda **on: je.simulate(CASE8, STARTS, [1.0, 2.0], **on),
    "simulate, implicit": lambda **on: je.simulate(CASE8, STARTS, 1.0, solver="implicit", **on),
    "simulate, float32": lambda **on: je.simulate(CASE8, STARTS, 1.0, precision="float32", **on),
    "simulate, with noise": lambda **on: je.simulate(
        CASE8, {"K": [490, 600]}, 1.0, noise="demographic", replicates=8, **on
    ),
    "basins": lambda **on: je.basins(CASE9, STARTS, **on),
    "scan": lambda **on: je.scan(CASE8, {"K": [490, 600]}, STARTS, **on),
    "equilibria": lambda **on: je.equilibria(CASE8, {"K": [490, 600]}, **on),
    "hopf": lambda **on: je.hopf(CASE8, {"K": (300, 700)}, {"r": [1.9, 2.0]}, **on),
}


def calls_of(job):
    """The distinct programs that a job runs, each with its arguments and the planner's figure."""
    calls, planned, call, plan = {}, [], Pools._call, devices.bytes_per_lane

    def noting_plan(*arguments):
        planned.append(plan(*arguments))
        return planned[-1]

    def noting_call(pools, program, static, read, own):
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (read, own))
        # What an exchange does depends on little but whether it records.
        key = static if isinstance(static, programs.Loop) else bool(static and static.recorded[0])
        calls.setdefault((program, key, pools._precision), (static, *shapes, planned[-1]))
        return call(pools, program, static, read, own)

    with (
        mock.patch.dict(os.environ, JAXECO_THREADS="1"),
        mock.patch.object(Pools, "_call", noting_call),
        mock.patch.object(devices, "bytes_per_lane", noting_plan),
    ):
        job()
    return calls


def examine(program, precision, static, read, own, planned):
    """What is wrong with one program, and the bytes that the compiler gives each lane."""
    lanes, is_loop = devices.lanes_within(MEMORY, planned), isinstance(static, programs.Loop)
    if is_loop:
        own = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], lanes), a.dtype), own)
    with jax.enable_x64(precision == "float64"):
        traced = traced_for_a100(program, static, read, own)
        # Lowering these needs a device or its libraries, so they are looked for first.
        text = str(traced.jaxpr)
        faults = [f"host callback {name}" for name in re.findall(r"\w+_callback|debug_print", text)]
        faults += [f"unbatched call {name}" for name in re.findall(rf"= ({UNBATCHED})\b", text)]
        if faults:
            return faults, 0
        lowered = traced.lower()
        # No program needs a library at all, so any other call is suspect too.
        if calls := re.findall(r"custom_call @([\w$.]+)", lowered.as_text()):
            return [f"library call {name}" for name in calls], 0
        memory = lowered.compile().memory_analysis()
    used = (
        sum(getattr(memory, f"{part}_size_in_bytes") for part in ("argument", "output", "temp"))
        / lanes
    )
    return ["more memory than planned"] * (is_loop and used > planned), used


def require_teeth():
    """The check must fail on the two faults that it looks for."""

    def calls_back(model, x):
        return jax.pure_callback(
            np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )

    def takes_eigenvalues(model, x):
        return jax.numpy.linalg.eigvals(model.jacobian(0.0, x)).real

    engine = DiffraxEngine(devices.find_devices("cpu"), "float64")
    for function, expected in (
        (calls_back, "host callback"),
        (takes_eigenvalues, "unbatched call"),
    ):
        calls = calls_of(lambda f=function: engine.map(f, CASE8, {}, np.ones((1, 4))))
        (((program, _, precision), call),) = calls.items()
        faults, _ = examine(program, precision, *call)
        if not any(fault.startswith(expected) for fault in faults):
            sys.exit(f"The check did not notice a planted {expected}.")


def main():
    seen, failures = set(), 0
    require_teeth()
    for (name, verb), engine in itertools.product(VERBS.items(), ("fused", "diffrax")):
        calls = calls_of(functools.partial(verb, engine=engine))
        if not calls:
            sys.exit(f"{name} ran no device program.")
        for key in [key for key in calls if key not in seen]:
            (program, _, precision), call = key, calls[key]
            faults, used = examine(program, precision, *call)
            memory = f"{used:,.0f} of {call[-1]:,} planned bytes a lane; " * isinstance(
                call[0], programs.Loop
            )
            print(
                f"{name}, {engine}: {program.__name__[1:]}: {memory}{', '.join(faults) or 'ok'}",
                flush=True,
            )
            seen.add(key)
            failures += bool(faults)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
