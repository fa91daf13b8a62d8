"""A small job for each analysis that can run on a card, with the figures by which to compare it.

`gpu.py` runs them on a card and on the CPU, and `scripts/check_gpu_programs.py` compiles them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scans import CASE8, CASE9, CHAIN, START, chain, plane

import jaxeco as je


class Job(NamedTuple):
    # From `engine`, `device` and any `precision`, to numbers or to labels.
    run: Callable
    # In each precision that it has: the error in a number, as a share of the largest; or the share of
    # labels that may differ.
    allowed: dict


def _predation(t, y, p):
    eaten = y[0] * y[1] / (1 + y[0])
    return y[0] * (1 - y[0] / p.K) - eaten, eaten - p.m * y[1]


def _epidemic(t, y, p):
    new = p.beta * y[0] * y[1] / 1000
    return -new, new - p.gamma * y[1]


PREDATION = je.model(_predation, states={"x": (0.1, 4), "y": (0.1, 3)}, params={"K": 4.0, "m": 0.5})
EPIDEMIC = je.model(
    _epidemic, states=["S", "I"], start={"S": 980, "I": 20}, params={"beta": 2.0, "gamma": 1.0}
)
SHAKEN = je.model(
    lambda t, y, p: y * (1 - y), states=["x"], start={"x": 0.1}, diffusion=lambda t, y, p: 0.5 * y
)
HARVESTED = je.model(
    lambda t, y, p: y * (1 - y) - jnp.where(y > 0.6, 0.5 * y, 0), states={"x": (0.05, 1)}
)
# Enough for a card to make them itself.
CROWD = 2**13


def _runs(model, t, **options):
    def run(**where):
        found = je.simulate(model, je.sample(256, model.ranges), t, **options, **where)
        return np.array([found[name] for name in model.states])

    return run


def _noisy(model, **options):
    """With one seed, devices draw the same numbers. Rounding parts only a few runs."""

    def run(**where):
        found = je.simulate(model, {}, 3.0, replicates=2048, seed=1, **options, **where)
        return np.quantile(found[model.states[-1]], [0.25, 0.5, 0.75])

    return run


def _labels(model):
    def run(**where):
        found = je.basins(model, je.sample(CROWD, model.ranges, method="sobol"), **where)
        return np.append(found["description"], "unresolved")[found["label"]]

    return run


def _cycles(**where):
    """Enough points for their cycles to be verified on the card."""
    found = je.scan(PREDATION, plane({"K": (1.4, 5.9), "m": (0.42, 0.61)}, 8), **where)
    return found["regime"].values.astype(str)


def _chaos(**where):
    points = {"b1": [2.05, 2.25, 3.0, 4.0], "d2": np.mean(CHAIN["d2"])}
    return je.scan(chain, points, START, **where)["regime"].values.astype(str)


def _equilibria(**where):
    found = je.equilibria(CASE8, {"K": np.linspace(300, 700, 8)}, **where)
    return np.array([found[name] for name in CASE8.states])


def _fitted(**where):
    data = {"t": np.arange(1.0, 9), "I": [47, 95, 150, 165, 130, 85, 48, 27]}
    ranges = {"beta": (0.5, 5), "gamma": (0.2, 3)}
    return je.fit(EPIDEMIC, data, ranges, t0=0, draws=10, **where)


def _fit(**where):
    return _fitted(**where)["estimate"].values


def _forecast(**where):
    return je.forecast(EPIDEMIC, _fitted(device="cpu"), 10.0, **where)["curve"].values


def _optimise(**where):
    return je.optimise(EPIDEMIC, {"beta": (1, 5)}, maximise="I", t=4.0, effort=0.1, **where)[
        "best"
    ].values


def threshold(m):
    return je.hopf_point(PREDATION.with_params(m=m), {"K": (1, 8)}).value


def final_prey(m):
    """On the engine that a card has."""
    return je.solve(PREDATION.with_params(m=m), jnp.ones(2), 5.0, engine="diffrax").ys[-1, 0]


# These are pure JAX, and run wherever the caller's program does.
TRACEABLE = {
    "hopf_point": jax.vmap(jax.value_and_grad(threshold)),
    "solve": jax.vmap(jax.value_and_grad(final_prey)),
}
DEATH_RATES = np.linspace(0.2, 0.7, 16)


def _traced(name):
    def run(device, engine):
        with jax.default_device(jax.devices(device)[0]):
            return np.array(jax.jit(TRACEABLE[name])(DEATH_RATES))

    return Job(run, {"float64": 1e-7})


_HALVED = je.Pulse(1.0, lambda t, y, p: {"x": y[0] / 2})
_RUN, _NOISE = {"float64": 1e-6, "float32": 2e-3}, {"float64": 0.02}
_LABELS, _REGIMES = {"float64": 0, "float32": 1e-3}, {"float64": 0, "float32": 0}
_FINE, _LEAPS = {"float64": 1e-6}, {"float64": 1e-3}
# A name begins with that of its function.
JOBS = {
    "simulate": Job(_runs(CASE8, [1.0, 5.0]), _RUN),
    "simulate, implicit": Job(_runs(PREDATION, 5.0, solver="implicit"), _RUN),
    "simulate, switch and pulse": Job(_runs(HARVESTED, [0.9, 2.0], pulses=_HALVED), _RUN),
    "simulate, exact events": Job(_noisy(EPIDEMIC, noise="demographic", solver="exact"), _NOISE),
    "simulate, leaps": Job(_noisy(EPIDEMIC, noise="demographic", size=100.0), _LEAPS),
    "simulate, environmental noise": Job(_noisy(SHAKEN, noise="environmental", step=0.05), _NOISE),
    "basins, case 8": Job(_labels(CASE8), _LABELS),
    "basins, case 9": Job(_labels(CASE9), _LABELS),
    "scan, cycles": Job(_cycles, _REGIMES),
    "scan, chaos": Job(_chaos, _REGIMES),
    "equilibria": Job(_equilibria, _FINE),
    "hopf": Job(
        lambda **on: je.hopf(PREDATION, {"K": (1, 8)}, {"m": DEATH_RATES}, **on)["K"].values, _FINE
    ),
    "reproduction_number": Job(
        lambda **on: je.reproduction_number(PREDATION, "y", ensemble={"K": [2, 3]}, **on).values,
        _FINE,
    ),
    "invasion_rate": Job(
        lambda **on: je.invasion_rate(PREDATION, "y", ensemble={"K": [2, 3]}, **on).values, _FINE
    ),
    "lyapunov": Job(
        lambda **on: je.lyapunov(PREDATION, {"K": [1.5, 2]}, 200.0, **on)["lyapunov"].values,
        {"float64": 1e-4},
    ),
    "section": Job(
        lambda **on: je.section(PREDATION, peak="x", count=4, skip=4, **on)["x"].values, _FINE
    ),
    "tipping": Job(
        lambda **on: je.tipping(CASE8, 256, **on)["shock_size"].values, {"float64": 0.02}
    ),
    "fit": Job(_fit, {"float64": 1e-4}),
    "forecast": Job(_forecast, {"float64": 1e-6}),
    "optimise": Job(_optimise, {"float64": 1e-4}),
    **{name: _traced(name) for name in TRACEABLE},
}


def gap(found, expected):
    """In the sense of `Job.allowed`. A NaN on one side alone is an infinite gap."""
    if found.shape != expected.shape:
        return np.inf
    if expected.dtype.kind != "f":
        return float(np.mean(found != expected))
    is_missing = np.isnan(expected)
    if is_missing.all() or (np.isnan(found) != is_missing).any():
        return np.inf
    return float(np.nanmax(np.abs(found - expected)) / np.nanmax(np.abs(expected)))
