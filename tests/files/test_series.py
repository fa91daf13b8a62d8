"""Forcing from the columns of a data file."""

import datetime as dt
import json
import pickle
import re

import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
from batch_cases import result_of, write
from examples import ENGINES_SLOW
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeco as je
from jaxeco._cli.main import main
from jaxeco._files.equations.program import source_of
from jaxeco._report import description
from jaxeco._report.page import Section
from jaxeco._report.subject import subject_of
from jaxeco._report.typeset import equations_mathml

MODEL = """{top}
[series]
file = "data.csv"
{keys}
T = {{}}
[states]
x = []
[start]
x = 0
[equations]
x = "T"
"""
RAMP = "day,T\n0,1\n2,3\n3,2\n"
YEARS = "year,T\n1990,1\n1992,3\n1993,2\n"


@pytest.fixture
def load(tmp_path):
    def load(data, keys="", top=""):
        (tmp_path / "data.csv").write_text(data, encoding="utf-8")
        (tmp_path / "m.toml").write_text(MODEL.format(top=top, keys=keys), encoding="utf-8")
        return je.load_model(tmp_path / "m.toml")

    return load


def table(*times):
    return "when;T\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times))


def rates(model, *times):
    return [model._equations.rates.run(np, t, [0.0], {})[0] for t in times]


def times_of(model, index=0):
    return source_of(model).series[index].times.tolist()


@pytest.mark.parametrize("engine", ENGINES_SLOW)
@pytest.mark.parametrize(("keys", "areas"), [("", [1.5, 6.5]), ('interpolation = "step"', [1, 5])])
def test_a_run_adds_up_the_area_under_its_series(keys, areas, load, engine):
    run = je.simulate(load(YEARS, keys), t=[1991, 1993], t0=1990, engine=engine)
    np.testing.assert_allclose(run["x"], areas, rtol=1e-8)
    assert run.attrs["engine"] == engine


@pytest.mark.parametrize("engine", ENGINES_SLOW)
@pytest.mark.parametrize(("keys", "area"), [("", 8), ('interpolation = "step"', 7)])
def test_a_series_that_repeats_has_no_ends(keys, area, load, engine):
    model = load(YEARS, f"{keys}\nrepeat = true", "period = 4")
    run = je.simulate(model, t=[-3, 33], t0=-7, engine=engine)
    np.testing.assert_allclose(run["x"], [area, 10 * area], rtol=1e-7)


def test_a_step_holds_from_its_own_time_and_the_nearest_value_beyond_the_ends(load):
    assert rates(load(RAMP, 'interpolation = "step"'), -1, 0, 1.9, 2, 9) == [1, 1, 1, 3, 2]
    assert rates(load(RAMP), -1, 1, 9) == [1, 2, 2]


def test_the_last_row_of_a_period_may_be_the_first_again(load):
    assert rates(load(RAMP + "4,1", "repeat = true", "period = 4"), 3.5, 5, -0.5) == [1.5, 2, 1.5]


def test_gaps_are_bridged_if_allowed_and_leave_the_origin_alone(load):
    data = "the day,T\n2020-01-01,NA\n2020-01-02,1\n2020-01-03,\n2020-01-04,2\n2020-01-09,7\n"
    assert rates(load(data, "allow_gaps = true"), 2, 4) == [1.5, 3]


@pytest.mark.parametrize(
    ("cells", "keys", "expected"),
    [
        (("2020-02-28", "2020-03-01"), "", [0, 2]),
        (("03/04/2020", "13/04/2020"), "", [0, 10]),
        (("3/4/2020", "4/13/2020"), "", [0, 40]),
        (("03/04/2020", "04/04/2020"), 'date_format = "%m/%d/%Y"', [0, 31]),
        (("20200131", "20200201"), 'date_format = "%Y%m%d"', [0, 1]),
        (("30 Apr 2020", "02-May-2020"), "", [0, 2]),
        (("2021-01", "2021-02", "2021-03", "2021-04", "2021-05"), "", [0, 31, 59, 90, 120]),
        (("1/13/2020 12:00 AM", "1/13/2020 1:30 PM"), 'unit = "hours"', [0, 13.5]),
        (("2020-10-25T02:00+02:00", "2020-10-25T02:00+01:00"), 'unit = "minutes"', [0, 60]),
        (("2020-01-01", "2020-01-15"), 'unit = "weeks"\norigin = 2020-01-08', [-1, 1]),
        (("2000-01-01", "2004-01-01"), 'unit = "years"', [0, 4]),
        (("2020-07-02", "2021-01-01"), 'unit = "calendar years"', [2020.5, 2021]),
        (("2020-W53", "2021-W01-3"), "", [0, 9]),
        (("August 31, 1854", "1854/9/2", "Oct 1854"), "", [0, 2, 31]),
        (("13.1.2020 00:30 AM", "13.1.2020 13:30 PM"), 'unit = "hours"', [0, 13]),
        (("0,5", "1", "7", "30"), "", [0.5, 1, 7, 30]),
    ],
)
def test_times_are_read_as_people_write_them(cells, keys, expected, load):
    assert times_of(load(table(*cells), keys)) == expected


