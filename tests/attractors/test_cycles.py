import math

import jax.numpy as jnp
import numpy as np
import pytest
import reference
from examples import ENGINES_SLOW, REST, duffing, pendulum, rosenzweig

import jaxeco as je
from jaxeco import Reason


def assert_shares(result, expected, their_starts):
    """Within three standard errors of both samples, with every start resolved."""
    expected = np.asarray(expected)
    error = np.sqrt(expected * (1 - expected) * (1 / result["label"].size + 1 / their_starts))
    assert (np.abs(result["share"].values - expected) < 3 * error).all()
    assert (result["label"] >= 0).all()


@je.model(
    states=dict.fromkeys(("x", "y"), (-2, 2)) | {"invader": (0, 1)},
    params={"pull": 0.1, "death": 1.0},
)
def circle(t, y, p):
    """The unit circle, of period 2π, on which the invader's mean growth rate is 1/2 - death."""
    x, y, invader = y
    radial = p.pull * (1 - x**2 - y**2)
    return radial * x - y, radial * y + x, invader * (x**2 - p.death - invader)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
@pytest.mark.whole_pools
def test_case9_matches_all_reference_labels(engine):
    starts, expected = reference.labelled_starts("case9")
    result = je.basins(je.models.hsieh("case9"), je.table(starts), engine=engine)
    assert result["description"].values.tolist() == [
        "equilibrium, P1 and P2 extinct",
        "cycle, I and P2 extinct",
    ]
    assert [result[k][0] for k in ("S", "I", "P1", "P2")] == pytest.approx([200, 250, 0, 0])
    assert result["period"][1] == pytest.approx(12.263791, abs=5e-7)
    assert (
        np.array(["prey_disease", "disease_free", "unresolved"])[result["label"]] == expected
    ).all()


def test_a_cycles_figures_match_their_closed_forms():
    cycle = je.basins(circle, je.sample(100, circle.ranges)).squeeze("attractor")
    assert cycle["period"] == pytest.approx(2 * math.pi, rel=1e-9)
    np.testing.assert_allclose(
        cycle["multipliers"], np.exp(2 * np.pi * np.array([0, -0.2, -0.5])), rtol=1e-6
    )
    np.testing.assert_allclose([cycle["x_min"], cycle["x"], cycle["x_max"]], [-1, 0, 1], atol=1e-6)
    assert cycle["invasion_rate"].sel(state="invader") == pytest.approx(-0.5, rel=1e-8)
    np.testing.assert_allclose(np.hypot(*cycle["orbit"].values.T[:2]), 1, rtol=1e-6)


@pytest.mark.system
def test_a_cycle_that_can_be_invaded_is_no_attractor():
    result = je.basins(circle.with_params(death=0.49), {"x": 1, "y": 0, "invader": [0, 1e-100]})
    assert result["reason"].values.tolist() == [Reason.UNSTABLE, Reason.CAPTURED]
    assert result["invader"].item() == pytest.approx(0.01, rel=1e-6)


def test_stages_invade_a_cycle_as_a_group():
    @je.model(states={"x": (-2, 2), "y": (-2, 2), "young": (0, 1), "adult": (0, 1)})
    def staged(t, y, p):
        x, y, young, adult = y
        radial, loss = 1 - x**2 - y**2, 2.5 - x**2
        return radial * x - y, radial * y + x, adult - loss * young, young - loss * adult

    result = je.basins(staged, je.sample(20, staged.ranges))
    np.testing.assert_allclose(result["invasion_rate"], [[np.nan, np.nan, -1, -1]], rtol=1e-7)


def test_a_slowly_attracting_cycle_is_one_cycle():
    result = je.basins(circle.with_params(pull=1e-4), {"x": [0.5, 0.9, 1.4], "y": 0})
    assert result["label"].values.tolist() == [0, 0, 0]


def test_a_slow_spiral_is_no_cycle():
    spiral = je.model(
        lambda t, y, p: (-1e-4 * y[0] - y[1], y[0] - 1e-4 * y[1]),
        states=dict.fromkeys("xy", (-1, 1)),
    )
    assert je.basins(spiral, {"x": [0.5, 1]})["kind"].values.tolist() == ["equilibrium"]


@pytest.mark.parametrize(("capacity", "period"), [(4, 18.436294), (30, 109.058761)])
def test_rosenzweig_macarthur_cycles_even_near_extinction(capacity, period):
    result = je.basins(rosenzweig.with_params(K=capacity))
    assert result["period"].values == pytest.approx([period], abs=5e-7)
    assert result["share"].item() == 1
    assert (1e-20 < result["x_min"] < 1e-18) == (capacity == 30)


