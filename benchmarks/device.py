"""What a card would be asked to do, counted with no card: kernels, bytes and the host's time.

    pip install jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc
    python benchmarks/device.py [--json] [--speed]

The jobs run on the CPU, through the programs that a card would run and with a card's pool. Kernels
are counted in those programs as XLA compiles them for an A100. Nothing here is a time on a GPU. The
exit code is 1 if a count is above its limit. `--speed` times the programs on the CPU beside diffrax.
"""

import contextlib
import json
import os
import sys
import time
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

import diffrax
import jax
import numpy as np
from a100 import compiled_for_a100, kernels_in_loop
from peers import diffrax_peer, error, hardware, in_turns, reference, show, timed
from problems import HSIEH

import jaxeco as je
from jaxeco._engines.xla import devices, programs
from jaxeco._engines.xla.pools import Pools

CASE8 = je.models.hsieh("case8")
MEMBERS = 2**18
STARTS = je.table(dict(zip(HSIEH.box, HSIEH.starts(MEMBERS).T, strict=True)))
FEW = je.table(dict(zip(HSIEH.box, HSIEH.starts(MEMBERS // 16).T, strict=True)))
JOBS = {
    "simulate": lambda: je.simulate(CASE8, STARTS, 100.0),
    "basins": lambda: je.basins(CASE8, STARTS),
    "scan": lambda: je.scan(CASE8, {"K": np.linspace(470, 510, 16)}, FEW),
}
# CI fails above these.
LIMITS = {
    "simulate": {"kernels_per_step": 4, "bus_bytes_per_member": 105},
    "basins": {"kernels_per_step": 4, "bus_bytes_per_member": 155},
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
                if static not in self.rounds:
                    shapes = jax.tree.map(
                        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (read, own)
                    )
                    self.rounds[static] = [shapes, 0]
                self.rounds[static][1] += 1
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
    return mock.patch.multiple(
        devices,
        CPU_LANES=devices.MAX_GPU_LANES,
        MAX_CPU_BATCH=devices.MAX_GPU_BATCH,
        CPU_CHUNK=devices.MAX_GPU_BATCH,
    )


def counts(job):
    """On one core, so that the times add up."""
    with mock.patch.dict(os.environ, JAXECO_THREADS="1"):
        whole = timed(job, 3)[0]
        with on_xla(), sized_as_a_card():
            job()
            hosts = []
            for _ in range(2):
                with Meter().attached() as meter:
                    hosts.append(timed(job)[0] - meter.seconds)
    loop, (shapes, _) = max(meter.rounds.items(), key=lambda item: item[1][1])
    return {
        "kernels_per_step": kernels_in_loop(compiled_for_a100(programs.one_round, loop, *shapes)),
        "bus_bytes_per_member": round(meter.bytes / MEMBERS, 1),
        "host_share": round(min(hosts) / whole, 4),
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
    is_json = "--json" in sys.argv
    found = {name: counts(JOBS[name]) for name in (["simulate"] if is_json else JOBS)}
    if is_json:
        print(json.dumps(found["simulate"]))
    else:
        print(hardware(), f"\n{'':10}" + "".join(f"{key:>22}" for key in found["simulate"]))
        for name, row in found.items():
            print(f"{name:10}" + "".join(f"{value:22g}" for value in row.values()))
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