def test_any_dates_in_any_form_are_read_rightly_or_refused(load):
    forms = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y/%m/%d 00:00"]

    @settings(max_examples=60)
    @given(
        first=st.dates(dt.date(1700, 1, 1), dt.date(2200, 1, 1)),
        steps=st.lists(st.integers(1, 40), min_size=1, max_size=5),
        form=st.sampled_from(forms),
    )
    def check(first, steps, form):
        days = np.cumsum([0, *steps]).tolist()
        dates = [first + dt.timedelta(day) for day in days]
        data, keys = table(*(date.strftime(form) for date in dates)), "allow_gaps = true\n"
        fits_both = all(d.day <= 12 for d in dates) and any(d.day != d.month for d in dates)
        if fits_both and form[1] in "dm":
            with pytest.raises(ValueError, match=re.escape(f'"{form}"')):
                load(data, keys)
            keys += f'date_format = "{form}"'
        assert times_of(load(data, keys)) == days

    check()


def test_series_from_a_workbook_and_a_text_file_share_one_clock(load, tmp_path):
    book = openpyxl.Workbook()
    for title, value in (("north", 5), ("south", 7)):
        sheet = book.create_sheet(title)
        for row in (["Rainfall"], ["mm", "day"], [value, dt.date(2019, 12, 30)]):
            sheet.append(row)
        sheet.append([value, dt.datetime(2020, 1, 1, 12)])
    book.save(tmp_path / "rain.xlsx")
    rain = 'ρ = { file = "rain.xlsx", time = "day", column = "mm", sheet = "south" }'
    data = table("2020-01-01", "2020-01-02")
    model = load(data, rain)
    assert (times_of(model, 0), times_of(model, 1)) == ([0, 2.5], [2, 3])
    assert source_of(model).series[0].values.tolist() == [7, 7]
    assert model._about.meanings == (("t", "days since 2019-12-30"),)
    with pytest.raises(
        ValueError, match=r"several sheets: north, south. Choose one with sheet=\.$"
    ):
        load(data, rain.replace(', sheet = "south"', ""))
    with pytest.raises(ValueError, match=r"some have numbers.*origin ="):
        load(RAMP, rain)


def test_a_workbook_may_have_dates_before_1900_but_no_errors_in_place_of_gaps(load, tmp_path):
    def with_rain(value):
        book = openpyxl.Workbook()
        for row in (["day", "mm"], [dt.date(1854, 8, 31), 1], [dt.date(1854, 9, 2), 2]):
            book.active.append(row)
        book.active.append([dt.date(1854, 9, 3), value])
        book.save(tmp_path / "rain.xlsx")
        keys = 'allow_gaps = true\nmm = { file = "rain.xlsx" }'
        return load(table("1854-08-31", "1854-09-01"), keys)

    assert times_of(with_rain(3)) == [0, 2, 3]
    assert times_of(with_rain("#N/A")) == [0, 2]
    with pytest.raises(je.InputError, match="'#DIV/0!' is not a number"):
        with_rain("#DIV/0!")


