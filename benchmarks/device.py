"""What a card would be asked to do, counted with no card: kernels, bytes and the host's time.

    pip install jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc
    python benchmarks/device.py [--json | --counts] [--speed]

The jobs run on the CPU, through the programs that a card would run and with a card's pool. Kernels
are counted in those programs as XLA compiles them for an A100. Nothing here is a time on a GPU. The
exit code is 1 if a count is above its limit. `--counts` has only the small jobs, and `--json` only
`simulate` and the large ones. `--speed` times the programs on the CPU beside diffrax.
"""

import contextlib
import functools
import json
import os
import sys
import time
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

import cards
import diffrax
import jax
import numpy as np
from peers import diffrax_peer, error, hardware, in_turns, reference, show, timed
from problems import HSIEH
from scans import CASE8, CASE9, plane

import jaxeco as je
from jaxeco._engines.xla import devices, programs
from jaxeco._engines.xla.pools import Pools

STARTS = je.table(dict(zip(HSIEH.box, HSIEH.starts(2**18).T, strict=True)))
MAP = {name: np.linspace(*ends, 32 + 32 * (name == "S")) for name, ends in HSIEH.box.items()}
WITH_CYCLES = {"K": (150, 1200), "gamma1": (0.5, 1.5)}


def basins(starts):
    return functools.partial(je.basins, CASE8, starts)


def scan(side, starts):
    return functools.partial(je.scan, CASE9, plane(WITH_CYCLES, side), starts)


# Each has its members, its call, and a shorter one that builds the same programs.
JOBS = {
    "simulate": (2**18, *[functools.partial(je.simulate, CASE8, STARTS, 100.0)] * 2),
    "basins, small": (2**18, basins(STARTS), basins(STARTS)),
    "basins": (2**21, basins(MAP), basins(STARTS)),
    "scan, 64 starts": (2**14, scan(16, 64), functools.partial(scan(8, 64), max_steps=8192)),
    "scan": (2**21, scan(8, 2**15), functools.partial(scan(8, 256), max_steps=8192)),
}
# CI fails above these.
LIMITS = {
    "simulate": {"kernels_per_step": 4, "bus_bytes_per_member": 105},
    "basins, small": {"kernels_per_step": 4, "bus_bytes_per_member": 37},
    "basins": {"kernels_per_step": 4, "bus_bytes_per_member": 5},
    "scan": {"kernels_per_step": 4},
}


class Meter:
    """Stands between the host and the device, where it counts bytes and times the calls."""

    def __init__(self):
        self.bytes, self.seconds, self.rounds = 0, 0.0, {}

    @contextlib.contextmanager
    def attached(self):
        sent, fetched, call = Pools._sent, Pools._fetched, Pools._call

        def sending(pools, tree):
            self.bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
            return sent(pools, tree)

        def fetching(pools, array):
            self.bytes += array.size * array.dtype.itemsize
            return fetched(pools, array)

        def calling(pools, program, static, read, own):
            if program is programs.one_round:
                if (key := (static, len(own.done))) not in self.rounds:
                    shapes = jax.tree.map(
                        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (read, own)
                    )
                    self.rounds[key] = [shapes, 0]
                self.rounds[key][1] += 1
            # No array may reach the device by any other way.
            with jax.transfer_guard_host_to_device("disallow"):
                return call(pools, program, static, read, own)

        def clocked(function):
            def waited(*arguments):
                began, before = time.perf_counter(), self.seconds
                result = jax.block_until_ready(function(*arguments))
                self.seconds = before + time.perf_counter() - began
                return result

            return waited

        ways = {
            "_sent": sending,
            "_fetched": fetching,
            "_call": calling,
            "_worked_off": Pools._worked_off,
        }
        with mock.patch.multiple(Pools, **{name: clocked(way) for name, way in ways.items()}):
            yield self


def on_xla():
    return mock.patch.dict(os.environ, JAXECO_FUSED_TARGET="xla")


def sized_as_a_card():
    """But for a narrow pool, without which a CPU would take hours over a card's idle lanes."""
    return mock.patch.multiple(
        devices,
        sizes_for=lambda _, *own: devices.card_sizes(cards.memory_of("A100"), *own),
        SMALL_POOLS=(64, *devices.SMALL_POOLS),
        CPU_CHUNK=devices.MAX_GPU_BATCH,
    )


def counts(members, job, shorter):
    """On one core, so that the times add up."""
    with mock.patch.dict(os.environ, JAXECO_THREADS="1"):
        whole = timed(job, 3)[0]
        with on_xla(), sized_as_a_card():
            shorter()
            with Meter().attached() as meter:
                host = timed(job)[0] - meter.seconds

    def work(item):
        (_, lanes), rounds = item[1]
        return rounds * len(lanes.done)

    loop, (shapes, _) = max(meter.rounds.items(), key=work)
    program = cards.traced_for("A100", programs.one_round, loop[0], *shapes).lower().compile()
    return {
        "kernels_per_step": cards.kernels_in_loop(program),
        "bus_bytes_per_member": round(meter.bytes / members, 1),
        "host_share": round(host / whole, 4),
        "steps_in_sequence": programs.STEPS_PER_ROUND * sum(n for _, n in meter.rounds.values()),
    }


def speed():
    """At the peer's loosest tolerance that is as accurate."""
    starts, exact = HSIEH.starts(2**15), reference(HSIEH, 64)
    table = je.table(dict(zip(HSIEH.box, starts.T, strict=True)))
    with on_xla():
        result = je.simulate(CASE8, table, HSIEH.t_end, rtol=1e-6)
    achieved = error(np.transpose([result[name].values for name in HSIEH.box]), exact)
    peer = diffrax_peer(HSIEH, diffrax.Tsit5())
    for tolerance in 10 ** np.arange(-4, -10, -0.25):
        if error(peer(starts[:64], tolerance), exact) <= achieved:
            break
    runs = [
        lambda: je.simulate(CASE8, table, HSIEH.t_end, rtol=1e-6),
        lambda: peer(starts, tolerance),
    ]
    with on_xla():
        show(f"On the CPU beside diffrax, at an error of {achieved:.0e}", in_turns(runs, 3))


def main():
    if "--json" in sys.argv:
        found = {name: counts(*JOBS[name]) for name in ("simulate", "basins", "scan")}
        more = {f"{name}_{k}": v for name in ("basins", "scan") for k, v in found[name].items()}
        print(json.dumps(found["simulate"] | more))
    else:
        print(
            hardware(), "\n| Job | Members | Kernels a step | Bytes | Host's share | In sequence |"
        )
        found = {}
        for name in ("simulate", "basins, small") if "--counts" in sys.argv else JOBS:
            found[name] = counts(*JOBS[name])
            figures = " | ".join(f"{own:,}" for own in (JOBS[name][0], *found[name].values()))
            print(f"| {name} | {figures} |", flush=True)
    if "--speed" in sys.argv:
        speed()
    over = [
        f"{name}: {key} is {row[key]:g}, above {limit}."
        for name, row in found.items()
        for key, limit in LIMITS.get(name, {}).items()
        if row[key] > limit
    ]
    return "\n".join(over) or 0


if __name__ == "__main__":
    sys.exit(main())
