"""Models with seasons, pulses, thresholds and extinction, of the kinds that ecologists write."""

import jax.numpy as jnp
import numpy as np

import jaxeco as je

TURN = 2 * np.pi


def _seir(t, y, p):
    S, E, I = y
    infected = p.beta * (1 + p.a * jnp.cos(TURN * t)) * S * I
    return (
        0.02 * (1 - S) - infected,
        infected - (0.02 + p.sigma) * E,
        p.sigma * E - (0.02 + p.gamma) * I,
    )


seasonal_seir = je.model(
    _seir,
    states=dict.fromkeys("SEI", (0, 1)),
    params={"beta": 15.0, "a": 0.8, "sigma": 4.0, "gamma": 10.0},
    period=1.0,
)
measles = seasonal_seir.with_params(beta=1241.0, a=0.1, sigma=365 / 8, gamma=365 / 5)


@je.model(states={"S": (0, 1), "I": (0, 1)}, period=1.0)
def school_terms(t, y, p):
    S, I = y
    infected = 1241 * jnp.where(t % 1 < 0.75, 1.15, 0.85) * S * I
    return 0.02 * (1 - S) - infected, infected - 73.02 * I


@je.model(
    states={"S": (0, 1), "I": (0, 1)},
    params={"beta": 1800.0, "share": 0.5},
    period=2.0,
    pulses=je.Pulse([0.0], lambda t, y, p: {"S": (1 - p.share) * y[0]}),
)
def vaccinated(t, y, p):
    S, I = y
    return 0.02 * (1 - S) - p.beta * S * I, p.beta * S * I - 100.02 * I


@je.model(
    states={"x": (0, 0.8)},
    params={"r": 1.0},
    events=[je.Event(lambda t, y, p: y[0] - 0.8, lambda t, y, p: y / 2)],
)
def halved(t, x, p):
    return p.r * x * (1 - x)


@je.model(states={"x": (0, 2), "y": (0, 2)}, params={"level": 0.5})
def threshold_harvest(t, state, p):
    x, y = state
    return x * (1 - x / 2) - 0.3 * x * y - jnp.where(x > p.level, x, 0), y * (x - 0.2 - 0.3 * y)


@je.model(states={"x": (0, 1), "y": (0, 1)})
def herd(t, state, p):
    x, y = state
    return x * (1 - x) - y * jnp.sqrt(x), y * (jnp.sqrt(x) - 0.62)


@je.model(states={"x": (0, 1), "y": (0, 1)})
def ratio_dependent(t, state, p):
    x, y = state
    eaten = x * y / (x + y)
    return x * (1 - x) - 2.2 * eaten, 0.8 * eaten - 0.3 * y


@je.model(
    states={"x": (0, 1)},
    params={"r": 1.0, "kept": 0.5, "T": 1.0},
    period=lambda p: p.T,
    pulses=je.Pulse([0.0], lambda t, y, p: p.kept * y),
)
def fished(t, x, p):
    return p.r * x * (1 - x)
