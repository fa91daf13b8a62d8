"""Models from the literature whose long-run behaviour is published."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je

# For tests that take the diffrax engine half a minute.
ENGINES_SLOW = ["fused", pytest.param("diffrax", marks=pytest.mark.system)]
ENGINES_SLOWEST = ["fused", pytest.param("diffrax", marks=pytest.mark.exhaustive)]
REST = math.asin(0.5)


@je.model(states={"x": (0, 2)}, params={"r": 1.0})
def logistic(t, y, p):
    return p.r * y * (1 - y)


@je.model(states={"x": (0, 10), "y": (0, 10)}, params={"K": 4.0})
def rosenzweig(t, y, p):
    x, y = y
    eaten = x * y / (1 + x)
    return x * (1 - x / p.K) - eaten, eaten - y / 2


# The pendulum and Duffing cases are bSTAB's (Stender and Hoffmann 2022).
@je.model(states={"theta": (REST - math.pi, REST + math.pi), "omega": (-10, 10)}, angles=["theta"])
def pendulum(t, y, p):
    theta, omega = y
    return omega, -0.1 * omega + 0.5 - jnp.sin(theta)


@je.model(states={"x": (-1, 1), "v": (-0.5, 1)}, period=2 * math.pi)
def duffing(t, y, p):
    x, v = y
    return v, -0.08 * v - x**3 + 0.2 * jnp.cos(t)


@je.model(states={"x": (-20, 20), "y": (-20, 20), "z": (0, 50)}, params={"rho": 28.0})
def lorenz63(t, y, p):
    x, y, z = y
    return 10 * (y - x), x * (p.rho - z) - y, x * y - 8 * z / 3


# Lorenz-84 and the magnetic pendulum are as in Attractors.jl (Datseris and Wagemakers 2022).
@je.model(states=dict.fromkeys("xyz", (-3, 3)), params={"F": 6.886, "G": 1.347, "a": 0.255, "b": 4})
def lorenz84(t, y, p):
    x, y, z = y
    return (
        -(y**2) - z**2 - p.a * x + p.a * p.F,
        x * y - y - p.b * x * z + p.G,
        p.b * x * y + x * z - z,
    )


MAGNETS = np.array([[math.cos(a), math.sin(a)] for a in 2 * math.pi * np.arange(3) / 3])


@je.model(states=dict.fromkeys(("x", "y", "u", "v"), (-4, 4)), start={"u": 0, "v": 0})
def magnetic_pendulum(t, y, p):
    position, velocity = y[:2], y[2:]
    offsets = position - MAGNETS
    pull = offsets / (jnp.sum(offsets**2, axis=1, keepdims=True) + 0.04) ** 1.5
    return jnp.concatenate([velocity, -0.64 * position - 0.2 * velocity - pull.sum(axis=0)])


@je.model(states=["a", "b", "c"], start={"a": 1, "b": 0, "c": 0}, params={"k": 0.04})
def robertson(t, y, p):
    a, b, c = y
    return -p.k * a + 1e4 * b * c, p.k * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2


def lotka_volterra(n, seed=0):
    """Competition between `n` species, weak enough that all coexist."""
    rng = np.random.default_rng(seed)
    params = {"r": rng.uniform(0.5, 1.5, n), "A": np.eye(n) + rng.uniform(0, 1 / n, (n, n))}
    return je.model(_competition, states={f"x{i}": (0.1, 2) for i in range(n)}, params=params)


def _competition(t, y, p):
    return p.r * y * (1 - p.A @ y)
