"""Each analysis on a GPU, checked against the CPU; and four jobs timed beside diffrax and the CPU.

    python benchmarks/gpu.py [--rehearse]

It ends within 8 minutes and prints tables for the manual. Each part has a process of its own, so one
that fails or runs out of time costs only its rows; the exit code is then 1. No library for Zarr,
NetCDF, SBML or the command line is needed. With `--rehearse`, XLA's CPU device plays the card, on
small jobs whose times mean nothing.
"""

# The environment must be set before JAX is imported.
# ruff: noqa: E402

import contextlib
import functools
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

BEGAN = time.monotonic()
IS_REHEARSAL = "--rehearse" in sys.argv
if IS_REHEARSAL:
    os.environ["JAX_PLATFORMS"] = "cpu"
    # A machine with a GPU may lack these, so the rehearsal does without them.
    lacking = "zarr numcodecs h5netcdf h5py libsbml cyclopts openpyxl tomli_w platformdirs"
    sys.modules |= dict.fromkeys(lacking.split())
# The parts share the card, and each would otherwise take most of its memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

import analyses
import diffrax
import jax
import noise
import numpy as np
import peers
import scans
from problems import HSIEH

import jaxeco as je
from jaxeco._engines.xla import devices

# The seconds by which all has compiled and been checked, and by which all has been timed.
CHECKED_BY, TIMED_BY = (1500, 2400) if IS_REHEARSAL else (270, 460)
PRECISIONS = "float64", "float32"


def on_the_card(run, precision="float64"):
    where = {"engine": "auto", "device": "cpu" if IS_REHEARSAL else "gpu"}
    where |= {"precision": precision} if precision != "float64" else {}
    with contextlib.ExitStack() as stack:
        if IS_REHEARSAL:
            stack.enter_context(mock.patch.dict(os.environ, JAXECO_FUSED_TARGET="xla"))
            stack.enter_context(mock.patch.object(devices, "CPU_LANES", 64))
        return run(**where)


def on_the_cpu(run):
    return run(engine="auto", device="cpu")


def tell(**row):
    print("row", json.dumps(row), flush=True)


def attempted(key, function):
    try:
        tell(key=key, value=function())
    except Exception as error:
        tell(key=key, failure=f"{type(error).__name__}: {str(error).strip()[:80]}")


def check(*names):
    for name in names:
        run, allowed = analyses.JOBS[name]
        expected = functools.cache(functools.partial(on_the_cpu, run))
        for own in allowed:
            attempted(
                f"{name}/{own}",
                lambda r=run, e=expected, p=own: analyses.gap(on_the_card(r, p), e()),
            )


# Each of these gives its words, and each tool's number of members and its call.


def tools_for(ours, size, on_cpu):
    own = {k: (size, functools.partial(on_the_card, ours(size), k)) for k in PRECISIONS}
    return own | {"cpu": (on_cpu, functools.partial(on_the_cpu, ours(on_cpu)))}


def quickest_peer(size, *settings):
    """diffrax on the card, at the better of two lengths of chunk."""
    starts, chunks = HSIEH.starts(size), (size,) if IS_REHEARSAL else (2**15, 2**18)
    runs = (peers.diffrax_peer(HSIEH, diffrax.Tsit5(), chunk) for chunk in chunks)
    return size, *(functools.partial(run, starts, *settings) for run in runs)


def trajectories():
    def ours(size):
        return functools.partial(
            je.simulate, scans.CASE8, je.sample(size, HSIEH.box), HSIEH.t_end, rtol=1e-6
        )

    few, exact = HSIEH.starts(64), peers.reference(HSIEH, 64)
    table = je.table(dict(zip(HSIEH.box, few.T, strict=True)))
    found = on_the_card(functools.partial(je.simulate, scans.CASE8, table, HSIEH.t_end, rtol=1e-6))
    achieved = peers.error(np.transpose([found[name] for name in HSIEH.box]), exact)
    peer = peers.diffrax_peer(HSIEH, diffrax.Tsit5(), 64)
    tolerance = peers.tolerance_for(peer, few, exact, achieved)
    sizes = (256, 256, 64) if IS_REHEARSAL else (2**22, 2**21, 2**19)
    tools = tools_for(ours, *sizes[:2]) | {"diffrax": quickest_peer(sizes[2], tolerance)}
    return f"Trajectories of case 8, at an error of {achieved:.0e}", tools


