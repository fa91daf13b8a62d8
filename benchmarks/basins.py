"""Whole basin maps beside hand-written vmapped diffrax runs that give the same labels.

python benchmarks/basins.py [pendulum]
"""

import functools
import importlib.util
import os
import subprocess
import sys

import diffrax
import numpy as np
from peers import diffrax_peer, hardware, in_turns, show, time_to_tell, timed
from problems import HSIEH, PENDULUM

import jaxeco as je
from jaxeco._engines.llvm.kernel import Kernel

CASE8 = je.models.hsieh("case8")
# The baseline's time is linear in the members, so it runs these and is scaled up.
BASELINE_MEMBERS = 51_200

HAND_WRITTEN = """
import diffrax, jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
def rates(t, y, args):
    s, i, p1, p2 = y
    healthy, infected = s / (1 + 0.01 * s), i / (1 + 0.402 * i)
    return jnp.stack([
        2 * s * (1 - (s + i) / 490) - 0.002 * i * s - 0.1 * healthy * (p1 + p2),
        0.002 * i * s - 0.5 * infected * (p1 + p2) - 0.4 * i,
        0.015 * healthy * p1 - p1 - 0.1 * infected * p1,
        0.1 * infected * p1 - 0.5 * p2])
def one(y0):
    return diffrax.diffeqsolve(diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 100.0, None, y0,
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6)).ys[-1]
print(jax.jit(jax.vmap(one))(np.random.default_rng(0).uniform(1, 60, (1000, 4))).sum())
"""


def table(problem, starts):
    return je.table(dict(zip(problem.box, starts.T, strict=True)))


def case8():
    starts = HSIEH.starts(1_000_000)
    members, few = table(HSIEH, starts), starts[:BASELINE_MEMBERS]
    je.basins(CASE8, table(HSIEH, few))
    result = je.basins(CASE8, members)
    labels = result["label"].values[:BASELINE_MEMBERS]

    peer = diffrax_peer(HSIEH, diffrax.Tsit5())
    t_end = time_to_tell(peer, few, result)
    turns = in_turns([lambda: je.basins(CASE8, members), lambda: peer(few, 1e-6, t_end)], 5)
    show(f"A million starts, and diffrax to T={t_end}", turns * [1, len(starts) / len(few)], 100)

    def general():
        return je.basins(CASE8, table(HSIEH, few), engine="diffrax")["label"].values

    turns = in_turns([general, lambda: peer(few, 1e-6, t_end)], 3)
    show(f'With engine="diffrax", where {(general() != labels).sum()} labels differ', turns)
    return members


def outside_the_kernel(members):
    """On one thread, so that the times add up."""
    inside, build = [], Kernel.run

    def clocked(self, *arguments, **named):
        compiled = self.function
        self.function = lambda *values: inside.append(timed(lambda: compiled(*values))[0])
        build(self, *arguments, **named)
        self.function = compiled

    os.environ["JAXECO_THREADS"], Kernel.run = "1", clocked
    seconds, _ = timed(lambda: je.basins(CASE8, members))
    Kernel.run = build
    del os.environ["JAXECO_THREADS"]
    print(f"outside the kernel: {1 - sum(inside) / seconds:.0%} of the time")


def cold():
    runs = [
        functools.partial(subprocess.run, [sys.executable, *own], check=True, capture_output=True)
        for own in (("-m", "jaxeco", "basins", "hsieh:case8"), ("-c", HAND_WRITTEN))
    ]
    show("The command for 262,144 starts, and a diffrax script for 1,000", in_turns(runs, 5))


def pendulum():
    model = je.model(PENDULUM.model._equations.rates, states=PENDULUM.box, angles=["theta"])
    starts = PENDULUM.starts(10_000)
    ours = functools.partial(je.basins, model, table(PENDULUM, starts))
    theirs = functools.partial(diffrax_peer(PENDULUM, diffrax.Tsit5()), starts, 1e-6, 1000)
    differ = ((np.abs(theirs()[:, 1]) > 1) != ours()["label"].values).sum()
    show(
        f"The pendulum, and diffrax to T=1000; {differ} labels differ", in_turns([ours, theirs], 3)
    )
    against_pybasin(ours)


def against_pybasin(ours):
    """pybasin at its quickest: its JAX solver, a loose tolerance, and one hand-chosen feature."""
    if not importlib.util.find_spec("pybasin"):
        print("pybasin is not installed; it needs Python 3.12 or 3.13")
        return
    from pybasin.basin_stability_estimator import BasinStabilityEstimator
    from pybasin.feature_extractors.feature_extractor import FeatureExtractor
    from pybasin.sampler import UniformRandomSampler
    from pybasin.solvers.jax_ode_system import JaxODESystem
    from pybasin.solvers.jax_solver import JaxSolver
    from sklearn.cluster import KMeans

    class Pendulum(JaxODESystem):
        def ode(self, t, y, p):
            return PENDULUM.jax_rates(y)

    class MeanSpeed(FeatureExtractor):
        def extract_features(self, solution):
            return solution.y[:, :, 1:].mean(dim=0)

    estimator = BasinStabilityEstimator(
        Pendulum({"unused": 0.0}),
        UniformRandomSampler(*np.transpose(list(PENDULUM.box.values())).tolist()),
        n=10_000,
        solver=JaxSolver(t_steps=20, t_eval=(950, 1000), rtol=1e-6, atol=1e-6, cache_dir=None),
        feature_extractor=MeanSpeed(),
        feature_selector=None,
        predictor=KMeans(2, random_state=0),
    )
    shares = sorted(estimator.run()["basin_stability"].values()), ours()["share"].values
    show("pybasin, with shares {} to our {}".format(*shares), in_turns([ours, estimator.run], 3))


if __name__ == "__main__":
    print(hardware())
    if sys.argv[1:] != ["pendulum"]:
        outside_the_kernel(case8())
        cold()
    pendulum()
