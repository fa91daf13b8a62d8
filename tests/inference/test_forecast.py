"""Forecasts against textbook bands and simulated futures; and a fit's clock in other analyses."""

import datetime as dt
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fit_cases import LINE
from report_pages import Page
from scipy import stats
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco._cli.main import main

TIMES = np.arange(1.0, 11)
LINE_DATA = {"t": TIMES, "x": 3 + 2 * TIMES + np.random.default_rng(0).normal(size=10)}
BOTH = {"a": (-20, 20), "x": (-50, 50)}


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_a_straight_lines_band_is_the_textbooks(level):
    new, y = np.array([5.5, 11, 14, 30]), LINE_DATA["x"]
    line = np.polynomial.Polynomial.fit(TIMES, y, 1)
    variance = ((y - line(TIMES)) ** 2).sum() / 8
    lever = 1 / 10 + (new - 5.5) ** 2 / ((TIMES - 5.5) ** 2).sum()
    found = je.forecast(LINE, je.fit(LINE, LINE_DATA, BOTH, draws=20_000), new, level=level)
    for names, share in ((("low", "high"), 1 + lever), (("curve_low", "curve_high"), lever)):
        half = stats.t.ppf((1 + level) / 2, 8) * np.sqrt(variance * share)
        ends = np.array([found[name].values[:, 0] for name in names])
        np.testing.assert_allclose((ends - line(new)) / half, [[-1] * 4, [1] * 4], atol=0.03)


@pytest.fixture(scope="module")
def weekly():
    """Poisson counts at a constant rate, whose forecast is negative binomial."""
    days = pd.date_range("2020-03-08", periods=6, freq="7D")
    data = {"date": days, "n": [14, 9, 17, 12, 15, 11]}
    return je.fit(
        LINE, data, {"a": (0, 9)}, {"n": "increase(x)"}, "poisson", "2020-03-01", draws=8000
    )


def test_weekly_counts_at_dates_and_what_a_scenario_averts(weekly):
    cases = {"half": {"b": 0.5}, "fixed": {"a": 1}}
    found = je.forecast(LINE, weekly, dt.date(2020, 5, 3), scenarios=cases).squeeze("series")
    assert found["date"].values.tolist() == ["2020-04-19", "2020-04-26", "2020-05-03"]
    bands = found[["low", "median", "high"]].isel(t=-1).to_dataarray()
    chances, rate = [0.025, 0.5, 0.975], stats.gamma(79, scale=1 / 42)
    np.testing.assert_allclose(
        bands.sel(scenario="baseline"), stats.nbinom(79, 6 / 7).ppf(chances), atol=1
    )
    np.testing.assert_array_equal(bands.sel(scenario="fixed"), stats.poisson(7).ppf(chances))
    averted = found[["averted_low", "averted", "averted_high"]].sel(scenario="half").to_dataarray()
    np.testing.assert_allclose(averted, np.outer(rate.ppf(chances), [3.5, 7, 10.5]), 0.015)
    # A count covers the data's week, however far apart the times are.
    apart = je.forecast(LINE, weekly, ["2020-03-04", "2020-05-01", "2021-01-01"])["curve"]
    np.testing.assert_allclose(apart[:, 0], [np.nan, *[7 * rate.median()] * 2], 0.01)


