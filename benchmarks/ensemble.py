"""The fused engine beside hand-written vmapped diffrax on Hsieh's case 8; and how it scales.

python benchmarks/ensemble.py
"""

import os
import tracemalloc

import diffrax
import numpy as np
from peers import CORES, diffrax_peer, error, hardware, jaxeco_peer, reference, timed
from problems import HSIEH

import jaxeco as je
from jaxeco._engines.fused import kernel, program
from jaxeco._symbolic import graph

MEMBERS = 100_000
ARITHMETIC = {"add", "sub", "mul", "div", "sqrt"}


def against_diffrax():
    starts, exact = HSIEH.starts(MEMBERS), reference(HSIEH, 64)
    rows = {"diffrax": diffrax_peer(HSIEH, diffrax.Tsit5()), "jaxeco": jaxeco_peer(HSIEH, "auto")}
    for run in rows.values():
        run(starts[:16], 1e-6)
    peer_time, ends = timed(lambda: rows["diffrax"](starts, 1e-6))
    peer_error = error(ends, exact)
    print(f"diffrax, tolerance 1e-06: {peer_time:.2f} s, error {peer_error:.1e}")
    # The same tolerance first, and then tighter ones until the error is no larger than the peer's.
    for tolerance in 1e-6 / 2.0 ** np.arange(12):
        rows["jaxeco"](starts[:16], tolerance)
        seconds, ends = timed(lambda tolerance=tolerance: rows["jaxeco"](starts, tolerance), 3)
        own = error(ends, exact)
        print(
            f"jaxeco,  tolerance {tolerance:.2g}: {seconds:.3f} s, error {own:.1e}, "
            f"{peer_time / seconds:.0f} times as fast"
        )
        if own <= peer_error:
            return


def simulate(size):
    model = je.models.hsieh("case8")
    return je.simulate(model, je.sample(size, model.ranges), 100.0, rtol=1e-6, atol=1e-6)


def scaling():
    simulate(16)
    for size in (200_000, 2_000_000):
        seconds, _ = timed(lambda size=size: simulate(size), 2)
        tracemalloc.start()
        result = simulate(size)
        spare = tracemalloc.get_traced_memory()[1] - result.nbytes
        tracemalloc.stop()
        print(
            f"{size:,} members: {seconds:.2f} s; result {result.nbytes / 2**20:.0f} MiB, "
            f"peak {spare / 2**20:.0f} MiB above it"
        )
    both, _ = timed(lambda: simulate(500_000), 3)
    os.environ["JAXECO_THREADS"] = "1"
    one, _ = timed(lambda: simulate(500_000), 3)
    print(f"{CORES} threads are {one / both:.2f} times as fast as one")


def share_of_peak():
    """On one core: the kernel's arithmetic, against a kernel of independent multiply-adds."""
    count, chains, depth, repeats = graph.variable(), graph.variables((6,)), 64, 20_000
    values = list(chains)
    for _ in range(depth):
        values = [value * 0.999 + 0.001 for value in values]
    loop = kernel.Kernel(
        program.Program([], [], [count, *chains], [count + 1, *values], count >= repeats - 1)
    )
    size = 256
    seconds, _ = timed(lambda: loop.run(size, np.zeros(0), [np.zeros(1)] * 7, [np.empty(size)]), 5)
    peak = 2 * len(chains) * depth * repeats * size / seconds

    kernels, run = [], kernel.Kernel.run
    kernel.Kernel.run = lambda self, *args: (kernels.append(self), run(self, *args))
    seconds, result = timed(lambda: simulate(MEMBERS), 3)
    layout = kernels[0].layout
    stored = layout.slots.keys() | layout.scalars.keys()

    def operations(outputs):
        nodes = [n for n in graph.in_order(outputs, stored.__contains__) if n not in stored]
        return sum(
            operations(n.value.outputs) if n.op == "call" else n.op in ARITHMETIC for n in nodes
        )

    rate = operations(layout.outputs) * result["steps"].sum().item() / seconds
    print(
        f"one core: {rate / 1e9:.1f} GFLOP/s of a measured peak of {peak / 1e9:.1f}, or {rate / peak:.0%}"
    )


if __name__ == "__main__":
    print(hardware())
    against_diffrax()
    scaling()
    share_of_peak()
