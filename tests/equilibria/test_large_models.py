"""Equilibria, thresholds and Hopf points beyond the size of a scalar kernel."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from structured_cases import (
    aged_seir,
    community,
    lasting_community,
    next_generation_number,
    ring,
)

import jaxeco as je


def sizes(small, *large):
    return [small, *(pytest.param(size, marks=pytest.mark.system) for size in large)]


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


@pytest.mark.parametrize("births", [0.0, pytest.param(0.02, marks=pytest.mark.system)])
@pytest.mark.parametrize("groups", sizes(11, 16))
def test_their_reproduction_number_is_a_spectral_radius(groups, births):
    model = aged_seir(groups, births)
    assert je.reproduction_number(model, ["E", "I"]) == pytest.approx(next_generation_number(model))


@pytest.mark.parametrize("patches", sizes(11, 20))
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
