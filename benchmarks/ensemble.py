"""The fused engine beside hand-written vmapped diffrax on Hsieh's case 8; and how it scales.

python benchmarks/ensemble.py
"""

import os
import tracemalloc

import diffrax
import numpy as np
from peers import (
    CORES,
    diffrax_peer,
    error,
    hardware,
    in_turns,
    jaxeco_peer,
    reference,
    show,
    spread,
    tolerance_for,
)
from problems import HSIEH

import jaxeco as je
from jaxeco._engines.fused import program
from jaxeco._engines.llvm import kernel
from jaxeco._symbolic import graph

MEMBERS = 32_768
ARITHMETIC = {"add", "sub", "mul", "div", "sqrt"}


def against_diffrax():
    starts, exact = HSIEH.starts(MEMBERS), reference(HSIEH, 64)
    rows = {"diffrax": diffrax_peer(HSIEH, diffrax.Tsit5()), "jaxeco": jaxeco_peer(HSIEH, "auto")}
    achieved = error(rows["diffrax"](starts[:64], 1e-6), exact)
    tolerance = tolerance_for(rows["jaxeco"], starts[:64], exact, achieved)
    runs = [lambda: rows["jaxeco"](starts, tolerance), lambda: rows["diffrax"](starts, 1e-6)]
    show(f"{MEMBERS:,} starts beside diffrax, at an error of {achieved:.0e}", in_turns(runs, 3))


def simulate(size):
    model = je.models.hsieh("case8")
    return je.simulate(model, je.sample(size, model.ranges), 100.0, rtol=1e-6, atol=1e-6)


def scaling():
    sizes = 100_000, 1_000_000
    show("Ten times the members", in_turns([lambda n=n: simulate(n) for n in sizes], 3))
    for size in sizes:
        tracemalloc.start()
        result = simulate(size)
        spare = tracemalloc.get_traced_memory()[1] - result.nbytes
        tracemalloc.stop()
        print(
            f"{size:,} members: result {result.nbytes / 2**20:.0f} MiB, peak {spare / 2**20:.0f} MiB above it"
        )

    def on(threads):
        os.environ["JAXECO_THREADS"] = str(threads)
        simulate(200_000)

    show(f"{CORES} threads beside one", in_turns([lambda: on(CORES), lambda: on(1)], 5))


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
    kernels, run = [], kernel.Kernel.run
    kernel.Kernel.run = lambda self, *args, **named: (
        kernels.append(self),
        run(self, *args, **named),
    )
    steps = simulate(MEMBERS)["steps"].sum().item()
    layout = max((own.layout for own in kernels), key=lambda own: own.size)
    stored = layout.slots.keys() | layout.scalars.keys()

    def operations(outputs):
        nodes = [n for n in graph.in_order(outputs, stored.__contains__) if n not in stored]
        return sum(
            operations(n.value.outputs) if n.op == "call" else n.op in ARITHMETIC for n in nodes
        )

    counts = operations(layout.outputs) * steps, 2 * len(chains) * depth * repeats * size
    runs = [
        lambda: simulate(MEMBERS),
        lambda: loop.run(size, np.zeros(0), [np.zeros(1)] * 7, [np.empty(size)]),
    ]
    rate, peak = (counts / in_turns(runs, 5)).T
    print(
        f"One core: {spread(100 * rate / peak)}% of a peak of {np.median(peak) / 1e9:.0f} GFLOP/s"
    )


if __name__ == "__main__":
    print(hardware())
    against_diffrax()
    scaling()
    share_of_peak()
