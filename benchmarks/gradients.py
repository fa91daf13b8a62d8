"""Gradients through `je.solve` beside diffrax's at equal error, and NumPyro's NUTS on each.

python benchmarks/gradients.py [gradients] [nuts]
"""

import functools
import itertools
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import peers
from fit import LOGARITHMS, OPTIMUM, YEARS

import jaxeco as je

ERROR, ROUNDS, CALLS = 1e-6, 5, 10


class Problem(NamedTuple):
    """The gradient is that of the sum of squares of the states, by the parameters `k`."""

    rates: object
    k: np.ndarray
    start: np.ndarray
    times: np.ndarray


def predation(y, k):
    return jnp.stack([y[0] * (k[0] - k[1] * y[1]), y[1] * (k[3] * y[0] - k[2])])


def epidemic(y, k):
    new = k[0] * y[0] * y[2]
    return jnp.stack(
        [k[3] * (1 - y[0]) - new, new - (k[1] + k[3]) * y[1], k[1] * y[1] - (k[2] + k[3]) * y[2]]
    )


def community(y, k):
    return y * (1 - k.reshape(10, 10) @ y)


PROBLEMS = {
    "Lynx and hare, 4 parameters": Problem(predation, OPTIMUM[:4], OPTIMUM[4:], YEARS),
    "SEIR, 4 parameters": Problem(
        epidemic, np.array([0.6, 0.25, 0.2, 0.002]), np.array([0.99, 0.005, 0.005]), np.arange(7.0, 200, 7)
    ),
    "Ten competitors, 100 parameters": Problem(
        community, (np.eye(10) + np.random.default_rng(0).uniform(0.05, 0.5, (10, 10))).ravel(),
        np.linspace(0.01, 0.2, 10), np.arange(1.0, 21),
    ),
}  # fmt: skip


def by_jaxeco(problem, tolerance):
    """The states as a function of the parameters and the start."""
    states = {f"y{i}": (0, 2 * own) for i, own in enumerate(problem.start)}
    model = je.model(lambda t, y, p: problem.rates(y, p.k), states=states, params={"k": problem.k})
    return lambda k, y0: (
        je.solve(model.with_params(k=k), y0, problem.times, rtol=tolerance, throw=False).ys
    )


def by_diffrax(problem, tolerance, solver, adjoint, steps=1024):
    def run(k, y0):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: problem.rates(y, k)), solver, 0.0, problem.times[-1], None, y0, k,
            saveat=diffrax.SaveAt(ts=problem.times), adjoint=adjoint, max_steps=steps, throw=False,
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-3),
        ).ys  # fmt: skip

    return run


MODES = {
    "forward": (diffrax.ForwardMode(), jax.jacfwd),
    # With a checkpoint at every step, none is taken twice.
    "reverse": (diffrax.RecursiveCheckpointAdjoint(checkpoints=256), jax.grad),
    "backsolve": (diffrax.BacksolveAdjoint(), jax.grad),
}


def gradient_of(problem, run, transform=jax.grad):
    return transform(lambda k: jnp.sum(run(k, problem.start) ** 2))


def exact_gradient(problem):
    tight = by_diffrax(problem, 1e-13, diffrax.Tsit5(), diffrax.ForwardMode(), 10**5)
    return gradient_of(problem, tight, jax.jacfwd)(problem.k)


def at_equal_error(gradient_at, exact):
    """The loosest tolerance, in steps of a factor of 2, at which the gradient is within `ERROR`."""

    def is_within(halvings):
        found = gradient_at(1e-4 / 2**halvings)
        return bool(np.linalg.norm(found - exact) <= ERROR * np.linalg.norm(exact))

    low, high = -1, 23
    while high - low > 1:
        low, high = (low, middle) if is_within(middle := (low + high) // 2) else (middle, high)
    return 1e-4 / 2**high


def repeated(function, argument, count):
    """Within one program, as in a sampler, so that Python's cost of a call counts for neither."""
    many = jax.jit(lambda own: jax.lax.map(function, own))
    arguments = jnp.tile(argument, (count, 1))
    return lambda: many(arguments).block_until_ready()


def mapped(function, ks, threads):
    many, parts = jax.jit(jax.vmap(function)), np.split(ks, threads)

    def run():
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda own: [np.asarray(many(own)) for _ in range(CALLS)], parts))

    return run


