"""Basins of Hsieh case 8 as a batch run, beside the same in memory: throughput and peak memory.

python benchmarks/batch.py [--starts 1e8] [--chunk 1e6] [--folder DIR]

The study is run at a tenth of the size and at the whole, each as a new user would: a fresh command,
with its start-up and its merge. The peer is jaxeco.basins on the same cores, already compiled, on
the smaller grid. The figures for 1e10 starts are those of docs/cluster.md.
"""

import argparse
import contextlib
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import jaxeco as je
from jaxeco._core.machine import readable_bytes, usable_cores

STUDY = """
model = "hsieh:case8"
analysis = "basins"
chunk = {chunk}
[set]
S = 250
P2 = 1
[grid]
I = "1:300:{side}"
P1 = "1:60:{side}"
"""


def in_memory(side):
    def run(side):
        axes = {"I": np.linspace(1, 300, side), "P1": np.linspace(1, 60, side)}
        return je.basins(je.models.hsieh("case8"), axes | {"S": 250, "P2": 1})

    run(300)
    began, cpu = time.perf_counter(), time.process_time()
    result = run(side)
    return result, time.perf_counter() - began, time.process_time() - cpu


def as_batch(side, chunk, folder):
    study = folder / f"{side}.toml"
    study.write_text(STUDY.format(side=side, chunk=chunk))
    command = [sys.executable, "-m", "jaxeco", "batch", "run", study]
    began, before, peak = time.perf_counter(), psutil.Process().cpu_times(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as driver:
        # The markers have each worker's exact peak; watching adds the driver's and the merge's.
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, *(p.memory_info().rss for p in [driver, *driver.children()]))
            time.sleep(0.1)
    wall, after = time.perf_counter() - began, psutil.Process().cpu_times()
    status = je.batch.status(study)
    assert status.finished, status
    files = [path.stat() for path in status.output.rglob("*") if path.is_file()]
    last_chunk = max(p.stat().st_mtime for p in status.output.glob("jaxeco-batch/done/*"))
    return {
        "status": status,
        "wall": wall,
        "cpu": sum(after[2:4]) - sum(before[2:4]),
        "peak": max(peak, status.peak_memory),
        "merge": (status.output / "zarr.json").stat().st_mtime - last_chunk,
        "bytes": sum(file.st_size for file in files),
        "files": len(files),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=float, default=1e8)
    parser.add_argument("--chunk", type=float, default=1e6)
    parser.add_argument("--folder", help="where the stores go; by default a temporary folder")
    arguments = parser.parse_args()
    sides = [math.ceil(math.sqrt(arguments.starts / part)) for part in (10, 1)]

    # The median of three, since one short run is at the mercy of whatever else the machine does.
    peers = sorted((in_memory(sides[0]) for _ in range(3)), key=lambda run: run[1])
    peer, peer_wall, peer_cpu = peers[1]
    peer_size = peer["label"].size
    print(f"{usable_cores()} cores. In memory: {peer_size / peer_wall:,.0f} starts a second.\n")
    print("     starts  seconds  starts/s  of in-memory (by CPU time)  largest process")
    runs = []
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        for side in sides:
            runs.append(run := as_batch(side, int(arguments.chunk), Path(folder)))
            size, scale = side**2, side**2 / peer_size
            print(
                f"{size:>11,} {run['wall']:8.1f} {size / run['wall']:9,.0f} "
                f"{scale * peer_wall / run['wall']:13.0%} {scale * peer_cpu / run['cpu']:13.0%} "
                f"{readable_bytes(run['peak']):>16}"
            )
        stored = je.load(runs[0]["status"].output)
        differing = int((stored["label"] != peer["label"]).sum())
    small, large = runs
    print(f"\nLabels that differ from those in memory: {differing} of {peer_size:,}.")
    print(f"Peak at the whole size over that at a tenth: {large['peak'] / small['peak']:.3f}.")

    status = large["status"]
    # The difference between the two runs leaves out what both spend on starting.
    rate = (status.members - small["status"].members) / (large["cpu"] - small["cpu"])
    startup, scale = large["cpu"] - status.members / rate, 1e10 / status.members
    print(f"\nOne core: {rate:,.0f} starts a CPU second. Starting: {startup:.0f} CPU seconds.")
    merge, disk = large["merge"], large["bytes"]
    print(f"Merge: {merge:.1f} s. Store: {readable_bytes(disk)} in {large['files']} files.")
    print(
        f"1e10 starts: {1e10 / rate / 3600:.1f} core-hours, a merge of at most "
        f"{scale * merge / 60:.0f} minutes, and at most {readable_bytes(scale * disk)} in "
        f"{3 * scale * status.chunks:,.0f} files."
    )
    sys.exit(differing > 0)


if __name__ == "__main__":
    main()