def basins():
    def ours(size):
        return functools.partial(je.basins, scans.CASE8, je.sample(size, HSIEH.box))

    sizes = (analyses.CROWD, 256, 64) if IS_REHEARSAL else (2**24, 2**22, 2**19)
    few = HSIEH.starts(64 if IS_REHEARSAL else 2**14)
    found = je.basins(scans.CASE8, je.table(dict(zip(HSIEH.box, few.T, strict=True))), device="cpu")
    end = peers.time_to_tell(peers.diffrax_peer(HSIEH, diffrax.Tsit5(), len(few)), few, found)
    tools = tools_for(ours, *sizes[:2]) | {"diffrax": quickest_peer(sizes[2], 1e-6, end)}
    return "Basins of case 8", tools


def chaotic_scan():
    points = scans.plane(scans.CHAIN, 2 if IS_REHEARSAL else 128)
    pars = np.reshape(np.meshgrid(*points.values(), indexing="ij"), (2, -1))
    # A card takes as long over one run's step as over thousands', so the longest runs set its time.
    run = functools.partial(je.scan, scans.chain, points, scans.START, max_steps=2**14)
    size = pars.shape[1]
    tools = tools_for(lambda _: run, size, size)
    tools["diffrax"] = size, functools.partial(scans.by_diffrax(size), pars)
    return f"The food chain at {size:,} points, with 16,384 steps for each start", tools


