"""Models as other people write them: closed populations, tallies, and units of any size."""

import jax.numpy as jnp
from scipy.optimize import brentq

import jaxeco as je

MU = 1 / 25550


@je.model(
    states=["S", "I", "R"],
    params={"beta": 0.5, "gamma": 0.1, "mu": MU},
    start={"S": 99, "I": 1, "R": 0},
)
def births(t, y, p):
    s, i, r = y
    n = s + i + r
    new = p.beta * s * i / n
    return p.mu * n - new - p.mu * s, new - (p.gamma + p.mu) * i, p.gamma * i - p.mu * r


@je.model(
    states=["S", "I", "R"],
    params={"beta": 0.5, "gamma": 0.1, "loss": 0.02},
    start={"S": 0.99, "I": 0.01, "R": 0},
)
def sirs(t, y, p):
    s, i, r = y
    return p.loss * r - p.beta * s * i, p.beta * s * i - p.gamma * i, p.gamma * i - p.loss * r


@je.model(states=["N", "P", "Z"], params={"g": 0.2}, start={"N": 1.6, "P": 0.3, "Z": 0.1})
def plankton(t, y, p):
    n, algae, z = y
    uptake, grazing = 2 * n * algae / (1 + n), 1.5 * (1 - jnp.exp(-algae)) * z
    return (
        0.1 * algae + p.g * z + 0.3 * grazing - uptake,
        uptake - 0.1 * algae - grazing,
        0.7 * grazing - p.g * z,
    )


@je.model(
    states=["S", "I", "R", "C"],
    params={"beta": 0.25, "gamma": 0.1},
    start={"S": 0.999, "I": 0.001, "R": 0, "C": 0},
)
def outbreak(t, y, p):
    s, i, _, _ = y
    return -p.beta * s * i, p.beta * s * i - p.gamma * i, p.gamma * i, p.beta * s * i


def final_size(s, i, ratio=2.5):
    """The susceptibles that an outbreak leaves (Kermack and McKendrick 1927)."""
    return brentq(lambda end: end - s * jnp.exp(-ratio * (s + i - end)), 0, 1 / ratio, xtol=1e-15)


@je.model(
    states=["S", "I", "C"],
    params={"beta": 0.5, "gamma": 0.1, "mu": 0.01},
    start={"S": 0.9, "I": 0.1, "C": 0},
)
def cumulative(t, y, p):
    s, i, _ = y
    new = p.beta * s * i
    return p.mu - new - p.mu * s, new - (p.gamma + p.mu) * i, new


@je.model(states={"S": (0, 1), "I": (0, 1), "P": (0, 1)}, params={"mu": 0.45, "d": 0.227})
def fearful_prey(t, y, p):
    S, I, P = y
    D = 1 + (S + I) / 2
    return (
        S * (S - 0.2) * (1 - S - I) / (1 + P) - S * I - S * P / D,
        S * I - 2 * I * P / D - p.mu * I,
        (S + 2 * I) * P / (2 * D) - p.d * P,
    )


def chain_rates(x, y, z, b1, d2):
    """Hastings and Powell (1991)."""
    f, g = 5 * x / (1 + b1 * x), 0.1 * y / (1 + 2 * y)
    return x * (1 - x) - f * y, f * y - g * z - 0.4 * y, g * z - d2 * z


food_chain = je.model(
    lambda t, y, p: chain_rates(*y, p.b1, p.d2),
    states={"x": (0, 1), "y": (0, 1), "z": (0, 15)},
    params={"b1": 3.0, "d2": 0.01},
    start={"x": 0.8, "y": 0.2, "z": 9},
    name="food_chain",
)