def test_monthly_counts_cover_the_months_of_the_calendar():
    ends = pd.date_range("2021-01-31", periods=6, freq="ME")
    data = {"date": ends, "n": 10_000 * ends.day}
    fit = je.fit(LINE, data, {"a": (1, 1e6)}, {"n": "increase(x)"}, "poisson", "2020-12-31")
    found = je.forecast(LINE, fit, "2022-02-28")
    np.testing.assert_allclose(found["curve"][:, 0] / 1e4, [31, 31, 30, 31, 30, 31, 31, 28], 1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"t": -1}, "runs start at time 0"),
        ({"t": "2020-13-01"}, "is not a date"),
        ({"t": 1e12}, "at most 100,000 times"),
        ({"level": 95}, "between 0 and 1"),
        ({"trials": 80}, "this fit has none"),
        ({"scenarios": {"x": {"c": 1}}}, "has no parameter 'c'"),
        ({"scenarios": {"b": 0.5}}, "The scenario 'b' needs a mapping"),
        ({"model": je.model(lambda t, y, p: [p.a * t], states=["x"], params={"a": 1.0}, start={"x": 0})},
         "not the model that was fitted"),
        ({"fit": {"a": 1}}, "must be the result of jaxeco.fit"),
    ],
)  # fmt: skip
def test_bad_requests_are_refused(weekly, arguments, words):
    with pytest.raises(je.InputError, match=words):
        je.forecast(**{"model": LINE, "fit": weekly, "t": 70} | arguments)


def test_a_changed_value_is_used_with_a_warning_and_an_earlier_releases_fit_serves(weekly):
    usual = je.forecast(LINE, weekly, 70)
    with pytest.warns(UserWarning, match="differs from the one that was fitted in b"):
        doubled = je.forecast(LINE.with_params(b=2), weekly, 70)
    np.testing.assert_allclose(doubled["curve"], 2 * usual["curve"])
    assert je.forecast(LINE, weekly.drop_vars(["since", "date"]), 70).equals(usual)


@je.model(
    states=["S", "I", "C"],
    params={"beta": 0.3, "gamma": 0.1, "day": 1000.0},
    start={"S": 9990, "I": 10, "C": 0},
    outputs={"share": lambda t, y, p: 1 - y[0] / 1e4},
)
def outbreak(t, y, p):
    new = p.beta * jnp.where(t < p.day, 1, 0.25) * y[0] * y[1] / 1e4
    return -new, new - p.gamma * y[1], 0.3 * new


def by_scipy(times, day=1000):
    def rates(t, y):
        new = 0.3 * (1 if t < day else 0.25) * y[0] * y[1] / 1e4
        return -new, new - 0.1 * y[1], 0.3 * new

    how = {"rtol": 1e-11, "atol": 1e-11, "max_step": 0.5}
    return solve_ivp(rates, (0, times[-1]), [9990, 10, 0], "DOP853", times, **how).y


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "errors", ["normal", "lognormal", "poisson", "negative_binomial", "binomial"]
)
def test_bands_hold_nineteen_later_observations_in_twenty(errors):
    times, random = np.arange(0, 49, 3.0), np.random.default_rng(5)
    S, _, C = by_scipy(times)
    new, share, inside = np.diff(C), 1 - S[1:] / 1e4, []
    make = {
        "normal": lambda: random.normal(new, 10),
        "lognormal": lambda: new * np.exp(random.normal(0, 0.2, 16)),
        "poisson": lambda: random.poisson(new),
        "negative_binomial": lambda: random.negative_binomial(15, 15 / (15 + new)),
        "binomial": lambda: random.binomial(800, share),
    }[errors]
    how = {"observe": {"y": "share"}, "trials": {"y": 800}} if errors == "binomial" else {}
    how = {"observe": {"y": "increase(C)"}, "errors": errors, "effort": 0.25, "draws": 500} | how
    for _ in range(200):
        y = make()
        fit = je.fit(
            outbreak,
            {"t": times[1:13], "y": y[:12]},
            {"beta": (0.1, 1), "gamma": (0.02, 0.5)},
            **how,
        )
        band = je.forecast(outbreak, fit, times[13:]).squeeze("series")
        inside.append((band["low"].values <= y[12:]) & (y[12:] <= band["high"].values))
    print(f"{errors}: {np.mean(inside):.1%}")
    assert 0.92 <= np.mean(inside) <= 0.98


# The clock.

TREND = je.model(
    lambda t, y, p: [p.a * (t - 1990) + p.b],
    states=["x"],
    params={"a": 1.0, "b": 0.0},
    start={"x": 0},
)