def with_noise():
    if IS_REHEARSAL:
        noise.CHECKED, noise.WEAK_ERROR, noise.CHUNK = 2**10, 0.1, 2**10
    else:
        noise.CHUNK = 2**18
    in_z, size = noise.EQUATIONS["Logistic"][3:], 2**10 if IS_REHEARSAL else 2**23
    exact, runs = noise.exact_square(*in_z), noise.our_runs("Logistic")
    step = noise.step_for(lambda *own: on_the_cpu(functools.partial(runs, *own)), exact)
    tools = tools_for(
        lambda count: functools.partial(runs, count, step), size, max(size // 4, 2**10)
    )
    others = (noise.diffrax_peer(solver, *in_z) for solver in noise.SOLVERS.values())
    calls = (functools.partial(own, size, noise.step_for(own, exact)) for own in others)
    words = f"Environmental noise, at a weak error of {noise.WEAK_ERROR:g}"
    del tools["float32"]
    return words, tools | {"diffrax": (size, *calls)}


TIMED = {own.__name__: own for own in (trajectories, basins, chaotic_scan, with_noise)}


def race(name):
    """Compiles beside the other parts, and then waits to have the machine to itself."""
    words, tools = TIMED[name]()
    tell(key=name, value=words)
    for _, *calls in tools.values():
        for call in calls:
            # The same failure is met again, and told, when it is timed.
            with contextlib.suppress(Exception):
                call()
    tell(key="ready")
    sys.stdin.readline()

    def rate(size, *calls):
        def seconds(call):
            first = peers.timed(call)[0]
            return first if first > 3 or IS_REHEARSAL else min(first, peers.timed(call, 2)[0])

        return size / min(map(seconds, calls))

    for tool in ("cpu", "float64", "diffrax", "float32"):
        attempted(f"{name}/{tool}", functools.partial(rate, *tools[tool]) if tool in tools else int)


class Part:
    """A process that tells its rows."""

    def __init__(self, rows, *arguments):
        command = [sys.executable, __file__, *sys.argv[1:], "--", *arguments]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process, self.news = subprocess.Popen(command, text=True, **pipes), queue.Queue()
        threading.Thread(target=self._listen, args=[rows], daemon=True).start()

    def _listen(self, rows):
        for line in self.process.stdout:
            if line.startswith("row "):
                row = json.loads(line.removeprefix("row "))
                rows[row["key"]] = row
                if row["key"] == "ready":
                    self.news.put(True)
        self.news.put(False)

    def is_ready(self, deadline):
        """Waits for that or for its end, at the latest until so many seconds have gone in all."""
        with contextlib.suppress(queue.Empty):
            if self.news.get(timeout=max(0, BEGAN + deadline - time.monotonic())):
                return True
        self.process.kill()
        return False


def gathered():
    rows, names = {}, list(analyses.JOBS)
    # Compiling takes a core. The scans have the most of it, and go first.
    names.sort(key=lambda name: not name.startswith("scan"))
    count = max(2, min(len(names), peers.CORES - len(TIMED)))
    with ThreadPoolExecutor(2 if IS_REHEARSAL else count + len(TIMED)) as pool:

        def begun(*arguments):
            return part if (part := Part(rows, *arguments)).is_ready(CHECKED_BY) else None

        races = [pool.submit(begun, "race", name) for name in TIMED]
        list(pool.map(lambda k: begun("check", *names[k::count]), range(count)))
    ready = [own.result() for own in races if own.result()]
    # The scan goes last, and has the time that the others leave.
    ready.sort(key=lambda part: part.process.args[-1] == "chaotic_scan")
    for number, part in enumerate(ready):
        with contextlib.suppress(BrokenPipeError):
            print(file=part.process.stdin, flush=True)
        now = time.monotonic() - BEGAN
        part.is_ready(now + (TIMED_BY - now) / (len(ready) - number))
    return rows


def report(rows):
    """Prints the tables, and gives the number of cells that failed."""
    failures = []

    def cell(key, shown, is_right=lambda value: True):
        row = rows.get(key, {"failure": "did not finish"})
        if "failure" in row or not is_right(row["value"]):
            failures.append(key)
            words = row.get("failure") or shown(row["value"])
            return f"**Failed:** {' '.join(words.split()).replace('|', '/')}"
        return shown(row["value"])

    print("\n| Analysis | Gap from the CPU in float64 | Allowed | In float32 | Allowed |")
    print("| --- | --- | --- | --- | --- |")
    for name, (_, allowed) in analyses.JOBS.items():
        cells = [
            f"{cell(f'{name}/{k}', '{:.1g}'.format, float(allowed[k]).__ge__)} | {allowed[k]:g}"
            if k in allowed
            else "- | -"
            for k in PRECISIONS
        ]
        print(f"| {name} | {' | '.join(cells)} |")
    print("\n| Job | Members a second | In float32 | Times as fast as diffrax | As all the cores |")
    print("| --- | --- | --- | --- | --- |")
    for name in TIMED:
        ours = rows.get(f"{name}/float64", {}).get("value", np.nan)
        cells = [
            cell(name, str),
            *(cell(f"{name}/{k}", lambda own: f"{own:,.0f}" if own else "-") for k in PRECISIONS),
        ]
        cells += [
            cell(f"{name}/{k}", lambda own, a=ours: f"{a / own:.2g}") for k in ("diffrax", "cpu")
        ]
        print(f"| {' | '.join(cells)} |")
    return len(failures)


def main():
    if "--" in sys.argv:
        part, *names = sys.argv[sys.argv.index("--") + 1 :]
        return {"check": check, "race": race}[part](*names)
    if IS_REHEARSAL:
        cards = "A rehearsal, with no GPU"
    elif devices.accelerators():
        cards = ", ".join(own.device_kind for own in jax.local_devices())
    else:
        return "JAX finds no GPU. See `jaxeco doctor`, or try this script with --rehearse."
    print(f"{cards}; {peers.hardware()}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        # Several parts need the same programs.
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
        failures = report(gathered())
    print(f"\n{failures} cells failed, in {time.monotonic() - BEGAN:.0f} s.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
