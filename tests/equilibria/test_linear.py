import jax
import numpy as np
import pytest

from jaxeco._symbolic.linear import solve


@pytest.mark.parametrize("size", [1, 2, 5])
def test_solutions_are_numpys_even_with_a_zero_diagonal(size):
    rng = np.random.default_rng(size)
    matrices, right = rng.normal(size=(50, size, size)), rng.normal(size=(50, size, 2))
    matrices *= 1 - np.eye(size) * (size > 1)
    found = jax.jit(jax.vmap(solve))(matrices, right)
    np.testing.assert_allclose(found, np.linalg.solve(matrices, right), rtol=1e-9)
