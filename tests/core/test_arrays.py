"""A model written with dimensions: in every verb, file, command and plot."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batch_cases import result_of, write
from examples import ENGINES_SLOW
from hypothesis import given, settings
from hypothesis import strategies as st
from report_pages import Page
from structured_cases import community, ring

import jaxeco as je
from jaxeco._cli.main import main

AGES = ["0-4", "5, 6", ">=7"]
RATES = np.array([0.5, 1.0, 2.0])
ARRAYS = {"coords": {"age": AGES}, "dims": {"x": "age", "r": "age", "flux": "age"}}


def _decay(t, y, p):
    x, _ = y
    return -p.r * x, jnp.sum(p.r * x)


decay = je.model(
    _decay,
    states={"x": (0, [1, 2, 3]), "lost": None},
    params={"r": RATES, "size": 1.0},
    start={"x": lambda p: p.size / p.r, "lost": 0},
    outputs={"flux": lambda t, y, p: p.r * y[0]},
    **ARRAYS,
)


@je.model(states=dict.fromkeys(("a0", "a1", "b0", "b1"), (0, 10)), params={"K": 2.0, "d": 0.05})
def two_patches(t, y, p):
    a, b = y[:2], y[2:]
    eaten = a * b / (1 + a)
    return a * (1 - a / p.K) - eaten + 2 * p.d * (a[::-1] - a), eaten - b / 2 + 2 * p.d * (
        b[::-1] - b
    )


@pytest.mark.parametrize("engine", ENGINES_SLOW)
def test_results_have_the_dimensions(engine):
    run = je.simulate(decay, {"size": [1, 2]}, [0.0, 1.0], engine=engine)
    assert run["x"].dims == ("size", "t", "age") and run["age"].values.tolist() == AGES
    assert json.loads(run.attrs["states"]) == ["x", "lost"] and "x[0-4]" not in run
    np.testing.assert_allclose(run["flux"].sel(size=2, t=1), 2 * np.exp(-RATES), rtol=1e-7)
    np.testing.assert_allclose(run["x"].sum("age") + run["lost"], [[3.5, 3.5], [7, 7]])


@pytest.mark.parametrize(
    ("ensemble", "starts"),
    [
        ({"x": 2}, [2, 2, 2]),
        ({"x": [1, 2, 3]}, [1, 2, 3]),
        ({"x": 2, "x[5, 6]": 7}, [2, 7, 2]),
        ({"x": 2, "x[>=7]": [4, 5]}, [[2, 2, 4], [2, 2, 5]]),
        ({"x": [[1, 2, 3], [4, 5, 6]]}, [[1, 2, 3], [4, 5, 6]]),
        ({"x": [[1], [4]]}, [[1, 1, 1], [4, 4, 4]]),
        (je.table({"X": [1, 4, 5]}), [[1] * 3, [4] * 3, [5] * 3]),
        ({"r": [1, 1, 4]}, [1, 1, 0.25]),
        ({"r[0-4]": [1, 4]}, [[1, 1, 0.5], [0.25, 1, 0.5]]),
    ],
)
def test_an_ensemble_names_an_array_or_an_element(ensemble, starts):
    np.testing.assert_allclose(je.simulate(decay, ensemble, [0.0, 1.0])["x"].sel(t=0), starts)


@settings(max_examples=5)
@given(seed=st.integers(0, 2**31), size=st.integers(2, 40))
def test_random_arrays_are_made_from_the_members_index(seed, size):
    runs, fewer = (
        je.simulate(decay, je.sample(n, {"r": (0.1, 2), "x": 1}, seed), 1.0) for n in (size, 2)
    )
    assert runs["r"].dims == ("member", "age") and len(np.unique(runs["r"])) == 3 * size
    np.testing.assert_allclose(runs["x"], np.exp(-runs["r"]), rtol=1e-7)
    np.testing.assert_array_equal(runs["r"][:2], fewer["r"])


def test_random_matrices_of_a_model_with_no_dimensions():
    model = je.model(
        lambda t, y, p: 1 - p.A @ y, states=dict.fromkeys("ab", (-9, 9)), params={"A": np.eye(2)}
    )
    matrices = np.eye(2) + np.random.default_rng(0).uniform(0, 0.4, (5, 2, 2))
    found = je.equilibria(model, je.table({"A": matrices})).isel(equilibrium=0)
    np.testing.assert_array_equal(found["A"], matrices)
    np.testing.assert_allclose(
        np.stack([found["a"], found["b"]], 1), np.linalg.solve(matrices, np.ones(2))
    )


def test_pulses_events_and_thresholds_take_arrays():
    halve = je.Pulse([1.0], lambda t, y, p: {"x": y[0] / 2})
    run = je.simulate(decay, {"x": 1}, 2.0, pulses=halve)
    np.testing.assert_allclose(run["x"], np.exp(-2 * RATES) / 2, rtol=1e-7)
    stopped = je.simulate(decay, {"x": 1}, 9.0, stop_below={"x": np.exp(-RATES).sum()}, outputs=[])
    assert stopped["t_stop"].item() == pytest.approx(1, rel=1e-7)
    refill = je.Event(lambda t, y, p: y[0][2] < 0.5, lambda t, y, p: (jnp.ones(3), y[1]))
    model = je.model(
        _decay,
        states=["x", "lost"],
        params={"r": RATES},
        events=refill,
        coords={"age": AGES},
        dims={"x": "age"},
    )
    run = je.simulate(model, {"x": 1, "lost": 0}, 0.5)
    np.testing.assert_allclose(run["x"], np.exp(-RATES * (0.5 - np.log(2) / 2)), rtol=1e-7)


def test_the_model_itself_takes_arrays():
    np.testing.assert_allclose(decay(0, {"x": [1, 1, 1]}), [-0.5, -1, -2, 3.5])
    np.testing.assert_allclose(decay(0, (2.0, 0.0)), [-1, -2, -4, 7])
    assert decay.with_params({"r[>=7]": 4}).start["x[>=7]"] == 0.25
    assert decay.ranges["x[>=7]"] == (0, 3) and decay.dims["x"] == ("age",)
    run = je.simulate(decay.with_names(x="steps", r="rate"), {"rate": [1, 1, 1]}, 1.0)
    np.testing.assert_allclose(run["steps"], [np.exp(-1)] * 3)
    assert run["steps_"] > 1


@pytest.mark.system
def test_solve_has_a_slope_by_each_element():
    slope = jax.grad(lambda m: je.solve(m, {"x": 1}, 1.0).ys[-1, 1])(decay).params["r"]
    np.testing.assert_allclose(slope, [0, -np.exp(-1), 0], atol=1e-7)


@pytest.mark.system
def test_written_flat_it_gives_the_same_answers():
    def both(verb, *arguments):
        return verb(ring(2), *arguments), verb(two_patches, *arguments)

    def same(arrays, flat, pattern="{}"):
        for array, name in (("prey", "a"), ("predator", "b")):
            parts = np.stack([flat[pattern.format(f"{name}{i}")] for i in (0, 1)], axis=-1)
            np.testing.assert_allclose(arrays[pattern.format(array)], parts, rtol=1e-6, atol=1e-9)

    same(*both(je.equilibria))
    same(*both(je.hopf, {"K": (2, 3.2)}))
    same(*both(je.branches, {"K": (0.5, 3.2)}), "special_{}")
    same(*both(je.scan, {"K": [2.0, 4.0]}, 8), "{}_max")


def test_one_entry_of_a_parameter_has_a_diagram_and_a_hopf_point():
    diagram = je.branches(community(2, np.array([[1, 0.5], [0.5, 1]])), {"A[0,1]": (0.2, 1.5)})
    assert diagram["special_A[0,1]"].values == pytest.approx([1])

    @je.model(
        states=dict.fromkeys("xy", (0, 9)),
        params={"k": [4.0, 0.5]},
        coords={"i": [1, 2]},
        dims={"k": "i"},
    )
    def predation(t, y, p):
        eaten = y[0] * y[1] / (1 + y[0])
        return y[0] * (1 - y[0] / p.k[0]) - eaten, eaten - p.k[1] * y[1]

    point = je.hopf(predation, {"k[1]": (1, 8)})
    assert point["k[1]"].item() == pytest.approx(3) and point["parameter"].values.tolist() == [
        "k[2]"
    ]
    assert point["derivative"].item() == pytest.approx(8)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_result_is_saved_whole(suffix, tmp_path):
    run = je.simulate(decay, je.sample(3, {"r": (1, 2)}), [0.0, 1.0])
    je.save(run, tmp_path / f"r{suffix}")
    xr.testing.assert_identical(je.load(tmp_path / f"r{suffix}"), run)
    je.save(run, tmp_path / "r.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "r.csv")["x[5, 6]"], run["x"][..., 1].values.ravel()
    )


def test_plots_go_along_the_dimension_or_add_it_up():
    run = je.simulate(decay, {"x": 1}, np.linspace(0, 1, 5))
    ax = je.plot(run).axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == AGES
    np.testing.assert_allclose(ax.lines[2].get_ydata(), np.exp(-2 * run["t"]), rtol=1e-7)
    assert len(je.plot(run.sel(age=AGES[1:])).axes[0].lines) == 2
    many = je.simulate(decay, {"size": [1, 2]}, np.linspace(0, 1, 5))
    np.testing.assert_allclose(je.plot(many, states="x").axes[0].lines[1].get_ydata()[0], 7)
    np.testing.assert_allclose(je.plot(many, states="x[0-4]").axes[0].lines[1].get_ydata()[0], 4)
    np.testing.assert_allclose(je.plot(je.equilibria(ring(2))).axes[0].lines[0].get_ydata(), [1, 1])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: je.simulate(decay, {"x": [1, 2]}, 1.0),
            r"shape \(2,\), but x has the shape \(3,\)",
        ),
        (lambda: decay.with_start(x=[1, 2]), r"start of x has the shape \(2,\).*\(3,\)"),
        (lambda: je.simulate(decay, {"x[3]": 1}, 1.0), r"from 'x\[0-4\]' to 'x\[>=7\]'"),
        (lambda: je.simulate(decay, {"size": [[1, 2]]}, 1.0), "flat sequence"),
        (lambda: decay.with_names({"x[0-4]": "y"}), "Rename the array"),
        (lambda: _made(params={"r": [1, 2]}), r"value of r has the shape \(2,\).*over age.*\(3,\)"),
        (lambda: _made(lambda t, y, p: (y[0][:2], 0)), r"rate of x has the shape \(2,\).*\(3,\)"),
        (lambda: _made(lambda t, y, p: (y[0], y[0])), r"rate of lost has the shape \(3,\).*\(\)"),
        (lambda: _made(lambda t, y, p: (y[0], 0, 0)), "3 parts, for the 2 states"),
        (lambda: _made(dims={"x": "ages"}), "'ages', which is not in coords"),
        (lambda: _made(dims={"X": "age"}), "dims names 'X'"),
        (lambda: _made(coords={"age": ["a", "a"]}), "label twice"),
        (lambda: _made(coords={"age": 10**9}), "100,000 labels"),
        (lambda: _made(coords={"age": 3, "lost": 2}), "'lost' is used twice"),
    ],
)
def test_a_mistake_names_its_place_and_both_shapes(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def _made(rates=_decay, **changes):
    usual = {"states": ["x", "lost"], "params": {"r": RATES}, "coords": {"age": AGES}}
    return je.model(rates, **usual | {"dims": {"x": "age", "r": "age"}} | changes)


MODEL = """
[coords]
age = ["young", "mid", "old"]
[dims]
x = "age"
C = ["age", "age"]
[parameters]
k = 1
C = {matrix}
[states]
x = [0, 5]
[start]
x = [1, "2*1", 3]
[equations]
x = "{rate}"
[outputs]
all = "sum(x)"
"""
MATRIX = np.array([[4, 1, 0], [0.5, 3, 1], [0, 2, 5]])


@pytest.fixture
def load(tmp_path):
    def load(rate="k - C @ x", matrix="[[4, 1, 0], [0.5, 3, 1], [0, 2, 5]]", data=None):
        if data is not None:
            (tmp_path / "c.csv").write_text(data)
            matrix = '{ file = "c.csv" }'
        (tmp_path / "m.toml").write_text(MODEL.format(rate=rate, matrix=matrix))
        return je.load_model(tmp_path / "m.toml")

    return load


@pytest.mark.parametrize(
    ("rate", "rates"),
    [
        ("2*C @ x", [12, 19, 38]),
        ("transpose(C) @ x - rowsum(C)", [0, 8.5, 10]),
        ("shift(x, 1) + 10*shift(x, -2)", [30, 1, 2]),
        ("roll(x, 1)*at(x, 1)", [6, 2, 4]),
        ("if(x > mean(x), sum(x), 0)", [0, 0, 6]),
        ("k", [1, 1, 1]),
    ],
)
def test_expressions_of_arrays(rate, rates, load):
    np.testing.assert_allclose(load(rate)(0, {}), rates)


@pytest.mark.parametrize(
    "data",
    [
        "4,1,0\n0.5,3,1\n0,2,5",
        " 4   1 0\n0.5 3 1\n0 2 5e0",
        "X1,X2,X3\n4,1,0\n0.5,3,1\n0,2,5\n\n",
        '"","V1","V2","V3"\n"1",4,1,0\n"2",0.5,3,1\n"3",0,2,5',
        "age;young;mid;old\r\nyoung;4;1;0\r\nmid;0,5;3;1\r\nold;0;2;5",
        "# By age\n\tOld\tyoung\tmid\nmid\t1\t0.5\t3\nyoung\t0\t4\t1\nold\t5\t0\t2",
    ],
)
def test_a_matrix_is_read_as_people_save_it(data, load):
    np.testing.assert_array_equal(load(data=data).params["C"], MATRIX)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"data": "1,2\n3,4"}, r"line 9.*2 rows of 2 cells, but C has the shape \(3, 3\)"),
        ({"data": "1,2,3\n4,,6\n7,8,9"}, "line 2: '' is no finite number"),
        ({"data": "9,2,3\n4,5,6\n7,8,9\n1,1,1"}, "a row or a column more"),
        ({"data": "5,2,3,4\n4,5,6,7\n7,8,9,1"}, "a row or a column more"),
        ({"data": "old,young,middle\n1,2,3\n4,5,6\n7,8,9"}, "'middle' is unknown"),
        ({"matrix": "[[1, 2], [3, 4]]"}, r"line 9.*shape \(2, 2\).*\(3, 3\)"),
        ({"matrix": "[[1, 2], [3]]"}, "differ in length"),
        ({"rate": "C*x"}, r"line 15.*shape \(3, 3\), but x has the shape \(3,\)"),
        ({"rate": "k @ x"}, "@ needs an array"),
        ({"rate": "at(x, 3)"}, "whole number from -3 to 2"),
        ({"rate": "shift(x, k)"}, "whole number"),
    ],
)
def test_a_bad_array_in_a_file_is_refused_with_its_line(given, words, load):
    with pytest.raises(ValueError, match=words):
        load(**given)


def test_the_commands_use_the_dimensions(load, tmp_path, capsys):
    load()
    path, rest = str(tmp_path / "m.toml"), np.linalg.solve(MATRIX, np.ones(3))
    assert main(["equilibria", path, "--json", "--set", "C[young,old]=0"]) == 0
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["equilibria"][0]["state"]["x"], rest
    )
    assert main(["basins", path, "--sample", "9", "--plot", str(tmp_path / "b.png")]) == 0
    assert f"{rest.sum():.5g}" in (shown := capsys.readouterr().out) and "x (total)" in shown
    options = ["--grid", "x=1,2", "--pulse", "x=x + sum(x)@0", "-o", str(tmp_path / "r.nc")]
    assert main(["simulate", path, "-t", "0,1e-9", *options]) == 0
    np.testing.assert_allclose(je.load(tmp_path / "r.nc")["x"][:, 1], [[4] * 3, [8] * 3], rtol=1e-6)


def test_a_study_gives_arrays_and_notices_another_matrix(load, tmp_path):
    load(data="4,1,0\n0.5,3,1\n0,2,5")
    text = 'model = "m.toml"\nanalysis = "simulate"\nchunk = 2\n[grid]\nk = [1, 2, 3]\n[options]\nt = 50'
    result, rest = result_of(study := write(tmp_path, text)), np.linalg.solve(MATRIX, np.ones(3))
    np.testing.assert_allclose(result["x"].isel(k=2, age=[2, 0]), 3 * rest[[2, 0]], rtol=1e-6)
    np.testing.assert_allclose(result["x"], np.outer([1, 2, 3], rest), rtol=1e-6)
    load(data="4,1,0\n0.5,3,1\n0,2,6")
    with pytest.raises(ValueError, match="checksum of C"):
        result_of(study)


def test_the_report_gives_totals_and_then_the_elements(load, tmp_path):
    load()
    page, rest = (
        Page(je.report(tmp_path / "m.toml", tmp_path / "p.html")),
        np.linalg.solve(MATRIX, np.ones(3)),
    )
    assert "analysis failed" not in page.text["unresolved"]
    assert page.numbers("equilibria", "x (total)") == pytest.approx([rest.sum()], rel=1e-5)
    assert page.numbers("equilibria", "x", 1) == pytest.approx(rest, rel=1e-5)
