"""Models with noise whose statistics are known, and comparisons that allow for sampling alone."""

import numpy as np

import jaxeco as je

DEMOGRAPHIC, ENVIRONMENTAL = {"noise": "demographic"}, {"noise": "environmental"}


def assert_mean(sample, expected, resolution=0.015):
    """Within four standard errors, which must be too few to hide a bias of 2%."""
    sample = np.asarray(sample, float)
    allowed = 4 * sample.std() / np.sqrt(sample.size)
    assert allowed <= resolution * abs(expected)
    assert abs(sample.mean() - expected) <= allowed


def assert_moments(sample, mean, variance, resolution=0.03):
    assert_mean(sample, mean)
    assert_mean((np.asarray(sample) - mean) ** 2, variance, resolution)


@je.model(
    states=["S", "I", "R"],
    params={"beta": 2.0, "gamma": 1.0, "N": 1000.0},
    start={"S": lambda p: p.N - 1, "I": 1, "R": 0},
)
def sir(t, y, p):
    S, I, _ = y
    return -p.beta * S * I / p.N, I * S / p.N * p.beta - p.gamma * I, p.gamma * I


@je.model(states=["n"], params={"b": 1.0, "d": 0.5, "a": 0.0}, start={"n": 10})
def linear(t, y, p):
    """Births, deaths and arrivals."""
    return p.b * y - p.d * y + p.a


def linear_moments(n, b, d, t):
    growth = np.exp((b - d) * t)
    return n * growth, n * (b + d) / (b - d) * growth * (growth - 1)


@je.model(states={"x": (0, 2)}, params={"s": 0.5}, diffusion=lambda t, y, p: p.s * y)
def logistic(t, y, p):
    return y * (1 - y)


@je.model(states={"x": (-2, 2)}, start={"x": -1}, diffusion=lambda t, y, p: 0.5)
def double_well(t, y, p):
    return y - y**3
