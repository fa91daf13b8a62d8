import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import jaxeco as je

THRESHOLDS = [
    pytest.param(name, threshold, id=f"{name}-{threshold['name']}")
    for name in reference.PAPERS
    for threshold in reference.paper(name)["thresholds"]
]


def random_parameters(name, threshold, count):
    """Each parameter within a factor of 2 of a preset's, where the resident equilibrium exists."""
    model, rng = getattr(je.models, name)(), np.random.default_rng(1)
    draws = {k: (v or 0.5) * 2 ** rng.uniform(-1, 1, 8 * count) for k, v in model.params.items()}
    at = {
        k: reference.evaluate(formula, draws)
        for k, formula in zip(model.states, threshold["at"], strict=True)
        if formula != "0"
    }
    exists = np.all([np.broadcast_to(x, 8 * count) > 0 for x in at.values()], axis=0)
    draws = {k: column[exists][:count] for k, column in draws.items()}
    assert len(draws[next(iter(draws))]) == count
    return model, draws, list(at)


def quantities(threshold):
    return [k for k in ("invasion_rate", "reproduction_number") if k in threshold]


# The papers' formulas are for the equilibrium, whether or not the residents stay at it.
AT_ANY_EQUILIBRIUM = pytest.mark.filterwarnings("ignore:.*the equilibrium in at is unstable")


@AT_ANY_EQUILIBRIUM
@pytest.mark.parametrize(("name", "threshold"), THRESHOLDS)
def test_every_formula_is_reproduced_on_random_parameters(name, threshold):
    model, draws, present = random_parameters(name, threshold, 200)
    first = {k: column[0] for k, column in draws.items()}
    for quantity in quantities(threshold):
        expected = reference.evaluate(threshold[quantity], draws)
        function, invaders = getattr(je, quantity), threshold["invaders"]
        many = function(model, invaders, at=present, ensemble=je.table(draws))
        np.testing.assert_allclose(many, expected, rtol=1e-9)
        one = function(model.with_params(first), invaders, at=present)
        assert one == pytest.approx(expected[0], rel=1e-9)


@AT_ANY_EQUILIBRIUM
@pytest.mark.parametrize(
    ("name", "number", "quantity"),
    [("hsieh", 2, "reproduction_number"), ("stage_structured", 1, "invasion_rate")],
)
def test_elasticities_are_those_of_the_formula(name, number, quantity):
    threshold = reference.paper(name)["thresholds"][number]
    model, draws, present = random_parameters(name, threshold, 1)
    params = {k: column[0] for k, column in draws.items()}
    found = je.elasticities(
        getattr(je, quantity), model.with_params(params), threshold["invaders"], at=present
    )
    value = reference.evaluate(threshold[quantity], params)
    assert found["value"] == pytest.approx(value, rel=1e-10)
    for key, held in params.items():
        # A complex step differentiates the formula with no rounding error.
        stepped = reference.evaluate(threshold[quantity], params | {key: held * (1 + 1e-30j)})
        expected = stepped.imag / 1e-30 / value
        assert found.elasticity.sel(parameter=key) == pytest.approx(expected, rel=1e-8, abs=1e-12)


@je.model(
    states=["S", "E", "I"],
    params={"births": 3.0, "beta": 0.2, "sigma": 0.5, "gamma": 0.3, "mu": 0.1, "c": 0.05},
)
def seir(t, y, p):
    S, E, I = jnp.maximum(y, 0)
    return (
        p.births - p.mu * S - p.c * S**2 - p.beta * S * I,
        p.beta * S * I - (p.sigma + p.mu) * E,
        p.sigma * E - I * (p.gamma + p.mu),
    )


def seir_number(births):
    susceptible = (jnp.sqrt(0.1**2 + 4 * 0.05 * births) - 0.1) / (2 * 0.05)
    return 0.2 * susceptible * 0.5 / (0.6 * 0.4)


@pytest.mark.system
def test_progression_is_a_transition_and_derivatives_follow_the_equilibrium():
    def number(births):
        return je.reproduction_number(seir.with_params(births=births), infected=["E", "I"])

    assert number(3.0) == pytest.approx(float(seir_number(3.0)), rel=1e-12)
    curvature = jax.jacfwd(jax.jacfwd(number))(3.0)
    assert curvature == pytest.approx(float(jax.hessian(seir_number)(3.0)), rel=1e-9)


@pytest.mark.system
def test_thresholds_work_under_jit_and_vmap():
    model = je.models.hsieh()

    def rate(K):
        return je.invasion_rate(model.with_params(K=K), "I", at=["S", "P1"])

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array([400.0, 100.0]))
    # The residents are S = 200 and P1 = 60 (1 - 200 / K), which needs K > 200.
    assert values[0] == pytest.approx(0.002 * 200 - 0.5 * 30 - 0.4, rel=1e-12)
    assert slopes[0] == pytest.approx(-0.5 * 60 * 200 / 400**2, rel=1e-10)
    assert np.isnan(values[1])


