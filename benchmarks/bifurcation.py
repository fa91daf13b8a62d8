"""Braza's figure 5 beside AUTO, and Hopf points for 10,000 parameter sets beside a SciPy loop.

python benchmarks/bifurcation.py [--members 10000] [--looped 200]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import bifurcation_auto as auto
import numpy as np
from peers import hardware, in_turns, show, timed
from scipy.optimize import brentq, fsolve

import jaxeco as je

RANGE = (0.25, 3.2)
# Computed at 40 digits, and by shooting to 6 decimals.
HOPF = [0.5311060182578394, 0.9366164392784044, 1.2642343807864596]
DOUBLINGS = [0.779664, 0.826759, 1.808425, 2.415127]
COLD = f"import jaxeco as je; je.branches(je.models.braza('fig5'), {{'beta': {RANGE}}})"


def ours():
    result = je.branches(je.models.braza("fig5"), {"beta": RANGE})
    beta, kind = result["special_beta"].values, result["special_kind"].values
    return beta[kind == "hopf"], beta[kind == "period_doubling"]


def diagram(folder):
    if not auto.is_installed():
        print("AUTO was not run: install auto-07p and gfortran, or set AUTO_DIR.")
        return
    print("Braza's figure 5: 4 branches of equilibria, 2 of cycles, 2 of doubled cycles")
    cold = [
        lambda: subprocess.run([sys.executable, "-c", COLD], check=True),
        lambda: (auto.build(folder), auto.diagram(folder)),
    ]
    show("Beside AUTO, with imports and compiling", in_turns(cold, 3))
    runs = {"jaxeco": ours, "AUTO": lambda: auto.diagram(folder)}
    show("Beside AUTO, warm", in_turns(runs.values(), 5))
    for name, run in runs.items():
        errors = (
            np.abs(np.subtract(*pair)).max() for pair in zip(run(), (HOPF, DOUBLINGS), strict=True)
        )
        print(name, "errs by {:.0e} at Hopf points, and by {:.0e} at doublings.".format(*errors))


def per_capita(state, beta, c, r):
    s, i, y = state
    hunting = y / (i + 0.002 * s + 0.002)
    return [
        1 - s - i - beta * i - 0.0002 * hunting,
        -c + beta * s - 0.4 * hunting,
        r * (1 - y / (i + 0.002 * s)),
    ]


def per_capita_jacobian(state, beta, c, r):
    s, i, y = state
    room, food = i + 0.002 * s + 0.002, i + 0.002 * s
    hunting = np.array([-0.002 * y / room**2, -y / room**2, 1 / room])
    crowding = np.array([0.002 * y / food**2, y / food**2, -1 / food])
    return np.array(
        [[-1, -1 - beta, 0] - 0.0002 * hunting, [beta, 0, 0] - 0.4 * hunting, r * crowding]
    )


def scipy_hopf(c, r, steps=100):
    """What a careful user writes: step along the coexistence branch, and bracket each crossing.

    It is spared much of jaxeco's work. It is given the Jacobian and a start, follows one branch of
    the four, and finds no Lyapunov coefficient or derivative.
    """

    def growth(beta, guess):
        arguments = beta, c, r
        state = fsolve(per_capita, guess, arguments, per_capita_jacobian, full_output=True)[0]
        values = np.linalg.eigvals(state[:, None] * per_capita_jacobian(state, *arguments))
        return values.real.max(), state

    points, last, state = [], None, np.array([0.18, 0.19, 0.19])
    for beta in np.geomspace(RANGE[1], RANGE[0], steps):
        rate, state = growth(beta, state)
        if state.min() <= 0:
            break
        if last and rate * last[1] < 0:
            points.append(brentq(lambda b, at=state: growth(b, at)[0], beta, last[0], xtol=1e-9))
        last = beta, rate
    return sorted(points)


def ensemble(count, looped):
    model, sets = je.models.braza("fig5"), {"c": (0.05, 0.24), "r": (0.1, 0.5)}

    def search():
        return je.hopf(model, {"beta": RANGE}, je.sample(count, sets))

    first, result = timed(search)
    pairs = list(zip(result["c"].values[:looped], result["r"].values[:looped], strict=True))

    def loop():
        return [scipy_hopf(c, r) for c, r in pairs]

    theirs, seconds = loop(), in_turns([search, loop], 3) * [1, count / len(pairs)]
    found = [row[np.isfinite(row)] for row in result["beta"].values[: len(pairs)]]
    gaps = [
        np.abs(own - point).min(initial=np.inf) / point
        for own, other in zip(found, theirs, strict=True)
        for point in other
    ]
    shared = np.count_nonzero(np.array(gaps) < 1e-6)
    print(f"\nHopf points of Braza's model in beta, for {count:,} sets of c and r")
    show(f"Beside a SciPy loop; the first call took {first:.1f} s", seconds, 50)
    print(
        f"In those sets both find {shared} points to 1e-6; jaxeco alone finds "
        f"{sum(map(len, found)) - shared}, and SciPy alone {len(gaps) - shared}."
    )
    for note in json.loads(result.attrs["notes"]):
        print(note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=10_000)
    parser.add_argument("--looped", type=int, default=200, help="how many sets SciPy runs")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        diagram(Path(scratch))
    ensemble(options.members, options.looped)
