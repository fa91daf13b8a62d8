"""`solve`'s derivatives across switches, pulses, events and stops, on both engines."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import ENGINES_SLOWEST, logistic
from numpy.testing import assert_allclose

import jaxeco as je

pytestmark = pytest.mark.system


def scalar(rate, events=(), **params):
    return je.model(
        lambda t, y, p: rate(t, y, p) + 0 * y, states=["x"], params=params, events=events
    )


DECAY = je.model(lambda t, y, p: -p.a * y, states=["x"], params={"a": 2.3})
HARVEST = scalar(lambda t, y, p: y * (1 - y) - jnp.where(y > p.c, p.h, 0), c=0.5, h=0.1)


@je.model(states=["S", "I"], params={"s": 20.0})
def lockdown(t, y, p):
    new = jnp.where((t >= p.s) & (t < p.s + 15), 0.1, 0.3) * y[0] * y[1]
    return -new, new - 0.1 * y[1]


@pytest.fixture
def solve(engine):
    return functools.partial(je.solve, engine=engine)


def assert_like(function, formula, *point, rtol=1e-6):
    """The value, the gradient and the Hessian."""
    point = jnp.array(point, float)
    for transform in (lambda f: f, jax.jacrev, jax.hessian):
        found, expected = (transform(lambda v, f=f: f(*v))(point) for f in (function, formula))
        assert_allclose(found, expected, rtol, rtol * np.abs(expected).max() + 1e-12)


def test_a_fortnight_in_ten_years_is_not_stepped_over(solve):
    model = scalar(lambda t, y, p: jnp.where((t >= 3000) & (t < 3014), -0.05 * y, 0))
    assert solve(model, [1], 3650).ys[0, 0] == pytest.approx(math.exp(-0.7), rel=1e-7)


def test_by_the_date_of_a_lockdown(solve):
    def spared(s):
        return solve(lockdown.with_params(s=s), [0.99, 0.01], np.arange(201.0)).ys[:, 0]

    assert jax.grad(lambda s: spared(s)[-1])(20.0) == pytest.approx(0.0045244, abs=1e-7)
    # On the two days of a switch, S has a corner in the date.
    assert np.flatnonzero(np.isnan(jax.jacfwd(spared)(20.0))).tolist() == [20, 35]


def test_across_a_harvest_threshold(solve):
    slopes = jax.grad(lambda c, x: solve(HARVEST.with_params(c=c), [x], 4).ys[0, 0], (0, 1))
    assert_allclose(slopes(0.5, 0.1), [0.254445, 1.060186], atol=1e-6)


def test_of_the_time_of_a_stop(solve):
    def time(a, x, level):
        run = solve(DECAY.with_params(a=a), [x], [0.1, 2.0, 5.0], stop_below={"x": level})
        return run.ts[-1]

    assert_like(time, lambda a, x, level: jnp.log(x / level) / a, 2.3, 1, 0.5)


def test_forward_mode_and_the_hessian(solve):
    def end(a):
        return solve(DECAY.with_params(a=a), [1], 0.1).ys[0, 0]

    assert_allclose([jax.jacfwd(end)(2.3), jax.hessian(end)(2.3)], [-0.0794534, 0.00794534], 1e-6)
    with pytest.raises(je.InputError, match="higher order"):
        jax.jacfwd(jax.hessian(end))(2.3)


@pytest.mark.parametrize("engine", ENGINES_SLOWEST)
class TestByFormula:
    def test_by_the_start_and_the_times(self, solve):
        model = scalar(lambda t, y, p: p.a * jnp.cos(t) * y, a=1.0)

        def run(a, x, t0, first, last):
            return solve(model.with_params(a=a), [x], [first, last], t0=t0).ys[:, 0]

        def formula(a, x, t0, first, last):
            return x * jnp.exp(a * (jnp.sin(jnp.array([first, last])) - jnp.sin(t0)))

        assert_like(run, formula, 0.7, 1.3, -0.4, 1, 2.5)

    def test_a_pulse_whose_time_and_dose_are_traced(self, solve):
        def run(day, dose, a):
            pulse = je.Pulse(day, lambda t, y, p: {"x": y[0] + dose * t})
            return solve(DECAY.with_params(a=a), [1], 2, pulses=pulse).ys[0, 0]

        def formula(day, dose, a):
            return jnp.exp(-2 * a) + dose * day * jnp.exp(a * (day - 2))

        assert_like(run, formula, 1.2, 0.4, 0.9)

    def test_pulses_that_repeat_with_a_period_which_moves(self, solve):
        pulse = je.Pulse(0.25, lambda t, y, p: {"x": y[0] + 1})
        options = {"states": ["x"], "params": {"T": 1.0}, "period": lambda p: p.T}
        model = je.model(lambda t, y, p: -y, pulses=pulse, **options)
        assert_like(
            lambda period: solve(model.with_params(T=period), [0], 3).ys[0, 0],
            lambda period: jnp.exp(0.25 + period * np.arange(3) - 3).sum(),
            1.1,
        )

    def test_a_reset_that_comes_again_and_again(self, solve):
        reset = je.Event(lambda t, y, p: y[0] - p.c, lambda t, y, p: {"x": p.k * y[0]})
        model = scalar(lambda t, y, p: y, reset, c=2.0, k=0.5)
        assert_like(
            lambda c, k, x: solve(model.with_params(c=c, k=k), [x], 2.5).ys[0, 0],
            lambda c, k, x: x * jnp.exp(2.5) * k**3,
            *(2, 0.5, 1),
        )

    def test_a_slide_that_begins_and_ends(self, solve):
        """x rises to c, and is held there until the push, which fades, turns to a pull at time a."""

        def rates(t, y, p):
            return p.a - t - jnp.where(y[0] > p.c, 10, 0), y[0]

        model = je.model(rates, states={"x": (-5, 5), "sum": (0, 5)}, params={"a": 2.0, "c": 1.0})

        def formula(a, c):
            met = a - jnp.sqrt(a * a - 2 * c)
            rising = a * met**2 / 2 - met**3 / 6
            return jnp.array([c - (3 - a) ** 2 / 2, rising + c * (3 - met) - (3 - a) ** 3 / 6])

        assert_like(lambda a, c: solve(model.with_params(a=a, c=c), [0, 0], 3).ys[0], formula, 2, 1)

    def test_kinks_in_a_state_and_in_time(self, solve):
        def rates(t, y, p):
            return p.a, jnp.maximum(y[0] - p.c, 0) + jnp.abs(t - p.s)

        model = je.model(rates, states=["x", "sum"], params={"a": 1.0, "c": 1.0, "s": 1.0})
        assert_like(
            lambda a, c, s: solve(model.with_params(a=a, c=c, s=s), [0, 0], 3).ys[0, 1],
            lambda a, c, s: (3 * a - c) ** 2 / (2 * a) + (s * s + (3 - s) ** 2) / 2,
            *(1.1, 0.9, 1.7),
        )

    @pytest.mark.parametrize("count", [5, 40])
    def test_a_control_that_is_an_array(self, solve, count):
        model = scalar(lambda t, y, p: p.u[t.astype(int)] - y, u=np.ones(count))
        slopes = jax.grad(lambda u: solve(model.with_params(u=u), [0], count).ys[0, 0])
        expected = np.exp(np.arange(count) - count) * (math.e - 1)
        assert_allclose(slopes(np.linspace(0, 2, count)), expected, 1e-5, 1e-9)

    def test_at_rest_the_derivatives_choose_the_steps(self, solve):
        assert_like(
            lambda r, x: solve(logistic.with_params(r=r), [x], 8).ys[0, 0],
            lambda r, x: x / (x + (1 - x) * jnp.exp(-8 * r)),
            *(1, 1),
        )

    def test_an_invader_that_is_absent(self, solve):
        assert_like(
            lambda r, x: solve(logistic.with_params(r=r), [x], 2).ys[0, 0],
            lambda r, x: x / (x + (1 - x) * jnp.exp(-2 * r)),
            *(0.8, 0),
        )

    def test_a_stiff_model(self, solve):
        model = je.model(
            lambda t, y, p: jnp.stack([-p.a * y[0], 1e7 * (y[0] - y[1])]),
            states=[*"xy"],
            params={"a": 1.0},
        )
        assert_like(
            lambda a: solve(model.with_params(a=a), [1, 0], 2).ys[0, 1],
            lambda a: jnp.exp(-2 * a) / (1 - a / 1e7),
            0.6,
        )

    def test_a_population_that_dies_out_in_a_finite_time(self, solve):
        """x = (1 - a t / 2)² until it is gone."""
        model = je.model(
            lambda t, y, p: jnp.stack([-p.a * jnp.sqrt(y[0]), y[0]]),
            states=["x", "sum"],
            params={"a": 1.0},
        )
        end = jax.jacfwd(
            lambda a: (solve(model.with_params(a=a), [1, 0], 5).ys[0],) * 2, has_aux=True
        )
        assert_allclose(end(1.0), [[0, -2 / 3], [0, 2 / 3]], 1e-5, 1e-9)

    @pytest.mark.parametrize("level", [0.5, 0.5 + 1e-9, 0.5 - 1e-9])
    def test_a_graze_has_no_derivative(self, solve, level):
        """x = t - t²/2 turns at 1/2. The last state has nothing to do with it."""
        hit = je.Event(lambda t, y, p: y[0] - p.c, lambda t, y, p: {"x": y[0] - 1})
        options = {"states": {"x": (-3, 3), "z": None}, "params": {"c": 0.5, "a": 1.0}}
        model = je.model(lambda t, y, p: (1 - t, -p.a * y[1]), events=hit, **options)
        slopes = jax.jacrev(
            lambda c, a: solve(model.with_params(c=c, a=a), [0, 1], [0.5, 2]).ys, (0, 1)
        )
        by_level, by_rate = slopes(level, 1.0)
        assert_allclose(by_level[:, 0], [0, np.nan])
        assert_allclose(by_rate[:, 1], [-0.5 * math.exp(-0.5), -2 * math.exp(-2)], 1e-6)

    def test_switches_that_part_have_no_derivative(self, solve):
        model = scalar(lambda t, y, p: jnp.where(t > p.s, 1, 0) * jnp.where(t > 1, 2, 1), s=1.0)
        slope = jax.jit(jax.grad(lambda s: solve(model.with_params(s=s), [0], 3).ys[0, 0]))
        assert_allclose([slope(s) for s in (0.9, 1.0, 1.1, 0.0)], [-1, np.nan, -2, np.nan], 1e-7)


def random_model(seed):
    """Three competitors with a season, a dated cull, a threshold, a reset and pulses, all at random."""
    rng = np.random.default_rng(seed)
    matrix, (i, j, k) = np.eye(3) + rng.uniform(-0.2, 0.5, (3, 3)), rng.permutation(3).tolist()
    strength, knots = rng.choice([0.08, 0.8]), rng.uniform(0.7, 1.3, 4)

    def rates(t, y, p):
        growth = p.r * jnp.interp(t, jnp.array([0, 2.1, 4.3, 7.0]), knots) - matrix @ y
        growth -= np.eye(3)[i] * jnp.where((t > p.s) & (t < p.s + p.d), 0.6, 0)
        return y * (growth - np.eye(3)[j] * jnp.where(y[j] > p.c, strength, 0))

    def reset(t, y, p):
        return y.at[k].multiply(p.k).at[i].add(0.02 * t)

    params = {"r": 1.0, "s": 1.5, "d": 2.0, "c": 0.4, "e": 0.45, "k": 0.5, "day": 3.3}
    return je.model(
        rates,
        states=[*"xyz"],
        params={name: value * rng.uniform(0.8, 1.2) for name, value in params.items()},
        start=dict(zip("xyz", rng.uniform(0.05, 0.3, 3), strict=True)),
        events=je.Event(lambda t, y, p: y[k] + 0.1 * y[j] ** 2 - p.e, reset),
        pulses=je.Pulse(["day", rng.uniform(4, 5)], lambda t, y, p: y.at[j].multiply(p.k)),
    )


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(2, 24))]
)
def test_random_models_against_differences(solve, engine, seed):
    model, times, step = random_model(seed), [2.5, 6.0], 2e-5
    names, point = (
        [*model.params, *model.states],
        np.r_[*model.params.values(), *model.start.values()],
    )

    def run(v):
        own = model.with_params(dict(zip(model.params, v[:-3], strict=True)))
        return solve(own, v[-3:], times, rtol=1e-11).ys

    moved = point + step * np.vstack([np.eye(len(point)), -np.eye(len(point)), 0 * point])
    runs = je.simulate(model, je.table(dict(zip(names, moved.T, strict=True))), times, rtol=1e-12)
    ys = np.stack([runs[name] for name in model.states], axis=2)
    assert runs["n_events"][-1] > 1
    assert_allclose(run(point), ys[-1], 1e-8)
    slopes = jax.jit(jax.vmap(jax.jacrev(run)))(moved)
    differences = [(own[: len(point)] - own[len(point) : -1]) / (2 * step) for own in (ys, slopes)]
    assert_allclose(slopes[-1], np.moveaxis(differences[0], 0, -1), 1e-5, 2e-6)
    if engine == "fused" or seed:
        assert_allclose(jax.hessian(run)(point), np.moveaxis(differences[1], 0, -1), 1e-4, 1e-4)