def test_a_total_is_left_out_and_a_code_for_no_value_is_pointed_out(load):
    with pytest.warns(UserWarning, match="line 5 .'Mean'. has no time"):
        assert times_of(load(RAMP + "Mean,2")) == [0, 2, 3]
    with pytest.warns(UserWarning, match="line 5: -9999 may be a code"):
        load(RAMP + "4,-9999")


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (table(0, 2, 1), "", "data.csv, line 4: .*not sorted: 1 follows 2 on line 3. Sort"),
        (table(0, 1, 1), "", "data.csv, line 4: the time 1 is repeated from line 3. Keep one"),
        (table("2020-01-01", "2020-01-02", "2020-01-01"), "", "line 4: .*repeated from line 2"),
        (table(0, 1, 2, 3, 5), "", "data.csv, line 6: .*gap of 2 from 3 to 5.*allow_gaps = true"),
        (RAMP + "4,NA", "", "data.csv, line 5, column 'T': .*missing.*allow_gaps = true"),
        (RAMP + "4,", "", "line 5, column 'T': the value is missing"),
        (RAMP + ",4", "allow_gaps = true", "line 5, column 'day': the time is missing"),
        (RAMP + "4,warm", "allow_gaps = true", "line 5, column 'T': 'warm' is not a number"),
        (RAMP + "later,4", "", "line 5, column 'day': 'later' is not a number"),
        (RAMP + "4,inf", "", "line 5, column 'T': .*not finite"),
        (table("03/04/2020", "03/05/2020"), "", "line 2, .*3 April or 4 March. Give date_format"),
        (table("13/04/20", "14/04/20"), "", "line 2, .*date_format"),
        (table("13/04/2020", "04/14/2020"), "", "line 3, .*not a date like those above"),
        (table("3/4/2020 1:30 PM", "3/5/2020 1:30 PM"), "", 'line 2, .*"%m/%d/%Y %I:%M %p"'),
        *(
            (table(first, "2021-01-01"), "", "line 2, .*leaves no doubt")
            for first in ("Apr 3", "today", "12:30", "Fri 03/04/2020", "2020-13-04")
        ),
        (table("2020-01-01 00:00Z", "2020-01-02 00:00 GMT+2"), "", "line 3, .*not a date like"),
        (table("2021-02-28", "2021-02-29"), "", "line 3, .*not a date like those above"),
        (table("2020-01-01", "2020-01-02"), 'date_format = "%d/%m/%Y"', "line 2, .*of the form"),
        (table("2020-01-01T00:00Z", "2020-01-02"), "", "line 3, .*time zone"),
        (table(20200101, 20200102), "", 'line 2, .*date_format = "%Y%m%d"'),
        (table(0), "", "at least two rows"),
        ("T,y\n1,0\n2,1", "", "has no column of times"),
        (RAMP, 'time = "dya"', "data.csv has no column 'dya'. Did you mean 'day'"),
        (RAMP, 'U = { file = "dat.csv" }', "line 4: the series U: There is no .*Did you mean"),
        (RAMP, 'unit = "days"', "these times are numbers"),
        (RAMP, 'unit = "day"', "line 4: .*Did you mean 'days'"),
        (RAMP, "repeats = true", "line 4: .*Did you mean 'repeat'"),
        (RAMP, 'repeat = "yes"', "as in repeat = true"),
        (RAMP, "repeat = true", "needs a period"),
        (RAMP, 'x = { column = "T" }', "x is already defined on line 4"),
        (table("2020-01-01", "2020-01-02"), 'origin = "03/04/2020"', "origin = 2020-01-01"),
        (RAMP, 'unit = "days"\nU = { column = "T", unit = "weeks" }', "differ in their unit"),
    ],
)
def test_bad_data_are_refused_with_their_place_and_the_fix(data, keys, message, load):
    with pytest.raises(ValueError, match=rf"m\.toml.*{message}"):
        load(data, keys)


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (3, "line 6: 4 is more than the period of 3"),
        (4, "line 6: .*has 4 where that has 0"),
        (365, "line 6: .*gap of 361 from 4 to the end of the period"),
    ],
)
def test_a_period_that_the_data_do_not_have_is_refused(period, message, load):
    with pytest.raises(ValueError, match=message):
        load(table(*range(5)), "repeat = true", f"period = {period}")


def test_too_many_rows_are_refused(load, monkeypatch):
    monkeypatch.setattr("jaxeco._files.toml.series.MAX_SERIES_ROWS", 2)
    with pytest.raises(ValueError, match="has over 2 rows, which is all that a series may have"):
        load(RAMP)


def test_equations_are_the_same_only_for_the_same_data(load):
    equations = load(RAMP)._equations
    assert load(RAMP)._equations == equations == pickle.loads(pickle.dumps(equations))
    assert load(RAMP.replace("2,3", "2,4"))._equations != equations


def test_a_series_is_typeset_as_a_function_of_time(load):
    (rate,) = equations_mathml(load(RAMP))
    assert re.sub("<[^>]*>|\u2061", "", rate) == "dxdt=T(t)"


