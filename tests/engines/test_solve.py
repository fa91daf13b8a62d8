import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import ENGINES_SLOWEST, logistic, robertson, rosenzweig

import jaxeco as je


@pytest.mark.system
def test_values_and_gradients_match_the_closed_form_under_jit_and_vmap():
    def end(model, x0):
        return je.solve(model, [x0], [1.0, 3.0]).ys[-1, 0]

    def exact(r, x0):
        return x0 / (x0 + (1 - x0) * jnp.exp(-3 * r))

    starts = jnp.array([0.1, 1e-40, 0.0])
    value, (by_model, by_start) = jax.jit(jax.vmap(jax.value_and_grad(end, (0, 1)), (None, 0)))(
        logistic, starts
    )
    expected = jax.vmap(jax.value_and_grad(exact, (0, 1)), (None, 0))(1.0, starts)
    np.testing.assert_allclose(
        [value, by_model.params["r"], by_start], [expected[0], *expected[1]], rtol=1e-6
    )


def test_an_integer_start_by_name_and_one_end_time():
    solution = je.solve(logistic, {"x": 2}, 1)
    assert isinstance(solution, diffrax.Solution)
    assert solution.ys[0, 0] == pytest.approx(2 / (2 - math.exp(-1)), rel=1e-7)


@pytest.mark.system
def test_an_implicit_solver_takes_a_stiff_model():
    solution = je.solve(robertson, (1, 0, 0), 40.0, solver="implicit")
    np.testing.assert_allclose(solution.ys[0], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-6)


def test_a_start_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="1 states"):
        je.solve(logistic, [1, 2], 1.0)


def test_a_gradient_inside_jit():
    slope = jax.jit(jax.grad(lambda r: je.solve(logistic.with_params(r=r), [0.5], 2).ys[0, 0]))
    assert slope(1.0) == pytest.approx(2 * math.exp(-2) / (1 + math.exp(-2)) ** 2, rel=1e-7)


@pytest.mark.system
def test_pulses_jumps_and_stops_are_those_of_simulate(engine):
    pulses = [
        je.Pulse([0, 1, 1, 2.5], lambda t, y, p: {"y": y[1] + 0.1 * p.K}),
        je.Pulse("K", lambda t, y, p: y / 2),
    ]
    times, options = np.arange(0, 40.0), {"pulses": pulses, "jumps": [3], "stop_above": {"x": 2.5}}
    run = je.simulate(rosenzweig, {"x": 1, "y": 0}, times, **options)
    solution = je.solve(rosenzweig, [1, 0], times, engine=engine, **options)
    before = times < run["t_stop"].item()
    assert 5 < before.sum() < 40
    np.testing.assert_allclose(solution.ys[before].T, [run[k][before] for k in "xy"], rtol=1e-6)
    np.testing.assert_allclose(solution.ts, np.minimum(times, run["t_stop"].item()), rtol=1e-7)
    np.testing.assert_allclose(solution.ys[~before, 0], 2.5, rtol=1e-7)
    assert solution.result == diffrax.RESULTS.event_occurred


@pytest.mark.parametrize("solver", ["auto", "rodas4"])
@pytest.mark.system
def test_a_stiff_model_takes_few_steps(engine, solver):
    solution = je.solve(robertson, (1, 0, 0), 40.0, solver=solver, engine=engine)
    np.testing.assert_allclose(solution.ys[0], [0.7158271, 9.185535e-6, 0.2841637], rtol=1e-6)
    assert solution.stats["num_steps"] < 2000
    if solver == "rodas4":
        run = je.simulate(robertson, {"a": 1, "b": 0, "c": 0}, 40.0, solver=solver)
        assert solution.stats["num_steps"] == pytest.approx(run["steps"].item(), rel=0.1)


@pytest.mark.parametrize("engine", ENGINES_SLOWEST)
@pytest.mark.system
def test_members_have_their_own_times_arrays_and_fates(engine):
    """One decays, one is stiff and one blows up, at the time 1."""
    model = je.model(
        lambda t, y, p: p.a[0] * (1 - y) + p.a[1] * y * y, states=["x"], params={"a": np.zeros(2)}
    )

    def run(a, end, x):
        own = model.with_params(a=a)
        solution = je.solve(own, [x], end * np.array([0.1, 1, 1]), throw=False, engine=engine)
        return solution.ys[:, 0], solution.ts, solution.result == diffrax.RESULTS.successful

    a, ends = np.array([[1, 0], [1e8, 0], [0, 1.0]]), np.array([2.0, 3.0, 5.0])
    ys, ts, is_ok = jax.vmap(jax.vmap(run, (0, 0, None)), (None, None, 0))(
        a, ends, np.array([1, 3.0])
    )
    np.testing.assert_allclose(ys[1, :2], 1 + 2 * np.exp(-a[:2, :1] * ts[1, :2]), rtol=1e-6)
    np.testing.assert_allclose(
        [ys[0, 2], ts[0, 2]], [[2, np.nan, np.nan], [0.5, np.inf, np.inf]], 1e-6
    )
    assert is_ok.tolist() == [[True, True, False]] * 2


