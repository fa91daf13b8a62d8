import numpy as np
import pytest
from bifurcation_cases import rosenzweig

import jaxeco as je


def mustapha_hurwitz(a, b, c, d):
    """Positive where the coexistence equilibrium is stable (Routh-Hurwitz)."""
    n = b * d / (c * (a - d))
    h, zero = 1 - n, 0 * n
    rows = [[-n, -n, zero], [-c * h, -b - c * n, a + zero], [c * h, c * n, zero - d]]
    jacobian = np.moveaxis(np.array(rows), (0, 1), (-2, -1))
    trace = np.trace(jacobian, axis1=-2, axis2=-1)
    minors = (trace**2 - np.trace(jacobian @ jacobian, axis1=-2, axis2=-1)) / 2
    return np.linalg.det(jacobian) - trace * minors


def test_it_agrees_with_a_brute_force_search_over_directions():
    model = je.models.mustapha()
    found = je.nearest_hopf(model, {"a": (0.6, 2), "b": (1, 3), "c": (2, 8)})
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(3, 8000))
    directions /= np.linalg.norm(directions, axis=0)
    low, high = np.zeros(8000), np.full(8000, 0.25)
    for _ in range(25):
        middle = (low + high) / 2
        stable = (
            mustapha_hurwitz(*(np.array([[1], [1.8], [4]]) * (1 + middle * directions)), 0.5) > 0
        )
        low, high = np.where(stable, middle, low), np.where(stable, high, middle)
    assert high.min() * (1 - 1e-3) < found["distance"] <= high.min()
    best = high.min() * directions[:, high.argmin()]
    assert found["relative_change"].values == pytest.approx(best, abs=0.01)
    assert mustapha_hurwitz(*found["nearest"].values, 0.5) == pytest.approx(0, abs=1e-10)
    assert found["complete"]


@pytest.mark.parametrize(("K", "top"), [(2, 8), (2, 2.1), (5, 8)])
def test_it_finds_the_closest_point_of_a_known_curve_within_bounds(K, top):
    found = je.nearest_hopf(rosenzweig.with_params(K=K), {"K": (1, top), "m": (0.1, 0.9)})
    curve = np.linspace(1.3, top, 1_000_001)
    distances = np.hypot(curve / K - 1, (curve - 1) / (curve + 1) / 0.5 - 1)
    assert found["distance"] == pytest.approx(distances.min(), rel=1e-8)
    assert found["K"] == pytest.approx(curve[distances.argmin()], rel=1e-4)
    assert found["at_bound"].values.tolist() == [top == 2.1, False]


def test_names_alone_and_no_point():
    assert je.nearest_hopf(rosenzweig, ["K"])["distance"] == pytest.approx(0.5)
    found = je.nearest_hopf(rosenzweig, {"r": (0.5, 2), "m": (0.5, 0.9)})
    assert not found["found"]
    assert np.isnan(found["distance"])
    assert "m from 0.5 to 0.9" in found.attrs["searched"]


def test_bad_input():
    with pytest.raises(ValueError, match="outside its bounds"):
        je.nearest_hopf(rosenzweig, {"K": (3, 4)})
    with pytest.raises(ValueError, match="needs bounds"):
        je.nearest_hopf(rosenzweig.with_params(m=0), ["m"])
    with pytest.raises(ValueError, match="Did you mean 'K'"):
        je.nearest_hopf(rosenzweig, ["k"])
