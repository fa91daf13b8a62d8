"""Where users wait: help, the README's command and scans, beside the release, in new processes.

python benchmarks/waiting.py [REVISION]
"""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import peers

import jaxeco as je

ROOT, RELEASE = Path(__file__).parents[1], "6b14f23"
SCANS = {
    "case8": {"K": (100, 700, 60), "mu": (0.1, 1, 60)},
    "case9": {"K": (510, 700, 30), "mu": (0.2, 0.6, 30)},
}
SCAN = """
import sys, time, numpy as np, jaxeco as je
model, points = je.models.hsieh({case!r}), je.grid({{k: np.linspace(*v) for k, v in {axes!r}.items()}})
for _ in range(2):
    began = time.perf_counter()
    result = je.scan(model, points)
    print(time.perf_counter() - began)
np.save(sys.argv[1], result["regime"].values.astype(str))
"""


def beside_the_release(revision, folder):
    archive = subprocess.run(
        ["git", "archive", revision, "src"], cwd=ROOT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    sources = ROOT / "src", folder / "src"
    for source in sources:
        compileall.compile_dir(source, quiet=1)

    def python(source, *arguments):
        own = os.environ | {"PYTHONPATH": str(source), "JAXECO_CACHE": str(folder / "cache")}
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=folder, env=own, capture_output=True, check=True).stdout

    for line, target in (("--help", 5), ("basins hsieh:case8 --plot case8.png", 1.7)):
        runs = [lambda s=s, line=line: python(s, "-m", "jaxeco", *line.split()) for s in sources]
        peers.show(f"jaxeco {line}", peers.in_turns(runs, 5), target)
    for case, axes in SCANS.items():
        code = SCAN.format(case=case, axes=axes)
        seconds = np.array(
            [
                [python(s, "-c", code, f"{i}.npy").split() for i, s in enumerate(sources)]
                for _ in range(3)
            ],
            float,
        )
        differ = np.not_equal(*(np.load(folder / f"{i}.npy") for i in (0, 1))).sum()
        peers.show(f"Scan of {case}, first call", seconds[:, :, 0], 4)
        peers.show(f"Scan of {case}, second call; {differ} regimes differ", seconds[:, :, 1], 4)


def beside_diffrax():
    """By hand: 64 starts at each point to a fixed time, sorted by what is left and whether it swings."""
    model = je.models.hsieh("case8")
    axes = {name: np.linspace(*ends) for name, ends in SCANS["case8"].items()}
    low, high = np.transpose(list(model.ranges.values()))
    starts = np.random.default_rng(0).uniform(low, high, (64, 4))

    def one(start, K, mu):
        own = model.with_params(K=K, mu=mu)
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: own(t, y)), diffrax.Tsit5(), 0.0, 500.0, None, start,
            saveat=diffrax.SaveAt(ts=jnp.linspace(450, 500, 16)), throw=False, max_steps=20_000,
            stepsize_controller=diffrax.PIDController(1e-6, 1e-9), adjoint=diffrax.ForwardMode(),
        ).ys  # fmt: skip
        swings = jnp.ptp(ys[:, 0]) > 0.01 * ys[:, 0].max()
        return 16 * swings + (ys.max(axis=0) > 1e-3) @ 2 ** np.arange(4)

    each = jax.jit(jax.vmap(jax.vmap(one, (0, None, None)), (None, 0, 0)))
    # Its time is linear in the points, so it runs every ninth and is scaled up.
    points = [
        grid[1::3, 1::3].reshape(-1, 8) for grid in np.meshgrid(*axes.values(), indexing="ij")
    ]
    found = {}

    def by_hand():
        with peers.ThreadPoolExecutor(peers.CORES) as pool:
            found["hand"] = np.vstack(
                list(pool.map(lambda *at: np.asarray(each(starts, *at)), *points))
            )

    seconds = peers.in_turns([lambda: found.update(ours=je.scan(model, axes)), by_hand], 3) * [1, 9]
    counts = found["ours"]["n_attractors"].values[1::3, 1::3].ravel()
    differ = np.mean([len(set(own)) for own in found["hand"]] != counts)
    peers.show(
        f"Scan of case8 beside diffrax, whose count differs at {differ:.0%} of points", seconds
    )


if __name__ == "__main__":
    print(peers.hardware())
    with tempfile.TemporaryDirectory() as scratch:
        beside_the_release(sys.argv[1] if sys.argv[1:] else RELEASE, Path(scratch))
    beside_diffrax()
