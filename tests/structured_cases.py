"""Age groups, patches and communities, with what linear algebra says of them."""

import jax.numpy as jnp
import numpy as np

import jaxeco as je

MU, SIGMA, GAMMA = 0.02, 4.0, 10.0


def _aged(t, y, p):
    S, E, I, R = y
    N = S + E + I + R
    infected = p.beta * S * (p.contacts @ (I / N))
    return (
        p.mu * (N - S) - infected,
        infected - (SIGMA + p.mu) * E,
        SIGMA * E - (GAMMA + p.mu) * I,
        GAMMA * I - p.mu * R,
    )


def aged_seir(groups, mu=MU):
    """Each group is closed, with births that equal its deaths."""
    rng = np.random.default_rng(groups)
    contacts, sizes = rng.uniform(0.2, 2, (groups, groups)) / groups, rng.uniform(1e3, 1e5, groups)
    return je.model(
        _aged,
        states=dict.fromkeys("SEIR", (0, 1e5)),
        params={"beta": 25.0, "mu": mu, "contacts": contacts},
        start={"S": sizes - 1, "E": 0, "I": 1, "R": 0},
        coords={"age": [f"{5 * i}-{5 * i + 4}" for i in range(groups)]},
        dims={**dict.fromkeys("SEIR", "age"), "contacts": ("age", "age")},
        outputs={"prevalence": lambda t, y, p: y[2].sum() / y.sum()},
    )


def next_generation_number(model):
    """The groups' sizes are a similarity transform of that matrix, and so drop out."""
    p = model.params
    radius = np.abs(np.linalg.eigvals(p.contacts)).max()
    return p.beta * radius * SIGMA / (SIGMA + p.mu) / (GAMMA + p.mu)


def _ring(t, y, p):
    def spread(x):
        return p.d * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)

    prey, predator = y
    eaten = prey * predator / (1 + prey)
    return prey * (1 - prey / p.K) - eaten + spread(prey), eaten - predator / 2 + spread(predator)


def ring(patches):
    return je.model(
        _ring,
        states=dict.fromkeys(("prey", "predator"), (0, 10)),
        params={"K": 2.0, "d": 0.05},
        coords={"patch": patches},
        dims=dict.fromkeys(("prey", "predator"), "patch"),
    )


def _competition(t, y, p):
    (x,) = y
    return x * (1 - p.A @ x)


def community(species, matrix=None):
    """By default the matrix is symmetric and positive definite."""
    uses = np.random.default_rng(species).uniform(0, 1, (species, species)) ** 4
    matrix = uses @ uses.T / np.sum(uses**2, axis=1).mean() if matrix is None else matrix
    return je.model(
        _competition,
        states={"x": (0, 1)},
        params={"A": matrix},
        coords={"species": species},
        dims={"x": "species", "A": ("species", "species")},
    )


def lasting_community(matrix):
    """The minimum of x'Ax/2 - sum(x) over x >= 0, by SciPy's non-negative least squares."""
    from scipy.optimize import nnls

    upper = np.linalg.cholesky(matrix).T
    return nnls(upper, np.linalg.solve(upper.T, np.ones(len(matrix))))[0]