def test_a_stiff_relaxation_cycle():
    """Van der Pol's, whose period is (3 - 2 ln 2) μ + 7.014 μ^(-1/3) and a little less."""
    model = je.model(
        lambda t, y, p: (1000 * (y[0] - y[0] ** 3 / 3 - y[1]), y[0] / 1000),
        states=dict.fromkeys("xy", (-2, 2)),
    )
    result = je.basins(model, {"x": [-1, 2], "y": 0.1})
    assert result["period"].values == pytest.approx(
        [(3 - 2 * math.log(2)) * 1000 + 0.7014], abs=0.01
    )
    assert result["share"].item() == 1


def test_the_driven_pendulum_rests_or_rotates():
    result = je.basins(pendulum)
    assert result["kind"].values.tolist() == ["equilibrium", "cycle"]
    assert result["theta"][0] == pytest.approx(REST)
    assert result["omega"][1] * result["period"][1] == pytest.approx(2 * math.pi)
    assert_shares(result, [0.1505, 0.8495], 20_000)


def test_duffings_five_cycles_with_the_mirror_images_apart():
    result = je.basins(duffing)
    result = result.isel(attractor=np.lexsort((result["x_max"], result["period"].round(3))))
    np.testing.assert_allclose(result["period"] / math.pi, [2, 2, 4, 4, 6])
    assert result["x"][2] == pytest.approx(-result["x"][3].item())
    assert_shares(result, [0.1955, 0.4945, 0.0275, 0.0263, 0.2563], 5000)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_under_forcing_a_constant_state_is_an_equilibrium(engine):
    @je.model(states={"x": (0, 2)}, params={"r": -0.2, "year": 3.0}, period=lambda p: p.year)
    def seasonal(t, y, p):
        return y * (p.r + jnp.sin(2 * jnp.pi * t / p.year) - y)

    result = je.scan(
        seasonal, {"r": [-0.2, 0.2], "year": [3, 5]}, {"x": [0.5, 1]}, engine=engine
    ).squeeze("attractor")
    assert result["kind"].values.tolist() == [["equilibrium"] * 2, ["cycle"] * 2]
    np.testing.assert_allclose(result["x"], [[0, 0], [0.2, 0.2]], rtol=1e-6)
    np.testing.assert_allclose(result["period"][1], [3, 5])
    np.testing.assert_allclose(result["lyapunov"], -0.2, rtol=1e-6)


def test_a_centre_has_no_attractor():
    centre = je.model(lambda t, y, p: (y[0] * (1 - y[1]), y[1] * (y[0] - 1)), states=["x", "y"])
    result = je.basins(centre, {"x": [0.3, 1, 2], "y": [0.5, 1]})
    assert result.sizes["attractor"] == 0
    assert (result["reason"] == Reason.NEUTRAL).all()


def test_a_heteroclinic_cycle_is_neither_a_cycle_nor_one_of_its_saddles():
    @je.model(states=dict.fromkeys("abc", (0, 1)))
    def rock_paper_scissors(t, y, p):
        return y * (1 - y - 0.8 * jnp.roll(y, 1) - 1.3 * jnp.roll(y, 2))

    result = je.basins(rock_paper_scissors, {"a": [0.1, 0.9], "b": 0.3})
    assert (result["reason"] == Reason.HETEROCLINIC).all()


def test_mustaphas_cycle():
    result = je.basins(je.models.mustapha("fig3"), {"n": [0.2, 0.9]})
    assert result["period"].values == pytest.approx([17.924042], abs=5e-7)


@pytest.mark.system
def test_greenhalghs_slow_transient_is_never_a_wrong_attractor():
    result = je.basins(je.models.greenhalgh("fig4"), {"S": 17.28, "I": 463.13, "Y": 13433.79})
    assert result["period"].values.tolist() in ([], [pytest.approx(516.453, abs=1e-3)])


@pytest.mark.system
def test_a_crash_that_the_populations_recover_from_is_not_singular():
    start = {"S": 186, "I": 19.2, "Y": 28300}
    assert (
        je.basins(je.models.greenhalgh("fig4"), start, max_steps=16_000)["reason"]
        != Reason.SINGULAR
    )


@pytest.mark.system
def test_greenhalghs_true_cycle_passes_below_the_range_of_floats():
    # Rounding decides how long each start stays on the chaotic transient, so there are several.
    starts = {"S": np.linspace(0.9e5, 1.1e5, 12), "I": 1e-3, "Y": 1}
    result = je.basins(je.models.greenhalgh("fig4"), starts)
    assert result["period"].values == pytest.approx([516.453], abs=1e-3)
    assert result["S_min"].item() == 0
