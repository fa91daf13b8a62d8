"""Scans, and the other planes: beside the release, beside maps by hand, and judged by long runs.

python benchmarks/scans.py [release] [steps] [peers] [judge] [growth]
"""

import collections
import copy
import functools
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import peers

import jaxeco as je

RELEASE = "f037d1c"
START = {"x": 0.8, "y": 0.2, "z": 9.0}
CHAIN = {"b1": (2, 6.2), "d2": (0.004, 0.016)}


def chain_rates(x, y, z, b1, d2):
    """Hastings and Powell (1991), for each individual."""
    first, second = 5 / (1 + b1 * x), 0.1 / (1 + 2 * y)
    return 1 - x - first * y, first * x - second * z - 0.4, second * y - d2


@je.model(states={"x": (0, 1), "y": (0, 1), "z": (0, 12)}, params={"b1": 3.0, "d2": 0.01})
def chain(t, y, p):
    return y * jnp.stack(chain_rates(*y, p.b1, p.d2))


@je.model(states=dict.fromkeys("SEI", (0, 1)), params={"beta": 1241.0, "a": 0.1}, period=1.0)
def measles(t, y, p):
    S, E, I = y
    new = p.beta * (1 + p.a * jnp.cos(2 * jnp.pi * t)) * S * I
    return 0.02 * (1 - S) - new, new - (0.02 + 365 / 8) * E, 365 / 8 * E - (0.02 + 365 / 5) * I


@je.model(states={"x": (0, 1), "y": (0, 1)}, params={"b": 0.3, "a": 0.5}, period=1.0)
def seasonal_prey(t, y, p):
    eaten = 2 * y[0] * y[1] / (p.b * (1 + p.a * jnp.sin(2 * jnp.pi * t)) + y[0])
    return 2 * jnp.pi * (y[0] * (1 - y[0]) - eaten), 2 * jnp.pi * (eaten - y[1])


@je.model(states={"r": (0, 1), "c": (0, 1), "p": (0, 1.2)}, params={"K": 0.95, "yp": 2.876})
def allometric_chain(t, y, p):
    r, c, top = y
    first, second = 0.4 * 2.009 * c * r / (r + 0.16129), 0.08 * p.yp * top * c / (c + 0.5)
    return r * (1 - r / p.K) - first, first - 0.4 * c - second, second - 0.08 * top


def plane(ranges, side):
    return {name: np.linspace(*ends, side) for name, ends in ranges.items()}


CASE8, CASE9 = je.models.hsieh("case8"), je.models.hsieh("case9")
# Each gives a plane's result from its side. The two after measles were not used in tuning.
JOBS = {
    "Food chain, one start": (lambda n: je.scan(chain, plane(CHAIN, n), START), 40),
    "Food chain, 64 starts": (lambda n: je.scan(chain, plane(CHAIN, n)), 20),
    "Case 9": (lambda n: je.scan(CASE9, plane({"K": (150, 1200), "gamma1": (0.5, 1.5)}, n)), 48),
    "Measles": (lambda n: je.scan(measles, plane({"beta": (500, 2000), "a": (0, 0.3)}, n)), 16),
    "Seasonal prey": (
        lambda n: je.scan(seasonal_prey, plane({"b": (0.2, 0.5), "a": (0, 0.9)}, n)),
        16,
    ),
    "Allometric chain": (
        lambda n: je.scan(allometric_chain, plane({"K": (0.8, 1.05), "yp": (2.5, 3.2)}, n)),
        16,
    ),
    "`equilibria`, case 8": (
        lambda n: je.equilibria(CASE8, plane({"K": (100, 1000), "mu": (0.1, 1.5)}, n)),
        400,
    ),
    "`equilibria`, food chain": (lambda n: je.equilibria(chain, plane(CHAIN, n)), 300),
    "`hopf`, case 8": (
        lambda n: je.hopf(
            CASE8, {"K": (100, 1200)}, plane({"mu": (0.1, 1.5), "gamma1": (0.5, 1.5)}, n)
        ),
        160,
    ),
}


def in_a_process(source, *arguments):
    return json.loads(peers.python(source, __file__, "--", *map(str, arguments)))


