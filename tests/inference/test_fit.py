"""Estimates, intervals, verdicts and draws, against published fits and closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from fit_cases import (
    LINE,
    PELTS,
    PELTS_BOUNDS,
    PELTS_OPTIMUM,
    QUICK,
    SCHOOL,
    SCHOOL_BOUNDS,
    hare_and_lynx,
    notes,
    sir,
    verdicts,
)
from scipy import optimize, stats
from scipy.integrate import odeint

import jaxeco as je
from jaxeco._inference.fitting.box import boxed
from jaxeco._inference.fitting.predictions import Predictions, Reading, Solvers

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.system) for seed in range(1, 10))]
TIMES = np.arange(1.0, 11)
NOISE = np.random.default_rng(0).normal(size=len(TIMES))
ROUND_A_LINE = {"t": TIMES, "x": 3 + 2 * TIMES + NOISE}


def solved(model, times, **params):
    """By SciPy, and not by the engines."""
    start, p = model.start, type("P", (), {**model.params, **params})
    y0 = [params.get(name, start.get(name)) for name in model.states]
    steps = np.append(0.0, times)
    return odeint(lambda y, t: model._equations.rates(t, y, p), y0, steps, rtol=1e-11, atol=1e-11)[
        1:
    ]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_schools_influenza(seed):
    normal = je.fit(sir, SCHOOL, SCHOOL_BOUNDS, seed=seed)
    np.testing.assert_allclose(normal["estimate"], [1.669226, 0.443450], atol=1e-6)
    counts = je.fit(sir, SCHOOL, SCHOOL_BOUNDS, errors="poisson", seed=seed)
    np.testing.assert_allclose(counts["estimate"], [1.689435, 0.476116], atol=1e-6)
    np.testing.assert_allclose(
        [counts["low"][0], counts["high"][0]], [1.659748, 1.719654], atol=1e-6
    )
    assert counts["identifiable"].all() and "times the variance of Poisson" in notes(counts)
    means = solved(sir, SCHOOL["t"], beta=1.689435, gamma=0.476116)[:, 1]
    assert counts["aic"] == pytest.approx(4 - 2 * stats.poisson.logpmf(SCHOOL["I"], means).sum())


@pytest.mark.parametrize("seed", SEEDS)
def test_the_lynx_and_the_hare_among_many_local_optima(seed):
    fit = je.fit(hare_and_lynx, PELTS, PELTS_BOUNDS, errors="lognormal", t0=1900, seed=seed)
    np.testing.assert_allclose(fit["estimate"], PELTS_OPTIMUM, rtol=2e-6)
    assert fit["identifiable"].all() and fit.sizes["optimum"] == 1
    means = solved(
        hare_and_lynx, np.arange(21), **dict(zip(PELTS_BOUNDS, PELTS_OPTIMUM, strict=True))
    )
    pelts = np.transpose([PELTS["H"], PELTS["L"]])
    deviations = np.sqrt(np.mean(np.log(pelts / means) ** 2, axis=0))
    np.testing.assert_allclose(fit["scale"], deviations, rtol=1e-6)
    assert fit["log_likelihood"] == pytest.approx(
        stats.lognorm.logpdf(pelts, deviations, 0, means).sum()
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_neither_factor_of_a_product_is_identifiable(seed):
    fit = je.fit(LINE, ROUND_A_LINE, {"a": (0.1, 10), "b": (0.1, 10), "x": (-10, 10)}, seed=seed)
    assert fit["identifiable"].values.tolist() == [False, False, True]
    assert fit["estimate"][:2].prod() == pytest.approx(np.polyfit(TIMES, ROUND_A_LINE["x"], 1)[0])
    # Uniform bounds leave a density of 1/a along the ridge, from 2/10 to 10.
    logarithms = np.log(fit["draws"].sel(parameter="a"))
    assert stats.kstest(logarithms, stats.uniform(np.log(0.2), np.log(50)).cdf).statistic < 0.06


@pytest.mark.parametrize("noise", [NOISE, 0 * NOISE], ids=["noisy", "exact"])
def test_an_interval_that_only_anothers_bounds_close_is_not_identifiable(noise):
    data = {"t": TIMES, "x": 2 * TIMES + noise}
    fit = je.fit(LINE, data, {"a": (0.01, 100), "b": (0.5, 2)}, **QUICK)
    assert verdicts(fit) == ["not_fixed"] * 2 and 0.8 < fit["low"][0] < fit["high"][0] < 5


@pytest.mark.parametrize("engine", ["fused", pytest.param("diffrax", marks=pytest.mark.system)])
def test_a_straight_line_has_students_intervals_and_draws(engine):
    fit = je.fit(LINE, ROUND_A_LINE, {"a": (-10, 10), "x": (-50, 50)}, draws=4000, engine=engine)
    line = stats.linregress(TIMES, ROUND_A_LINE["x"])
    student = stats.t(8, [line.slope, line.intercept], [line.stderr, line.intercept_stderr])
    np.testing.assert_allclose(fit["estimate"], student.mean(), rtol=1e-7)
    np.testing.assert_allclose([fit["low"], fit["high"]], student.interval(0.95), rtol=1e-5)
    for shares in student.cdf(fit["draws"].values).T:
        assert stats.kstest(shares, "uniform").statistic < 0.025
    correlation = -TIMES.mean() / np.sqrt(np.mean(TIMES**2))
    assert np.corrcoef(fit["draws"].T)[0, 1] == pytest.approx(correlation, abs=0.02)
    assert fit.attrs["engine"] == engine


@pytest.mark.parametrize(("bounds", "shape"), [((0, 20), 5), ((0.01, 20, "log"), 4), ((0, 1.2), 5)])
def test_the_draws_of_a_poisson_rate_are_gamma_within_its_bounds(bounds, shape):
    data = {"t": [1, 2, 3, 4], "new": [1, 0, 3, 0]}
    fit = je.fit(
        LINE, data, {"a": bounds}, {"new": "increase(x)"}, "poisson", draws=4000, effort=0.25
    )
    gamma = stats.gamma(shape, scale=1 / 4)
    shares = gamma.cdf(fit["draws"].values[:, 0]) / gamma.cdf(bounds[1])
    assert fit["estimate"] == pytest.approx(1, abs=1e-5)
    assert stats.kstest(shares, "uniform").statistic < 0.025
    assert verdicts(fit) == ["identified" if bounds[1] > 3 else "one_sided"]


def test_negative_binomial_errors_agree_with_scipys_density():
    def loss(logarithms):
        beta, gamma, size = np.exp(logarithms)
        means = solved(sir, SCHOOL["t"], beta=beta, gamma=gamma)[:, 1]
        return -stats.nbinom.logpmf(SCHOOL["I"], size, size / (size + means)).sum()

    best = optimize.minimize(loss, np.log([1.7, 0.5, 10]), method="Nelder-Mead", tol=1e-7)
    fit = je.fit(sir, SCHOOL, SCHOOL_BOUNDS, errors="negative_binomial", **QUICK)
    np.testing.assert_allclose([*fit["estimate"], *fit["scale"]], np.exp(best.x), rtol=1e-4)
    assert fit["aic"] == pytest.approx(2 * best.fun + 6)


def test_a_best_fit_on_a_bound_is_marked_and_leaves_the_others_their_intervals():
    fit = je.fit(LINE, ROUND_A_LINE, {"a": (0, 1.5), "x": (-50, 50)}, **QUICK)
    assert verdicts(fit) == ["on_bound", "identified"] and fit["on_bound"].values.tolist() == [
        True,
        False,
    ]
    np.testing.assert_allclose(fit["estimate"], [1.5, np.mean(ROUND_A_LINE["x"] - 1.5 * TIMES)])


def test_optima_that_fit_alike_are_listed_and_share_the_draws():
    square = je.model(lambda t, y, p: [p.a**2], states=["x"], params={"a": 1.0}, start={"x": 3})
    fit = je.fit(square, ROUND_A_LINE, {"a": (-5, 4)})
    root = np.sqrt(TIMES @ (ROUND_A_LINE["x"] - 3) / (TIMES @ TIMES))
    np.testing.assert_allclose(np.sort(fit["optima"].values[:, 0]), [-root, root], rtol=1e-6)
    assert verdicts(fit) == ["several_optima"] and fit["low"] < -root and fit["high"] > root
    assert (fit["draws"] > 0).mean() == pytest.approx(0.5, abs=0.05)


def test_a_best_fit_at_which_the_slopes_vanish_has_its_interval():
    """x = (a**2 + 2.1) t cannot rise as slowly as these data, and comes nearest at a = 0."""
    model = je.model(
        lambda t, y, p: [p.a**2 + 2.1 + 0 * p.b, p.b],
        states=["x", "y"],
        params={"a": 1.0, "b": 1.0},
        start={"x": 3, "y": 0},
    )
    fit = je.fit(model, ROUND_A_LINE | {"y": TIMES + NOISE}, {"a": (-1, 2), "b": (0, 2)}, **QUICK)

    def deviance(a):
        squares = [np.sum((NOISE - (own**2 + 0.1) * TIMES) ** 2) for own in (a, 0)]
        return len(TIMES) * np.log(squares[0] / squares[1])

    assert fit["identifiable"].all() and abs(fit["estimate"][0]) < 1e-5
    np.testing.assert_allclose(
        [deviance(fit[end].values[0]) for end in ("low", "high")], fit["cutoff"], rtol=1e-3
    )


def test_an_interval_that_ends_where_the_model_fails_is_unresolved():
    model = je.model(
        lambda t, y, p: [p.a + 1e-9 * jnp.sqrt(2.02 - p.a)],
        states=["x"],
        params={"a": 1.0},
        start={"x": 3},
    )
    fit = je.fit(model, ROUND_A_LINE, {"a": (0, 5)}, **QUICK)
    assert verdicts(fit) == ["unresolved"] and "the model fails" in notes(fit)


def test_exact_slopes_are_those_of_the_closed_form():
    """x = N exp(-r t) from a start that follows a parameter, its integral y, and an output."""
    model = je.model(
        lambda t, y, p: (-p.r * y[0], y[0]),
        states=["x", "y"],
        params={"r": 1.0, "N": 1.0},
        start={"x": lambda p: 2 * p.N, "y": 0},
        outputs={"flux": lambda t, y, p: p.r * y[0]},
    )
    own, box = boxed(model, {"r": (0.1, 50), "N": (0, 10), "y": (-1, 1)})
    solvers = Solvers(own, box, ("flux",), TIMES, 1e-10, {"t0": 0})
    points = box.spread(0, 8, seed=0)
    readings = (
        Reading(("x",), TIMES),
        Reading(("flux",), TIMES),
        Reading(("y",), TIMES[1:], TIMES[:-1]),
    )
    slopes = Predictions(solvers, readings).jets(points)[:, 1:] / box.slopes(points)[..., None]
    r, N, _ = box.values(points).T[..., None]
    x = 2 * N * np.exp(-r * TIMES)
    assert x.min() < 1e-60
    np.testing.assert_allclose(
        slopes[:, 0, :20], np.hstack([-TIMES * x, (1 - r * TIMES) * x]), rtol=1e-7
    )
    np.testing.assert_allclose(slopes[:, 1, :20], np.hstack([x, r * x]) / N, rtol=1e-7)
    np.testing.assert_allclose(slopes[:, 0, 20:], np.diff((TIMES + 1 / r) * x / r), atol=1e-7)
    assert not slopes[:, 2].any()


def test_the_time_of_a_switch_is_fitted():
    model = je.model(
        lambda t, y, p: [jnp.where(t > p.at, -1.0, p.a)],
        states=["x"],
        params={"a": 1.0, "at": 1.0},
        start={"x": 0},
    )

    def kinked(t, a, at):
        return a * np.minimum(t, at) - np.maximum(t - at, 0)

    data = {"t": TIMES, "x": kinked(TIMES, 2, 6.5) + NOISE / 10}
    fit = je.fit(model, data, {"a": (0.1, 10), "at": (0, 10)}, **QUICK)
    np.testing.assert_allclose(
        fit["estimate"], optimize.curve_fit(kinked, *data.values(), [2, 6.5])[0], 1e-6
    )
    assert json.loads(fit.attrs["settings"])["gradients"] == "exact"


@pytest.mark.system
def test_a_harvest_by_an_event_is_fitted():
    cull = je.Event(lambda t, y, p: t - 4.5, lambda t, y, p: {"x": y[0] * p.left})
    model = je.model(
        lambda t, y, p: p.r * y,
        states=["x"],
        params={"r": 1.0, "left": 1.0},
        start={"x": 1},
        events=cull,
    )
    design = np.transpose([TIMES, TIMES > 4.5])
    logarithms = design @ [0.3, -1] + NOISE / 10
    fit = je.fit(
        model,
        {"t": TIMES, "x": np.exp(logarithms)},
        {"r": (0, 2), "left": (0.01, 1)},
        errors="lognormal",
    )
    r, cut = np.linalg.lstsq(design, logarithms)[0]
    np.testing.assert_allclose(fit["estimate"], [r, np.exp(cut)], rtol=1e-6)


@pytest.mark.system
def test_a_cards_programs_give_the_same_fit(monkeypatch):
    monkeypatch.setenv("JAXECO_FUSED_TARGET", "xla")
    fit = je.fit(sir, SCHOOL, SCHOOL_BOUNDS, **QUICK)
    np.testing.assert_allclose(fit["estimate"], [1.669226, 0.443450], atol=1e-6)


def test_arrays_are_fitted_by_element_and_observed_by_their_sum():
    model = je.model(
        lambda t, y, p: [-p.r * y[0]],
        states=["x"],
        params={"r": np.ones(2)},
        start={"x": 1},
        coords={"site": ["a", "b"]},
        dims={"x": "site", "r": "site"},
    )
    a, b = np.exp(-0.3 * TIMES), 4 * np.exp(-0.1 * TIMES)
    fit = je.fit(
        model, {"t": TIMES, "x[a]": a, "x": a + b}, {"r": (0.01, 2), "x[b]": (1, 9)}, effort=0.25
    )
    assert fit["estimate"].to_series().to_dict() == pytest.approx(
        {"r[a]": 0.3, "r[b]": 0.1, "x[b]": 4}
    )
    ends = je.simulate(model, je.table(fit), 10)["x"]
    np.testing.assert_allclose(ends, np.tile([a[-1], b[-1]], (1000, 1)), rtol=1e-4)


@pytest.mark.system
@pytest.mark.parametrize("seed", range(3))
def test_ninety_years_of_one_series_with_the_other_unobserved(seed):
    truth, years = dict(zip(PELTS_BOUNDS, PELTS_OPTIMUM, strict=True)), np.arange(91.0)
    lynx = solved(hare_and_lynx, years, **truth)[:, 1]
    errors = np.random.default_rng(seed).normal(0, 5, len(years))
    fit = je.fit(hare_and_lynx, {"t": years, "L": lynx + errors}, PELTS_BOUNDS, seed=seed)
    assert fit["scale"] < np.sqrt(np.mean(errors**2))
    # The hares' unit is unknown, so only the product of d and their start matters.
    assert not fit["identifiable"].sel(parameter=["d", "H"]).any()


NOISY = {
    "normal": lambda random, means: random.normal(means, 17),
    "poisson": lambda random, means: random.poisson(means),
    "negative_binomial": lambda random, means: random.negative_binomial(12, 12 / (12 + means)),
    "lognormal": lambda random, means: random.lognormal(np.log(means), 0.22),
}


@pytest.mark.parametrize(
    "errors",
    [
        pytest.param(k, marks=pytest.mark.system if k == "poisson" else pytest.mark.exhaustive)
        for k in NOISY
    ],
)
def test_intervals_cover_the_truth_nineteen_times_in_twenty(errors):
    model, bounds, times, truth, names = sir, SCHOOL_BOUNDS, SCHOOL["t"], [1.7, 0.45], ["I"]
    if errors == "lognormal":
        model, bounds, times, truth, names = (
            hare_and_lynx,
            PELTS_BOUNDS,
            np.arange(21),
            PELTS_OPTIMUM,
            "HL",
        )
    means = solved(model, times, **dict(zip(bounds, truth, strict=True)))
    random, covered = np.random.default_rng(1), []
    for _ in range(200):
        data = {k: NOISY[errors](random, means[:, model.states.index(k)]) for k in names}
        fit = je.fit(model, {"t": times, **data}, bounds, errors=errors, **QUICK)
        covered.append((fit["low"].values < truth) & (truth < fit["high"].values))
    shares = np.mean(covered, axis=0)
    print(shares)
    assert ((shares >= 0.9) & (shares <= 0.99)).all(), shares