def test_runs_over_the_draws_start_when_the_fits_did(tmp_path):
    years = np.arange(1996.0, 2006)
    data = {"t": years, "x": (years - 1990) ** 2 - 25 + 1e-3 * (-1) ** years}
    je.save(je.fit(TREND, data, {"a": (0, 9)}, t0=1995, draws=50), tmp_path / "fit.nc")
    draws = je.table(tmp_path / "fit.nc")
    np.testing.assert_allclose(je.simulate(TREND, draws, 2025)["x"], 1200, 1e-4)
    np.testing.assert_allclose(je.simulate(TREND, draws, 2025, t0=2020)["x"], 325, 1e-4)
    for other, expected in [({"a": 4}, 2400), ({"a": [1, 3]}, [600, 1800]), ({"b": 1}, 1230)]:
        found = je.simulate(TREND, draws * je.grid(other), 2025)["x"]
        np.testing.assert_allclose(found[0], expected, 1e-4)
    (tmp_path / "m.toml").write_text(
        "[parameters]\na = 1\nb = 0\n[states]\nx = [0, 9]\n[start]\nx = 0\n"
        '[equations]\nx = "a*(t - 1990) + b"'
    )
    (tmp_path / "s.toml").write_text(
        'model = "m.toml"\nanalysis = "simulate"\n[table]\nfile = "fit.nc"\n[set]\na = 4\n[options]\nt = 2025'
    )
    assert je.load(je.batch.run(tmp_path / "s.toml", workers=1).output)[
        "x"
    ].values == pytest.approx(2400)


def test_a_forced_models_draws_start_in_the_fits_season():
    @je.model(states={"x": (-2, 2)}, params={"k": 1.0}, start={"x": 0.1}, period=1)
    def wells(t, y, p):
        # With this push the start falls to the left in one half of the year, and right in the other.
        return p.k * (y - y**3) + 3 * jnp.sin(2 * jnp.pi * t)

    times = 2000.5 + np.arange(1, 9) / 4
    rates = jax.jit(lambda t, y: wells(t, y))
    x = solve_ivp(rates, (2000.5, 2003), [0.1], t_eval=times, rtol=1e-9).y[0]
    fit = je.fit(
        wells,
        {"t": times, "x": x},
        {"k": (0.5, 2)},
        t0=2000.5,
        standard_errors={"x": 1e-3},
        draws=4,
    )
    assert je.basins(wells, {"x": [0.1]})["x"].item() > 0
    assert (je.scan(wells, je.table(fit), {"x": [0.1]})["x"] < 0).all()
    crossings = je.section(wells, je.table(fit), count=2, skip=0)
    np.testing.assert_allclose(crossings["t_crossing"][0], [2001, 2002])
    np.testing.assert_allclose(crossings["x"][0], x[[1, 5]], 1e-2)


def test_the_calendar_goes_with_the_draws(weekly):
    run = je.simulate(LINE, je.table(weekly), ["2020-03-11", "2020-03-21"])
    assert run["t"].values.tolist() == [10, 20]
    assert "days since 2020-03-01" in je.plot(run.isel(member=0)).axes[0].get_xlabel()


def test_sensitivity_never_leaves_out_an_array():
    model = je.model(
        lambda t, y, p: [p.a + 1e-3 * p.b], states=["N"], params={"a": np.ones(2), "b": 1.0},
        start={"N": 0}, coords={"site": ["n", "s"]}, dims={"N": "site", "a": "site"},
    )  # fmt: skip
    for ranges in ({"a": (0, 1)}, {"a[n]": (0, 1), "a[s]": (0, 1)}):
        run = je.simulate(model, je.sample(64, ranges | {"b": (0, 1)}), 1)
        total = 2 * run["N"].sum("site")
        with pytest.raises(je.InputError, match=r"also differ in a.*result="):
            je.sensitivity(total)
        assert set(je.sensitivity(total, result=run)["parameter"].values) == {"a[n]", "a[s]", "b"}