def measured(name, side):
    """Seconds for a point once a smaller plane has compiled the kernels, and the share unresolved."""
    job, side = JOBS[name][0], int(side)
    job(side // 3)
    seconds, result = peers.timed(lambda: job(side), 1 if "`" not in name else 3)
    peak = 2**20 * peers.peak_mib()
    return (
        seconds / side**2,
        float(result.get("unresolved", np.zeros(1)).mean()),
        peak,
        result.nbytes,
    )


def release():
    print("| Plane | Points | ms a point | Times as fast | Starts unresolved: now, before |")
    with tempfile.TemporaryDirectory() as folder:
        sources = peers.SOURCE, peers.source_of(RELEASE, Path(folder))
        for name, (_, side) in JOBS.items():
            new, old = (in_a_process(source, name, side) for source in sources)
            figures = f"{1e3 * new[0]:.2g} | {old[0] / new[0]:.1f} | {new[1]:.2%}, {old[1]:.2%}"
            print(f"| {name} | {side**2:,} | {figures} |", flush=True)


def steps():
    """On one core. A scan's own integration is its starts' runs, and the runs that test chaos."""
    from jaxeco._attractors.find.rounds import Round
    from jaxeco._attractors.verify import chaos
    from jaxeco._engines.llvm.engine import FusedEngine
    from jaxeco._engines.llvm.kernel import Kernel

    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    counts = collections.Counter()

    def counting(owner, name, key, figure):
        function = getattr(owner, name)

        def counted(*arguments, **options):
            before = figure()
            result = function(*arguments, **options)
            counts[key] += (
                result.steps.sum() - arguments[4].steps.sum() if key == "all" else figure() - before
            )
            return result

        setattr(owner, name, counted)

    counting(FusedEngine, "advance", "all", int)
    counting(Round, "run", "starts", lambda: counts["all"])
    counting(chaos, "examine", "chaos", lambda: counts["all"])
    counting(Kernel, "run", "kernel", time.perf_counter)
    print("| Plane | Steps a point: the starts' | Testing chaos | All | Kernel's share |")
    for name, (job, side) in JOBS.items():
        job(side // 3)
        counts.clear()
        seconds = peers.timed(functools.partial(job, side))[0]
        own = " | ".join(f"{counts[k] / side**2:,.0f}" for k in ("starts", "chaos", "all"))
        print(f"| {name} | {own} | {counts['kernel'] / seconds:.0%} |", flush=True)


# Maps by hand, from one start. A map has the peaks of z in a period, or one of these.
RESTS, WITHOUT_Z, APERIODIC, UNRESOLVED = 0, -1, -2, -3
TRANSIENT, MEASURED, SAMPLED = 5000, 10_000, np.arange(0.0, 3000)


def ours(points):
    found = je.scan(chain, points, START).isel(attractor=0)
    peaks, kind = found["n_peaks"].sel(state="z").values, found["kind"].values
    cases = [kind == "", found["z_max"].values == 0, kind == "equilibrium", kind != "cycle"]
    return np.select(cases, [UNRESOLVED, WITHOUT_Z, RESTS, APERIODIC], peaks).ravel()


def classified(exponent, z, same=1e-4, chaotic=5e-4):
    """From the largest exponent, and from log z over (point, time)."""
    found = np.full(len(z), UNRESOLVED)
    for i, own in enumerate(z):
        at = 1 + np.flatnonzero((own[1:-1] > own[:-2]) & (own[1:-1] >= own[2:]))
        slope, bend = (own[at + 1] - own[at - 1]) / 2, own[at + 1] - 2 * own[at] + own[at - 1]
        peaks = own[at] - slope**2 / (2 * bend)
        lags = (k for k in range(1, len(at) // 2) if np.abs(peaks[k:] - peaks[:-k]).max() < same)
        found[i] = next(lags, UNRESOLVED)
    cases = [
        z.max(axis=1) < np.log(0.05),
        np.ptp(z, axis=1) < 1e-4,
        # A cycle's measured exponent is not quite 0.
        (exponent > chaotic) & (found == UNRESOLVED),
    ]
    return np.select(cases, [WITHOUT_Z, RESTS, APERIODIC], found)


def by_heyoka(tolerance, transient, measured, sampled, batch=16):
    """In logarithms. The transient and the samples have no tangent."""
    import heyoka

    u, v = heyoka.make_vars("a", "b", "c"), heyoka.make_vars("va", "vb", "vc")
    rates = chain_rates(*map(heyoka.exp, u), heyoka.par[0], heyoka.par[1])
    image = [heyoka.sum([heyoka.diff(f, k) * w for k, w in zip(u, v, strict=True)]) for f in rates]
    plain = list(zip(u, rates, strict=True))
    systems = plain, plain + list(zip(v, image, strict=True))
    options = {"tol": tolerance, "fast_math": True, "pars": np.ones((2, batch))}
    made = [heyoka.taylor_adaptive_batch(k, np.ones((len(k), batch)), **options) for k in systems]

    def block(pars):
        run, tangent = (copy.copy(own) for own in made)
        run.pars[:] = tangent.pars[:] = pars
        run.state[:] = np.log(list(START.values()))[:, None]
        run.propagate_for(float(transient))
        tangent.state[:3], growth = run.state, 0
        for _ in range(measured // 500):
            tangent.propagate_for(500.0)
            growth += np.log(length := np.linalg.norm(tangent.state[3:], axis=0))
            tangent.state[3:] /= length
        run.state[:] = tangent.state[:3]
        run.set_time(0.0)
        return growth / measured, run.propagate_grid(np.tile(sampled[:, None], batch))[1][:, 2].T

    return functools.partial(mapped, block, batch)


def by_diffrax(batch=64):
    import diffrax

    def solved(rates, y, end, pars, times=None):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, end, None, y, pars, max_steps=None,
            saveat=diffrax.SaveAt(t1=times is None, ts=times), adjoint=diffrax.ForwardMode(),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        ).ys  # fmt: skip

    def plain(t, u, pars):
        return jnp.stack(chain_rates(*jnp.exp(u), *pars))

    def with_tangent(t, y, pars):
        rates, image = jax.jvp(lambda u: plain(t, u, pars), (y[:3],), (y[3:6],))
        growth = image @ y[3:6] / (y[3:6] @ y[3:6])
        return jnp.concatenate([rates, image - growth * y[3:6], growth[None]])

    def one(pars):
        u = solved(plain, jnp.log(jnp.array(list(START.values()))), TRANSIENT, pars)[0]
        y = solved(with_tangent, jnp.append(u, jnp.array([1.0, 0, 0, 0])), MEASURED, pars)[0]
        return y[6] / MEASURED, solved(plain, y[:3], SAMPLED[-1], pars, SAMPLED)[:, 2]

    return functools.partial(mapped, jax.jit(jax.vmap(one, 1)), batch)


def mapped(block, batch, pars, **options):
    def labels(first):
        return classified(*map(np.asarray, block(pars[:, first : first + batch])), **options)

    with peers.ThreadPoolExecutor(peers.CORES) as pool:
        return np.concatenate(list(pool.map(labels, range(0, pars.shape[1], batch))))


def beside_peers(side=48):
    points = plane(CHAIN, side)
    pars = np.reshape(np.meshgrid(*points.values(), indexing="ij"), (2, -1))
    tools = {"heyoka": by_heyoka(1e-6, TRANSIENT, MEASURED, SAMPLED), "diffrax": by_diffrax()}
    found = {}
    runs = [lambda: found.update(ours=ours(points))]
    runs += [lambda k=k, own=own: found.update({k: own(pars)}) for k, own in tools.items()]
    seconds = peers.in_turns(runs, 2)
    print(f"jaxeco leaves {np.mean(found['ours'] == UNRESOLVED):.1%} unresolved")
    for i, name in enumerate(tools, 1):
        is_open = found[name] == UNRESOLVED
        differs = np.mean((found[name] != found["ours"]) & ~is_open & (found["ours"] != UNRESOLVED))
        words = f"{name}, which leaves {is_open.mean():.1%} unresolved and differs at {differs:.1%}"
        peers.show(words, seconds[:, [0, i]])


def judge(count=4000):
    """On the chaotic part of the plane, by runs to time 400,000 at a tolerance of 1e-12."""
    pars = np.random.default_rng(5).uniform((2.2, 0.005), (6.2, 0.0115), (count, 2)).T
    found = ours(je.table(dict(zip(CHAIN, pars, strict=True))))
    truth = by_heyoka(1e-12, 350_000, 50_000, np.arange(0, 20_000, 0.1))(
        pars, same=2e-6, chaotic=1.5e-4
    )
    is_wrong = (found != truth) & (found != UNRESOLVED) & (truth != UNRESOLVED)
    for size in (200, count):
        counts = (own[:size].sum() for own in (is_wrong, found == UNRESOLVED, truth == UNRESOLVED))
        print("Of {}: {} differ, {} unresolved, {} that the judge left open".format(size, *counts))
    print(f"{np.sum(is_wrong & (found == APERIODIC))} of them are cycles that were called chaos:")
    print(np.column_stack([*pars, found, truth])[is_wrong].tolist())


def growth():
    for side in (50, 158, 500):
        seconds, _, peak, size = in_a_process(peers.SOURCE, "Food chain, one start", side)
        memory = f"{(peak - size) / 2**20:.0f} MiB beyond a result of {size / 2**20:.0f}"
        print(f"{side**2:,} points: {seconds * side**2:.1f} s, {memory}", flush=True)


if __name__ == "__main__":
    parts = {
        "release": release,
        "steps": steps,
        "peers": beside_peers,
        "judge": judge,
        "growth": growth,
    }
    if sys.argv[1:2] == ["--"]:
        print(json.dumps(measured(*sys.argv[2:])))
    else:
        print(peers.hardware())
        # Counting steps leaves one core, and so comes last.
        for part in sorted(sys.argv[1:] or parts, key="steps".__eq__):
            parts[part]()
