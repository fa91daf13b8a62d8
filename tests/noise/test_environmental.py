import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from noise_cases import ENVIRONMENTAL, assert_mean, assert_moments, double_well, logistic
from scipy import linalg, stats

import jaxeco as je


def run(model, members, t, replicates, **options):
    return je.simulate(model, members, t, replicates=replicates, **ENVIRONMENTAL, **options)


@pytest.mark.parametrize("s", [0.5, 1.0])
def test_the_logistic_equation_settles_to_its_gamma_distribution(s):
    x = run(logistic, {"s": s}, 40.0, 100_000)["x"].values
    shape, scale = 2 / s**2 - 1, s**2 / 2
    assert_moments(x, 1 - s**2 / 2, shape * scale**2, 0.04)
    assert x.min() > 0 and stats.kstest(x, stats.gamma(shape, scale=scale).cdf).pvalue > 1e-3


@pytest.mark.parametrize("step", [None, 0.05])
def test_the_time_to_leave_a_well_counts_crossings_within_steps(step):
    runs = run(double_well, {}, 500.0, 80_000, stop_above={"x": 0}, step=step)
    assert_mean(runs["t_stop"], 18.4262)
    assert np.abs(runs["x"]).max() < 1e-12


def test_a_loose_range_and_a_distant_end_do_not_lengthen_the_first_steps():
    loose = je.model(
        double_well._equations.rates,
        states={"x": (-1e3, 1e3)},
        diffusion=double_well._equations.diffusion,
    )
    assert_mean(run(loose, {"x": -1}, 1e5, 20_000, stop_above={"x": 0})["t_stop"], 18.4262, 0.03)


def test_the_chance_of_falling_to_a_threshold_under_proportional_noise():
    model = je.model(lambda t, y, p: 0.5 * y, states={"x": (0, 2)}, diffusion=lambda t, y, p: y)
    runs = run(model, {}, 2.0, 100_000, stop_below={"x": np.exp(-1)}, step=0.1)
    assert_mean(runs["status"] == je.Status.STOPPED, 2 * stats.norm.cdf(-1 / np.sqrt(2)))


ROOTED = je.model(
    lambda t, y, p: -2 * y,
    states={"x": (-9, 9)},
    start={"x": 3},
    diffusion=lambda t, y, p: jnp.sqrt(1 + y**2),
)


def rooted_square(t):
    return 1 / 3 + (9 - 1 / 3) * np.exp(-3 * t)


@pytest.mark.filterwarnings("ignore:The step")
def test_the_error_falls_with_the_square_of_the_step():
    coarse, fine = (
        (run(ROOTED, {}, 1.0, 10**6, step=h)["x"] ** 2).mean() - rooted_square(1)
        for h in (0.25, 0.125)
    )
    assert abs(fine) < coarse / 3 < 0.04


A, B = (
    np.array([[-1, 0.5], [-0.5, -0.3]]),
    np.array([[[0, 0.6], [0.1, 0]], [[0.5, 0], [0.4, -0.3]]]),
)
SHARED = je.model(
    lambda t, y, p: A @ y,
    states={"x": (-1, 3), "y": (-1, 5)},
    diffusion=[lambda t, y, p: B[0] @ y, lambda t, y, p: B[1] @ y],
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"step": 0.1},
        pytest.param({"engine": "diffrax"}, marks=pytest.mark.system),
        pytest.param({"solver": diffrax.Euler()}, marks=pytest.mark.system),
    ],
    ids=str,
)
@pytest.mark.whole_pools
def test_noises_that_states_share_and_that_do_not_commute(options):
    moments = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + sum(np.kron(own, own) for own in B)
    xx, xy, _, yy = linalg.expm(moments) @ np.kron([1, 2], [1, 2])
    runs = run(SHARED, {}, 1.0, 200_000, **options)
    for sample, expected in (
        (runs["x"] ** 2, xx),
        (runs["x"] * runs["y"], xy),
        (runs["y"] ** 2, yy),
    ):
        assert_mean(sample, expected)


@pytest.mark.system
def test_diffrax_solves_the_same_ito_equation():
    runs = run(ROOTED, {}, 0.1, 40_000, engine="diffrax", step=0.01)
    assert runs.attrs["method"] == "Heun"
    assert_mean(runs["x"] ** 2, rooted_square(0.1))


@pytest.mark.system
def test_populations_that_are_not_logged_stay_at_or_above_zero():
    model = je.model(
        lambda t, y, p: (0.2 - y[0], 0 * y[1]),
        states={"fed": (0, 1), "drifting": (0, 1)},
        diffusion=lambda t, y, p: {"fed": y[0], "drifting": jnp.sqrt(y[1])},
    )
    runs = run(model, {"fed": 0.0}, 2.0, 60_000)
    assert runs["ok"].all() and runs["fed"].min() > 0 and runs["drifting"].min() == 0
    assert_mean(runs["fed"], 0.2 * (1 - np.exp(-2)))
    # Feller's (1951) chance of extinction.
    assert_mean(runs["drifting"] == 0, np.exp(-2 * 0.5 / 2))


def test_steps_follow_each_members_own_speed():
    model = je.model(
        lambda t, y, p: -p.k * y,
        states={"x": (-1, 1)},
        params={"k": 1.0},
        diffusion=lambda t, y, p: jnp.sqrt(2 * p.k),
    )
    runs = run(model, {"k": [0.1, 30]}, 1.0, 150_000)
    for k in (0.1, 30):
        assert_mean(runs["x"].sel(k=k) ** 2, 1 - np.exp(-2 * k))


def test_seasons_and_pulses_are_honoured():
    model = je.model(
        lambda t, y, p: jnp.where(t % 1 < 0.3, 2.0, -0.5) * y,
        states={"x": (0, 2)},
        period=1.0,
        pulses=je.Pulse(0.6, lambda t, y, p: y / 2),
        diffusion=lambda t, y, p: 0.2 * y,
    )
    assert_mean(run(model, {}, 3.0, 20_000)["x"], (np.exp(0.6 - 0.35) / 2) ** 3)


def test_a_step_that_is_too_long_is_warned_of():
    with pytest.warns(UserWarning, match="The step 1 biases"):
        run(logistic, {}, 20.0, 2, step=1)


def test_more_replicates_keep_the_earlier_ones(monkeypatch):
    first = run(logistic, {"s": [0.3, 0.6]}, 3.0, 5)
    monkeypatch.setenv("JAXECO_THREADS", "1")
    xr.testing.assert_equal(
        first, run(logistic, {"s": [0.3, 0.6]}, 3.0, 100).isel(replicate=slice(5))
    )


def test_a_bad_diffusion_is_refused_where_it_is_written():
    with pytest.raises(ValueError, match=r"diffusion.*4 values for 2 states.*list of such"):
        je.model(lambda t, y, p: y, states=["x", "y"], diffusion=lambda t, y, p: jnp.eye(2))
    with pytest.raises(ValueError, match="size does not apply"):
        run(logistic, {}, 1.0, 1, size=10)
