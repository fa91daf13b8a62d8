"""Equilibria, thresholds and Hopf points beyond the size of a scalar kernel."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from structured_cases import (
    GAMMA,
    SIGMA,
    aged_seir,
    community,
    lasting_community,
    next_generation_number,
    ring,
)

import jaxeco as je


def sizes(small, *large):
    return [small, *(pytest.param(size, marks=pytest.mark.system) for size in large)]


@pytest.mark.system
@pytest.mark.parametrize("groups", sizes(6, 16))
def test_age_groups_have_one_free_and_one_endemic_equilibrium(groups):
    model = aged_seir(groups)
    result, number = je.equilibria(model, infected=["E", "I"]), next_generation_number(model)
    assert result["stable"].values.tolist() == [False, True] and result["regime"] == "S + E + I + R"
    assert result["reproduction_number"][0].item() == pytest.approx(number, rel=1e-9)
    # At rest, one case makes one more.
    shares = (result["S"][1] / result["S"][0]).values
    left = next_generation_number(
        model.with_params(contacts=shares[:, None] * model.params.contacts)
    )
    assert left == pytest.approx(1, rel=1e-9)
    below = je.equilibria(model.with_params(beta=0.9 * 25 / number))
    assert below["stable"].values.tolist() == [True] and below["regime"] == "S"


@pytest.mark.system
@pytest.mark.parametrize("births", [0.0, pytest.param(0.02, marks=pytest.mark.system)])
@pytest.mark.parametrize("groups", sizes(11, 16))
def test_their_reproduction_number_is_a_spectral_radius(groups, births):
    model = aged_seir(groups, births)
    assert je.reproduction_number(model, ["E", "I"]) == pytest.approx(next_generation_number(model))


@pytest.mark.parametrize("patches", sizes(11, 20))
@pytest.mark.system
def test_a_ring_of_patches_oscillates_first_as_one(patches):
    points = je.hopf(ring(patches), {"K": (2, 3.02)})
    assert points["complete"] and points["K"].values == pytest.approx([3], rel=1e-9)
    np.testing.assert_allclose(points["prey"], 1)


@pytest.mark.parametrize("species", [5, 12, *sizes(25, 100, 300)])
def test_a_symmetric_community_ends_at_its_minimum(species):
    model = community(species)
    result = je.equilibria(model, uninvadable=True)
    assert result["stable"].values.tolist() == [True]
    np.testing.assert_allclose(result["x"][0], lasting_community(model.params.A), rtol=1e-8, atol=0)
    assert ("not listed" in result.attrs["searched"]) == (species > 10)


@pytest.mark.system
@settings(max_examples=8)
@given(seed=st.integers(0, 2**31), strength=st.floats(0.05, 0.9))
def test_what_is_found_without_the_faces_is_among_the_uninvadable(seed, strength):
    matrix = np.eye(12) + 2 * strength * np.random.default_rng(seed).uniform(size=(12, 12)) * (
        1 - np.eye(12)
    )
    known = []
    for present in itertools.islice(itertools.product([False, True], repeat=12), 1, None):
        x, own = np.zeros(12), np.array(present)
        x[own] = np.linalg.solve(matrix[np.ix_(own, own)], np.ones(own.sum()))
        if (x[own] > 0).all() and (matrix @ x > 1)[~own].all():
            known.append(x)
    found = je.equilibria(community(12, matrix), uninvadable=True)["x"].values
    assert len(found) and (np.abs(found[:, None] - known).max(axis=2).min(axis=1) < 1e-8).all()


def test_each_species_that_excludes_all_others_is_a_community():
    result = je.equilibria(community(12, 2 - np.eye(12)), uninvadable=True)
    assert result["ok"] and result["n_stable"] == 12


def test_a_newcomer_meets_the_community_that_lasts_without_it():
    matrix = (model := community(25)).params.A
    known = 1 - matrix[0, 1:] @ lasting_community(matrix[1:, 1:])
    assert je.invasion_rate(model, "x[0]") == pytest.approx(known, rel=1e-8)


def test_too_many_faces_are_refused_with_the_way_round():
    with pytest.raises(ValueError, match="uninvadable=True"):
        je.equilibria(community(25))


@pytest.mark.parametrize("species", sizes(45, 100))
def test_every_start_of_a_symmetric_community_reaches_that_minimum(species):
    model = community(species)
    found = je.basins(model, je.sample(16, {"x": (0.01, 1)}))
    assert (found["label"] == 0).all()
    np.testing.assert_allclose(found["x"][0], lasting_community(model.params.A), atol=1e-10)


@pytest.mark.system
def test_five_species_on_five_resources_are_chaotic():
    """Huisman and Weissing (1999), figure 2."""
    half = 0.01 * np.array([[39, 34, 30, 24, 23], [22, 39, 34, 30, 27], [27, 22, 39, 34, 30],
                            [30, 24, 22, 39, 34], [34, 30, 22, 20, 39]])  # fmt: skip
    content = 0.01 * np.array([[4, 4, 7, 4, 4], [8, 8, 8, 10, 8], [10, 10, 10, 10, 14],
                               [5, 3, 3, 3, 3], [7, 9, 7, 7, 7]])  # fmt: skip

    def rates(t, y, p):
        N, R = y
        growth = (R[:, None] / (half + R[:, None])).min(axis=0)
        return N * (growth - 0.25), 0.25 * (np.array([6, 10, 14, 4, 9]) - R) - content @ (
            growth * N
        )

    states, dims = {"N": (0.1, 30), "R": (1, 10)}, {"N": "species", "R": "resource"}
    model = je.model(rates, states=states, coords={"species": 5, "resource": 5}, dims=dims)
    found = je.basins(model, je.sample(16, states))
    assert found["kind"].values.tolist() == ["chaos"]
    assert (found["label"] == 0).all() and (found["N_min"] > 1).all()


@pytest.mark.system
@pytest.mark.parametrize("groups", sizes(3, 16))
def test_closed_age_groups_settle_where_their_balance_says(groups):
    model = aged_seir(groups)
    found, p = je.basins(model, 16), model.params
    sizes = np.array([model.start[name] for name in model.states]).reshape(4, groups).sum(axis=0)
    share = np.ones(groups)
    for _ in range(200):
        force = p.beta * p.contacts @ share
        share = p.mu * force / (p.mu + force) * SIGMA / (SIGMA + p.mu) / (GAMMA + p.mu)
    assert (found["label"] == 0).all()
    np.testing.assert_allclose(found["I"][0], share * sizes, rtol=1e-8)