def diffrax_candidates(problem, exact):
    """Each method and mode at its tolerance, which is an argument so that it compiles once."""
    for solver, (mode, (adjoint, transform)) in itertools.product(
        (diffrax.Tsit5(), diffrax.Dopri8()), MODES.items()
    ):

        def gradient(k, tolerance, solver=solver, adjoint=adjoint, transform=transform):
            return gradient_of(problem, by_diffrax(problem, tolerance, solver, adjoint), transform)(
                k
            )

        compiled = jax.jit(gradient)
        tolerance = at_equal_error(lambda own, f=compiled: f(problem.k, own), exact)
        yield f"{type(solver).__name__}, {mode}", functools.partial(gradient, tolerance=tolerance)


def gradients():
    print(
        "| Problem | Gradients | jaxeco, µs each | diffrax's quickest | Times as fast |\n"
        + "| --- " * 5
        + "|"
    )
    for name, problem in PROBLEMS.items():
        exact = exact_gradient(problem)
        tolerance = at_equal_error(
            lambda own, p=problem: gradient_of(p, by_jaxeco(p, own))(p.k), exact
        )
        ours = gradient_of(problem, by_jaxeco(problem, tolerance))
        theirs = dict(diffrax_candidates(problem, exact))
        ks = problem.k * np.random.default_rng(1).uniform(0.9, 1.1, (1000, len(problem.k)))
        single = {k: repeated(f, problem.k, 200) for k, f in theirs.items()}
        cases = {"One": (200, repeated(ours, problem.k, 200), single)}
        for threads in (1, peers.CORES) * (len(problem.k) < 100):
            jobs = {k: mapped(f, ks, threads) for k, f in theirs.items()}
            words = "1,000 under `vmap`" + ", diffrax in threads" * (threads > 1)
            cases[words] = 1000 * CALLS, mapped(ours, ks, 1), jobs
        for words, (count, own, jobs) in cases.items():
            best = min(jobs, key=lambda k, jobs=jobs: peers.timed(jobs[k], 3)[0])
            seconds = peers.in_turns([own, jobs[best]], ROUNDS)
            each, ratios = 1e6 * np.median(seconds[:, 0]) / count, seconds[:, 1] / seconds[:, 0]
            print(
                f"| {name} | {words} | {each:.3g} | {best} | {peers.spread(ratios)} |", flush=True
            )


def nuts():
    """The manual's model. Effective samples are those of the worst unknown, without compiling."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_value

    problem = PROBLEMS["Lynx and hare, 4 parameters"]
    exact = exact_gradient(problem)

    def sampler(run_at, transform):
        tolerance = at_equal_error(
            lambda own: gradient_of(problem, run_at(own), transform)(problem.k), exact
        )
        run = run_at(tolerance)

        def posterior():
            k = numpyro.sample("k", dist.LogNormal(np.log([1, 0.05, 1, 0.05]), 0.7))
            start = numpyro.sample("start", dist.LogNormal(np.full(2, math.log(10)), 1))
            sigma = numpyro.sample("sigma", dist.LogNormal(np.full(2, -1.0), 1))
            numpyro.sample("pelts", dist.Normal(jnp.log(run(k, start)), sigma), obs=LOGARITHMS)

        first = init_to_value(values={"k": problem.k, "start": problem.start})
        kernel = NUTS(
            posterior,
            dense_mass=True,
            init_strategy=first,
            forward_mode_differentiation=transform is jax.jacfwd,
        )
        chain = MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)

        @jax.jit
        def draws(key):
            chain.run(key)
            return chain.get_samples()

        return draws

    tools = {"jaxeco": sampler(functools.partial(by_jaxeco, problem), jax.grad)}
    for solver, mode in itertools.product(
        (diffrax.Tsit5(), diffrax.Dopri8()), ("forward", "reverse")
    ):
        run_at = functools.partial(by_diffrax, problem, solver=solver, adjoint=MODES[mode][0])
        tools[f"diffrax, {type(solver).__name__}, {mode}"] = sampler(run_at, MODES[mode][1])
    tools = {name: own.lower(jax.random.key(0)).compile() for name, own in tools.items()}
    rates = {name: [] for name in tools}
    for seed, (name, draws) in itertools.product(range(3), tools.items()):
        seconds, found = peers.timed(lambda f=draws, s=seed: jax.device_get(f(jax.random.key(s))))
        rates[name].append(
            min(effective_sample_size(own[None]).min() for own in found.values()) / seconds
        )
    print(
        "| Through | Effective samples a second | jaxeco has this many times as many |\n"
        + "| --- " * 3
        + "|"
    )
    for name, own in rates.items():
        print(
            f"| {name} | {np.median(own):,.0f} | {peers.spread(np.divide(rates['jaxeco'], own))} |"
        )


if __name__ == "__main__":
    print(peers.hardware())
    for part in (gradients, nuts):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