# R0 and R(t).


def test_r0_is_that_before_a_lockdown_and_r_follows_the_run():
    model, times = outbreak.with_params(day=30), np.array([0, 20, 29.5, 30.5, 90])
    assert je.reproduction_number(model, "I") == pytest.approx(2.997)
    slope = jax.jit(jax.grad(lambda m: je.reproduction_number(m, "I")))(model).params["beta"]
    assert slope == pytest.approx(9.99)
    expected = 3 * np.where(times < 30, 1, 0.25) * by_scipy(times, 30)[0] / 1e4
    np.testing.assert_allclose(je.reproduction_number(model, "I", t=times), expected, 1e-6)


def test_r0_before_a_lockdown_keeps_the_seasons_and_a_trend_is_still_refused():
    def sis(beta, **options):
        def rates(t, y, p):
            return y * (p.b * beta(t) * (1 - y) - p.g)

        return je.model(rates, states={"I": (0, 1)}, params={"b": 1.0, "g": 1.0}, **options)

    def seasons(t):
        return 2 + jnp.cos(2 * jnp.pi * t)

    locked = sis(lambda t: seasons(t) * jnp.where(t > 0.3, 0.2, 1), period=1)
    assert je.reproduction_number(locked, "I") == pytest.approx(2, rel=1e-6)
    gradual = sis(lambda t: 2 - 1 / (1 + jnp.exp(40 - t)))
    assert je.reproduction_number(gradual, "I") == pytest.approx(2)
    for beta in (seasons, lambda t: 2 + t / 100, lambda t: 2 + (t % 1 > 0.9999)):
        with pytest.raises(je.InputError, match="needs the period"):
            je.reproduction_number(sis(beta), "I")


@pytest.mark.parametrize(
    ("force", "deaths", "expected"),
    [
        (lambda S, I, R: S * I / (S + I + R), lambda N: 0.1, lambda S, I, R: S / (S + I + R) / 0.1),
        (lambda S, I, R: (1 - I - R) * I, lambda N: 0.1, lambda S, I, R: (1 - I - R) / 0.1),
        (lambda S, I, R: S * I / (1 + 5 * I), lambda N: 0.1, lambda S, I, R: S / (1 + 5 * I) / 0.1),
        (lambda S, I, R: S * (1 - jnp.exp(-I)), lambda N: 0.1, lambda S, I, R: S * -np.expm1(-I) / I / 0.1),
        (lambda S, I, R: S * I, lambda N: 0.1 * N, lambda S, I, R: S / (0.1 * (S + I + R))),
    ],
)  # fmt: skip
@pytest.mark.parametrize("is_given", [False, True])
def test_r_is_the_cases_for_each_case_however_common_they_are(force, deaths, expected, is_given):
    @je.model(states=["S", "I", "R"], params={"b": 0.4}, start={"S": 0.9, "I": 0.1, "R": 0})
    def sir(t, y, p):
        new, ended = p.b * force(*y), deaths(y.sum()) * y[1]
        return -new, new - ended, ended

    times, given = np.arange(0, 30.0, 5), (lambda t, y, p: p.b * force(*y)) if is_given else None
    run = je.simulate(sir, t=times)
    found = je.reproduction_number(sir, "I", t=times, new_infections=given)
    np.testing.assert_allclose(found, 0.4 * expected(*(run[k].values for k in "SIR")), 1e-6)


