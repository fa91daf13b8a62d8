"""Other programs' benchmark problems, and small systems whose bifurcations are known exactly."""

import jax.numpy as jnp
import numpy as np

import jaxeco as je


# MatCont's manual (Dhooge, Govaerts, Kuznetsov and others).
@je.model(states={"x": (0, 1), "y": (0, 1), "s": (0, 1)}, params={"q2": 1.0, "k": 0.4})
def catalytic(t, state, p):
    x, y, s = state
    z = 1 - x - y - s
    return 5 * z**2 - 2 * x**2 - 10 * x * y, p.q2 * z - 0.1 * y - 10 * x * y, 0.0675 * (z - p.k * s)


# MatCont's manual.
@je.model(states={"x": (0, 6), "y": (0, 6)}, params={"a": 0.2})
def bratu(t, state, p):
    x, y = state
    return -2 * x + y + p.a * jnp.exp(x), x - 2 * y + p.a * jnp.exp(y)


# A demo of AUTO (Doedel and others).
@je.model(states=["u", "v"], params={"p": 0.0})
def pp2(t, state, p):
    u, v = state
    return 3 * u * (1 - u) - u * v - p.p * (1 - jnp.exp(-5 * u)), -v + 3 * u * v


# Hastings and Powell (1991).
@je.model(states={"x": (0, 1), "y": (0, 1), "z": (0, 20)}, params={"b": 2.0})
def food_chain(t, state, p):
    x, y, z = state
    f, g = 5 * x / (1 + p.b * x), 0.1 * y / (1 + 2 * y)
    return x * (1 - x) - f * y, f * y - g * z - 0.4 * y, g * z - 0.01 * z


# Its Hopf point is K = (1 + m) / (1 - m), whatever r is.
@je.model(states={"prey": (0, 10), "predator": (0, 10)}, params={"K": 2.0, "m": 0.5, "r": 1.0})
def rosenzweig(t, state, p):
    prey, predator = state
    eaten = prey * predator / (1 + prey)
    return p.r * prey * (1 - prey / p.K) - eaten, eaten - p.m * predator


def planar(rates, **params):
    """A model of x and y in -2..2, from a function of x, y and the parameters."""
    states = {"x": (-2, 2), "y": (-2, 2)}
    return je.model(lambda t, y, p: rates(y[0], y[1], p), states=states, params=params or {"mu": 0})


def radial(growth, **params):
    """r' = r growth(r², p), turning at unit speed."""

    def rates(x, y, p):
        rate = growth(x**2 + y**2, p)
        return rate * x - y, x + rate * y

    return planar(rates, **params)


def specials(diagram, kind, *names):
    """The values of `names` at each special point of one kind, as a flat list."""
    rows = diagram["special_kind"].values == kind
    return (
        np.column_stack([diagram[f"special_{name}"].values[rows] for name in names])
        .ravel()
        .tolist()
    )


def kinds(diagram):
    return sorted(diagram["special_kind"].values.tolist())


def branch(diagram, number):
    return diagram.isel(point=diagram["point_branch"].values == number, branch=number)


def cycles(diagram):
    return [branch(diagram, i) for i in np.flatnonzero(diagram["branch_kind"] == "cycle")]
