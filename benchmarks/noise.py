"""Demographic noise beside rebop, and environmental noise beside vmapped diffrax at equal weak error.

python benchmarks/noise.py [events] [steps]
"""

import functools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import peers
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxeco as je

# The start, the end time, and each reaction of mass action as its constant, reactants and products.
NETWORKS = {
    "SIR of a million": (
        {"S": 999_000, "I": 1000, "R": 0},
        30,
        [(2e-6, "SI", "II"), (1, "I", "R")],
    ),
    "Predators and prey": (
        {"X": 12_000, "Y": 10_000},
        40,
        [(1, "X", "XX"), (1e-4, "XY", "YY"), (1, "Y", "")],
    ),
    "SEIR with births": (
        {"S": 20_000, "E": 800, "I": 1600, "R": 77_600},
        200,
        [
            (5e-5, "SI", "EI"),
            (2, "E", "I"),
            (1, "I", "R"),
            (2000, "", "S"),
            *((0.02, k, "") for k in "SEIR"),
        ],
    ),
}
RUNS = 32 * peers.CORES


def our_network(name):
    start, _, reactions = NETWORKS[name]
    states = list(start)

    def rate(constant, used, t, y, p):
        return functools.reduce(lambda own, k: own * y[states.index(k)], used, 1.0 * constant)

    flows = [
        je.Flow(
            functools.partial(rate, c, used), {k: made.count(k) - used.count(k) for k in states}
        )
        for c, used, made in reactions
    ]

    def rates(t, y, p):
        return [sum(own.change.get(k, 0) * own.rate(t, y, p) for own in flows) for k in states]

    return je.model(rates, states=states, start=start, flows=flows)


def rebop_run(name, seed):
    import rebop

    (start, t_end, reactions), system = NETWORKS[name], rebop.Gillespie()
    for constant, used, made in reactions:
        system.add_reaction(constant, list(used), list(made))
    return system.run(start, t_end, 1, rng=seed)[next(iter(start))].values[-1]


def events():
    with ProcessPoolExecutor(peers.CORES, multiprocessing.get_context("spawn")) as pool:
        for name, (start, t_end, _) in NETWORKS.items():
            options = {"noise": "demographic", "replicates": RUNS, "solver": "exact"}
            ours = functools.partial(je.simulate, our_network(name), {}, t_end, **options)

            def theirs(name=name):
                return list(pool.map(functools.partial(rebop_run, name), range(RUNS), chunksize=4))

            runs, ends = ours(), theirs()
            own = runs[next(iter(start))].values
            gap = abs(own.mean() - np.mean(ends)) / np.sqrt((own.var() + np.var(ends)) / RUNS)
            seconds = peers.in_turns([ours, theirs], 5)
            speed = runs["steps"].values.sum() / np.median(seconds[:, 0]) / 1e6
            each = runs["steps"].values.mean() / 1e6
            about = f"{each:.1f} million events a run, {speed:.0f} million a second"
            peers.show(f"{name}: {about}; means {gap:.1f} standard errors apart", seconds, 3)


# Ours has the model as it is written. diffrax is given the coordinate z in which the noise is additive.
# Each is the rate, the noise, the start; then z's drift, its start, and x as a function of z.
EQUATIONS = {
    "Logistic": (
        lambda x: x * (1 - x),
        lambda x: 0.5 * x,
        0.1,
        lambda z: 0.875 - jnp.exp(z),
        np.log(0.1),
        jnp.exp,
    ),
    "Double well": (lambda x: x - x**3, lambda x: 0.5, -1.0, lambda z: z - z**3, -1.0, lambda z: z),
}
SIGMA, T_END, WEAK_ERROR = 0.5, 10.0, 2e-3
CHECKED, TIMED, CHUNK = 2**21, 2**20, 4096
SOLVERS = {"Heun": diffrax.Heun(), "ShARK": diffrax.ShARK()}


