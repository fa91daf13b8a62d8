"""Work-precision diagrams for jaxeco, heyoka, vmapped diffrax and SciPy, and their ratios.

    python benchmarks/work_precision.py [PROBLEM ...] [--plot FILE]

Every tool is run with several methods over a ladder of tolerances. Each curve gives the tolerance for
a given error; the tools' best methods are then run at that tolerance, in turns. Compilation is timed apart.
"""

import argparse
import functools
import itertools
import math

import diffrax
import numpy as np
import peers
from matplotlib.figure import Figure
from problems import PROBLEMS

from jaxeco._plots.drawing.colours import colours

TARGETS = (1e-6, 1e-10)
CHECKED, ROUNDS = 24, 3
TOOLS = ("jaxeco", "heyoka", "diffrax", "SciPy solve_ivp", "SciPy odeint")


def candidates(problem):
    """(tool, method, run, the fewest members that keep all its cores busy)."""
    pool = peers.CORES * peers.DIFFRAX_CHUNK
    if problem.stiff:
        yield "jaxeco", "rodas4", peers.jaxeco_peer(problem, "implicit"), 2048
        for solver in (diffrax.Kvaerno3(), diffrax.Kvaerno5()):
            yield "diffrax", type(solver).__name__, peers.diffrax_peer(problem, solver), pool
    else:
        for solver in (diffrax.Tsit5(), diffrax.Dopri8()):
            name = type(solver).__name__
            yield "jaxeco", name, peers.jaxeco_peer(problem, name), 2048
            yield "diffrax", name, peers.diffrax_peer(problem, solver), pool
        yield "jaxeco", "Taylor", peers.jaxeco_peer(problem, "taylor"), 2048
        for batch in (4, 8, 32):
            yield "heyoka", f"batches of {batch}", peers.heyoka_peer(problem, batch), 512
    for method in ("LSODA", "Radau") if problem.stiff else ("LSODA", "DOP853"):
        yield "SciPy solve_ivp", method, peers.scipy_peer(problem, method), CHECKED
    yield "SciPy odeint", "LSODA", peers.scipy_peer(problem, "odeint"), CHECKED


def curve(problem, tool, run, least, exact):
    """(error, seconds a trajectory, tolerance) down the ladder, and the first call's extra seconds."""
    points, compilation = [], None
    for tolerance in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14):
        count = least
        starts = problem.starts(count)
        first, ends = peers.timed(lambda: run(starts, tolerance))  # noqa: B023
        seconds = first
        if compilation is None or first < 0.1 or tool in ("jaxeco", "heyoka"):
            seconds, _ = peers.timed(lambda: run(starts, tolerance))  # noqa: B023
        compilation = max(0, first - seconds) if compilation is None else compilation
        if seconds < 0.05 and not tool.startswith("SciPy"):
            count *= 2 ** math.ceil(math.log2(0.1 / seconds))
            starts = problem.starts(count)
            seconds, _ = peers.timed(lambda: run(starts, tolerance), 2)  # noqa: B023
        shared = peers.CORES if tool.startswith("SciPy") else 1
        points.append((peers.error(ends, exact), seconds / count / shared, tolerance))
        if points[-1][0] < min(TARGETS) or seconds > 8:
            break
    return points, compilation


def at_error(points, target):
    """Seconds and tolerance, interpolated in logarithms; infinite if the curve never gets there."""
    if points[0][0] <= target:
        return points[0][1:]
    for rough, fine in itertools.pairwise(np.array(points)):
        if fine[0] <= target < rough[0]:
            share = math.log(rough[0] / target) / math.log(rough[0] / fine[0])
            return tuple((rough * (fine / rough) ** share)[1:].tolist())
    return math.inf, math.nan


def side_by_side(problem, curves, target):
    """For each tool that reaches the error, its seconds a trajectory in each round."""
    calls, counts = {}, []
    for tool, own in curves.items():
        points, run, least = min(own, key=lambda method: at_error(method[0], target)[0])
        seconds, tolerance = at_error(points, target)
        if seconds < math.inf:
            count = least * math.ceil(0.1 / seconds / least)
            calls[tool] = functools.partial(run, problem.starts(count), tolerance)
            counts.append(count * (peers.CORES if tool.startswith("SciPy") else 1))
    return dict(zip(calls, (peers.in_turns(calls.values(), ROUNDS) / counts).T, strict=True))


def measure(problem, ax):
    exact, curves, compilations = peers.reference(problem, CHECKED), {}, {}
    for tool, method, run, least in candidates(problem):
        points, compilation = curve(problem, tool, run, least, exact)
        curves.setdefault(tool, []).append((points, run, least))
        compilations.setdefault(tool, compilation)
        errors, seconds, _ = np.transpose([point for point in points if point[0] < 1])
        style = ("-", "--", ":")[len(curves[tool]) - 1]
        colour = colours(len(TOOLS))[TOOLS.index(tool)]
        ax.loglog(
            errors, 1e6 * seconds, style, marker="o", ms=3, color=colour, label=f"{tool}, {method}"
        )
    for target in TARGETS:
        best = side_by_side(problem, curves, target)
        cells = [peers.spread(best[t] / best["jaxeco"]) if t in best else "-" for t in TOOLS[1:]]
        cells.insert(0, f"{1e6 * np.median(best['jaxeco']):.2g}")
        print(f"| {problem.name} | {target:.0e} | {' | '.join(cells)} |", flush=True)
        ax.axvline(target, color="0.85", linewidth=1, zorder=0)
    ax.set(title=problem.name, xlabel="measured error", ylabel="µs a trajectory")
    ax.invert_xaxis()
    return compilations


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--plot", default="work_precision.png")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()}; choose from {', '.join(PROBLEMS)}")
    problems = [PROBLEMS[name] for name in arguments.problems or PROBLEMS]
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    print(peers.hardware())
    print(f"| Problem | Error | jaxeco, µs | {' | '.join(TOOLS[1:])} |")
    compilations = {
        problem.name: measure(problem, ax) for problem, ax in zip(problems, axes, strict=False)
    }
    print("\n| Compilation, s | jaxeco | heyoka | diffrax |")
    for name, own in compilations.items():
        print(f"| {name} | {' | '.join(f'{own[t]:.2f}' if t in own else '-' for t in TOOLS[:3])} |")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    for problem, ax in zip(problems, axes, strict=False):
        if problem.stiff:
            ax.legend(fontsize="x-small", frameon=False, ncols=2, loc=(0.02, 0.2))
    figure.savefig(arguments.plot, dpi=100)


if __name__ == "__main__":
    main()
