"""Braza's figure 5 beside AUTO, and Hopf points for 10,000 parameter sets beside a SciPy loop.

python benchmarks/bifurcation.py [--members 10000] [--looped 200]
"""

import argparse
import json
import subprocess
import sys
import time

import bifurcation_auto
import numpy as np
from scipy.optimize import brentq, fsolve

import jaxeco as je

RANGE = (0.25, 3.2)
# Computed at 40 digits, and by shooting to 6 decimals.
HOPF = [0.5311060182578394, 0.9366164392784044, 1.2642343807864596]
DOUBLINGS = [0.779664, 0.826759, 1.808425, 2.415127]
COLD = f"import jaxeco as je; je.branches(je.models.braza('fig5'), {{'beta': {RANGE}}})"


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best_of(count, work):
    return min((timed(work) for _ in range(count)), key=lambda run: run[0])


def diagram():
    cold, _ = timed(lambda: subprocess.run([sys.executable, "-c", COLD], check=True))
    warm, result = best_of(4, lambda: je.branches(je.models.braza("fig5"), {"beta": RANGE}))
    beta, kind = result["special_beta"].values, result["special_kind"].values
    found = {"hopf": beta[kind == "hopf"], "doublings": beta[kind == "period_doubling"]}
    runs = {"jaxeco": {"cold": cold, "warm": warm, **found}}
    if bifurcation_auto.is_installed():
        runs["AUTO"] = bifurcation_auto.figure_5()
    print("Braza's figure 5: 4 branches of equilibria, 2 of cycles, 2 of doubled cycles")
    print(f"{'':8}{'cold, s':>9}{'warm, s':>9}{'Hopf error':>12}{'doubling error':>16}")
    for name, run in runs.items():
        hopf = np.abs(np.subtract(run["hopf"], HOPF)).max()
        doubling = np.abs(np.subtract(run["doublings"], DOUBLINGS)).max()
        print(f"{name:8}{run['cold']:9.2f}{run['warm']:9.2f}{hopf:12.0e}{doubling:16.0e}")
    if "AUTO" not in runs:
        print("AUTO was not run: install auto-07p and gfortran, or set AUTO_DIR.")
        return
    ratios = (runs["jaxeco"][key] / runs["AUTO"][key] for key in ("cold", "warm"))
    print("jaxeco takes {:.1f} times AUTO's time cold, and {:.2f} times warm.".format(*ratios))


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

    first, _ = timed(search)
    warm, result = best_of(3, search)
    pairs = list(zip(result["c"].values[:looped], result["r"].values[:looped], strict=True))
    loop, theirs = timed(lambda: [scipy_hopf(c, r) for c, r in pairs])
    loop *= count / len(pairs)
    ours = [row[np.isfinite(row)] for row in result["beta"].values[: len(pairs)]]
    gaps = [
        np.abs(own - point).min(initial=np.inf) / point
        for own, other in zip(ours, theirs, strict=True)
        for point in other
    ]
    shared = np.count_nonzero(np.array(gaps) < 1e-6)
    print(f"\nHopf points of Braza's model in beta, for {count:,} sets of c and r")
    print(f"jaxeco     {warm:8.2f} s warm, {first:.2f} s with compilation ({result.engine})")
    print(f"SciPy loop {loop:8.2f} s, scaled from {len(pairs)} sets")
    print(
        f"jaxeco is {loop / warm:.0f} times as fast warm (target 50), {loop / first:.0f} at first."
    )
    print(
        f"In those sets both find {shared} points to 1e-6; jaxeco alone finds "
        f"{sum(map(len, ours)) - shared}, and SciPy alone {len(gaps) - shared}."
    )
    for note in json.loads(result.attrs["notes"]):
        print(note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=10_000)
    parser.add_argument("--looped", type=int, default=200, help="how many sets SciPy runs")
    options = parser.parse_args()
    diagram()
    ensemble(options.members, options.looped)
