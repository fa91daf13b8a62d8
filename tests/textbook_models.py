"""Models whose formulas are in every textbook, each with its infected states."""

import jax.numpy as jnp

import jaxeco as je

MODELS = {}


def substituted(formula, values):
    """Any name that has no value is 0."""
    return formula.subs({own: values.get(own.name, 0) for own in formula.free_symbols})


def at(formula, values):
    return float(substituted(formula, values))


def holds(condition, values):
    return bool(substituted(condition, values))


def textbook(states, infected=(), start=None, **params):
    def register(rates):
        model = je.model(
            rates, states=states.split(), params=params, start=start, name=rates.__name__
        )
        MODELS[rates.__name__] = model, infected
        return model

    return register


@textbook("S I R", ["I"], beta=2.0, gamma=0.5, mu=0.1, Lambda=0.1)
def sir(t, y, p):
    S, I, R = y
    cases = p.beta * S * I
    return p.Lambda - cases - p.mu * S, cases - (p.gamma + p.mu) * I, p.gamma * I - p.mu * R


@textbook("S E I R", ["E", "I"], beta=2.0, sigma=0.3, gamma=0.5, mu=0.1, v=0.2)
def seir(t, y, p):
    S, E, I, R = y
    cases = p.beta * S * I
    return (
        p.mu * (1 - p.v) - cases - p.mu * S,
        cases - (p.sigma + p.mu) * E,
        p.sigma * E - (p.gamma + p.mu) * I,
        p.mu * p.v + p.gamma * I - p.mu * R,
    )


@textbook("S I R", ["I"], {"S": 990, "I": 10, "R": 0}, beta=0.6, gamma=0.2, omega=0.05)
def sirs(t, y, p):
    S, I, R = y
    cases = p.beta * S * I / (S + I + R)
    return p.omega * R - cases, cases - p.gamma * I, p.gamma * I - p.omega * R


@textbook("S I R", ["I"], {"S": 0.99, "I": 0.01, "R": 0}, beta=0.6, gamma=0.2)
def epidemic(t, y, p):
    S, I, _ = y
    return -p.beta * S * I, p.beta * S * I - p.gamma * I, p.gamma * I


@textbook("x y", ["x", "y"], a=0.3, b=0.5, c=0.5, m=2.0, r=0.05, mu=0.1)
def ross(t, s, p):
    x, y = s
    return p.m * p.a * p.b * y * (1 - x) - p.r * x, p.a * p.c * x * (1 - y) - p.mu * y


@textbook("T I V", ["I", "V"], s=10.0, d=0.1, beta=0.01, delta=0.5, k=20.0, c=3.0)
def virus(t, y, p):
    T, I, V = y
    return p.s - p.d * T - p.beta * T * V, p.beta * T * V - p.delta * I, p.k * I - p.c * V


@textbook("x y", r=1.0, K=2.0, a=1.0, h=1.0, e=1.0, m=0.5)
def rosenzweig(t, s, p):
    x, y = s
    eaten = p.a * x * y / (1 + p.a * p.h * x)
    return p.r * x * (1 - x / p.K) - eaten, p.e * eaten - p.m * y


@textbook("x y", r1=1.0, r2=0.8, K1=1.0, K2=1.2, a12=0.5, a21=0.6)
def competition(t, s, p):
    x, y = s
    return p.r1 * x * (1 - (x + p.a12 * y) / p.K1), p.r2 * y * (1 - (y + p.a21 * x) / p.K2)


@textbook("R x y", D=0.2, R0=5.0, m1=1.0, m2=0.7, k1=1.0, k2=0.4)
def chemostat(t, s, p):
    R, x, y = s
    one, other = p.m1 * R / (p.k1 + R), p.m2 * R / (p.k2 + R)
    return p.D * (p.R0 - R) - one * x - other * y, x * (one - p.D), y * (other - p.D)


@textbook("x y z", a1=5.0, b1=2.0, a2=0.1, b2=2.0, d1=0.4, d2=0.01)
def food_chain(t, s, p):
    x, y, z = s
    f, g = p.a1 * x * y / (1 + p.b1 * x), p.a2 * y * z / (1 + p.b2 * y)
    return x * (1 - x) - f, f - g - p.d1 * y, g - p.d2 * z


@textbook("N", r=0.5, k=10.0)
def budworm(t, N, p):
    return p.r * N * (1 - N / p.k) - N**2 / (1 + N**2)


@textbook("N", P=8.0, N0=100.0, delta=0.2)
def blowflies(t, N, p):
    return p.P * N * jnp.exp(-N / p.N0) - p.delta * N


@textbook("x y", K=3.0, a=1.0, e=1.0, m=0.5)
def ivlev(t, s, p):
    x, y = s
    eaten = (1 - jnp.exp(-p.a * x)) * y
    return x * (1 - x / p.K) - eaten, p.e * eaten - p.m * y


@textbook("x y", A=1.0, B=3.0)
def brusselator(t, s, p):
    x, y = s
    return p.A - (p.B + 1) * x + x * x * y, p.B * x - x * x * y


@textbook("x y", A=0.2, K=1.0, m=0.7)
def allee(t, s, p):
    x, y = s
    return x * (x - p.A) * (1 - x / p.K) - x * y, y * (x - p.m)
