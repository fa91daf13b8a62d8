import math

import jax.numpy as jnp
import numpy as np
import pytest
from examples import logistic

import jaxeco as je


@je.model(states={"x": (-1, 1), "v": (-1, 1)}, start={"x": 1, "v": 0})
def spring(t, y, p):
    return y[1], -y[0]


def halve(t, y, p):
    return y / 2


def test_a_short_pulse_of_forcing_is_not_stepped_over(engine):
    model = je.model(lambda t, y, p: jnp.where((t >= 50) & (t < 50.001), 1000.0, 0), states=["x"])
    run = je.simulate(
        model, {"x": 0}, [50, 50.0005, 50.001, 100], jumps=[50, 50.001], engine=engine
    )
    np.testing.assert_allclose(run["x"], [0, 0.5, 1, 1], atol=1e-9)


def test_repeated_harvests_reach_their_fixed_point(engine):
    harvest = je.Pulse(np.arange(1, 100), halve)
    run = je.simulate(
        logistic, {"x": [1, np.nan]}, [0, 1, 79.0, 80.0], pulses=harvest, engine=engine
    )
    before_a_pulse = (math.e - 2) / (math.e - 1)
    np.testing.assert_allclose(
        run["x"], [[1, 1, before_a_pulse, before_a_pulse], [np.nan] * 4], rtol=1e-7
    )


def test_a_release_brings_in_an_absent_species():
    release = je.Pulse(2.0, lambda t, y, p: {"x": y[0] + 0.1 * p.r})
    run = je.simulate(logistic, {"x": 0, "r": [1, 2]}, 3.0, pulses=[release])
    expected = [1 / (1 + (1 / (0.1 * r) - 1) * math.exp(-r)) for r in (1, 2)]
    np.testing.assert_allclose(run["x"], expected, rtol=1e-7)


def test_a_pulse_at_time_zero_follows_the_record_of_the_start():
    run = je.simulate(logistic, {"x": 1, "r": 0}, [0, 1], pulses=[je.Pulse(0, halve)] * 2)
    np.testing.assert_allclose(run["x"], [1, 0.25])


def test_the_time_to_quasi_extinction(engine):
    members = {"x": [0.5, 1e-9], "r": [-1, -2, 1]}
    run = je.simulate(logistic, members, 50.0, stop_below={"x": 1e-6}, engine=engine)
    crossing = math.log(1e6 - 1)
    np.testing.assert_allclose(
        run["t_stop"], [[crossing, crossing / 2, np.nan], [0, 0, 0]], rtol=1e-7
    )
    np.testing.assert_allclose(run["x"], [[1e-6, 1e-6, 1], [1e-9] * 3], rtol=1e-6)
    assert run["ok"].all()
    assert run["status"][0].values.tolist() == [je.Status.STOPPED, je.Status.STOPPED, je.Status.OK]


def test_a_dip_within_one_step_stops_the_run_and_a_near_miss_does_not():
    run = je.simulate(spring, {"x": [1.00001, 0.99999]}, [1.0, 3.0, 3.2, 9.0], stop_below={"x": -1})
    np.testing.assert_allclose(run["t_stop"], [math.acos(-1 / 1.00001), np.nan], rtol=1e-5)
    assert np.isnan(run["x"][0]).values.tolist() == [False, False, True, True]
    assert run["x"][1, -1] == pytest.approx(0.99999 * math.cos(9), rel=1e-6)


def test_a_threshold_on_a_sum_from_below():
    run = je.simulate(spring, {"x": 0, "v": 1}, 9.0, stop_above={("x", "v"): 1.2})
    assert run["t_stop"].item() == pytest.approx(
        math.asin(1.2 / math.sqrt(2)) - math.pi / 4, rel=1e-6
    )


def test_a_pulse_can_cross_a_threshold():
    run = je.simulate(
        logistic, {"x": 1, "r": 0}, 9.0, pulses=je.Pulse([1, 2, 3], halve), stop_below={"x": 0.3}
    )
    assert (run["t_stop"].item(), run["x"].item()) == pytest.approx((2, 0.25))


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (lambda t, y, p: (1, 2), "returns 2 values for the 1 states"),
        (lambda t, y, p: {"X": 1}, "Did you mean 'x'"),
        (lambda t, y, p: y if y[0] > 1 else 0, "jnp.where"),
    ],
)
def test_a_faulty_effect_is_refused_before_any_work(effect, message):
    with pytest.raises((ValueError, TypeError), match=message):
        je.simulate(logistic, t=2.0, pulses=je.Pulse(1, effect))