@pytest.mark.system
def test_a_failure_is_raised_with_its_cause():
    with pytest.raises(Exception, match="Raise max_steps"):
        je.solve(rosenzweig, [1, 1], 1000.0, max_steps=50)


@pytest.mark.system
def test_a_pole_is_not_stepped_over():
    model = je.model(
        lambda t, y, p: 1 - 0.1 * y - 0.5 * y / (p.K + y), states={"x": (-4, 4)}, params={"K": 1e-9}
    )
    assert np.isnan(je.solve(model, [-1], 20, rtol=1e-5, throw=False).ys).all()


@pytest.mark.system
def test_a_thousand_members_share_the_cores():
    r = np.linspace(0.1, 3, 1000)
    slope = jax.grad(lambda r: je.solve(logistic.with_params(r=r), [0.5], 2).ys[0, 0])
    expected = 2 * np.exp(-2 * r) / (1 + np.exp(-2 * r)) ** 2
    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(r), expected, rtol=1e-6)


@pytest.mark.system
def test_an_adjoint_that_would_miss_a_jump_gets_a_warning():
    model = je.model(lambda t, y, p: jnp.where(t < p.end, -y, 0), states=["x"], params={"end": 1.0})

    def last(end):
        adjoint = diffrax.RecursiveCheckpointAdjoint()
        return je.solve(model.with_params(end=end), [1.0], 2, adjoint=adjoint).ys[0, 0]

    with pytest.warns(UserWarning, match="leave out adjoint="):
        assert jax.grad(last)(1.0) == pytest.approx(-np.exp(-1), rel=1e-5)


@pytest.mark.system
def test_an_adjoint_of_diffraxs_is_used():
    def end(r):
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=4)
        return je.solve(logistic.with_params(r=r), [0.5], 2, adjoint=adjoint, max_steps=64).ys[0, 0]

    assert "jaxeco_" not in jax.jit(jax.grad(end)).lower(1.0).as_text()
    assert jax.grad(end)(1.0) == pytest.approx(2 * math.exp(-2) / (1 + math.exp(-2)) ** 2, rel=1e-6)


@pytest.mark.system
def test_rates_that_close_over_a_traced_value():
    def end(a):
        return je.solve(je.model(lambda t, y, p: -a * y, states=["x"]), [1], 1).ys[0, 0]

    assert jax.grad(end)(2.0) == pytest.approx(-math.exp(-2), rel=1e-6)


@pytest.mark.system
def test_rates_that_do_not_compile():
    def rates(t, y, p):
        return jax.scipy.special.gammaln(p.a) * jnp.where(t < p.s, 1, 0) * jnp.where(y < 9, 1, 2)

    model = je.model(rates, states=["x"], params={"a": 3.0, "s": 1.0})
    with pytest.warns(UserWarning, match="switches, which cannot be located"):
        slopes = jax.grad(lambda own: je.solve(own, [0], 2).ys[0, 0])(model).params
    np.testing.assert_allclose(
        [slopes["a"], slopes["s"]], [1.5 - np.euler_gamma, math.log(2)], 1e-6
    )
    with pytest.raises(je.InputError, match="fused engine cannot run"):
        je.solve(model, [0], 2, engine="fused")


@pytest.mark.system
def test_in_float32():
    with jax.enable_x64(False):
        slope = jax.grad(lambda r: je.solve(logistic.with_params(r=r), [0.5], 2).ys[0, 0])(1.0)
    assert slope.dtype == np.float32
    assert slope == pytest.approx(2 * math.exp(-2) / (1 + math.exp(-2)) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda r: je.simulate(logistic.with_params(r=r), t=1),
        lambda r: je.simulate(logistic, {"r": r}, 1),
        lambda r: je.simulate(logistic, je.grid({"x": [r, 1]}), 1),
        lambda r: je.simulate(logistic, t=r),
        lambda r: je.simulate(logistic, t=2, pulses=je.Pulse(r, lambda t, y, p: y / 2)),
    ],
)
def test_tracing_simulate_points_to_solve(call):
    with pytest.raises(je.InputError, match="solve"):
        jax.grad(lambda r: call(r)["x"].values.sum())(1.0)


@pytest.mark.system
@pytest.mark.parametrize("count", [3, 20])
def test_many_gradients_that_share_their_runs(count):
    """y = y0 exp(-k (t - t0)) for each of several states, some absent, at few times and at many."""
    model = je.model(lambda t, y, p: -p.k * y, states=list("abc"), params={"k": np.ones(3)})
    k, y0 = np.random.default_rng(count).uniform(0.1, 2, (2, 100, 3))
    times, y0[::7, 1] = np.linspace(0.5, 2, count), 0

    def ours(k, y0, t0):
        return je.solve(model.with_params(k=k), y0, times, t0=t0).ys

    def exact(k, y0, t0):
        return y0 * jnp.exp(-k * (times[:, None] - t0))

    for by in ((0, 1), (0, 1, 2)):
        found, expected = (
            jax.vmap(jax.jacrev(f, by), (0, 0, None))(k, y0, 0.1) for f in (ours, exact)
        )
        for pair in zip(found, expected, strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-6, atol=1e-9)
