import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


@je.model(states={"prey": (0, 10), "predator": (0, 4)}, params={"K": 4.0, "lambda": 0.5})
def lotka(t, y, p):
    prey, predator = y
    return prey * (1 - prey / p.K - predator), predator * (prey - p["lambda"])


def test_rates_and_jacobian_match_the_formulas():
    assert lotka(0, [2, 3]).tolist() == [-5, 4.5]
    assert lotka(0, {"predator": 3, "prey": 2}).dtype == np.float64
    assert lotka.jacobian(0, [2, 3]).tolist() == [[-3, -2], [3, 1.5]]


def test_the_start_is_the_middle_of_the_range_unless_given():
    model = je.model(
        lambda t, y, p: y, states={"a": (0, 4), "b": (0, 4), "c": None}, start={"b": 1}
    )
    assert model.start == {"a": 2, "b": 1}


def test_a_model_is_immutable():
    matrix = np.eye(2)
    model = je.model(lambda t, y, p: p.A @ y, states=["a", "b"], params={"A": matrix})
    matrix[0, 0] = 9
    assert model.params["A"][0, 0] == 1
    assert (lotka.with_params(K=8).params["K"], lotka.params["K"]) == (8, 4)
    with pytest.raises(AttributeError):
        lotka.params = {}
    with pytest.raises(TypeError):
        lotka.params["K"] = 1


def test_jax_transforms_work_through_a_model_and_new_values_do_not_retrace():
    traces = []

    @jax.jit
    def prey_rate(model):
        traces.append(1)
        return model(0.0, jnp.array([2.0, 3.0]))[0]

    assert [prey_rate(lotka.with_params(K=K)) for K in (4, 2.0, np.float32(1))] == [-5, -6, -8]
    assert len(traces) == 1
    assert jax.grad(prey_rate)(lotka).params["K"] == pytest.approx(2**2 / 4**2)
    over_K = jax.vmap(lambda K: prey_rate(lotka.with_params(K=K)))
    assert over_K(np.array([4.0, 2.0])).tolist() == [-5, -6]


def test_the_period_may_follow_a_parameter_and_an_angle_has_a_range():
    model = je.model(
        lambda t, y, p: {"phase": p.w},
        states=["phase"],
        params={"w": 2},
        period=lambda p: 2 * math.pi / p.w,
        angles=["phase"],
    )
    assert model.with_params(w=4).period == pytest.approx(math.pi / 2)
    assert model.ranges == {"phase": (-math.pi, math.pi)}


@pytest.mark.parametrize(
    ("rates", "error", "message"),
    [
        (lambda t, y, p: (y[0],), ValueError, "2 states .* returns 1 rates"),
        (lambda t, y, p: None, TypeError, "returns nothing"),
        (lambda t, y, p: y if y[0] > 0 else -y, TypeError, "jnp.where"),
        (lambda t, y, p: y * math.exp(y[0]), TypeError, "jnp.exp"),
        (lambda t, y, p: np.exp(y), TypeError, "jnp.exp"),
        (lambda t, y, p: y * p.rates, ValueError, "Did you mean 'rate'"),
        (lambda t, y: y, TypeError, r"rates\(t, y, p\)"),
        (lambda t, y, p: (y[0], y[2]), ValueError, r"the last is y\[1\]"),
        (lambda t, y, p: y * 1j, TypeError, "complex"),
    ],
)
def test_a_faulty_function_is_refused_where_it_is_defined(rates, error, message):
    with pytest.raises(error, match=message):
        je.model(rates, states=["a", "b"], params={"rate": 1})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"states": "xy"}, TypeError, "list of names"),
        ({"states": ["x", "x"]}, ValueError, "used twice"),
        ({"states": {"x": (1, 1)}}, ValueError, "empty"),
        ({"states": {"x": 1.0}}, TypeError, r"\(low, high\)"),
        ({"params": {"x": 1}}, ValueError, "used twice"),
        ({"params": {"k": math.nan}}, ValueError, "NaN"),
        ({"params": {"k": "1"}}, TypeError, "real number"),
        ({"params": ["k"]}, TypeError, "mapping"),
        ({"params": {"items": 1}}, ValueError, "Rename"),
        ({"start": {"X": 1}}, ValueError, "Did you mean 'x'"),
        ({"start": [1]}, TypeError, "mapping"),
        ({"period": 0}, ValueError, "positive"),
    ],
)
def test_a_faulty_declaration_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        je.model(lambda t, y, p: y, **{"states": ["x"]} | options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lamda": 1}, "Did you mean 'lambda'"),
        ({"prey": 1}, "is a state"),
        ({"K": [1, 2]}, "ensemble"),
        ({"K": math.inf}, "infinite"),
    ],
)
def test_a_faulty_parameter_value_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        lotka.with_params(values)
