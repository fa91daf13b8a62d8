"""Noise where it is rare or near zero, against exact distributions."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise_cases import DEMOGRAPHIC, ENVIRONMENTAL, assert_mean, assert_moments, linear
from scipy import integrate, stats

import jaxeco as je
from jaxeco._engines.steppers.noise.variates import binomial
from jaxeco._symbolic.flows import network_of


def diffused(rate, diffusion, t, replicates, start=1.0, **options):
    model = je.model(lambda t, y, p: rate(y), states=["x"], start={"x": start}, diffusion=diffusion)
    return je.simulate(model, {}, t, replicates=replicates, **ENVIRONMENTAL, **options)


def test_proportional_noise_with_no_drift_is_exact_in_logarithms():
    x = diffused(lambda y: 0.0, lambda t, y, p: y, 10.0, 100_000)["x"]
    assert_moments(np.log(x), -5, 10)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"engine": "diffrax"}, marks=pytest.mark.system)], ids=str
)
@pytest.mark.whole_pools
def test_proportional_noise_on_a_state_that_is_fed(options):
    """It settles to the inverse gamma distribution."""
    x = diffused(lambda y: 1e-4 - 0.1 * y, lambda t, y, p: y, 60.0, 20_000, **options)["x"]
    assert stats.kstest(x, stats.invgamma(1.2, scale=2e-4).cdf).pvalue > 1e-3
    early = diffused(lambda y: 1e-12 + 0 * y, lambda t, y, p: y, 10.0, 100_000, **options)["x"]
    assert_mean(np.log(early), -5)


@pytest.mark.system
@pytest.mark.parametrize("arrivals", [0.25, 1.0])
def test_square_root_noise_settles_to_its_gamma_distribution(arrivals):
    x = diffused(lambda y: arrivals - y, lambda t, y, p: jnp.sqrt(y), 12.0, 40_000)["x"]
    exact = stats.gamma(2 * arrivals, scale=0.5)
    assert x.min() >= 0 and stats.kstest(x, exact.cdf).pvalue > 1e-3
    assert_mean(x < exact.ppf(0.02), 0.02, 0.15)


def test_square_root_noise_with_crowding_settles_to_its_density():
    x = diffused(lambda y: 0.2 + y * (1 - y), lambda t, y, p: jnp.sqrt(y), 15.0, 40_000)["x"]

    def mass(high):
        return integrate.quad(
            lambda x: np.exp(2 * x - x * x), 0, high, weight="alg", wvar=(-0.6, 0)
        )[0]

    for level in (1e-4, 0.1, 1.5):
        assert_mean(x < level, mass(level) / mass(12), 0.2)


def test_a_root_of_what_another_noise_has_made_negative_is_zero():
    noises = [lambda t, y, p: 1.0, lambda t, y, p: -jnp.sqrt(y)]
    runs = diffused(lambda y: 1 - y, noises, 10.0, 100_000)
    assert runs["ok"].all()
    assert_mean(runs["x"], 1)


@pytest.mark.filterwarnings("ignore:The shortest step")
@pytest.mark.parametrize("summary", [False, True])
def test_runs_that_fail_are_counted_with_the_fix(summary):
    with pytest.warns(
        UserWarning, match="runs failed.*leaves? .*STEP_TOO_SMALL.*jnp.maximum"
    ) as warned:
        runs = diffused(lambda y: -jnp.sqrt(y), lambda t, y, p: 1.0, 1.0, 1000, summary=summary)
    failed = round(1000 * runs["failed"].item()) if summary else int((~runs["ok"]).sum())
    assert 0 < failed < 1000 and str(warned[-1].message).startswith(f"{failed} of 1,000")
    assert str(warned[-1].message) in json.loads(runs.attrs["notes"])


def counted(rates, start, t=200.0, replicates=40_000, params=None, **options):
    def function(t, y, p):
        return [eval(text, {**p, **dict(zip(rates, y, strict=True))}) for text in rates.values()]

    model = je.model(
        function, states=list(rates), params=params, start=dict.fromkeys(rates, 0) | start
    )
    return je.simulate(model, {}, t, replicates=replicates, **DEMOGRAPHIC, **options)


def assert_binomial(sample, count, chance):
    seen = np.bincount(np.asarray(sample, int), minlength=count + 1)
    expected = stats.binom.pmf(np.arange(count + 1), count, chance) * seen.sum()
    is_rare = expected < 5
    pooled = ([*own[~is_rare], own[is_rare].sum() + 1e-9] for own in (seen, expected))
    assert len(seen) == count + 1 and stats.chisquare(*pooled).pvalue > 1e-3


@pytest.mark.parametrize("report", ["0.9*(0.5*S)", "0.45*S", "S*q*0.5"])
def test_each_event_is_reported_with_its_probability(report):
    runs = counted({"S": "-0.5*S", "I": "0.5*S", "C": report}, {"S": 30}, params={"q": 0.9})
    assert (runs["I"] == 30).all()
    assert_binomial(runs["C"], 30, 0.9)


def test_a_share_of_a_sum_and_a_factor_that_is_no_probability():
    rates = {"S": "-a*S", "V": "-b*V", "C": "q*(a*S + b*V)", "cost": "k*b*V"}
    runs = counted(rates, {"S": 20, "V": 10}, params={"a": 1, "b": 2, "q": 0.3, "k": 2.5})
    assert_binomial(runs["C"], 30, 0.3)
    assert_mean(runs["cost"], 25)


def test_shares_that_add_up_to_a_loss_are_where_it_goes():
    rates = {"I": "-g*I", "R": "(1 - f)*g*I", "D": "f*g*I", "seen": "q*f*g*I"}
    runs = counted(rates, {"I": 30}, params={"g": 1, "f": 0.2, "q": 0.5})
    assert (runs["R"] + runs["D"] == 30).all() and (runs["seen"] <= runs["D"]).all()
    assert_binomial(runs["D"], 30, 0.2)
    assert_binomial(runs["seen"], 30, 0.1)


def test_a_share_that_could_be_of_either_loss_is_drawn_apart():
    model = je.model(lambda t, y, p: (-0.2 * y[0] - 0.3 * y[0], 0.1 * y[0]), states=["I", "C"])
    assert [own.change for own in network_of(model._equations).channels] == [
        {0: -1},
        {0: -1},
        {1: 1},
    ]


STILL = {"S": "-z*S", "V": "-z*V", "R": "-z*R", "catch": "0"}


def split(t, y, p):
    return {"S": 0.5 * y[0], "V": y[1] + 0.1 * y[0], "R": y[2] + 0.4 * y[0]}


@pytest.mark.parametrize("count", [10, 400])
def test_a_pulse_takes_each_individual_with_its_probability(count):
    runs = counted(STILL, {"S": count}, 1.0, params={"z": 0}, pulses=je.Pulse(0.5, split))
    assert (runs["S"] + runs["V"] + runs["R"] == count).all()
    for name, chance in (("S", 0.5), ("V", 0.1), ("R", 0.4)):
        assert_binomial(runs[name], count, chance)


@pytest.mark.parametrize("kind", ["pulses", "events"])
def test_a_models_own_harvest_with_its_catch_and_a_quota(kind):
    def harvest(t, y, p):
        return (1 - p.h) * y[0], y[1] + p.h * y[0], jnp.maximum(y[2] - 0.5, 0)

    jump = (
        je.Pulse(0.5, harvest) if kind == "pulses" else je.Event(lambda t, y, p: t > 0.5, harvest)
    )
    model = je.model(
        lambda t, y, p: (-p.z * y[0], 0, -p.z * y[2]),
        states=["x", "catch", "other"],
        params={"h": 0.3, "z": 0},
        start={"x": 2, "catch": 0, "other": 2},
        **{kind: jump},
    )
    runs = je.simulate(model, {}, 1.0, replicates=40_000, size=10, **DEMOGRAPHIC)
    assert_binomial(np.rint(10 * runs["x"]), 20, 0.7)
    np.testing.assert_allclose(runs["x"] + runs["catch"], 2)
    assert (runs["other"] == 1.5).all()


@pytest.mark.parametrize(
    ("count", "chance"), [(3, 0.5), (19, 0.5), (21, 0.5), (10**6, 9e-6), (50, 0.75), (10**9, 0.3)]
)
def test_binomial_numbers_have_their_distribution(count, chance):
    chances = (np.arange(50_000) + 0.5) / 50_000
    w, rarer = stats.norm.ppf(chances), min(chance, 1 - chance)
    pair = np.exp(-w * w / 2), np.where(w > 0, 0.75, 0.25)
    drawn = jax.jit(binomial)(count, chance, *((chances, chances) if count * rarer < 10 else pair))
    exact = stats.binom.ppf(chances, count, rarer)
    assert np.mean(drawn != (exact if chance <= 0.5 else count - exact)) < 2e-3


@pytest.mark.parametrize(
    "where", ["llvm", "xla", pytest.param("diffrax", marks=pytest.mark.system)]
)
def test_times_are_recorded_in_the_kernel(where, monkeypatch):
    from jaxeco._trajectories.noise.walks import Chunk

    monkeypatch.setenv("JAXECO_FUSED_TARGET", "xla" if where == "xla" else "llvm")
    calls, iterate = [], Chunk._iterate
    monkeypatch.setattr(Chunk, "_iterate", lambda *own: calls.append(iterate(*own)))
    options = {
        "replicates": 3,
        "engine": "diffrax" if where == "diffrax" else "auto",
        **DEMOGRAPHIC,
    }
    times = np.linspace(0, 3, 601)
    runs = je.simulate(linear, {}, times, **options)
    assert len(calls) <= 2
    for t in times[[0, 217, 600]]:
        np.testing.assert_array_equal(
            runs["n"].sel(t=t), je.simulate(linear, {}, t, **options)["n"]
        )