def test_new_infections_can_be_overridden():
    def both_steps(t, y, p):
        return {"E": p.beta * y[0] * y[2], "I": p.sigma * y[1]}

    number = je.reproduction_number(seir, ["E", "I"], new_infections=both_steps)
    assert number == pytest.approx(np.sqrt(seir_number(3.0)), rel=1e-12)


def test_equilibria_give_the_number_at_each_infection_free_state():
    result = je.equilibria(je.models.hsieh("case8"), infected=["I", "P2"])
    predators = 60 * (1 - 200 / 490)
    expected = [0, 490 * 0.002 / 0.4, np.nan, 0.4 / (0.5 * predators + 0.4), np.nan]
    np.testing.assert_allclose(result.reproduction_number, expected, rtol=1e-10)
    assert '"I": "lambda1*I*S"' in result.attrs["new_infections"]


@pytest.mark.parametrize(
    ("gain", "expected"),
    [
        (lambda V, I, p: p.b * (10 - V - I) * I - p.g * I, 0.3 * 6 / 0.5),
        (lambda V, I, p: I * (p.b * V - p.g - 0.1 * (V + I)), 0.3 * 4 / 0.9),
        (lambda V, I, p: I * (p.b - p.g) - I**2, 0.3 / 0.5),
        (lambda V, I, p: jnp.where(V > 0, p.b * V * I / (V + I) - p.g * I, 0), 0.3 / 0.5),
    ],
    ids=["remaining hosts", "per capita", "births", "guarded"],
)
def test_terms_are_read_however_they_are_written(gain, expected):
    model = je.model(
        lambda t, y, p: (4 - y[0], gain(*y, p)), states=["V", "I"], params={"b": 0.3, "g": 0.5}
    )
    assert je.reproduction_number(model, "I") == pytest.approx(expected, rel=1e-12)


def test_a_closed_epidemic_starts_wholly_susceptible():
    @je.model(
        states=["S", "I", "R"],
        params={"beta": 0.002, "gamma": 0.5},
        start={"S": 990, "I": 10, "R": 0},
    )
    def sir(t, y, p):
        S, I, _ = y
        return -p.beta * S * I, p.beta * S * I - p.gamma * I, p.gamma * I

    found = je.elasticities(je.reproduction_number, sir, infected=["I"])
    assert found["value"] == pytest.approx(4, rel=1e-12)
    np.testing.assert_allclose(found.elasticity, [1, -1], rtol=1e-10)
    assert je.reproduction_number(sir, "I", at={"S": 600, "R": 400}) == pytest.approx(2.4)
    with pytest.warns(UserWarning, match="conserves a total and has no start"):
        je.reproduction_number(
            je.model(sir._equations.rates, states=sir.states, params=sir.params), "I"
        )


def test_the_default_resident_is_the_stable_one():
    # Without the disease, predators settle with the prey; (45, 0, 0) has no Jacobian.
    number = je.reproduction_number(je.models.greenhalgh("base"), infected=["I"])
    assert number == pytest.approx(0.006 * 45 / (0.24 + 0.05), rel=1e-12)


@AT_ANY_EQUILIBRIUM
def test_rough_values_or_a_row_of_a_result_choose_the_resident():
    model = je.models.hsieh("case9")
    assert je.invasion_rate(model, "I", at={"S": 550}) == pytest.approx(0.8, rel=1e-12)
    row = je.equilibria(model).isel(equilibrium=3)
    assert je.invasion_rate(model, "I", at=row) == pytest.approx(-20, rel=1e-12)


@pytest.mark.parametrize(
    ("spec", "invaders", "options", "message"),
    [
        ("hsieh:case1", "I", {"at": ["S", "P1"]}, "No equilibrium .* with only S, P1 present"),
        ("hsieh:case1", "I", {"at": ["S", "I"]}, "I is in both"),
        ("hsieh:case1", "I", {"at": {"S": 1, "I": 1}}, "zero for the invaders"),
        ("hsieh:case1", "I", {"at": [1, 0]}, "one value for each of S, I, P1, P2"),
        ("hsieh:case1", "i", {}, "Did you mean 'I'"),
        ("hsieh:case1", [], {}, "infected is empty"),
        ("hsieh:case1", "I", {"new_infections": lambda t, y, p: (1, 2)}, "one rate for each of I"),
        ("hsieh:case2", "I", {"new_infections": lambda t, y, p: 0.0}, "must die out"),
        ("greenhalgh:base", "I", {"at": ["S"]}, "singular"),
        ("mustapha:default", "h", {}, "s and h give rise to one another"),
    ],
)
def test_a_threshold_that_is_not_defined_is_refused(spec, invaders, options, message):
    with pytest.raises(ValueError, match=message):
        je.reproduction_number(je.load_model(spec), invaders, **options)
