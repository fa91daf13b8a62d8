"""The rows of the table: one model of each kind, beside its twin for SciPy."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from agreement import twins
from agreement.twins import CULL, PERIOD, SEASON, growth

import jaxeco as je

STATES = {"x": (0, 1.5), "z": (0, 1)}
PARAMS = {"m": 0.75, "l": 0.1, "K": 1.0}
START = {"x": 0.25, "z": 0.05}


def define(states=STATES, start=START, params=(), **more):
    """Every model has environmental noise in proportion to the predator, of strength `sigma`."""
    more.setdefault("diffusion", [lambda t, y, p: {"z": p.sigma * y[1]}])
    params = PARAMS | {"sigma": 0.1} | dict(params)
    return je.model(states=states, start=start, params=params, **more)


def _rates(t, y, p):
    x, z = y
    caught = x * z
    return growth(x, p.l, p.K - x) - caught, caught - p.m * z


plain = define(name="plain")(_rates)


@define(
    STATES | {"n": (0, 1.5)},
    START | {"n": lambda p: p.K - sum(START.values())},
    {"K": 1.3},
    diffusion=[lambda t, y, p: {"z": p.sigma * y[1], "n": -p.sigma * y[1]}],
)
def closed(t, y, p):
    x, z, n = y
    uptake, caught, deaths = growth(x, p.l, n), x * z, p.m * z
    return uptake - caught, caught - deaths, deaths - uptake


@define(STATES | {"eaten": (0, 10)}, START | {"eaten": 1})
def tallied(t, y, p):
    return *_rates(t, y[:2], p), y[0] * y[1]


@define(params={"h": 0.05}, period=PERIOD)
def seasonal(t, y, p):
    x, z = _rates(t, y, p)
    return x - p.h * (1 + jnp.cos(2 * jnp.pi * t / PERIOD)) * y[0], z


# Refusals quote the model's name, so no name here has a word that they are searched for.
taken = define(
    params={"h": 0.2},
    period=PERIOD,
    pulses=je.Pulse([SEASON], lambda t, y, p: {"x": (1 - p.h) * y[0]}),
    name="taken",
)(_rates)


@define(params={"h": 20.0}, period=PERIOD)
def culled(t, y, p):
    x, z = _rates(t, y, p)
    during = (t % PERIOD >= SEASON) & (t % PERIOD < SEASON + CULL)
    return x - jnp.where(during, p.h, 0) * y[0], z


@define(params={"h": 0.1, "T": 0.3})
def harvested(t, y, p):
    x, z = _rates(t, y, p)
    return x - jnp.where(y[0] > p.T, p.h, 0) * y[0] ** 2, z


reset = define(
    params={"h": 0.3, "T": 0.7},
    events=[
        je.Event(lambda t, y, p: y[0] - p.T, lambda t, y, p: {"x": (1 - p.h) * p.T}, at_start=True)
    ],
    name="reset",
)(_rates)


@define(
    start=START | {"z": [0.75 * START["z"] / 2, START["z"]]},
    params={"h": 0.2, "ageing": [[-2.0, 0.0], [2.0, 0.0]]},
    coords={"stage": ["young", "adult"]},
    dims={"z": "stage", "ageing": ("stage", "stage")},
)
def staged(t, y, p):
    x, z = y
    caught = x * z[1]
    deaths = jnp.stack([p.h, p.m]) * z
    return growth(x, p.l, p.K - x) - caught, caught * np.array([1, 0]) + p.ageing @ z - deaths


@define(STATES | {"w": (0, 1.5)}, START | {"w": twins.Stiff.FULL * START["x"]}, {"h": 1e8})
def digesting(t, y, p):
    x, z, w = y
    return _rates(t, (x, z), p)[0], z * (w - p.m), p.h * (twins.Stiff.FULL * x - w)


@define(params={"h": 20.0})
def once(t, y, p):
    x, z = _rates(t, y, p)
    return x - jnp.where((t >= SEASON) & (t < SEASON + CULL), p.h, 0) * y[0], z


halted = define(
    params={"T": 0.7}, events=[je.Event(lambda t, y, p: y[0] - p.T, stop=True)], name="halted"
)(_rates)


@dataclass(frozen=True, eq=False)
class Kind:
    """`other` has the parameters of an ensemble's second member; the first is the model itself.

    A refusal has to say what `named` matches.
    """

    model: je.Model
    twin_type: type[twins.Twin]
    other: dict[str, float]
    named: str = "nothing that could be refused"

    @property
    def twin(self):
        values = self.model.params
        return self.twin_type(**{name: float(values[name]) for name in "mlKhT" if name in values})


KINDS = {
    "plain": Kind(plain, twins.Twin, {"K": 1.1}),
    "closed": Kind(closed, twins.Closed, {"K": 1.4}),
    "tally": Kind(tallied, twins.Tallied, {"K": 1.1}),
    "arrays": Kind(staged, twins.Staged, {"h": 0.3}),
    "stiff": Kind(digesting, twins.Stiff, {"K": 1.1, "h": 1e9}),
    "forced": Kind(seasonal, twins.Forced, {"h": 0.08}, "on the time|is forced"),
    "pulsed": Kind(taken, twins.Pulsed, {"h": 0.3}, "has pulses|is forced"),
    "time switch": Kind(culled, twins.Culled, {"h": 30.0}, "on the time|is forced"),
    "state switch": Kind(harvested, twins.Switched, {"h": 0.15, "T": 0.28}, "switches"),
    "sliding": Kind(harvested.with_params(h=1.5, T=0.5), twins.Switched, {"T": 0.6}, "switches"),
    "events": Kind(reset, twins.Reset, {"h": 0.2, "T": 0.65}, "has events"),
    "stopping": Kind(halted, twins.Halted, {"T": 0.6}, "has events|ends the run"),
    "dated": Kind(once, twins.CulledOnce, {"h": 30.0}, "on the time|period"),
}
