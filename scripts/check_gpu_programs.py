"""Compile every verb's device programs for an A100, on a machine that need not have a GPU.

    pip install jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc
    python scripts/check_gpu_programs.py

Each verb runs on the CPU with the diffrax engine, and the programs that it calls are then compiled
by XLA's GPU compiler at a GPU's pool size. Nothing runs on a GPU, so this says nothing of speed. It
fails on a host callback, on a library call that does not take all members at once, and on a program
that needs more memory than the planner allows for.
"""

import os
import re
import sys

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxeco as je
from jaxeco._engines.xla import devices, programs
from jaxeco._engines.xla.engine import DiffraxEngine

# NVIDIA's figures for the A100 SXM4 with 40 GB, of compute capability 8.0.
MEMORY = 40 * 2**30
A100 = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "core_count": 108,
    "fpus_per_core": 64,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 65536,
    "registers_per_core_limit": 65536,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
}
# JAX's GPU rules for these go through the matrices one at a time, or through the host.
UNBATCHED = "eig|schur|hessenberg|tridiagonal|geqp3|householder_product"

CASE8, CASE9 = je.models.hsieh("case8"), je.models.hsieh("case9")
STARTS = je.sample(16, CASE8.ranges)
VERBS = {
    "simulate": lambda **on: je.simulate(CASE8, STARTS, [1.0, 2.0], **on),
    "simulate, implicit": lambda **on: je.simulate(CASE8, STARTS, 1.0, solver="implicit", **on),
    "simulate, float32": lambda **on: je.simulate(CASE8, STARTS, 1.0, precision="float32", **on),
    "basins": lambda **on: je.basins(CASE9, STARTS, **on),
    "scan": lambda **on: je.scan(CASE8, {"K": [490, 600]}, STARTS, **on),
    "equilibria": lambda **on: je.equilibria(CASE8, {"K": [490, 600]}, **on),
    "hopf": lambda **on: je.hopf(CASE8, {"K": (300, 700)}, {"r": [1.9, 2.0]}, **on),
}


def a100():
    fields = " ".join(
        f"{key}{'' if isinstance(value, str) else ':'} {value}" for key, value in A100.items()
    )
    description = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }}'
    )
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=description, topology="1x1x1"
    ).devices[0]


def calls_of(verb):
    """The distinct programs that a verb runs, each with its arguments and the planner's figure."""
    calls, call, plan = {}, DiffraxEngine._call, devices.bytes_per_member
    planned = {}

    def shapes(own):
        return str(jax.tree.map(lambda leaf: (leaf.shape[:-1], leaf.dtype), own))

    def noting_plan(own, *rest):
        planned[shapes(own)] = plan(own, *rest)
        return planned[shapes(own)]

    def noting_call(self, program, function, shared, own):
        members = own if program is programs.mapped else own[:2]
        calls[function, shapes(own)] = (
            program,
            function,
            shared,
            own,
            planned[shapes(members)],
            self._precision,
        )
        return call(self, program, function, shared, own)

    DiffraxEngine._call, devices.bytes_per_member = noting_call, noting_plan
    try:
        verb(engine="diffrax")
    finally:
        DiffraxEngine._call, devices.bytes_per_member = call, plan
    return calls


def examine(device, program, function, shared, own, planned, precision):
    """What is wrong with one program, and the bytes that the compiler gives each member."""
    lanes, sharding = (
        devices.lanes_within(MEMORY, planned),
        jax.sharding.SingleDeviceSharding(device),
    )

    def abstract(leaf, shape):
        dtype = precision if leaf.dtype.kind == "f" else leaf.dtype
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    shared = jax.tree.map(lambda leaf: abstract(leaf, leaf.shape), shared)
    own = jax.tree.map(lambda leaf: abstract(leaf, (*leaf.shape[:-1], lanes)), own)
    with jax.enable_x64(precision == "float64"):
        traced = program.trace(function, (device,), shared, own)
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
    return ["more memory than planned"] * (used > planned), used


def require_teeth(device):
    """The check must fail on the two faults that it looks for."""

    def calls_back(model, x):
        return jax.pure_callback(
            np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )

    def takes_eigenvalues(model, x):
        return jax.numpy.linalg.eigvals(model.jacobian(0.0, x)).real

    shared = jax.tree.map(np.asarray, CASE8)
    for function, expected in (
        (calls_back, "host callback"),
        (takes_eigenvalues, "unbatched call"),
    ):
        faults, _ = examine(
            device, programs.mapped, function, shared, ({}, (np.ones((4, 1)),)), 1000, "float64"
        )
        if not any(fault.startswith(expected) for fault in faults):
            sys.exit(f"The check did not notice a planted {expected}.")


def main():
    device, seen, failures = a100(), {}, 0
    require_teeth(device)
    for name, verb in VERBS.items():
        calls = calls_of(verb)
        if not calls:
            sys.exit(f"{name} ran no device program.")
        for key, call in calls.items():
            seen[key] = faults, used = seen.get(key) or examine(device, *call)
            function = getattr(call[1], "body", call[1])
            function = getattr(function, "step", function)
            label = getattr(function, "__name__", type(function).__name__)
            print(
                f"{name}: {label}: {used:,.0f} of {call[4]:,} planned bytes a member; "
                f"{', '.join(faults) or 'ok'}",
                flush=True,
            )
            failures += bool(faults)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