def test_convert_writes_no_copy_that_could_lose_its_data(load, tmp_path, capsys):
    load(RAMP)
    assert main(["convert", str(tmp_path / "m.toml"), "-o", str(tmp_path / "copy.toml")]) == 2
    assert "m.toml is neither" in capsys.readouterr().err


def test_a_study_notices_that_its_data_have_changed(load, tmp_path):
    load(YEARS)
    text = 'model = "../m.toml"\nanalysis = "simulate"\nchunk = 1\n[grid]\nx = [0, 1]\n'
    study = write(tmp_path / "study", text + "[options]\nt0 = 1990\nt = 1993")
    je.batch.run(study, task="0/2")
    load(YEARS.replace("1992,3", "1992,3.001"))
    with pytest.raises(ValueError, match=r"checksum of T in data\.csv was"):
        je.batch.run(study)
    load("A title changes nothing\n" + YEARS)
    np.testing.assert_allclose(result_of(study)["x"], [6.5, 7.5], rtol=1e-8)


def test_a_study_notices_one_changed_row_of_a_python_models_table(tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpy as np, jax.numpy as jnp, jaxeco as je\n"
        "rows = np.loadtxt(__file__ + '.txt').T\n"
        "model = je.model(lambda t, y, p: jnp.interp(t, *rows), states={'x': (0, 1)})"
    )
    text = 'model = "own.py"\nanalysis = "simulate"\n[options]\nt0 = 1990\nt = 1992'
    (tmp_path / "own.py.txt").write_text("1990 1\n1991 3\n1992 1")
    study = write(tmp_path, text)
    assert result_of(study)["x"] == pytest.approx(4.5)
    (tmp_path / "own.py.txt").write_text("1990 1\n1991 3.001\n1992 1")
    with pytest.raises(ValueError, match="not the data that it reads"):
        je.batch.run(study)


@pytest.mark.parametrize("keys", ["", 'interpolation = "step"'])
@pytest.mark.parametrize(
    ("t0", "t", "fix"), [(None, 1993, "start at t0=1990"), (1990, 1994, "end by 1993")]
)
def test_a_run_beyond_the_ends_says_so(keys, t0, t, fix, load):
    with pytest.warns(UserWarning, match=f"cover the times 1990 to 1993.*{fix}") as caught:
        run = je.simulate(load(YEARS, keys), t=t, t0=t0)
    assert json.loads(run.attrs["notes"]) == [str(caught[0].message)]


def test_so_does_one_beyond_a_table_that_only_a_python_output_reads_at_a_lag():
    seen = {"seen": lambda t, y, p: jnp.interp(t - p.lag, np.arange(9.0), np.arange(9.0) ** 2)}
    model = je.model(lambda t, y, p: -y, states={"x": (0, 1)}, params={"lag": 0.0}, outputs=seen)
    with pytest.raises(UserWarning, match="cover the times 2 to 8"):
        je.simulate(model, {"lag": [0, 2]}, 8)


def test_a_series_can_be_read_at_another_time(load, tmp_path):
    load(RAMP)
    (path := tmp_path / "m.toml").write_text(path.read_text().replace('"T"', '"T(t - 1)"'))
    assert rates(je.load_model(path), 2, 3) == [2, 3]


def test_with_no_times_a_run_is_over_the_table(load, tmp_path, capsys):
    load(YEARS)
    assert main(["simulate", str(tmp_path / "m.toml"), "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["t0"], answer["t_end"], answer["notes"]) == (1990, 1993, [])
    assert answer["values"]["x"] == pytest.approx(6.5)
    assert je.simulate(load(YEARS, top="horizon = 2"))["x"] == pytest.approx(4)


def test_the_report_describes_the_data_and_runs_over_them(load, tmp_path):
    load(YEARS)
    (tmp_path / "data.csv").write_text(YEARS.replace(",T", ",<b>"))
    path = tmp_path / "m.toml"
    pulse = '[[pulses]]\ntimes = 1991.5\neffect = { x = "x/2" }'
    path.write_text(path.read_text().replace("T = {}", 'T = { column = "<b>" }') + pulse)
    budget = {"sample": 1, "max_steps": 1, "engine": "auto", "device": "auto"}
    subject, section = subject_of(path, {}, vary=None, infected=(), **budget), Section("", "")
    description.equations(section, subject)
    description.one_run(section, subject, None)
    page = "".join(section.html)
    for words in (
        "&lt;b&gt;",
        "1990 to 1993",
        "Pulse 1, at time 1991.5",
        "t0=1990",
        "to time 1993",
    ):
        assert words in page
    assert not section.findings + section.unresolved