def exact_square(drift, start, state):
    """The mean of x² at the end, from Kolmogorov's backward equation on a fine lattice."""
    z = start + 0.004 * np.arange(-1500, 1000)
    up, down = (SIGMA**2 / 2 / 0.004**2 + way * np.asarray(drift(z)) / 0.008 for way in (1, -1))
    up[-1] = down[0] = 0
    moves = sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1], format="csc")
    ends = np.asarray(state(z)) ** 2
    return solve_ivp(lambda t, u: moves @ u, (0, T_END), ends, "BDF", jac=moves, rtol=1e-8).y[
        1500, -1
    ]


def diffrax_peer(solver, drift, start, state, strength=lambda z: SIGMA):
    area = (
        diffrax.SpaceTimeLevyArea
        if isinstance(solver, diffrax.ShARK)
        else diffrax.BrownianIncrement
    )

    def one(key, step):
        noise = diffrax.ControlTerm(
            lambda t, z, _: strength(z), diffrax.UnsafeBrownianPath((), key, area)
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, z, _: drift(z)), noise)
        options = {"adjoint": diffrax.ForwardMode(), "throw": False}
        return state(diffrax.diffeqsolve(terms, solver, 0.0, T_END, step, start, **options).ys[-1])

    @jax.jit
    def chunk(seed, step):
        return jax.vmap(one, (0, None))(jax.random.split(jax.random.key(seed), CHUNK), step)

    def run(count, step):
        with ThreadPoolExecutor(peers.CORES) as pool:
            return np.hstack(
                list(pool.map(lambda i: np.asarray(chunk(i, step)), range(count // CHUNK)))
            )

    return run


@np.errstate(over="ignore")
def step_for(run, exact):
    """The first of a ladder, a fifth apart, from which two in a row meet the error."""
    met = None
    for step in T_END / np.unique(np.rint(28 * 1.2 ** np.arange(20))):
        is_met = abs(np.mean(run(CHECKED, step) ** 2) / exact - 1) <= WEAK_ERROR
        if met and is_met:
            return met
        met = step if is_met else None
    sys.exit("The error was never met.")


def our_runs(name):
    rate, noise, start, *_ = EQUATIONS[name]
    model = je.model(
        lambda t, y, p: rate(y),
        states=["x"],
        start={"x": start},
        diffusion=lambda t, y, p: noise(y),
    )
    warnings.filterwarnings("ignore", "The step")

    def run(count, step, **where):
        options = {"noise": "environmental", "replicates": count, "step": step}
        return je.simulate(model, {}, T_END, **options, **where)["x"].values

    return run


def steps():
    for name, (rate, noise, start, *in_z) in EQUATIONS.items():
        exact = exact_square(*in_z)
        tools = {"jaxeco": our_runs(name)} | {
            k: diffrax_peer(own, *in_z) for k, own in SOLVERS.items()
        }
        lengths = {k: step_for(run, exact) for k, run in tools.items()}
        calls = [functools.partial(run, TIMED, lengths[k]) for k, run in tools.items()]
        seconds = peers.in_turns(calls, 5)
        best = np.column_stack([seconds[:, 0], seconds[:, 1:].min(axis=1)])
        peers.show(
            f"{name}, with steps of " + ", ".join(f"{h:.2g} for {k}" for k, h in lengths.items()),
            best,
            10,
        )
        if noise(1.0) != noise(2.0):
            as_written(name, calls[0], rate, noise, start, exact)


def as_written(name, ours, rate, noise, start, exact):
    """In x itself Heun is of order 1. The error would take it minutes to meet, so it is let off."""

    def corrected(x):
        return rate(x) - noise(x) * jax.grad(noise)(x) / 2

    run, count = diffrax_peer(diffrax.Heun(), corrected, start, lambda x: x, noise), TIMED // 2
    error = abs(np.mean(run(count, 0.05) ** 2) / exact - 1)
    seconds = peers.in_turns([ours, lambda: run(count, 0.05)], 3) * [1, TIMED / count]
    peers.show(f"{name}, beside Heun in x at an error of {error:.0e}", seconds, 10)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(peers.hardware())
    for part in (events, steps):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
