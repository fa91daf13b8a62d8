import numpy as np
import pytest

from jaxeco._system.eigenvalues import eigenvalues


@pytest.mark.parametrize("decades", [0, 3, 12])
def test_cubics_have_the_eigenvalues_that_they_were_built_from(decades):
    rng, count = np.random.default_rng(decades), 5000
    a, b, c = rng.normal(size=(3, count)) * 10 ** rng.uniform(-decades, 0, (3, count))
    is_pair, zero = rng.random(count) < 0.5, 0 * a
    b = np.where(np.arange(count) % 10 == 1, a * (1 + 1e-7), b)
    normal = np.where(
        is_pair, [[a, b, zero], [-b, a, zero], [zero, zero, c]], np.eye(3)[..., None] * [a, b, c]
    ).transpose(2, 0, 1)
    turn = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    units = 10 ** rng.uniform(-6, 6, (count, 3, 1))
    found = eigenvalues(turn @ normal @ turn.mT * units / units.mT)
    expected = np.where(is_pair, [a + 1j * b, a - 1j * b, c], [a, b, c]).T
    gaps = np.abs(found[:, :, None] - expected[:, None]) / np.abs(expected).max(1)[:, None, None]
    assert gaps.min(axis=1).max() < 1e-12 and gaps.min(axis=2).max() < 1e-12
