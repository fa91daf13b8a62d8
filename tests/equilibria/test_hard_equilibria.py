import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je


def found(rates, states, ensemble=None, **more):
    return je.equilibria(je.model(rates, states=states, **more), ensemble)


def test_a_centre_is_not_hyperbolic():
    result = found(lambda t, y, p: (y[0] * (1 - y[1]), y[1] * (y[0] - 1)), ["x", "y"])
    assert result.kind.values.tolist() == ["saddle", "non-hyperbolic"]
    assert not result.stable.any()


def test_a_conserved_total_and_its_continuum_are_reported():
    def sirs(t, y, p):
        S, I, R = y
        return -2.5 * S * I + p.waning * R, 2.5 * S * I - I, I - p.waning * R

    model = je.model(
        sirs, states=["S", "I", "R"], params={"waning": 0}, start={"S": 0.999, "I": 0.001, "R": 0}
    )
    plain = je.equilibria(model)
    assert plain.conserved.values.tolist() == ["S + I + R"]
    assert plain.continuum.values.tolist() == [0, 0, 1]
    assert (plain.kind == "non-hyperbolic").all()
    np.testing.assert_allclose(plain.S + plain.R, 1, rtol=1e-9)
    assert "S + I + R is conserved" in plain.attrs["notes"]
    assert "continuum" in plain.attrs["notes"]

    # With waning, each total has isolated equilibria, and the infection needs one above 0.4.
    totals = je.equilibria(model, {"waning": 0.1, "S": [0.3, 2], "I": 0})
    assert totals.regime.values.tolist() == ["S", "S + I + R"]
    assert totals.I[1, 1] == pytest.approx(1.6 / 11, rel=1e-10)


def test_a_continuum_at_one_parameter_value_is_found_in_a_large_ensemble():
    slopes = np.arange(-150, 151) / 150
    ranges = {"x": (-1, 1), "y": (-1, 1)}
    result = found(lambda t, y, p: (y[1], p.m * y.sum()), ranges, {"m": slopes}, params={"m": 0})
    assert (result.n_equilibria == 1).all()
    np.testing.assert_array_equal(result.continuum[:, 0], slopes == 0)
    np.testing.assert_array_equal(result.stable[:, 0], slopes < 0)


@pytest.mark.parametrize(
    "quotient",
    [
        lambda a, b: a / b,
        lambda a, b: a / (b + 1e-12),
        lambda a, b: jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0),
    ],
    ids=["bare", "epsilon", "where"],
)
def test_zero_over_zero_is_singular_however_it_is_guarded(quotient):
    def rates(t, y, p):
        S, I, Y = y
        return (
            3 * S * (1 - (S + I) / 75) - 0.006 * S * I,
            0.006 * S * I - quotient(0.05 * Y * I, 5 * Y + I) - 0.24 * I,
            0.09 * Y * (1 - quotient(0.04 * Y, S + I)),
        )

    result = found(rates, ["S", "I", "Y"])
    assert result.kind.values.tolist() == ["singular"] * 2 + ["saddle"] * 2 + ["stable node"]
    np.testing.assert_allclose(result.S[:4], [0, 75, 40, 75], rtol=1e-10)


