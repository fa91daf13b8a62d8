import math

import jax.numpy as jnp
import numpy as np
import pytest
from examples import ENGINES_SLOW, ENGINES_SLOWEST, logistic, lorenz63, lorenz84

import jaxeco as je

BRAZA = je.models.braza("fig6")


def kinds(result):
    return result["kind"].values.tolist()


@pytest.mark.parametrize("engine", ENGINES_SLOWEST)
def test_lorenz_has_one_chaotic_attractor(engine):
    result = je.basins(lorenz63, je.sample(200, lorenz63.ranges), engine=engine)
    assert kinds(result) == ["chaos"]
    assert result["lyapunov_error"] < 0.01
    assert abs(result["lyapunov"] - 0.9056) < 3 * result["lyapunov_error"]
    assert result["share"].item() == 1


def test_chaos_beside_two_equilibria():
    result = je.basins(lorenz63.with_params(rho=24.4))
    assert kinds(result) == ["equilibrium", "equilibrium", "chaos"]
    assert result["share"][2] == pytest.approx(0.91, abs=0.015)
    assert (result["label"] >= 0).all()


def test_long_chaotic_transients_are_no_attractor():
    result = je.basins(lorenz63.with_params(rho=22))
    assert kinds(result) == ["equilibrium"] * 2
    np.testing.assert_allclose(result["share"], 0.5, atol=0.025)
    assert result["share"].sum() > 0.99


@pytest.mark.system
def test_lorenz84_has_one_attractor_of_each_kind():
    result = je.basins(lorenz84)
    assert kinds(result) == ["equilibrium", "cycle", "chaos"]
    assert [result[k][0] for k in "xyz"] == pytest.approx([-0.013952, 1.324452, -0.0729], abs=1e-6)
    np.testing.assert_allclose(result["share"], [0.647, 0.175, 0.175], atol=0.025)
    assert result["share"].sum() > 0.99


def test_two_chaotic_attractors_are_told_apart():
    @je.model(states=lorenz63.ranges | {"side": (-1, 1)})
    def twins(t, y, p):
        return *lorenz63(t, y[:3]), jnp.sin(jnp.pi * y[3]) + 0.05 * jnp.tanh(y[0])

    result = je.basins(twins, je.sample(100, lorenz63.ranges) * je.grid({"side": [-0.5, 0.5]}))
    assert kinds(result) == ["chaos"] * 2
    assert (result["label"] == (result["side_0"] > 0)).all()


@pytest.mark.system
@pytest.mark.parametrize(("death", "is_absent"), [(24.5, True), (22.5, False)])
def test_chaos_is_an_attractor_only_if_it_cannot_be_invaded(death, is_absent):
    """The mean of z on Lorenz's attractor is 23.55."""

    result = je.basins(invaded.with_params(death=death), {"x": [1, 2], "y": 1, "invader": 1e-60})
    assert kinds(result) == ["chaos"]
    measured = result["invasion_rate"][0, 3] if is_absent else result["invader"][0] / 10
    assert measured == pytest.approx((23.55 - death) / 10, abs=0.005)


@je.model(states=lorenz63.ranges | {"invader": (0, 1)}, params={"death": 0.0})
def invaded(t, y, p):
    return *lorenz63(t, y[:3]), y[3] * (y[2] - p.death - y[3]) / 10


@pytest.mark.parametrize(("beta", "exponent"), [(0.92, 0.0237), (1.95, 0.0191)])
def test_brazas_chaos(beta, exponent):
    result = je.basins(BRAZA.with_params(beta=beta), je.sample(200, BRAZA.ranges))
    assert kinds(result) == ["chaos"]
    assert result["lyapunov"].item() == pytest.approx(exponent, rel=0.04)


def test_brazas_coexisting_attractors():
    result = je.scan(BRAZA, {"beta": [0.486, 1.7]})
    assert kinds(result) == [["equilibrium", "cycle"], ["cycle", "cycle"]]
    assert (result["unresolved"] == 0).all()


@je.model(states=dict.fromkeys("abcd", (-2, 2)), params={"pull": 1.0, "ratio": math.sqrt(2)})
def two_clocks(t, y, p):
    a, b, c, d = y
    first, second = 1 - a**2 - b**2, p.pull * (1 - c**2 - d**2)
    return first * a - b, first * b + a, second * c - p.ratio * d, second * d + p.ratio * c


@pytest.mark.system
def test_two_incommensurate_cycles_make_one_torus():
    result = je.basins(two_clocks, je.sample(50, two_clocks.ranges))
    assert kinds(result) == ["torus"]
    assert result["share"].item() == 1
    np.testing.assert_allclose([result["a_max"], result["c_min"]], [[1], [-1]], atol=1e-4)


@pytest.mark.system
def test_a_family_of_neutral_tori_is_no_attractor():
    result = je.basins(two_clocks.with_params(pull=0), {"a": 1, "c": [0.5, 1]}, max_steps=20_000)
    assert kinds(result) == []


def test_a_forced_clock_makes_a_torus():
    @je.model(states=dict.fromkeys("xy", (-2, 2)), period=2 * math.pi / math.sqrt(2))
    def forced(t, y, p):
        radial = 1 + 0.2 * jnp.cos(math.sqrt(2) * t) - y[0] ** 2 - y[1] ** 2
        return radial * y[0] - y[1], radial * y[1] + y[0]

    result = je.basins(forced, je.sample(30, forced.ranges))
    assert (kinds(result), result["share"].item()) == (["torus"], 1)


@pytest.mark.system
def test_conservative_chaos_is_no_attractor():
    @je.model(states=dict.fromkeys(("x", "y", "u", "v"), (-1, 1)))
    def henon_heiles(t, y, p):
        x, y, u, v = y
        return u, v, -x - 2 * x * y, -y - x**2 + y**2

    assert (
        kinds(je.basins(henon_heiles, {"x": 0, "y": -0.1, "u": 0.55, "v": 0}, max_steps=20_000))
        == []
    )


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_lorenzs_spectrum(engine):
    steps = 100_000 if engine == "fused" else 20_000
    result = je.lyapunov(lorenz63, {"x": 1, "y": 1}, count=3, max_steps=steps, engine=engine)
    assert (np.abs(result["spectrum"] - [0.9056, 0, -14.5723]) < 4 * result["spectrum_error"]).all()
    assert result["lyapunov_error"] < 0.05 * math.sqrt(100_000 / steps)
    assert result["spectrum"].sum() == pytest.approx(-10 - 1 - 8 / 3, rel=1e-5)


def test_the_exponent_of_a_dying_species_is_its_rate_of_decline():
    result = je.lyapunov(logistic, {"x": [0.5, np.nan], "r": [-0.3, 2]}, t=200.0)
    np.testing.assert_allclose(result["lyapunov"], [[-0.3, -2], [np.nan] * 2], rtol=1e-4)
    assert result["status"][1].values.tolist() == [je.Status.BAD_START] * 2


def test_an_exponent_with_no_time_given_at_an_equilibrium():
    np.testing.assert_allclose(
        je.lyapunov(logistic, {"x": 0.5, "r": [-0.3, 2]})["lyapunov"], [-0.3, -2], rtol=1e-4
    )
