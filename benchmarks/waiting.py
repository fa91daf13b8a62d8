"""Where users wait: whole commands, beside the release, in new processes.

python benchmarks/waiting.py [REVISION]
"""

import sys
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import peers

import jaxeco as je

RELEASE = "f037d1c"
LINES = (
    "--help",
    "basins hsieh:case8 --plot case8.png",
    "simulate hsieh:case8 --sample 1000000 --time 100",
    "scan hsieh:case8 --grid K=100:700:60 --grid mu=0.1:1:60",
)
PLANE = {"K": (100, 700, 60), "mu": (0.1, 1, 60)}


def beside_the_release(revision, folder):
    sources = peers.SOURCE, peers.source_of(revision, folder)

    def python(source, *arguments):
        return peers.python(source, *arguments, folder=folder)

    for line in LINES:
        runs = [lambda s=s, line=line: python(s, "-m", "jaxeco", *line.split()) for s in sources]
        peers.show(f"jaxeco {line}", peers.in_turns(runs, 5))


def beside_diffrax():
    """By hand: 64 starts at each point to a fixed time, sorted by what is left and whether it swings."""
    model = je.models.hsieh("case8")
    axes = {name: np.linspace(*ends) for name, ends in PLANE.items()}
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
