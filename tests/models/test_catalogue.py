import numpy as np
import pytest
import reference

import jaxeco as je
from jaxeco.models._registry import CATALOGUE

EVERY_PRESET = [(name, preset) for name, entry in CATALOGUE.items() for preset in entry.presets]


@pytest.mark.parametrize(("name", "preset"), reference.PRESETS)
def test_presets_have_the_papers_parameters_and_equations(name, preset):
    paper, model = reference.paper(name), getattr(je.models, name)(preset)
    params = paper["presets"][preset]["params"]
    assert dict(model.params) == params
    assert model.states == tuple(paper["equations"])

    # Other values too, so that a term that a preset switches off is still checked.
    rng = np.random.default_rng(0)
    params = {key: value + rng.uniform(0.1, 1) for key, value in params.items()}
    y = rng.uniform(0.1, 3, len(model.states))
    values = params | dict(zip(model.states, y, strict=True))
    expected = [reference.evaluate(formula, values) for formula in paper["equations"].values()]
    np.testing.assert_allclose(model.with_params(params)(0.0, y), expected, rtol=1e-12)


@pytest.mark.parametrize(("name", "preset"), EVERY_PRESET)
def test_every_preset_is_described(name, preset):
    model = CATALOGUE[name](preset)
    about = model._about
    assert (model.name, about.preset) == (name, preset)
    assert about.citation
    assert about.horizon > 0
    assert set(dict(about.meanings)) == {*model.states, *model.params}
    assert set(dict(about.view)) == set(model.ranges) == set(model.states)
    assert sum(isinstance(value, tuple) for _, value in about.view) == 2
    assert all(low <= model.start[k] <= high for k, (low, high) in model.ranges.items())
    assert model._equations == CATALOGUE[name]()._equations


def test_the_registry_is_the_public_catalogue():
    assert sorted(CATALOGUE) == je.models.__all__


def test_an_unknown_preset_is_named_with_the_nearest():
    with pytest.raises(ValueError, match=r"'exmple2'\. Did you mean 'example2'"):
        je.models.stage_structured("exmple2")


def test_zero_over_zero_is_zero_but_predators_without_prey_die_at_once():
    model = je.models.greenhalgh()
    assert model(0.0, [0, 0, 0]).tolist() == model(0.0, [45, 0, 0]).tolist() == [0, 0, 0]
    assert model(0.0, [0, 0, 1])[2] == -np.inf


@pytest.mark.parametrize("preset", ["fig3", "fig9c"])
def test_brazas_dimensional_form_scales_to_the_main_one(preset):
    dimensional = je.models.braza_dimensional(preset)
    p, y = dimensional.params, np.array([0.3, 0.02, 0.4])
    unit = np.array([p.K, p.K, p.K / p.J_I])
    scaled = dimensional(0.0, y * unit) / unit / p.r1
    np.testing.assert_allclose(scaled, je.models.braza(preset)(0.0, y), rtol=1e-12)


def test_brazas_reduction_is_the_limit_of_small_eps():
    y = [0.3, 0.2, 0.4]
    full = je.models.braza("fig5").with_params(eps=0)
    np.testing.assert_allclose(je.models.braza_reduced("fig5")(0.0, y), full(0.0, y), rtol=1e-12)


def test_holling_tanner_is_the_dimensional_form_without_disease():
    full = je.models.braza_dimensional()
    p = full.params
    plain = je.models.holling_tanner().with_params(
        r1=p.r1, r2=p.r2, K=p.K, a=p.a_S, T_h=p.T_S, J=p.J_S
    )
    np.testing.assert_allclose(plain(0.0, [300, 2]), full(0.0, [300, 0, 2])[::2], rtol=1e-12)


def test_the_seasons_swing_a():
    seasonal, y = je.models.mustapha_seasonal(), [0.3, 0.2, 0.4]
    peak = je.models.mustapha().with_params(a=1.2)
    np.testing.assert_allclose(seasonal(seasonal.period / 4, y), peak(0.0, y), rtol=1e-12)
