import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import xarray as xr
from bifurcation_cases import catalytic, planar, radial, rosenzweig

import jaxeco as je

CASES = [(name, case) for name in reference.PAPERS for case in reference.paper(name)["hopf"]]
MU = {"mu": (-1, 1)}


@pytest.mark.parametrize(("name", "case"), CASES, ids=[f"{n}:{c['preset']}" for n, c in CASES])
def test_every_hopf_point_of_the_papers_and_no_other(name, case):
    param = case["param"]
    found = je.hopf(getattr(je.models, name)(case["preset"]), {param: case["range"]})
    assert found["complete"]
    assert found.sizes["point"] == len(case["points"])
    for row, expected in enumerate(case["points"]):
        point = found.isel(point=row)
        assert point["criticality"] == expected["criticality"]
        values = expected["state"] | {key: expected[key] for key in (param, "omega", "l1")}
        for key, value in values.items():
            assert point[key].item() == pytest.approx(value, rel=1e-8, abs=0), key


def test_matconts_lyapunov_coefficients():
    found = je.hopf(catalytic, {"q2": (0.5, 2)})
    assert found["q2"].values == pytest.approx([1.0409916, 1.0515575], abs=1e-7)
    assert found["l1"].values == pytest.approx([4.3314, 10.7010], abs=1e-4)


def test_transversality_and_derivatives_match_their_formulas():
    point = je.hopf(rosenzweig, {"K": (1, 8)}).isel(point=0)
    # Half the trace is (1 - 3 / K) / 4, and K = (1 + m) / (1 - m).
    assert point["transversality"] == pytest.approx(1 / 12)
    assert point["derivative"].sel(parameter=["m", "r"]).values == pytest.approx([8, 0])
    assert point["others_stable"]


def test_derivatives_match_finite_differences_inside_and_on_the_boundary():
    model, bounds = je.models.stage_structured("example3"), {"c1": (1.9, 3)}
    found = je.hopf(model, bounds)
    assert found["others_stable"].values.tolist() == [True, False]
    for name in ("r", "beta", "m", "D"):
        ends = [model.with_params({name: model.params[name] + h}) for h in (1e-5, -1e-5)]
        above, below = (je.hopf(end, bounds)["c1"].values for end in ends)
        slope = found["derivative"].sel(parameter=name).values
        assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6, abs=1e-8)


def test_entries_of_an_array_parameter_have_derivatives():
    model = radial(lambda r2, p: p.mu - p.w[0] - 2 * p.w[1] - r2, mu=0, w=[0.1, 0.2])
    point = je.hopf(model, MU).isel(point=0)
    assert point["mu"] == pytest.approx(0.5)
    assert point["derivative"].to_series().to_dict() == pytest.approx({"w[0]": 1, "w[1]": 2})
    with pytest.raises(ValueError, match="'w' is an array"):
        je.hopf(model, {"w": (0, 1)})


@pytest.mark.parametrize(
    "rates",
    [
        lambda x, y, p: (x * (1.5 + p.mu - y), y * (x - 1)),
        lambda x, y, p: (y, x + p.mu * y),
        lambda x, y, p: (y, p.mu * (x + y)),
    ],
    ids=["centre", "neutral saddle", "double zero"],
)
def test_what_is_not_a_hopf_point(rates):
    model = planar(rates)
    for bounds in ((-1, 1), (-0.3, 0.9), (-1, 0)):
        found = je.hopf(model, {"mu": bounds})
        assert found.sizes["point"] == 0
        assert found["complete"]


def test_a_linear_focus_is_degenerate_whether_or_not_its_states_have_ranges():
    ranged = radial(lambda r2, p: p.mu)
    plain = je.model(ranged._equations.rates, states=["x", "y"], params={"mu": 0})
    for model in (ranged, plain):
        found = je.hopf(model, MU)
        assert found["mu"].values == pytest.approx([0], abs=1e-14)
        assert found["criticality"].values.tolist() == ["degenerate"]


