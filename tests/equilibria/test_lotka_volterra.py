"""Properties on random systems whose equilibria linear algebra gives exactly."""

import itertools

import numpy as np
import pytest

import jaxeco as je


def rates(t, y, p):
    return y * (p.r - p.A @ y)


def system(r, A):
    return je.model(rates, states=[f"x{i}" for i in range(len(r))], params={"r": r, "A": A})


def draw(size, seed):
    """Competitors, mutualists, and consumers that cannot live alone."""
    rng = np.random.default_rng([size, seed])
    return rng.uniform(-0.4, 1.5, size), np.eye(size) + rng.normal(0.15, 0.5, (size, size))


def exact(r, A):
    """Each feasible equilibrium, by which species it has."""
    points = {}
    for face in itertools.product([False, True], repeat=len(r)):
        x, present = np.zeros(len(r)), np.flatnonzero(face)
        x[present] = np.linalg.solve(A[np.ix_(present, present)], r[present])
        if (x[present] > 0).all():
            points[face] = x
    return points


def check(r, A, unit):
    model = system(r, A / unit)
    result, expected = je.equilibria(model), exact(r, A)
    points = result[list(model.states)].to_dataarray().values.T / unit
    assert sorted(map(tuple, points > 0)) == sorted(expected)
    columns = (result[name].values for name in ("eigenvalues", "stable", "invasion_rate"))
    for x, eigenvalues, stable, invasion in zip(points, *columns, strict=True):
        known = expected[tuple(x > 0)]
        growth = r - A @ known
        values = np.linalg.eigvals(np.diag(growth) - known[:, None] * A)
        np.testing.assert_allclose(x, known, rtol=1e-8)
        np.testing.assert_allclose(eigenvalues[::-1], np.sort_complex(values), rtol=1e-7)
        np.testing.assert_allclose(invasion, np.where(x > 0, np.nan, growth), rtol=1e-8)
        assert stable == (values.real < 0).all()


@pytest.mark.parametrize("size", [2, 4, 8])
def test_every_feasible_equilibrium_is_found(size):
    for seed in range(5):
        check(*draw(size, seed), np.ones(size))


@pytest.mark.parametrize("size", [2, 4, 8])
def test_units_change_nothing(size):
    rng = np.random.default_rng(size)
    for seed in range(5):
        check(*draw(size, seed), 1e6 ** rng.integers(-1, 2, size))


def test_too_many_faces_are_refused_and_can_be_narrowed():
    with pytest.raises(ValueError, match=r"more than 16,384 sets .* present=\[...\]"):
        je.equilibria(system(np.ones(15), np.eye(15)))
    result = je.equilibria(system(np.ones(4), np.eye(4)), present=["x0", "x1"], absent="x3")
    assert result.x2.values.tolist() == [0, 1]
    assert "x3 absent (2 faces)" in result.attrs["searched"]
