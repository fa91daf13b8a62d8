"""Members that each have their own matrix, in every verb, against linear algebra."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batch_cases import result_of, write
from structured_cases import aged_seir, community, lasting_community, next_generation_number

import jaxeco as je


def _matrices(species, count):
    uses = np.random.default_rng(count).uniform(0, 1, (count, species, species)) ** 4
    return uses @ uses.mT / species + 0.2 * np.eye(species)


@pytest.mark.parametrize("species", [3, pytest.param(24, marks=pytest.mark.system)])
def test_each_community_ends_at_its_own_minimum(species):
    model, matrices = community(species), _matrices(species, 5)
    expected, members = list(map(lasting_community, matrices)), je.grid({"A": matrices})
    found = je.equilibria(model, members, uninvadable=True)
    np.testing.assert_allclose(found["x"][:, 0], expected, atol=1e-9)
    np.testing.assert_array_equal(found["A"], matrices)
    scanned = je.scan(model, members, je.sample(4, {"x": (0.1, 1)}))
    np.testing.assert_allclose(scanned["x"][:, 0], expected, atol=1e-9)
    for result in (found, scanned):
        assert je.plot(result).axes


@pytest.mark.parametrize("groups", [2, pytest.param(16, marks=pytest.mark.system)])
def test_each_contact_matrix_has_its_own_reproduction_number(groups):
    model = aged_seir(groups)
    matrices = _matrices(groups, 6)
    found = je.reproduction_number(model, ["E", "I"], ensemble={"contacts": matrices})
    expected = [next_generation_number(model.with_params(contacts=own)) for own in matrices]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_each_member_has_its_own_hopf_point_and_its_slopes():
    def rates(t, y, p):
        prey, predator = y
        eaten = prey * predator / (1 + prey)
        return prey * (1 - prey / p.K) - eaten, eaten - jnp.mean(p.deaths) * predator

    model = je.model(
        rates,
        states=dict.fromkeys(("prey", "predator"), (0, 10)),
        params={"K": 2.0, "deaths": np.full((9, 9), 0.5)},
    )
    found = je.hopf(model, {"K": (1, 8)}, je.sample(3, {"deaths": (0.3, 0.7)})).squeeze("point")
    m = found["deaths"].values.mean(axis=(1, 2))
    np.testing.assert_allclose(found["K"], (1 + m) / (1 - m), rtol=1e-9)
    np.testing.assert_allclose(
        found["derivative"].T, np.tile(2 / 81 / (1 - m) ** 2, (81, 1)), rtol=1e-7
    )


@pytest.mark.system
def test_a_table_of_its_own_is_read_by_each_member():
    model = je.model(
        lambda t, y, p: jnp.interp(t, np.arange(20.0), p.rain)[None],
        states={"water": None},
        params={"rain": np.ones(20)},
        start={"water": 0},
    )
    run = je.simulate(model, je.sample(3, {"rain": (0, 1)}), 19.0)
    np.testing.assert_allclose(run["water"], np.trapezoid(run["rain"].values), rtol=1e-7)


@pytest.mark.parametrize("method", ["lhs", "sobol"])
def test_each_entry_is_spread_evenly(method):
    drawn = je.simulate(community(3), je.sample(16, {"A": (0, 1)}, method=method), 0.1)["A"].values
    strata = np.sort(np.floor(16 * drawn.reshape(16, 9)), axis=0)
    np.testing.assert_array_equal(strata.T, np.tile(np.arange(16), (9, 1)))
    assert len(np.unique(drawn)) == drawn.size


def test_the_matrices_are_saved_and_exported(tmp_path):
    run = je.simulate(community(3), je.sample(4, {"A": (0, 1)}), 1.0)
    je.save(run, tmp_path / "run.nc")
    xr.testing.assert_identical(je.load(tmp_path / "run.nc"), run)
    je.save(run, tmp_path / "run.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "run.csv")["A[2,1]"], run["A"][:, 2, 1])


@pytest.mark.parametrize("most_stored", [2**20, 4])
def test_a_study_draws_the_same_matrices(tmp_path, monkeypatch, most_stored):
    monkeypatch.setattr("jaxeco._batch.layout.MAX_STORED_DRAWS", most_stored)
    (tmp_path / "m.toml").write_text(
        '[coords]\ni = 2\n[dims]\nx = "i"\nA = ["i", "i"]\n[parameters]\nA = 1\n[states]\nx = [0, 1]\n'
        '[start]\nx = 0\n[equations]\nx = "rowsum(A) - x"'
    )
    text = (
        'model = "m.toml"\nanalysis = "simulate"\nchunk = 2\n[sample]\nn = 5\n[range]\nA = "0:1"\n'
    )
    result = result_of(write(tmp_path, text + "[options]\nt = 30"))
    direct = je.simulate(je.load_model(tmp_path / "m.toml"), je.sample(5, {"A": (0, 1)}), 0.1)
    np.testing.assert_array_equal(result["A"], direct["A"])
    np.testing.assert_allclose(result["x"], result["A"].values.sum(axis=2), rtol=1e-6)
