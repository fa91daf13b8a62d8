"""Indices against SALib, closed forms and plain regression."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from fit_cases import LINE
from hypothesis import given, settings
from hypothesis import strategies as st
from SALib.analyze import sobol
from SALib.sample import sobol as their_design
from scipy import stats

import jaxeco as je

NAMES = ["x3", "x1", "x2"]
RANGES = dict.fromkeys(NAMES, (-np.pi, np.pi))
PROBLEM = {"num_vars": 3, "names": NAMES, "bounds": list(RANGES.values())}
# Ishigami and Homma's function with a = 7 and b = 0.1: the variances of x1, x2, and x1 with x3.
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
FIRST, TOTAL = np.array([[0, V1, V2], [V13, V1 + V13, V2]]) / (V1 + V2 + V13)


def ishigami(x1, x2, x3, sin=np.sin):
    return sin(x1) + 7 * sin(x2) ** 2 + 0.1 * x3**4 * sin(x1)


def over(columns, values):
    return xr.DataArray(values, {k: ("member", own) for k, own in columns.items()}, ["member"])


def columns_of(ensemble):
    return ensemble._factors[0].take(np.arange(ensemble.size))


@pytest.fixture(scope="module")
def run():
    model = je.model(
        lambda t, y, p: [ishigami(p.x1, p.x2, p.x3, jnp.sin)],
        states=["y"],
        params=dict.fromkeys(NAMES, 0.0),
        start={"y": 0},
    )
    return je.simulate(model, je.sample(2**13, RANGES, method="saltelli"), [0.5, 1])


@pytest.mark.system
def test_sobol_indices_match_the_closed_form_and_salib(run):
    found = je.sensitivity(run["y"].sel(t=1))
    inverse = np.linalg.inv(
        stats.spearmanr(np.transpose([*(run[k] for k in NAMES), run["y"][:, 1]]))[0]
    )
    np.testing.assert_allclose(
        found["prcc"], -inverse[-1, :3] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:3])
    )
    assert found["parameter"].values.tolist() == NAMES and run.sizes["member"] == 5 * 2**13
    np.testing.assert_allclose([found["first"], found["total"]], [FIRST, TOTAL], atol=0.003)
    theirs = sobol.analyze(PROBLEM, run["y"].values[:, 1], calc_second_order=False, seed=1)
    for kind, key in (("first", "S1"), ("total", "ST")):
        np.testing.assert_allclose(found[kind], theirs[key], atol=1e-12)
        np.testing.assert_allclose(
            found[f"{kind}_high"] - found[kind], theirs[f"{key}_conf"], rtol=0.3
        )


def test_salibs_own_design_is_recognised():
    columns = dict(
        zip(NAMES, their_design.sample(PROBLEM, 64, calc_second_order=False, seed=1).T, strict=True)
    )
    theirs = sobol.analyze(PROBLEM, values := ishigami(**columns), calc_second_order=False, seed=1)
    np.testing.assert_allclose(je.sensitivity(over(columns, values))["total"], theirs["ST"])


@settings(max_examples=10)
@given(
    st.integers(1, 5),
    st.sampled_from(["random", "sobol", "lhs"]),
    st.integers(0, 99),
    st.booleans(),
)
def test_a_partial_rank_correlation_is_that_of_two_residuals(count, method, seed, has_ties):
    columns = columns_of(
        je.sample(40, {f"p{i}": (0, 1) for i in range(count)}, seed, method=method)
    )
    x = np.transpose(list(columns.values()))
    y = np.exp(x @ np.linspace(2, -1, count) + np.random.default_rng(seed).normal(0, 0.3, 40))
    y = y > np.median(y) if has_ties else y
    found, ranks = je.sensitivity(over(columns, y)), stats.rankdata(np.column_stack([x, y]), axis=0)
    for i in range(count):
        others, pair = (
            np.column_stack([np.ones(40), np.delete(ranks, [i, -1], 1)]),
            ranks[:, [i, -1]],
        )
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        assert found["prcc"][i] == pytest.approx(np.corrcoef(residuals.T)[0, 1])
    assert "first" not in found and (found["prcc_low"] < found["prcc"]).all()


@pytest.mark.exhaustive
def test_intervals_cover_the_true_indices():
    """With independent draws. For a sum of normals, Spearman's coefficient has a closed form."""
    random, covered = np.random.default_rng(0), []
    spearman = 6 / np.pi * np.arcsin(np.sqrt(1 / 3) / 2)
    for _ in range(200):
        a, b = random.uniform(-np.pi, np.pi, (2, 512, 1, 3))
        x = np.where(np.vstack([[0] * 3, np.eye(3), [1] * 3]), b, a).reshape(-1, 3)
        found = je.sensitivity(
            over(columns := dict(zip(NAMES, x.T, strict=True)), ishigami(**columns))
        )
        u, v, w = random.normal(size=(3, 200))
        ranked = je.sensitivity(over({"u": u, "v": v}, u + v + w))
        truths = (
            (found, "first", FIRST),
            (found, "total", TOTAL),
            (ranked, "prcc", spearman / np.sqrt(1 - spearman**2)),
        )
        covered.append(
            np.concatenate(
                [(of[f"{k}_low"] < true) & (true < of[f"{k}_high"]) for of, k, true in truths]
            )
        )
    shares = np.mean(covered, axis=0)
    print(shares)
    assert ((shares >= 0.9) & (shares <= 0.99)).all(), shares


