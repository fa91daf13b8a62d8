"""Large models: Lotka-Volterra against vmapped diffrax, and the cost of ten times the patches.

    python benchmarks/communities.py [SPECIES ...]

Each tool is at the better of Tsit5 and Dopri8, at equal measured error. diffrax is run in two ways:
one `jit(vmap(...))` over all members, and in chunks with a thread for each core. First calls, and
memory, are measured in new processes.
"""

import argparse
import json
import subprocess
import sys

import diffrax
import jax.numpy as jnp
import numpy as np
import peers
from problems import Problem

import jaxeco as je

ERROR, CHECKED, ROUNDS = 1e-6, 12, 3
TARGETS = {20: 15, 100: 6, 300: 2}
PATCHES = (20, 200, 2000)


def community(species):
    rng = np.random.default_rng(0)
    growth = rng.uniform(0.5, 1.5, species)
    matrix = np.eye(species) + rng.uniform(0, 6 / species, (species, species))
    box = {f"x{i}": (0.01, 1) for i in range(species)}
    return Problem("community", None, box, 50, array_rates=lambda y: growth * y * (1 - matrix @ y))


def members_for(species):
    return 1024 * max(1, 200 // species)


def tools(problem, method):
    solver = getattr(diffrax, method)()
    return {
        "jaxeco": peers.jaxeco_peer(problem, method),
        "diffrax": peers.diffrax_peer(problem, solver, members_for(len(problem.box))),
        "diffrax in chunks": peers.diffrax_peer(problem, solver, 128),
    }


def compare(species):
    problem = community(species)
    starts, exact = problem.starts(members_for(species)), peers.reference(problem, CHECKED)
    runs = {(k, m): run for m in ("Tsit5", "Dopri8") for k, run in tools(problem, m).items()}
    tolerances = {
        (tool, method): peers.tolerance_for(
            runs["jaxeco" if tool == "jaxeco" else "diffrax in chunks", method],
            starts[:CHECKED],
            exact,
            ERROR,
        )
        for tool, method in runs
    }
    seconds = peers.in_turns([lambda k=k: runs[k](starts, tolerances[k]) for k in runs], ROUNDS)
    names = list(dict.fromkeys(tool for tool, _ in runs))
    best = seconds.reshape(ROUNDS, -1, len(names)).min(axis=1)
    ratios = best[:, 1:] / best[:, :1]
    cells = map(peers.spread, ratios.T)
    first = [in_a_new_process("first", species, k, tolerances[k, "Tsit5"]) for k in names[:2]]
    target = TARGETS.get(species, 0)
    verdict = f"{target}: {'met' if np.median(ratios[:, 0]) >= target else 'missed'}"
    print(
        f"| {species} | {len(starts):,} | {1e6 * np.median(best[:, 0]) / len(starts):.0f} | "
        f"{' | '.join(cells)} | {verdict if target else '-'} | {first[0]:.1f} s and {first[1]:.1f} s |",
        flush=True,
    )


def in_a_new_process(*arguments):
    command = [sys.executable, __file__, "--alone", json.dumps(arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def first_call(species, tool, tolerance):
    problem = community(species)
    starts, run = problem.starts(members_for(species)), tools(problem, "Tsit5")[tool]
    return peers.timed(lambda: run(starts, tolerance))[0]


def on_a_ring(patches):
    """The seconds of a first and of a later call, and the MiB by which they raise the peak."""

    def rates(t, y, p):
        prey, predator = y
        eaten = prey * predator / (1 + prey)
        own = jnp.stack([prey * (1 - prey / 4) - eaten, eaten - predator / 2])
        return own + 0.05 * (jnp.roll(y, 1, 1) + jnp.roll(y, -1, 1) - 2 * y)

    def run(count):
        dims = dict.fromkeys(("prey", "predator"), "patch")
        states = dict.fromkeys(dims, (0.1, 2))
        model = je.model(rates, states=states, coords={"patch": count}, dims=dims)
        return lambda: je.simulate(model, je.sample(1000, states), 100, rtol=1e-6, solver="tsit5")

    run(2)()
    before, own = peers.peak_mib(), run(patches)
    seconds = peers.timed(own)[0], peers.timed(own, ROUNDS)[0]
    return *seconds, peers.peak_mib() - before


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("species", nargs="*", type=int, default=list(TARGETS))
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.alone:
        job, *rest = json.loads(arguments.alone)
        print(json.dumps({"first": first_call, "ring": on_a_ring}[job](*rest)))
        return
    print(peers.hardware())
    print("| Species | Members | jaxeco, µs | diffrax | In chunks | Target | First calls |")
    for species in arguments.species:
        compare(species)
    print("\n| Patches | First call, s | Later, s | Peak memory, MiB |")
    for patches in PATCHES:
        first, later, memory = in_a_new_process("ring", patches)
        print(f"| {patches:,} | {first:.2g} | {later:.2g} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
