import jax
import numpy as np
import pytest
import reference
from bifurcation_cases import planar, rosenzweig

import jaxeco as je


def threshold(m):
    return je.hopf_point(rosenzweig.with_params(m=m), {"K": (1, 8)}).value


@pytest.mark.system
def test_values_and_gradients_under_vmap_match_the_formula():
    m = np.array([0.2, 0.5, 0.7, 0.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(threshold)))(m)
    inside = np.array([1, 1, 1, np.nan])
    np.testing.assert_allclose(values, inside * (1 + m) / (1 - m), rtol=1e-12)
    np.testing.assert_allclose(slopes, inside * 2 / (1 - m) ** 2, rtol=1e-10)


@pytest.mark.system
def test_neutral_saddles_double_zeros_and_centres_are_not_ok():
    model = planar(
        lambda x, y, p: (y, (p.a + p.b * p.mu) * x + p.c * p.mu * y), mu=0, a=0, b=0, c=0
    )
    for a, b, c, ok in [(1, 0, 1, False), (0, 1, 1, False), (-1, 0, 0, False), (-1, 0, 1, True)]:
        point = je.hopf_point(model.with_params(a=a, b=b, c=c), {"mu": (-1, 1)})
        assert point.ok == ok
        assert np.isnan(point.value) != ok


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": {"K": 3}}, "prey, predator"),
        ({"start": {"K": [3, 4], "prey": 1, "predator": 1}}, "one point"),
        ({"start": {}, "index": 1}, "index or start"),
        ({"index": -1}, "at least 0"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        je.hopf_point(rosenzweig, {"K": (1, 8)}, **options)


@pytest.mark.system
def test_second_derivative_from_a_start():
    start = je.hopf(rosenzweig, {"K": (1, 8)}).isel(point=0)

    def value(m):
        return je.hopf_point(rosenzweig.with_params(m=m), {"K": (1, 8)}, start=start).value

    assert jax.grad(jax.grad(value))(0.6) == pytest.approx(4 / 0.4**3)


@pytest.mark.system
@pytest.mark.parametrize("name", reference.PAPERS)
def test_every_hopf_point_of_the_papers_by_index(name):
    for case in reference.paper(name)["hopf"]:
        model, param = getattr(je.models, name)(case["preset"]), case["param"]
        expected = [*(point[param] for point in case["points"]), np.nan]
        found = [
            je.hopf_point(model, {param: case["range"]}, index=i) for i in range(len(expected))
        ]
        np.testing.assert_allclose([point.value for point in found], expected, rtol=1e-9)


@pytest.mark.system
def test_a_dozen_states():
    """Ten that follow the predator do not move its Hopf point."""

    def rates(t, y, p):
        own = rosenzweig.with_params(K=p.K)(t, y[:2])
        return jax.numpy.concatenate([own, y[1:-1] - y[2:] * np.linspace(1, 2, 10)])

    model = je.model(rates, states={f"s{i}": (0, 4) for i in range(12)}, params={"K": 2.0})
    m = rosenzweig.params.m
    assert je.hopf_point(model, {"K": (1.5, 8)}).value == pytest.approx((1 + m) / (1 - m), 1e-10)