def test_failed_members_are_counted_and_named_and_take_their_blocks_with_them(run):
    y = run["y"][:640].copy()
    y.values[[7, 8, 639], 1] = np.nan, np.inf, np.nan
    with pytest.warns(UserWarning, match=r"3 of 640 members .* 2 whole blocks: 7 \(x3="):
        found = je.sensitivity(y)
    assert found["n_failed"].values.tolist() == [0, 3] and found[
        "failed_member"
    ].values.tolist() == [7, 8, 639]
    np.testing.assert_array_equal(found["failed"].sel(parameter="x1"), run["x1"][[7, 8, 639]])
    whole = np.delete(y.values[:, 1].reshape(-1, 5), [1, 127], axis=0).ravel()
    theirs = sobol.analyze(PROBLEM, whole, calc_second_order=False, seed=1)
    np.testing.assert_allclose(found["first"].sel(t=1), theirs["S1"])
    flagged = run.isel(member=slice(640)).assign(ok=np.isfinite(y).all("t"))
    with pytest.warns(UserWarning, match="3 of 640"):
        assert je.sensitivity(flagged["steps"] * flagged["x1"], result=flagged)["n_failed"] == 3


def test_one_parameter_that_decides_all_a_constant_and_twins():
    columns = columns_of(je.sample(50, {"a": (0, 1), "b": (0, 1)}))
    np.testing.assert_allclose(
        je.sensitivity(over(columns, -columns["a"]))["prcc"], [-1, 0], atol=1e-9
    )
    with pytest.warns(UserWarning, match="constant"):
        assert je.sensitivity(over(columns, np.full(50, 0.1)))["prcc"].isnull().all()
    twins = je.sensitivity(over(columns | {"c": columns["a"] ** 2}, columns["a"] + columns["b"]))
    assert twins["prcc"].isnull().values.tolist() == [True, False, True]


def test_the_elements_of_a_sampled_array_come_from_the_result():
    model = je.model(
        lambda t, y, p: [p.w @ jnp.array([1.0, 2.0]) + 2 * p.c],
        states=["y"],
        params={"w": np.ones(2), "c": 0.0},
        start={"y": 0},
        coords={"age": ["young", "old"]},
        dims={"w": "age"},
    )
    ranges = dict.fromkeys(["w[young]", "w[old]", "c"], (0, 1))
    run = je.simulate(model, je.sample(1024, ranges, method="saltelli"), 1)
    found = je.sensitivity(run["y"], result=run)["first"].to_series().to_dict()
    assert found == pytest.approx({"w[young]": 1 / 9, "w[old]": 4 / 9, "c": 4 / 9}, abs=0.01)
    with pytest.warns(UserWarning, match="2 of the sample's parameters are not among"):
        assert je.sensitivity(run["y"])["first"].item() == pytest.approx(4 / 9, abs=0.01)
    with pytest.raises(ValueError, match=r"w is an array.*'w\[young\]'"):
        je.simulate(model, je.sample(8, {"w": (0, 1)}, method="saltelli"), 1)


def test_what_has_no_indices_is_refused(run):
    for variable, message in [
        (run, "one variable of a result"),
        (run["status"], "does not hold real numbers"),
        (run["y"][:5, 0], "need at least 7 members"),
        (run["y"].reset_coords(drop=True), "no coordinates that vary"),
        (je.simulate(LINE, {"a": [1, 2]}, 1)["x"], "not a grid"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            je.sensitivity(variable)