@pytest.mark.parametrize(("births", "waning"), [(0, 0), (0.01, 0), (0, 0.02)])
def test_r0_over_many_draws_of_five_sites_needs_no_search(births, waning, monkeypatch):
    people, mixing = np.arange(1.0, 6), 0.8 * np.eye(5) + 0.04

    @je.model(
        states=list("SIR"), params={"beta": np.ones(5)}, coords={"site": 5},
        dims=dict.fromkeys([*"SIR", "beta"], "site"), start={"S": people - 0.01, "I": 0.01, "R": 0},
    )  # fmt: skip
    def sites(t, y, p):
        S, I, R = y
        new = p.beta * S * (mixing @ I)
        rates = waning * R - new, new - 0.2 * I, 0.2 * I - waning * R
        return jnp.stack(rates) + (
            births * (jnp.stack([people, 0 * I, 0 * R]) - y) if births else 0
        )

    monkeypatch.setattr("jaxeco._thresholds.residents.steady.plan_for", None)
    betas = np.random.default_rng(0).uniform(0.1, 0.3, (1000, 5))
    expected = np.linalg.eigvals((betas * people)[..., None] * mixing).real.max(axis=1) / (
        0.2 + births
    )
    found = je.reproduction_number(sites, "I", ensemble=je.table({"beta": betas}))
    np.testing.assert_allclose(found, expected, 1e-9)


# Front ends.

