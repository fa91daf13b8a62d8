"""Compile every analysis's device programs for an A100 and an H100, on a machine that need not have a GPU.

    pip install jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc
    python scripts/check_gpu_programs.py

Each job of benchmarks/analyses.py runs on the CPU, and the programs that it calls are then compiled
by XLA's GPU compiler at a GPU's pool size. Nothing runs on a GPU, so this says nothing of speed. It
fails on a host callback, on a library call that does not take all members at once, and on a program
that needs more memory than the planner allows for.
"""

import functools
import inspect
import os
import re
import sys
from pathlib import Path

os.environ.update(JAX_PLATFORMS="cpu", JAXECO_FUSED_TARGET="xla")
sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

from unittest import mock

import cards
import jax
import numpy as np
from analyses import CASE8, DEATH_RATES, JOBS, TRACEABLE

import jaxeco as je
from jaxeco._attractors.find import plan as search_plan
from jaxeco._engines.xla import devices, programs
from jaxeco._engines.xla.engine import DiffraxEngine
from jaxeco._engines.xla.pools import Pools
from jaxeco._trajectories.traced import retries

# JAX's GPU rules for these go through the matrices one at a time, or through the host.
UNBATCHED = "eig|schur|hessenberg|tridiagonal|geqp3|householder_product"
# With diffrax, an analysis differs only in the step that these compile.
WITH_DIFFRAX = (
    "simulate",
    "simulate, implicit",
    "simulate, exact events",
    "basins, case 9",
    "lyapunov",
    "equilibria",
    "hopf",
)


def calls_of(job):
    """The distinct programs that a job runs, each with its arguments and the planner's figure."""
    calls, planned, call, plan = {}, [], Pools._call, devices.bytes_per_lane

    def noting_plan(*arguments):
        planned.append(plan(*arguments))
        return planned[-1]

    def noting_call(pools, program, static, read, own):
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (read, own))
        key = static
        if isinstance(static, programs.Traffic):
            # An exchange depends on little but whether it records, and whether it reads by an index.
            queue = read if program is programs.opened else read[0]
            key = bool(static.recorded[0]), any(own.index is not None for own in queue.blocks)
        calls.setdefault((program, key, pools._precision), (static, *shapes, planned[-1]))
        return call(pools, program, static, read, own)

    with (
        mock.patch.dict(os.environ, JAXECO_THREADS="1"),
        mock.patch.object(Pools, "_call", noting_call),
        mock.patch.object(devices, "bytes_per_lane", noting_plan),
        mock.patch.object(devices, "CPU_LANES", 16),
        # Even a few points are then verified by a card's programs.
        mock.patch.object(search_plan, "MANY_POINTS", 2),
    ):
        job()
    return calls


def compiled(traced):
    """What is wrong with a program; or else that program."""
    # Lowering these needs a device or its libraries, so they are looked for first.
    text = str(traced.jaxpr)
    faults = [f"host callback {name}" for name in re.findall(r"\w+_callback|debug_print", text)]
    faults += [f"unbatched call {name}" for name in re.findall(rf"= ({UNBATCHED})\b", text)]
    if faults:
        return faults, None
    lowered = traced.lower()
    # No program needs a library at all, so any other call is suspect too.
    if calls := re.findall(r"custom_call @([\w$.]+)", lowered.as_text()):
        return [f"library call {name}" for name in calls], None
    return [], lowered.compile()


def examine(card, program, precision, static, read, own, planned):
    """What is wrong with one of a pool's programs."""
    lanes = devices.lanes_within(cards.memory_of(card), planned)
    if is_loop := isinstance(static, programs.Loop):
        own = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], lanes), a.dtype), own)
    with jax.enable_x64(precision == "float64" or program is programs.made):
        faults, result = compiled(cards.traced_for(card, program, static, read, own))
    if faults or not is_loop:
        return faults
    memory, parts = result.memory_analysis(), ("argument", "output", "temp")
    used = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts) / lanes
    return [f"{used:,.0f} bytes a lane, of {planned:,} planned"] * (used > planned)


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
        faults = examine("A100", program, precision, *call)
        if not any(fault.startswith(expected) for fault in faults):
            sys.exit(f"The check did not notice a planted {expected}.")


def require_every_analysis():
    """A report only calls the others."""
    functions = {k: getattr(je, k) for k in je.__all__ if inspect.isfunction(getattr(je, k))}
    placed = {k for k, own in functions.items() if "device" in inspect.signature(own).parameters}
    if missing := placed - {name.split(",")[0] for name in JOBS} - {"report"}:
        sys.exit(f"benchmarks/analyses.py has no job for {', '.join(sorted(missing))}.")


def findings():
    """Each job in words, with the number of its new programs and their faults."""
    seen = set()
    for name, function in TRACEABLE.items():
        # diffrax's checks of its arguments call the host, but only when one fails.
        # So does solve, for runs that its first try does not finish.
        with (
            mock.patch("equinox._errors.EQX_ON_ERROR", "nan"),
            mock.patch.object(retries, "finished", lambda *arguments: arguments[2:]),
        ):
            traced = [jax.jit(function).trace(cards.on(card, DEATH_RATES)) for card in cards.CARDS]
        yield name, 1, [fault for own in traced for fault in compiled(own)[0]]
    for name, job in JOBS.items():
        ways = [("fused", precision) for precision in job.allowed] * (name not in TRACEABLE)
        for engine, precision in ways + [("diffrax", "float64")] * (name in WITH_DIFFRAX):
            where = {"precision": precision} if precision != "float64" else {}
            calls = calls_of(functools.partial(job.run, engine=engine, device="cpu", **where))
            new, faults = (
                [key for key in calls if key not in seen],
                ["no program ran"] * (not calls),
            )
            seen.update(new)
            for key in new:
                for card in cards.CARDS:
                    found = examine(card, key[0], key[2], *calls[key])
                    faults += [f"{key[0].__name__[1:]} on an {card}: {own}" for own in found]
            yield f"{name}, {engine}, {precision}", len(new), faults


def main():
    require_teeth()
    require_every_analysis()
    failures = 0
    for words, count, faults in findings():
        print(f"{words}: {count} new: {'; '.join(faults) or 'ok'}", flush=True)
        failures += len(faults)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
