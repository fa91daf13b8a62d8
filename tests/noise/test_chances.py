import jax.numpy as jnp
import numpy as np
import pytest
from noise_cases import DEMOGRAPHIC, ENVIRONMENTAL, double_well, sir
from scipy import linalg, stats

import jaxeco as je
from jaxeco._attractors import chances


def assert_chance(found, expected, runs):
    expected = np.asarray(expected)
    assert (np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / runs) + 1e-9).all()


def of(result, description):
    return result.isel(attractor=result["description"].values.tolist().index(description))


def test_an_allee_effect_has_the_chances_of_its_master_equation(monkeypatch):
    def births(n):
        return 3 * n * n / (10.5 + n)

    def deaths(n):
        return n + n * n / 30

    monkeypatch.setattr(chances, "_RUNS_AT_ONCE", 15_000)
    model = je.model(lambda t, y, p: births(y) - deaths(y), states={"n": (0, 80)})
    result = je.basins(model, {"n": [4, 8, 12]}, t=2, replicates=20_000, **DEMOGRAPHIC)
    n = np.arange(200.0)
    moves = np.diag(births(n[:-1]), 1) + np.diag(deaths(n[1:]), -1)
    ends = linalg.expm(2 * (moves - np.diag(moves.sum(1))))[[4, 8, 12]]
    threshold = np.roots([1, -49.5, 315]).min()
    assert result.sizes["attractor"] == 2 and not result["unresolved"].any()
    lost = of(result, "all extinct")
    assert_chance(lost["probability"], ends[:, n < threshold].sum(1), 20_000)
    assert_chance(result["extinct"].sel(state="n"), ends[:, 0], 20_000)
    interval = stats.binomtest(round(lost["probability"].values[1] * 20_000), 20_000).proportion_ci(
        method="wilson"
    )
    assert [lost[f"probability_{end}"].values[1] for end in ("low", "high")] == pytest.approx(
        interval
    )


def test_extinction_is_an_outcome_where_it_is_no_attractor():
    model = je.model(lambda t, y, p: 2 * y - y - y * y / 100, states={"n": (0, 200)})
    result = je.basins(model, {"n": [1, 2]}, t=9, replicates=4000, **DEMOGRAPHIC)
    assert result["kind"].values.tolist() == ["equilibrium", "extinction"]
    # The chance of reaching zero before the capacity.
    odds = np.cumprod([1, *((1 + np.arange(1, 100) / 100) / 2)])
    assert_chance(
        of(result, "n extinct")["probability"], 1 - np.cumsum(odds)[:2] / odds.sum(), 4000
    )


def test_a_threshold_makes_extinction_an_outcome_of_environmental_noise():
    model = je.model(
        lambda t, y, p: y * (0.5 - 1e-9 * y), states={"x": (0, 1e9)}, diffusion=lambda t, y, p: y
    )
    result = je.basins(
        model, {"x": 1.0}, t=2, replicates=4000, extinct_below={"x": np.exp(-1)}, **ENVIRONMENTAL
    )
    assert_chance(of(result, "x extinct")["probability"], 2 * stats.norm.cdf(-1 / np.sqrt(2)), 4000)


def test_noise_tips_runs_between_wells():
    result = je.basins(double_well, {"x": [-1, 0, 0.3]}, t=3, replicates=4000, **ENVIRONMENTAL)
    # The master equation on a fine lattice.
    x = np.linspace(-2.5, 2.5, 501)
    up, down = (0.125 / 0.01**2 + way * (x - x**3) / 0.02 for way in (1, -1))
    moves = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    ends = linalg.expm(3 * (moves - np.diag(moves.sum(1))))[[150, 250, 280]]
    right = result["probability"].isel(attractor=int(result["x"].argmax("attractor")))
    assert_chance(right, ends @ (1 + np.sign(x.round(9))) / 2, 4000)


def test_a_forced_run_is_labelled_at_its_own_phase():
    def rates(t, y, p):
        u = y - 3 * jnp.sin(2 * np.pi * t)
        return 6 * np.pi * jnp.cos(2 * np.pi * t) + u - u**3

    model = je.model(rates, states={"x": (-5, 5)}, period=1.0, diffusion=lambda t, y, p: 0.01)
    result = je.basins(model, {"x": [-1, 1]}, t=1.25, replicates=20, **ENVIRONMENTAL)
    np.testing.assert_array_equal(result["probability"].sortby(result["x"]), np.eye(2))


def test_an_epidemic_ends_in_its_family():
    result = je.basins(sir, {"I": 1}, t=60, replicates=200, **DEMOGRAPHIC)
    assert result["probability"].sum() == 1 and result["extinct"].sel(state="I") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t": 1}, "t is for runs with noise"),
        (ENVIRONMENTAL, "give the time"),
        (ENVIRONMENTAL | {"t": 1, "refine": True}, "refine does not apply"),
        (ENVIRONMENTAL | {"t": 1, "extinct_below": {"y": 1}}, "no state 'y'"),
    ],
)
def test_bad_requests_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        je.basins(double_well, {}, **options)
