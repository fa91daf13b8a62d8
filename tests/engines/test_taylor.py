import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import logistic, pendulum
from jax.scipy import special
from scipy.integrate import solve_ivp

import jaxeco as je


@je.model(states={"a": (0.1, 1), "b": (0.1, 1), "c": (-1, 1)}, params={"power": 0.7})
def elementary(t, y, p):
    a, b, c = y
    return (
        a * (jnp.cos(t * c) - a**p.power - jnp.tanh(b)),
        jnp.sqrt(1 + c**2) / (1 + a) - b * jnp.log(2 + b) + jnp.arctan(a) * special.erf(c) / 4,
        jnp.sin(3 * b) - c * jnp.exp(-a) + (1 + b) ** jnp.sin(c) / 5 - jnp.sinh(c) + 2.0**-a,
    )


def test_the_series_of_the_elementary_functions_match_scipy():
    times = [0.5, 2, 6]
    run = je.simulate(
        elementary, {"a": 0.3, "b": 0.9, "c": -0.4}, times, rtol=1e-12, solver="taylor"
    )
    rates = jax.jit(lambda t, y: elementary(t, y))
    exact = solve_ivp(rates, (0, 6), [0.3, 0.9, -0.4], "DOP853", times, rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose([run[name] for name in "abc"], exact.y, rtol=1e-10)


@pytest.mark.parametrize("rtol", [1e-5, 1e-9, 1e-13])
def test_the_error_follows_the_tolerance(rtol):
    run = je.simulate(
        logistic, {"x": [0, 1e-30, 0.1, 1, 5]}, [1.0, 70.0], rtol=rtol, solver="taylor"
    )
    exact = run["x_0"] / (run["x_0"] + (1 - run["x_0"]) * np.exp(-run["t"]))
    np.testing.assert_allclose(run["x"], exact, rtol=10 * rtol)


def test_failures_and_thresholds():
    square = je.model(lambda t, y, p: y**2, states=["x"])
    run = je.simulate(square, {"x": [1, -1, np.nan]}, 2.0, solver="taylor")
    assert run["status"].values.tolist() == [je.Status.BLOW_UP, je.Status.OK, je.Status.BAD_START]
    stopped = je.simulate(logistic, {"x": 0.1}, 9.0, solver="taylor", stop_above={"x": 0.5})
    assert stopped["t_stop"].item() == pytest.approx(math.log(9), rel=1e-7)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"smooth rates.*uses minimum"):
        je.simulate(
            je.model(lambda t, y, p: jnp.minimum(y, 1), states=["x"]),
            {"x": 1},
            1.0,
            solver="taylor",
        )
    with pytest.raises(ValueError, match="needs the fused engine"):
        je.simulate(pendulum, t=1.0, solver="taylor", engine="diffrax")
