import json
import math

import pytest

import jaxeco as je
from jaxeco._cli.main import main

LOGISTIC = """
name = "[bold]logistic\\u001b[2J"
[parameters]
r = 1
[states]
x = [0, 0.2]
[equations]
x = "r*x*(1 - x)"
"""


def logistic(t, x=0.1, r=1):
    return 1 / (1 + (1 / x - 1) * math.exp(-r * t))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(LOGISTIC)

    def run(arguments, code=0, model="m.toml"):
        assert main(["simulate", model, *arguments.split()]) == code
        out, err = capsys.readouterr()
        if code:
            assert not out
            return err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in arguments else out

    return run


def test_a_run_prints_its_end_and_keeps_its_whole_course(run, tmp_path):
    out = run("-t 5 -o run.nc --plot run.png")
    assert f"{logistic(5):.6g}" in out
    assert r"[bold]logistic\x1b[2J" in out
    assert "fused engine" in out
    assert je.load("run.nc")["x"].sel(t=2.5) == pytest.approx(logistic(2.5), rel=1e-6)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_table_and_a_grid_multiply(run, tmp_path):
    (tmp_path / "starts.csv").write_text("X;site\n0,5;a\n0,25;b\n")
    answer = run("--table starts.csv --grid r=0.1:10:3:log --time 2 --json")
    assert (answer["dims"], answer["status"]) == (["member", "r"], {"ok": 6})
    expected = [logistic(2, 0.25, r) for r in (0.1, 1, 10)]
    assert answer["values"]["x"][1] == pytest.approx(expected, rel=1e-6)


def test_a_sample_draws_the_starts_unless_ranges_are_given(run):
    starts = run("--sample 1e2 --method lhs --set r=2 -t 1 --json")["coords"]["x_0"]
    assert sorted(int(x * 500) for x in starts) == list(range(100))
    coords = run("--sample 3 --range r=5:6 --set x=0.3 --seed 1 -t 1 --json")["coords"]
    assert coords["x_0"] == 0.3
    assert all(5 <= r <= 6 for r in coords["r"])
    assert "median" in run("--sample 100 -t 1")


def test_a_failed_member_is_null_in_json_and_explained_in_the_table(run):
    with pytest.warns(UserWarning, match="1 of 2 runs failed, and the figures"):
        answer = run("--grid x=-1,0.1 -t 5 --json")
    assert answer["values"]["x"] == [None, pytest.approx(logistic(5), rel=1e-6)]
    assert answer["status"] == {"ok": 1, "blow_up": 1}
    assert "1 blow_up: The solution grows" in run("--grid x=-1,0.1 -t 5")


def test_pulses_and_thresholds(run):
    harvested = run("--set x=1 --pulse x=x/2@1:40:40 -t 40 --json")
    assert harvested["values"]["x"] == pytest.approx((math.e - 2) / (math.e - 1), rel=1e-4)
    stopped = run("--stop-above x=0.5 -t 40 --json")
    assert stopped["values"]["t_stop"] == pytest.approx(math.log(9), rel=1e-6)


def test_what_a_python_model_prints_stays_out_of_the_json(run, tmp_path):
    text = "import jaxeco\nprint('hello')\nm = jaxeco.load_model('m.toml')"
    (tmp_path / "m.py").write_text(text)
    assert run("-t 1 --json", model="m.py:m")["members"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "--time 100"),
        ("-t 1 --set R=2", "Did you mean 'r'"),
        ("-t 1 --set r=nan", "not a finite number"),
        ("-t 1 --set r", "NAME=VALUE"),
        ("-t 1 --set r=1 --set r=2", "given twice"),
        ("-t 1 --set r=1 --grid r=1,2", "both --set and --grid"),
        ("-t 1 --grid x=1:0:5", "empty"),
        ("-t 1 --range r=0:1", "Add --sample"),
        ("-t 1 --sample 0", "at least 1"),
        ("-t 1 --sample 5 --set x=1", "nothing to draw"),
        ("-t 0:1:1e4 --sample 1e9", "jaxeco batch"),
        ("-t 1 --table no.csv", "no table"),
        ("-t 1 --pulse x=x/2", "x=x/2@1,2,3"),
        ("-t 1 --pulse x=y@1", "'y' is not defined"),
        ("-t 1 --engine fast", "fused"),
        ("-t 1 --grd x=1", "--grid"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(arguments, message, run):
    assert message in run(arguments, code=2)


@pytest.mark.parametrize("output", ["-o no/a.nc", "-o a.txt", "--plot a.gif", "--plot no/a.png"])
def test_a_bad_output_path_is_refused_before_the_model_is_even_read(output, run):
    assert output.split()[1] in run(output, code=2, model="missing.toml")
