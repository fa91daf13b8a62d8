"""Coefficients of normal forms, on systems where they can be worked out by hand."""

import numpy as np
import pytest
from bifurcation_cases import planar, radial, specials

import jaxeco as je


def test_a_fold():
    diagram = je.branches(planar(lambda x, y, p: (p.mu + 3 * x**2, x**2 - y)), {"mu": (-1, 1)})
    assert specials(diagram, "fold", "normal_a") == pytest.approx([3])


def test_a_cusp_with_a_curved_centre_manifold():
    # On the manifold y = x², so the cubic term is -3 + 1.
    model = planar(lambda x, y, p: (p.a + p.b * x - 3 * x**3 + x * y, x**2 - y), a=0, b=0)
    diagram = je.branches(model, {"a": (-1, 0.9), "b": (-1, 1.1)}, cycles=False)
    assert specials(diagram, "cusp", "normal_c") == pytest.approx([-2], rel=1e-5)


def test_a_double_zero():
    model = planar(lambda x, y, p: (y, p.a + p.b * x + 2 * x**2 - 3 * x * y), a=0, b=0)
    diagram = je.branches(model, {"a": (-0.5, 0.5), "b": (-1, 1)}, cycles=False)
    assert specials(diagram, "bogdanov_takens", "normal_a", "normal_b") == pytest.approx([2, -3])


def test_the_second_lyapunov_coefficient_in_bent_coordinates():
    # Where l1 is 0, a change of coordinates that is the identity to first order leaves it as it is.
    def rates(u, v, p):
        x, y = u, v - 0.7 * u**2
        rate = p.a + p.b * (r2 := x**2 + y**2) - 0.5 * r2**2
        return rate * x - 2 * y, 2 * x + rate * y + 1.4 * x * (rate * x - 2 * y)

    ranges = {"a": (-0.5, 0.4), "b": (-0.9, 1)}
    for model in (
        planar(rates, a=0, b=0),
        radial(lambda r2, p: p.a + p.b * r2 - r2**2 / 2, a=0, b=0),
    ):
        assert specials(je.branches(model, ranges, cycles=False), "bautin", "l2") == pytest.approx(
            [-2]
        )


@pytest.mark.parametrize(("boost", "direction"), [(0.5, "forward"), (3, "backward")])
def test_the_direction_of_an_invasion(boost, direction):
    def rates(t, y, p):
        return p.beta * y * (1 - y) * (1 + boost * y) - y

    diagram = je.branches(
        je.model(rates, states={"i": (0, 1)}, params={"beta": 1}), {"beta": (0.5, 2)}
    )
    found = specials(diagram, "transcritical", "beta", "normal_a", "normal_b")
    np.testing.assert_allclose(found, [1, boost - 1, 1], 1e-7)
    assert specials(diagram, "transcritical", "direction") == [direction]
