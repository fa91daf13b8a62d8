import numpy as np
import pytest

from jaxeco._system.eigenvalues import eigenvalues


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("decades", [0, 3, 12])
def test_small_matrices_have_the_eigenvalues_that_they_were_built_from(n, decades):
    rng, count = np.random.default_rng(decades), 5000
    parts = rng.normal(size=(count, n)) * 10 ** rng.uniform(-decades, 0, (count, n))
    # Some are nearly double, and some are symmetric about zero.
    parts[1::10, 1], parts[2::10, -1] = parts[1::10, 0] * (1 + 1e-7), -parts[2::10, 0]
    normal, expected = np.eye(n) * parts[:, None], parts + 0j
    for i in range(0, n - 1, 2):
        pairs = np.flatnonzero(rng.random(count) < 0.5)
        a, b = parts[pairs, i : i + 2].T
        normal[pairs, i : i + 2, i : i + 2] = np.transpose([[a, b], [-b, a]], (2, 0, 1))
        expected[pairs, i : i + 2] = np.transpose([a + 1j * b, a - 1j * b])
    turn = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    units = 10 ** rng.uniform(-6, 6, (count, n, 1))
    found = eigenvalues(turn @ normal @ turn.mT * units / units.mT)
    gaps = np.abs(found[:, :, None] - expected[:, None]) / np.abs(expected).max(1)[:, None, None]
    assert gaps.min(axis=1).max() < 1e-12 and gaps.min(axis=2).max() < 1e-12
    assert (np.sort(found) == np.sort(found.conj())).all()