def test_two_points_are_told_apart_however_close_and_a_touch_is_none():
    model = radial(lambda r2, p: (p.mu - p.at) ** 2 - p.gap**2 - r2, mu=0, at=0, gap=0)
    rng = np.random.default_rng(0)
    for at, gap in zip([*rng.uniform(-0.9, 0.9, 6), 0.995, -0.999], [1e-2, 1e-5] * 4, strict=True):
        found = je.hopf(model.with_params(at=at, gap=gap), MU)["mu"].values
        assert found == pytest.approx([x for x in (at - gap, at + gap) if abs(x) < 1], abs=1e-10)
    assert je.hopf(model.with_params(at=0.3), MU).sizes["point"] == 0


def test_the_answer_does_not_depend_on_units():
    def rates(t, y, p):
        units = jnp.array([p.a, p.b])
        return p.speed * units * rosenzweig.with_params(K=p.K / p.a)(t, y / units)

    model = je.model(rates, states=["x", "y"], params={"K": 1, "a": 1, "b": 1, "speed": 1})
    for a, b, speed in 10 ** np.random.default_rng(1).uniform(-6, 6, (6, 3)):
        found = je.hopf(model.with_params(a=a, b=b, speed=speed), {"K": (a, 8 * a)})
        assert found["K"].values / a == pytest.approx([3], rel=1e-10)
        assert found["omega"].values / speed == pytest.approx([6**-0.5], rel=1e-10)
        assert found["criticality"] == "supercritical"


@pytest.mark.parametrize("bounds", [(3, 8), (1, 3), (0, 1e4)])
def test_a_point_on_an_end_or_in_a_corner_of_the_range(bounds):
    assert je.hopf(rosenzweig, {"K": bounds})["K"].values == pytest.approx([3])


@pytest.mark.system
def test_a_model_that_the_fused_engine_cannot_compile():
    model = radial(lambda r2, p: p.mu - r2 * jax.scipy.special.i0(1 + r2))
    found = je.hopf(model, MU)
    # With |q| = 1, r' = -a r³ has l1 = -2a.
    assert found["l1"].values == pytest.approx([-2 * np.i0(1)])
    assert found.attrs["engine"] == "diffrax"


def test_an_empty_result_says_what_was_searched_and_can_be_stored(tmp_path):
    for bounds, count in (((1, 2), 0), ((1, 8), 1)):
        found = je.hopf(rosenzweig, {"K": bounds})
        assert found["n_points"] == count
        assert f"K from 1 to {bounds[1]}" in found.attrs["searched"]
        for name in (f"{count}.nc", f"{count}.zarr"):
            je.save(found, tmp_path / name)
            xr.testing.assert_equal(je.load(tmp_path / name), found)


def test_what_cannot_be_searched_is_reported():
    def rates(t, y, p):
        return -p.b * y[0] * y[1], p.b * y[0] * y[1] - y[1]

    found = je.hopf(je.model(rates, states=["S", "I"], params={"b": 2}), {"b": (1, 5)})
    assert not found["complete"]
    assert "continuum" in json.loads(found.attrs["notes"])[0]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (({"k": (1, 8)},), ValueError, "Did you mean 'K'"),
        (({"prey": (1, 8)},), ValueError, "is a state"),
        (({"K": (8, 1)},), ValueError, "is empty"),
        (({"K": (1, np.inf)},), ValueError, "finite"),
        (({"K": 3},), TypeError, r"\(low, high\)"),
        (("K",), TypeError, "mapping from a parameter"),
        (({},), ValueError, "one parameter"),
        (({"K": (1, 8), "m": (0, 1)},), ValueError, "nearest_hopf"),
        (({"K": (1, 8)}, {"K": [1, 2]}), ValueError, "Keep one"),
        (({"K": (1, 8)}, {"prey": [1, 2]}), ValueError, "is a state"),
        (({"K": (1, 8)}, je.sample(1e12, {"m": (0, 1)})), ValueError, "batch"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        je.hopf(rosenzweig, *arguments)


def test_forcing_and_tracing_are_refused():
    forced = je.model(lambda t, y, p: p.a * jnp.sin(t) - y, states=["x"], params={"a": 1})
    with pytest.raises(ValueError, match="depend on the time"):
        je.hopf(forced, {"a": (0, 1)})
    with pytest.raises(TypeError, match="hopf_point"):
        jax.grad(lambda m: je.hopf(rosenzweig.with_params(m=m), {"K": (1, 8)}))(0.5)
