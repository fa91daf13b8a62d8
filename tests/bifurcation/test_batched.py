"""The loops that stand in for LAPACK, against it."""

import jax
import numpy as np
import pytest

from jaxeco._bifurcation import batched


def matrices(n):
    """Dense, sparse, triangular and cyclic ones, in units that differ by up to 1e8."""
    rng = np.random.default_rng(n)
    dense, unit = rng.normal(size=(4, 50, n, n)), 10 ** rng.uniform(-4, 4, (200, n))
    ring = np.roll(np.eye(n), 1, axis=0) * rng.uniform(0.5, 2, (50, 1, 1))
    sparse = dense[1] * (rng.random((50, n, n)) < 0.3) + dense[3] * np.eye(n)
    plain = np.concatenate([dense[0], sparse, np.triu(dense[2]), ring])
    return plain, plain * unit[:, :, None] / unit[:, None, :]


@pytest.mark.parametrize("n", [2, 5, pytest.param(12, marks=pytest.mark.system)])
def test_eigenvalues(n):
    plain, scaled = matrices(n)
    found, expected = jax.jit(jax.vmap(batched.eigenvalues))(scaled), np.linalg.eigvals(plain)
    gaps = np.abs(np.asarray(found)[:, :, None] - expected[:, None, :])
    assert max(gaps.min(axis=1).max(), gaps.min(axis=2).max()) < 1e-7
    np.testing.assert_array_equal((found.imag > 0).sum(axis=1), (expected.imag > 0).sum(axis=1))


def test_a_matrix_of_zeros():
    np.testing.assert_array_equal(batched.eigenvalues(jax.numpy.zeros((3, 3))), 0)


def test_solutions_need_no_large_diagonal():
    plain, right = matrices(5)[0][np.r_[:50, 150:200]], np.arange(5.0)
    found = jax.vmap(batched.solve, (0, None))(plain, right)
    np.testing.assert_allclose(found, np.linalg.solve(plain, right), rtol=1e-9, atol=1e-12)