OUTBREAK = """
[parameters]
beta = 0.3
gamma = 0.1
day = 1000
[states]
S = [0, 10000]
I = [0, 10000]
C = []
[start]
S = 9990
I = 10
C = 0
[outputs]
share = "1 - S/10000"
[equations]
S = "-beta*where(t < day, 1, 0.25)*S*I/10000 + 0.001*(9990 - S)"
I = "beta*where(t < day, 1, 0.25)*S*I/10000 - gamma*I"
C = "0.3*beta*where(t < day, 1, 0.25)*S*I/10000"
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text(OUTBREAK)
    days = np.arange(0, 43, 7)
    counts = np.diff(by_scipy(days)[2]).round()
    dates = pd.Timestamp("2020-03-01") + pd.to_timedelta(days[1:], "D")
    pd.DataFrame({"date": dates, "<b>$cases": counts}).to_csv("cases.csv", index=False)
    Path("survey.csv").write_text("sampled;positive;tested\n04/04/2020;42;80\n")
    return tmp_path


@pytest.mark.system
def test_from_files_to_a_forecast_and_a_report_on_the_command_line(folder, capsys):
    def run(text):
        assert main(text.split()) == 0
        return capsys.readouterr().out

    run(
        "fit m.toml cases.csv survey.csv --param beta=0.1:1 --param gamma=gamma(100,scale=0.001) "
        "--observe <b>$cases=increase(C) --observe positive=share --errors <b>$cases=poisson "
        "--errors positive=binomial --trials positive=tested --t0 2020-03-01 -o fit.zarr --plot fit.png"
    )
    printed = run(
        "forecast m.toml fit.zarr -t 2020-06-07 --scenario =shut:day=42 -o f.nc --plot f.png"
    )
    model, saved = je.load_model("m.toml"), je.load("f.nc")
    assert "2020-06-07" in printed and "Below the baseline" in printed
    xr.testing.assert_equal(
        saved, je.forecast(model, "fit.zarr", 98, scenarios={"=shut": {"day": 42}})
    )
    run("forecast m.toml fit.zarr -t 49,56 --scenario =shut:day=42 -o f.csv")
    assert pd.read_csv("f.csv")["scenario"].tolist() == ["baseline"] * 4 + ["'=shut"] * 4
    assert main(["forecast", "m.toml", "fit.zarr", "-t", "70", "--set", "beta=1"]) == 2
    along = json.loads(
        run("thresholds m.toml --infected I --table fit.zarr -t 0,7 --set beta=0.5 --json")
    )
    gamma = je.load("fit.zarr")["draws"].sel(parameter="gamma")
    np.testing.assert_allclose(
        np.array(along["values"]["reproduction_number"])[:, 0], 0.4995 / gamma
    )
    assert "2020-03-01" in run(
        "thresholds m.toml --infected I --table fit.zarr -t 2020-06-01 --plot r.png"
    )
    run("simulate m.toml --table fit.zarr --set beta=0.2 --set gamma=0.1 -t 2020-04-01")
    run("report m.toml --fit fit.zarr --scenario shut:day=42 -o r.html")
    page = Page("r.html")
    assert {"fit", "profiles", "r0", "along", "forecast", "averted"} <= page.pictures.keys()
    assert "b" not in page.tags and "Does not apply: the rates" not in page.text["summary"]
    np.testing.assert_allclose(
        page.numbers("fit", "Estimate"), je.load("fit.zarr")["estimate"], 1e-5
    )
    for name in ("averted", "along", "run"):
        exec(page.code[name], {})


@pytest.mark.system
def test_the_report_of_a_dated_model_says_what_holds_before_and_after(folder):
    page = Page(je.report(je.load_model("m.toml").with_params(day=30, beta=0.8), "r.html"))
    assert "before any intervention, is 7.992" in page.text["summary"]
    assert "Does not apply" not in page.text["summary"] and "at time 30" in page.text["model"]
    assert page.numbers("equilibria", "S") == pytest.approx([9990, 5000])


STUDY = """
model = "line.toml"
analysis = "fit"
{top}
[data]
{data}
[range]
a = "0:100"
[options]
draws = 20
effort = 0.25
"""


@pytest.mark.parametrize("data", ['files = "sets/*.csv"', 'files = "all.csv"\nby = "Pond"'])
def test_a_study_fits_each_data_set_and_says_which_it_cannot(folder, data):
    Path("line.toml").write_text(
        '[parameters]\na = 1\n[states]\nx = []\n[start]\nx = 0\n[equations]\nx = "a"'
    )
    Path("sets").mkdir()
    tables = {k: pd.DataFrame(LINE_DATA) * [1, n] for k, n in (("p", 1), ("q", 3))}
    tables["r"] = tables["p"][:1]
    for name, table in tables.items():
        table.to_csv(f"sets/{name}.csv", index=False)
    pd.concat(own.assign(pond=name) for name, own in tables.items()).to_csv("all.csv", index=False)
    Path("s.toml").write_text(STUDY.format(top="", data=data))
    found = je.load(je.batch.run("s.toml", workers=1).output)
    best = TIMES @ LINE_DATA["x"] / (TIMES @ TIMES)
    np.testing.assert_allclose(found["estimate"][:, 0], [best, 3 * best, np.nan])
    assert "fewer values than" in found["notes"].values[2]
    assert je.to_frame(found)["verdict"].tolist() == ["identified", "identified", "unresolved"]
    assert len(je.table(found.isel(data_set=1))) == 20 and je.plot(found).axes
    with pytest.raises(je.InputError, match="has 3 data sets"):
        je.table(found)
    for name in ("all.csv", "sets/p.csv"):
        Path(name).write_text(Path(name).read_text().replace("10.0", "11.0"))
    with pytest.raises(je.InputError, match="the data's checksum"):
        je.batch.run("s.toml", workers=1)


@pytest.mark.parametrize(
    ("analysis", "keep", "expected"),
    [
        ("simulate", '["I"]\n[options]\nt = "0:9:4"', {"I", "ok", "status"}),
        ("equilibria", '"n_stable"', {"n_stable", "ok", "status"}),
    ],
)
def test_a_study_keeps_only_the_variables_that_it_names(folder, analysis, keep, expected):
    text = f'model = "hsieh:case8"\nanalysis = "{analysis}"\nkeep = KEEP\n[grid]\nK = [300, 500]'
    Path("s.toml").write_text(text.replace("KEEP", '["II"]' + keep.partition("]")[2]))
    with pytest.raises(je.InputError, match=r"line 3: \w+ gives no variable 'II'"):
        je.batch.run("s.toml", workers=1)
    Path("s.toml").write_text(text.replace("KEEP", keep))
    assert set(je.load(je.batch.run("s.toml", workers=1).output).data_vars) == expected
