"""Data as agencies and field stations keep them: long tables, several streams, weeks and tests."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest
from fit_cases import LINE, QUICK, notes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxeco as je

SITES, TIMES = ["north", "0-4", "St. Ives"], np.arange(1.0, 7)
# Each site's N is its own a t, and so is its best slope that of least squares.
SLOPES = je.model(
    lambda t, y, p: [p.a],
    states=["N"],
    params={"a": np.ones(3)},
    start={"N": 0},
    coords={"site": SITES},
    dims={"N": "site", "a": "site"},
)
COUNTS = (TIMES[:, None] * [2, 5, 9] + np.random.default_rng(0).normal(size=(6, 3))).round(2)
BEST = TIMES @ COUNTS / (TIMES @ TIMES)
LONG = pd.DataFrame({"t": TIMES.repeat(3), "site": SITES * 6, "N": COUNTS.ravel()})
WIDE = pd.DataFrame(COUNTS, columns=[f"N[{site}]" for site in SITES]).assign(t=TIMES)
A = {"a": (0.01, 100)}


def fitted(data, *arguments, model=LINE, **options):
    return je.fit(model, data, A, *arguments, **QUICK | options)


def test_each_row_of_a_long_table_is_compared_with_its_own_site():
    long, wide = (fitted(own, model=SLOPES) for own in (LONG, WIDE))
    np.testing.assert_allclose(long["estimate"], BEST, 1e-7)
    assert long.equals(wide)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.permutations(range(18)), st.sets(st.integers(0, 17), max_size=3), st.integers(1, 16))
def test_long_wide_and_split_tables_agree_in_any_order_and_with_gaps(order, missing, cut):
    counts = COUNTS.copy()
    counts.flat[list(missing)] = np.nan
    long = LONG.iloc[[row for row in order if row not in missing]]
    expected = np.nansum(TIMES[:, None] * counts, 0) / ((TIMES**2) @ np.isfinite(counts))
    cut = min(cut, len(long) - 1)
    for data in (long, [long[:cut], long[cut:]], WIDE.where(np.isfinite(np.c_[counts, TIMES]))):
        found = fitted(data, model=SLOPES)
        by_name = found["estimate"].to_series()
        np.testing.assert_allclose(by_name[[f"a[{site}]" for site in SITES]], expected, 1e-6)


def test_their_spellings_by_spreadsheets_agree(tmp_path):
    typed = LONG.rename(columns={"site": "Site "}).replace({"north": " North", "0-4": "0 – 4"})
    text = "Counts, by site\n\n" + typed.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "a.csv").write_text(text + "6;Total;99\n", "utf-16")
    with pytest.warns(UserWarning, match="'Total' sum up others"):
        np.testing.assert_allclose(fitted(tmp_path / "a.csv", model=SLOPES)["estimate"], BEST, 1e-7)
    for table in (typed, WIDE):
        table.to_excel(tmp_path / "b.xlsx", index=False, startrow=2, startcol=1)
        np.testing.assert_allclose(
            fitted(tmp_path / "b.xlsx", model=SLOPES)["estimate"], BEST, 1e-7
        )


def test_a_column_of_labels_under_another_name_is_used_with_a_word():
    data = LONG.rename(columns={"site": "region"})
    with pytest.warns(UserWarning, match="'region' has the labels of site"):
        np.testing.assert_allclose(fitted(data, model=SLOPES)["estimate"], BEST, 1e-7)
    said = fitted(data, {"region": "site"}, model=SLOPES)
    np.testing.assert_allclose(said["estimate"], BEST, 1e-7)
    with pytest.warns(UserWarning, match="differ in 'region', yet all are compared with x"):
        assert "Left out" in notes(fitted(data.rename(columns={"N": "x"})))


def test_a_dimension_with_no_column_is_summed():
    model = je.model(
        lambda t, y, p: [p.a * np.array([[1, 2], [3, 5]])],
        states=["N"],
        params={"a": 1.0},
        start={"N": 0},
        coords={"site": ["a", "b"], "age": [1, 2]},
        dims={"N": ("site", "age")},
    )
    data = {"t": [1, 1, 2, 2], "age": [1.0, 2.0] * 2, "N": [8.001, 14, 16, 28.001]}
    found = fitted(data, model=model, draws=100)
    assert found["observes"].values.tolist() == ["N[*,1]", "N[*,2]"]
    np.testing.assert_allclose(je.forecast(model, found, [3])["median"], [[24, 42]], 1e-3)


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("nort", r"row 3, column 'site': .* has no site 'nort'. Did you mean 'north'"),
        ("", "row 3, column 'site': the label is missing"),
        (dt.datetime(2020, 9, 5), "spreadsheet makes a date"),
        ("05-Sep", "spreadsheet makes a date"),
    ],
)
def test_a_label_that_the_model_lacks_is_refused(label, words):
    data = LONG.astype({"site": object})
    data.loc[3, "site"] = label
    with pytest.raises(je.InputError, match=words):
        fitted(data, model=SLOPES)


WEEKS, CASES = np.arange(7, 57, 7), np.array([14, 12, 15, 13, 16, 14, 12, 16])
PAIR = je.model(
    lambda t, y, p: [p.a, p.b],
    states=["C", "x"],
    params={"a": 1.0, "b": 1.0},
    start={"C": 0, "x": 0},
)


@pytest.mark.parametrize("others", [[25], [4, 11, 18, 25, 32, 39, 46, 53], range(1, 57)])
@pytest.mark.parametrize("is_one_table", [True, False])
def test_a_weekly_count_covers_a_week_whatever_other_rows_there_are(others, is_one_table):
    weekly = pd.DataFrame({"t": WEEKS, "cases": CASES})
    survey = pd.DataFrame({"t": others, "x": np.array(others) + 0.5})
    data = weekly.merge(survey, how="outer") if is_one_table else [weekly, survey]
    errors, known = {"cases": "poisson", "x": "normal"}, {"x": 1}
    found = fitted(data, {"cases": "increase(C)"}, errors, model=PAIR, standard_errors=known)
    assert found["estimate"].item() == pytest.approx(CASES.mean() / 7)


def test_irregular_visits_are_not_cut_short_by_another_stream():
    data = {
        "t": [3, 5, 10, 11, 20],
        "cases": [6, None, 14, 2, 18],
        "x": [None, 5, None, None, None],
    }
    how = {"errors": {"cases": "poisson", "x": "normal"}, "standard_errors": {"x": 1}}
    assert fitted(data, {"cases": "increase(C)"}, model=PAIR, **how)["estimate"] == pytest.approx(2)


def test_missing_rows_are_told_from_a_longer_step_by_the_counts_or_by_the_user():
    def rate(cases, observe="increase(x)"):
        found = fitted({"t": np.delete(WEEKS, 3), "n": cases}, {"n": observe}, "poisson")
        return pytest.approx(found["estimate"].item()), notes(found)

    lost, carried = np.delete(CASES, 3), np.delete(CASES + 13 * (WEEKS == 35), 3)
    with pytest.warns(UserWarning, match="at 35 follows missing rows, and is taken to cover one"):
        assert rate(lost)[0] == lost.sum() / 49
    assert rate(carried)[0] == CASES.sum() / 56 and "longer step" in rate(carried)[1]
    assert rate(lost, "increase(x, last)")[0] == lost.sum() / 56
    assert rate(carried, "increase(x, 7)")[0] == carried.sum() / 49


def test_a_count_may_cover_the_week_or_the_month_that_it_names():
    square = je.model(
        lambda t, y, p: [2 * p.a * t], states=["x"], params={"a": 1.0}, start={"x": 0}
    )
    for names, ends in [
        (["2020-W52", "2020-W53", "2021-W01", "2021-W02"], np.arange(0, 29, 7)),
        (["2021-01", "2021-02", "2021-03", "2021-04"], np.array([0, 31, 59, 90, 120])),
    ]:
        data = {"when": names, "n": 3 * np.diff(ends**2)}
        found = fitted(data, {"n": "increase(x, next)"}, "poisson", model=square)
        assert (
            found["estimate"] == pytest.approx(3)
            and found["t"].values.tolist() == ends[1:].tolist()
        )
        with pytest.warns(UserWarning, match=r"gives a first day.*increase\(x, next\)"):
            fitted(data, {"n": "increase(x)"}, "poisson", model=square)


def times_of(tmp_path, text, **options):
    (path := tmp_path / "data.csv").write_text(text)
    return fitted(path, **options)["t"].values.tolist()


def rows(header, *cells):
    return "\n".join([f"{header},x", *(f"{cell},{i + i % 2 / 4}" for i, cell in enumerate(cells))])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (rows("id,sampling date", "1,2020-03-01", "2,2020-03-08", "3,2020-03-15", "4,2020-03-22"), {}),
        (rows("year,week,Date", *(f"2020,{9 + k},2020-03-{1 + 7 * k:02}" for k in range(4))), {}),
        (rows("t", "2020-09", "2020-10", "2020-11", "2020-12"), {"date_format": "%Y-%W"}),
        (rows("t", "2020-52", "2020-53", "2021-01", "2021-02"), {"date_format": "%Y-%V"}),
        (rows("week", "2020-05", "2020-06", "2020-07", "2020-08"), {}),
        (rows("epi week", 201951, 201952, 202001, 202002), {}),
        (rows("Week", "52/2020", "53/2020", "1/2021", "2/2021"), {}),
        (rows("year,week", "2020,52", "2020,53", "2021,1", "2021,2"), {}),
        (rows("ISO_WEEK,ISO_YEAR", "51,2019", "52,2019", "1,2020", "2,2020"), {}),
        # The years in which American weeks and those of ISO differ.
        (rows("year,week", "2014,52", "2014,53", "2015,1", "2015,2"), {}),
        (rows("year,week", "2015,51", "2015,52", "2016,1", "2016,2"), {}),
        (rows("year,month,day", "2020,Feb,22", "2020,2,29", "2020,3,7", "2020,March,14"), {}),
        ("day,x\n(d),(per ml)\n0,0\n7,1\n14,2.1\n21,3", {}),
    ],
)  # fmt: skip
def test_weeks_and_dates_as_agencies_write_them(tmp_path, text, options):
    assert times_of(tmp_path, text, **options) == [0, 7, 14, 21]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (rows("week", 51, 52, 1, 2), {}, "line 4, column 'week': week 1 follows week 52"),
        (rows("week", *range(27, 53), *range(1, 27)), {}, "week 1 follows week 52"),
        (rows("week", *range(1, 53), *range(1, 9)), {}, "week 1 follows week 52"),
        (rows("month", 11, 12, 1, 2), {}, "month 1 follows month 12"),
        (rows("t", 201951, 201952, 202001), {}, "line 2, column 't'.* year with its week"),
        (rows("year,week", "2019,52", "2019,53"), {}, "line 3.*2019 has no week 53"),
        (rows("t", "2020-52", "2020-53"), {"date_format": "%Y-%W"}, "line 3.*%G-%V"),
        (rows("id", 1, 2, 3), {}, "has no column of times"),
        (rows("id,sent,seen", *["1,2020-01-01,2020-01-02"] * 3), {}, "'sent' or 'seen'"),
    ],
)
def test_a_doubtful_column_of_times_is_refused(tmp_path, text, options, words):
    with pytest.raises(je.InputError, match=words):
        times_of(tmp_path, text, **options)


def test_weeks_that_start_again_for_each_replicate_are_no_new_year(tmp_path):
    text = rows("rep,week", *(f"{k},{week}" for k in "ab" for week in range(1, 53)))
    assert times_of(tmp_path, text) == np.arange(1, 53).repeat(2).tolist()


@pytest.mark.parametrize("form", [None, "%d/%m/%Y"])
def test_a_workbook_with_day_and_month_swapped_is_refused(tmp_path, form):
    days = [dt.datetime(2020, 3, 2) + dt.timedelta(7 * k) for k in range(7)]

    def times(swap):
        cells = [f"{d:%d/%m/%Y}" if d.day > 12 else swap(d) for d in days]
        pd.DataFrame({"date": cells, "x": WEEKS[:7] + CASES[:7]}).to_excel(
            tmp_path / "a.xlsx", index=False
        )
        return fitted(tmp_path / "a.xlsx", date_format=form)["t"].values.tolist()

    assert times(lambda d: d) == list(range(0, 43, 7))
    with pytest.raises(je.InputError, match=r"line 2.*3 February may be 2 March.*swapped"):
        times(lambda d: d.replace(day=d.month, month=d.day))


def test_too_many_rows_are_refused_before_they_are_all_read(tmp_path):
    # An open quotation at the end would be the fault, were it reached.
    (path := tmp_path / "a.csv").write_text("t,x\n" + "1,2\n" * 101_000 + '"3,4')
    with pytest.raises(je.InputError, match="over 100,000 rows"):
        fitted(path)
    with pytest.raises(je.InputError, match="over 100,000"):
        fitted({"t": np.zeros(10**7), "x": np.zeros(10**7)})


SHARE = je.model(lambda t, y, p: [0.0], states=["x"], params={"a": 1.0}, start={"x": 0.5})


def test_twelve_positive_of_eighty_are_binomial():
    data = {"t": [1, 2], "positive": [12, 0], "tested": [80, 0]}
    how = {"errors": "binomial", "trials": {"positive": "tested"}, "draws": 4000}
    found = je.fit(SHARE, data, {"x": (0, 1)}, {"positive": "x"}, **how)
    assert found["estimate"] == pytest.approx(0.15) and found["fitted"][0] == pytest.approx(12)
    assert found["log_likelihood"] == pytest.approx(stats.binom.logpmf(12, 80, 0.15))
    for end in ("low", "high"):
        deviance = 2 * (found["log_likelihood"] - stats.binom.logpmf(12, 80, found[end].item()))
        assert deviance == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    assert stats.kstest(found["draws"][:, 0], stats.beta(13, 69).cdf).statistic < 0.03
    new = je.forecast(SHARE, found, [3], trials=200)
    expected = stats.betabinom(200, 13, 69).ppf([0.025, 0.5, 0.975])
    np.testing.assert_allclose([new[k].item() for k in ("low", "median", "high")], expected, atol=1)


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"n": [80, 11]}, {}, "row 1: in the column 'x', 12 is more than the 11 that were tested"),
        ({"n": [80, None]}, {}, "row 1: the number tested of 'x' is missing"),
        ({"x": [0.15, 0.2]}, {}, "row 0.*not their share"),
        ({}, {"trials": None, "columns": ["x"]}, "need the number tested"),
        ({}, {"errors": "poisson"}, "trials is for binomial errors"),
        ({}, {"params": {"x": (2, 9)}}, "need a share from 0 to 1"),
        ({"n": [1, 0]}, {"errors": "normal", "trials": None, "standard_errors": {"x": "n"}},
         "row 1: the standard error"),
        ({}, {"params": {"x": stats.poisson(3)}}, "one continuous distribution"),
        ({}, {"params": {"x": stats.norm(0, -1)}}, "one continuous distribution"),
        ({}, {"params": {"x": "system(1)"}}, "not one of SciPy's"),
        ({}, {"params": {"x": "beta(1)"}}, r"written beta\(a, b"),
    ],
)  # fmt: skip
def test_bad_counts_errors_and_priors_are_refused(columns, options, words):
    how = {"params": {"x": (0, 1)}, "errors": "binomial", "trials": {"x": "n"}} | options
    with pytest.raises(je.InputError, match=words):
        je.fit(SHARE, {"t": [1, 2], "x": [3, 12], "n": [80, 80]} | columns, **how, **QUICK)


@pytest.mark.parametrize("prior", [None, stats.norm(1, 0.05), "norm(1, scale=0.05)"])
def test_known_errors_and_a_normal_prior_give_weighted_least_squares(prior):
    y, errors = COUNTS[:, 0], np.array([0.5, 2, 1, 3, 0.7, 1.5])
    precision = ((TIMES / errors) ** 2).sum() + 400 * bool(prior)
    mean, spread = ((TIMES * y / errors**2).sum() + 400 * bool(prior)) / precision, precision**-0.5
    data = {"t": TIMES, "x": y, "se": errors}
    with warnings.catch_warnings(action="ignore"):
        found = je.fit(LINE, data, {"a": prior or (0, 9)}, standard_errors={"x": "se"}, draws=4000)
    posterior = stats.norm(mean, spread)
    assert found["estimate"] == pytest.approx(mean)
    assert found["log_likelihood"] == pytest.approx(
        stats.norm.logpdf(y, found["estimate"].item() * TIMES, errors).sum()
    )
    np.testing.assert_allclose([found["low"][0], found["high"][0]], posterior.interval(0.95), 1e-3)
    assert stats.kstest(found["draws"][:, 0], posterior.cdf).statistic < 0.03


@pytest.mark.parametrize("shape", [0.5, 6])
def test_the_draws_follow_a_gamma_prior(shape):
    data = {"t": WEEKS[:2], "n": [3, 5]}
    params = {"a": stats.gamma(shape, scale=0.1), "b": stats.Uniform(a=0.999999, b=1.000001)}
    found = je.fit(LINE, data, params, {"n": "increase(x)"}, "poisson", draws=4000)
    posterior = stats.gamma(shape + 8, scale=1 / 24)
    assert stats.kstest(found["draws"][:, 0], posterior.cdf).statistic < 0.03
    assert found["estimate"][0] == pytest.approx(posterior.median(), rel=0.05)


def test_what_the_data_do_not_see_has_its_priors_interval():
    prior = stats.lognorm(1, scale=3)
    found = je.fit(
        PAIR, {"t": TIMES, "C": COUNTS[:, 0]}, A | {"b": prior}, standard_errors={"C": 1}
    )
    own = found.sel(parameter="b")
    np.testing.assert_allclose(
        [own["low"], own["estimate"], own["high"]], prior.ppf([0.025, 0.5, 0.975]), 5e-3
    )


def model_with(tmp_path, text, section):
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "m.toml").write_text(section)
    return je.load_model(tmp_path / "m.toml")


@pytest.mark.parametrize(
    "text",
    [
        "station,date,T\n7,2020-01-01,1\n7,2020-01-03,5",
        "station,date,T\n1,2020-01-01,1\n2,2020-01-03,5",
        "date,T\nUTC,degC\n2020-01-01,1\n2020-01-03,5",
        "Logger 4\nTIMESTAMP,RECORD,T\nTS,RN,Deg C\n,,Avg\n2020-01-01,0,1\n2020-01-03,1,5",
        "year,month,day,T\n2020,1,1,1\n2020,1,3,5",
    ],
)
def test_a_series_finds_its_dates_and_its_header(tmp_path, text):
    section = (
        '[series]\nT = {file = "a.csv"}\n[states]\nx = [0, 9]\n[start]\nx = 0\n[equations]\nx = "T"'
    )
    run = je.simulate(model_with(tmp_path, text, section), t="2020-01-03")
    assert run["t"] == 2 and run["x"] == pytest.approx(6)


MATRIX = """
[coords]
age = ["young", "old"]
[dims]
x = "age"
c = ["age", "age"]
[parameters]
c = {file = "a.csv"}
[states]
x = [0, 1]
[equations]
x = "c @ x"
"""


@pytest.mark.parametrize(
    "text",
    [
        "old,young\n4,3\n2,1",
        "old,4,3\nyoung,2,1",
        ",V1,V2\nold,4,3\nyoung,2,1",
        "Contacts per day\n1,2\n3,4",
        "Contacts; from a survey,,\n\n,old,young\nyoung,2,1\nold,4,3",
    ],
)
def test_a_matrix_is_reordered_on_both_sides_and_may_have_a_title(tmp_path, text):
    assert model_with(tmp_path, text, MATRIX).params["c"].tolist() == [[1, 2], [3, 4]]


def test_labels_of_a_matrix_that_are_ignored_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="labels such as 'child'"):
        model_with(tmp_path, "child,adult\n1,2\n3,4", MATRIX)
