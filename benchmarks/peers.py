"""Each tool as a function `run(starts, tolerance) -> end states`, on all cores, and how it is timed."""

import compileall
import copy
import io
import math
import os
import platform
import re
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import diffrax
import jax
import numpy as np
from scipy.integrate import odeint, solve_ivp

import jaxeco as je
from jaxeco._core.machine import usable_cores

# A first call must compile, whatever ran here before.
os.environ["JAXECO_CACHE"] = "off"
CORES = usable_cores()
# Large enough to hide XLA's cost for each call, and small enough to stay in the cache.
DIFFRAX_CHUNK = 512


def hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].split(": ")[1] if names else platform.processor()
    return f"{processor}, {CORES} cores, Python {platform.python_version()}, JAX {jax.__version__}"


def timed(function, repeats=1):
    """The best wall time of `repeats` calls, and the last result."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def in_turns(functions, rounds):
    """Seconds by round and function, after a round that compiles. A drift in speed then cancels."""
    return np.array([[timed(own)[0] for own in functions] for _ in range(rounds + 1)])[1:]


def spread(ratios):
    digits = int(np.median(ratios) < 10)
    return "{:,.{n}f} ({:,.{n}f} to {:,.{n}f})".format(*np.quantile(ratios, [0.5, 0, 1]), n=digits)


def show(name, seconds, target=None):
    """A table's row, from the seconds of jaxeco and of a peer in each round."""
    ratios = seconds[:, 1] / seconds[:, 0]
    verdict = f"{target}: {'met' if np.median(ratios) >= target else 'missed'}" if target else "-"
    print(
        f"| {name} | {np.median(seconds[:, 0]):.2g} s | {spread(ratios)} | {verdict} |", flush=True
    )


def tolerance_for(run, starts, exact, wanted):
    """That at which the error is as wanted, interpolated in logarithms."""
    before = None
    for tolerance in 10.0 ** -np.arange(3, 15):
        if (found := error(run(starts, tolerance), exact)) <= wanted:
            share = math.log(wanted / found) / math.log(before / found) if before else 0
            return float(tolerance * 10**share)
        before = found
    return 1e-14


def time_to_tell(peer, starts, basins):
    """A peer is told the attractors, and gets the shortest run after which the nearest is right."""
    attractors = np.transpose([basins[name] for name in basins["state"].values])
    for t_end in (10, 15, 20, 30, 40, 60, 100, 200):
        gaps = np.linalg.norm(peer(starts, 1e-6, t_end)[:, None] - attractors, axis=2)
        if (gaps.argmin(axis=1) == basins["label"].values[: len(starts)]).all():
            return t_end
    raise RuntimeError("The peer's labels never matched.")


def _atol(problem, tolerance):
    """Robertson's middle state is 1e-5 of the others."""
    return tolerance * (1e-4 if problem.stiff else 1)


def jaxeco_peer(problem, solver, engine="fused"):
    def run(starts, tolerance):
        members = je.table(dict(zip(problem.box, starts.T, strict=True)))
        options = {
            "rtol": tolerance,
            "atol": _atol(problem, tolerance),
            "solver": solver,
            "engine": engine,
        }
        result = je.simulate(problem.model, members, problem.t_end, **options)
        return np.transpose([result[name].values for name in problem.box])

    return run


def diffrax_peer(problem, solver, chunk=DIFFRAX_CHUNK):
    """What a careful user writes: jit, vmap, chunks of one size, and a thread for each core."""

    def one(start, rtol, atol, t_end):
        term = diffrax.ODETerm(lambda t, y, args: problem.jax_rates(y))
        controller = diffrax.PIDController(rtol=rtol, atol=atol)
        options = {
            "stepsize_controller": controller,
            "adjoint": diffrax.ForwardMode(),
            "throw": False,
        }
        return diffrax.diffeqsolve(
            term, solver, 0.0, t_end, None, start, max_steps=100_000, **options
        ).ys[-1]

    chunked = jax.jit(jax.vmap(one, (0, None, None, None)))

    def run(starts, tolerance, t_end=problem.t_end):
        padded = np.resize(starts, (-(-len(starts) // chunk), chunk, starts.shape[1]))
        settings = tolerance, _atol(problem, tolerance), float(t_end)
        with ThreadPoolExecutor(CORES) as pool:
            ends = list(pool.map(lambda own: np.asarray(chunked(own, *settings)), padded))
        return np.concatenate(ends)[: len(starts)]

    return run


def heyoka_peer(problem, batch):
    """Batch mode with fast math. Its order follows the tolerance, so each one is compiled apart."""
    import heyoka

    symbols = heyoka.make_vars(*problem.box)
    system = list(zip(symbols, problem.rates(symbols, heyoka), strict=True))
    integrators = {}

    def work(integrator, batches):
        for states in batches:
            integrator.set_time(0.0)
            integrator.state[:] = states.T
            integrator.propagate_until(float(problem.t_end), max_steps=100_000)
            states[:] = integrator.state.T

    def run(starts, tolerance):
        if tolerance not in integrators:
            options = {"tol": tolerance, "fast_math": True, "compact_mode": len(symbols) > 8}
            first = heyoka.taylor_adaptive_batch(system, np.ones((len(symbols), batch)), **options)
            integrators[tolerance] = [copy.copy(first) for _ in range(CORES)]
        padded = np.resize(starts, (CORES, -(-len(starts) // (CORES * batch)), batch, len(symbols)))
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(work, integrators[tolerance], padded))
        return padded.reshape(-1, len(symbols))[: len(starts)]

    return run


def scipy_peer(problem, method):
    """One core. Its times are divided by the number of cores, as if it scaled perfectly."""

    def rates(t, y):
        return problem.array_rates(y) if problem.array_rates else problem.rates(y.tolist(), math)

    def one(start, tolerance):
        tolerances = {"rtol": max(tolerance, 3e-14), "atol": _atol(problem, tolerance)}
        if method == "odeint":
            return odeint(
                rates, start, [0, problem.t_end], tfirst=True, mxstep=10**6, **tolerances
            )[-1]
        return solve_ivp(rates, (0, problem.t_end), start, method, **tolerances).y[:, -1]

    return lambda starts, tolerance: np.array([one(start, tolerance) for start in starts])


def reference(problem, count):
    """End states by SciPy at its tightest, for the first `count` starts."""
    return scipy_peer(problem, "LSODA" if problem.stiff else "DOP853")(problem.starts(count), 1e-15)


def error(ends, exact):
    """The upper quartile, over the members, of the worst state's error as a share of its size."""
    count = min(len(ends), len(exact))
    sizes = np.maximum(np.abs(exact).max(axis=0), 1e-3 * np.abs(exact).max())
    errors = (np.abs(ends[:count] - exact[:count]) / sizes).max(axis=1)
    return float(np.quantile(np.nan_to_num(errors, nan=1e9, posinf=1e9), 0.75))


def peak_mib():
    """Linux's count for this program alone: `getrusage` would include the parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


SOURCE = Path(__file__).resolve().parents[1] / "src"


def source_of(revision, folder):
    """An earlier revision's package, unpacked into a folder."""
    command = ["git", "archive", revision, "src"]
    archive = subprocess.run(command, cwd=SOURCE.parent, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for source in (SOURCE, folder / "src"):
        compileall.compile_dir(source, quiet=1)
    return folder / "src"


def python(source, *arguments, folder=None):
    """What a new process prints, with the package in `source`."""
    own, command = os.environ | {"PYTHONPATH": str(source)}, [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=own, stdout=subprocess.PIPE, check=True).stdout
