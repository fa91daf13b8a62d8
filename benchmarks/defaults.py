"""`simulate` with the solver left to it, beside heyoka at equal error; and the cost of output times.

python benchmarks/defaults.py
"""

import numpy as np
import peers
from problems import HSIEH, PROBLEMS

import jaxeco as je

TARGETS = {1e-6: 4, 1e-10: 2}
MEMBERS, CHECKED = 16_384, 24


def beside_heyoka(problem):
    exact, starts = peers.reference(problem, CHECKED), problem.starts(MEMBERS)
    tools = [
        peers.jaxeco_peer(problem, "auto"),
        *(peers.heyoka_peer(problem, n) for n in (4, 8, 32)),
    ]
    for error, target in TARGETS.items():
        tolerances = [peers.tolerance_for(run, starts[:CHECKED], exact, error) for run in tools]
        pairs = zip(tools, tolerances, strict=True)
        seconds = peers.in_turns(
            [lambda run=run, own=own: run(starts, own) for run, own in pairs], 5
        )
        best = np.column_stack([seconds[:, 0], seconds[:, 1:].min(axis=1)])
        peers.show(f"{problem.name} at {error:.0e}", best, target)


def output_times():
    members = je.sample(4096, HSIEH.box)
    for solver in ("tsit5", "auto"):
        runs = [
            lambda t=t, solver=solver: je.simulate(HSIEH.model, members, t, solver=solver)
            for t in (100.0, np.linspace(0, 100, 2001))
        ]
        (alone, many), steps = np.median(peers.in_turns(runs, 5), axis=0), runs[0]()["steps"].mean()
        print(
            f"{solver}: an output time costs {float((many - alone) / 2001 / (alone / steps)):.2f} of a step"
        )


if __name__ == "__main__":
    print(peers.hardware())
    for name in ("hsieh", "braza", "lorenz", "pendulum"):
        beside_heyoka(PROBLEMS[name])
    output_times()