@pytest.mark.parametrize(
    ("rates", "points", "kinds"),
    [
        (lambda x: -jnp.sqrt(x), [0], ["singular"]),
        (lambda x: jnp.where(x < 1, 1 - x, 2 - 2 * x), [1], ["singular"]),
        (lambda x: jnp.where(x > 0, x * (1 - x), 0), [0, 1], ["unstable", "stable node"]),
        (
            lambda x: jnp.where(x < 2, 1e-6 + (x - 1) ** 2, 1e-6 + 3 - x),
            [3.000001],
            ["stable node"],
        ),
        (lambda x: x * (1 - x) - x, [0], ["non-hyperbolic"]),
        (lambda x: x * x - 2 * x + 1, [1], ["non-hyperbolic"]),
        (lambda x: jnp.exp(-x), [], []),
        (
            lambda x: jnp.tanh(1e5 * (x - 3)) - (x - 3) / 2,
            [1, 3, 5],
            ["stable node", "unstable", "stable node"],
        ),
        (lambda x: jnp.tanh(1e5 * (3 - x)), [3], ["stable node"]),
        (lambda x: 1 / (x - 3.3), [], []),
    ],
    ids=[
        "root",
        "kink",
        "clamp",
        "ghost",
        "threshold",
        "fold",
        "underflow",
        "switch",
        "cliff",
        "pole",
    ],
)
def test_awkward_rates_of_one_state(rates, points, kinds):
    result = found(lambda t, y, p: rates(y), ["x"])
    assert result.kind.values.tolist() == kinds
    np.testing.assert_allclose(result.x, points, rtol=1e-7)


def test_one_huge_state_hides_nothing():
    ranges = {"x": (0, 1), "y": (0, 2)}
    result = found(lambda t, y, p: (1e9 - y[0], 0.01 * y[1] * (1 - y[1])), ranges)
    np.testing.assert_allclose([result.x, result.y], [[1e9, 1e9], [0, 1]], rtol=1e-12)
    assert result.stable.values.tolist() == [False, True]
    assert not result.in_range.any()


def test_signed_states_and_a_zero_that_is_on_no_face():
    def lorenz(t, state, p):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    result = found(lorenz, {"x": (-20, 20), "y": (-20, 20), "z": (0, 50)})
    np.testing.assert_allclose(result.x, [0, -(72**0.5), 72**0.5], rtol=1e-12)


def test_angles_wrap_and_endless_families_keep_to_the_range():
    def pendulum(t, y, p):
        return y[1], -0.1 * y[1] - jnp.sin(y[0])

    wrapped = found(pendulum, {"a": None, "w": (-9, 9)}, angles=["a"])
    np.testing.assert_allclose(wrapped.a, [0, np.pi], rtol=1e-12)
    unwrapped = found(pendulum, {"a": (-7, 7), "w": (-9, 9)})
    np.testing.assert_allclose(unwrapped.a, np.pi * np.arange(-2, 3), rtol=1e-12)
    assert "a in -7..7;" in unwrapped.attrs["searched"]
    endless = found(pendulum, {"a": None, "w": (-9, 9)})
    assert not endless.ok
    assert endless.regime == "search failed"


def test_a_failed_search_is_not_shown_as_no_equilibrium():
    values = {"a": [-1, 0.25, 4]}
    result = found(lambda t, y, p: jnp.sqrt(p.a) - 1 - y, ["x"], values, params={"a": 1})
    assert result.regime.values.tolist() == ["search failed", "no equilibrium found", "x"]
    assert result.ok.values.tolist() == [False, True, True]
    assert result.n_equilibria.values.tolist() == [-1, 0, 1]
    assert any("rates are NaN" in note for note in json.loads(result.attrs["notes"]))


def test_a_brief_dependence_on_time_is_refused():
    with pytest.raises(ValueError, match="depend on the time t"):
        found(lambda t, y, p: jnp.where((t >= 50) & (t < 50.001), 1000, 0) - y, ["x"])


@pytest.mark.parametrize(
    ("ensemble", "options", "message"),
    [
        ({"S": [1, 2]}, {}, "do not depend on the start"),
        (None, {"present": "S", "absent": ["S"]}, "both present and absent"),
        (None, {"absent": "p1"}, "Did you mean 'P1'"),
        (None, {"effort": 0}, "effort must be positive"),
        (je.sample(1e12, {"K": (1, 2)}), {}, "jaxeco batch"),
    ],
)
def test_bad_requests_name_the_cause(ensemble, options, message):
    with pytest.raises(ValueError, match=message):
        je.equilibria(je.models.hsieh(), ensemble, **options)
