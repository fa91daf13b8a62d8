"""The food chain of Hastings and Powell (1991): its periods, its sections and its windows."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from examples import logistic, lorenz63, rosenzweig
from matplotlib.colors import rgb_to_hsv, to_rgb
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco._attractors.scans import scan
from jaxeco._cli.main import main

START = {"x": 0.8, "y": 0.2, "z": 9.0}


def rates(y, b1, d2=0.01):
    x, y, z = y
    first, second = 5 * x * y / (1 + b1 * x), 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - first, first - second - 0.4 * y, second - d2 * z


@je.model(
    states={"x": (0, 1), "y": (0, 1), "z": (0, 12)}, params={"b1": 3.0, "d2": 0.01}, start=START
)
def chain(t, y, p):
    return rates(y, p.b1, p.d2)


def peaks_by_scipy(b1, t, d2=0.01, start=None):
    """Each state's times and points."""
    turns = [lambda t, y, i=i: rates(y, b1, d2)[i] for i in range(3)]
    for turn in turns:
        turn.direction = -1
    start = list(START.values()) if start is None else start
    run = solve_ivp(
        lambda t, y: rates(y, b1, d2), (0, t), start, "DOP853", events=turns, rtol=1e-11, atol=1e-20
    )
    return run.t_events, run.y_events


@pytest.fixture(scope="module")
def line():
    return je.scan(chain, {"b1": [2.0, 2.2, 2.33, 2.385, 3.0]}, START)


def test_the_doublings_are_counted_in_peaks(line):
    line = line.squeeze()
    assert line["kind"].values.tolist() == ["equilibrium", *["cycle"] * 3, "chaos"]
    np.testing.assert_array_equal(line["n_peaks"].sel(state="z"), [0, 1, 2, 4, np.nan])
    own = line.sel(b1=2.33)
    times, points = peaks_by_scipy(2.33, 4000)
    period = own["period"].item()
    assert period == pytest.approx(times[2][-1] - times[2][-3], rel=1e-5)
    assert own["n_peaks"].values.tolist() == [(t > 4000 - period).sum() for t in times]
    found = own["peaks"].sel(state="z").dropna("peak")
    np.testing.assert_allclose(np.sort(found), np.sort(points[2][-2:, 2]), rtol=1e-6)


@pytest.mark.system
def test_a_cycle_too_small_for_any_start_is_carried_from_its_neighbours(tmp_path):
    """A ring of radius 0.1 round (c, 0) attracts within 0.2, and the rest goes to the origin."""
    (tmp_path / "ring.toml").write_text("""
[parameters]
c = 1
[states]
x = [-2, 4]
y = [-1, 1]
[definitions]
r2 = "(x - c)^2 + y^2"
near = "1/(1 + (r2/0.04)^8)"
[equations]
x = "near*(100*(0.01 - r2)*(x - c) - y) - (1 - near)*x"
y = "near*(100*(0.01 - r2)*y + x - c) - (1 - near)*y"
""")
    model, places = je.load_model(tmp_path / "ring.toml"), np.linspace(1, 3, 81)
    result = je.scan(model, {"c": places}, 6)
    assert (result["regime"] == "cycle + equilibrium").all()
    ring = result.isel(attractor=1)
    assert 0 < (ring["share"] == 0).sum() < len(places) and (ring["track"] == 1).all()
    np.testing.assert_allclose([ring["x"] - places, ring["y_max"] - 0.1], 0, atol=1e-4)

    (tmp_path / "study.toml").write_text(
        'model = "ring.toml"\nanalysis = "scan"\nchunk = 50\n[grid]\nc = "1:7:241"\n'
    )
    assert main(["batch", "run", str(tmp_path / "study.toml"), "--workers", "1"]) == 0
    stored = je.load(tmp_path / "study.zarr")
    assert (stored["regime"] == "cycle + equilibrium").all() and (stored["share"] == 0).any()


def test_chunks_change_no_digit_of_chaos(monkeypatch):
    plane = {"b1": np.linspace(2.2, 3.4, 6), "d2": [0.008, 0.01]}
    whole = je.scan(chain, plane, START, stretch=240)
    monkeypatch.setattr(scan, "_POINTS_AT_ONCE", 1)
    xr.testing.assert_identical(je.scan(chain, plane, START, stretch=240), whole)


def test_the_time_tested_follows_the_stretch():
    for stretch in (240, 2400):
        found = je.scan(lorenz63, {"rho": [28.0]}, {"x": 1, "y": 1}, stretch=stretch).squeeze()
        assert found["tested_time"] == pytest.approx(stretch / 0.9056, rel=0.25)
        assert json.loads(found.attrs["settings"])["stretch"] == stretch
    with pytest.raises(je.InputError, match="stretch must be from"):
        je.basins(lorenz63, stretch=3)


def test_a_section_has_scipys_peaks():
    found, (times, points) = je.section(chain, peak="z", count=6, skip=2), peaks_by_scipy(3.0, 700)
    np.testing.assert_allclose(found["t_crossing"], times[2][2:8], rtol=1e-6)
    np.testing.assert_allclose(found[["x", "y", "z"]].to_dataarray().T, points[2][2:8], rtol=1e-4)
    assert found["ok"] and found["n_crossings"] == 6


def test_crossings_rise_through_a_surface_that_a_parameter_moves():
    clock = je.model(lambda t, y, p: (y[1], -y[0]), states=["s", "c"], params={"level": 0.0})
    levels = np.array([-0.5, 0.3, 2])
    found = je.section(
        clock,
        {"s": 0, "c": -1, "level": levels},
        when=lambda t, y, p: y[0] - p.level,
        count=3,
        skip=0,
    )
    expected = np.pi + np.arcsin(levels[:2, None]) + 2 * np.pi * np.arange(3)
    np.testing.assert_allclose(found["t_crossing"][:2], expected, rtol=1e-7)
    assert found["status"].values.tolist() == [je.Status.OK] * 2 + [je.Status.MAX_STEPS]


def test_a_forced_model_is_sampled_once_in_a_period():
    fed = je.model(lambda t, y, p: jnp.cos(t) - y, states={"x": (-1, 1)}, period=2 * np.pi)
    found = je.section(fed, count=2, skip=5)
    np.testing.assert_allclose(found["t_crossing"], [12 * np.pi, 14 * np.pi])
    np.testing.assert_allclose(found["x"], 0.5, rtol=1e-6)


def test_a_run_at_rest_has_no_peaks():
    found = je.section(logistic, {"x": 0.1}, peak="x", count=2, skip=0, max_steps=2000)
    assert found["n_crossings"] == 0 and not found["ok"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say where the section is"),
        ({"peak": "w"}, "peak"),
        ({"peak": "z", "when": len}, "Give one"),
        ({"when": lambda t, y, p: y[0] > 1}, "not y"),
        ({"peak": "z", "count": 0}, "count"),
    ],
)
def test_a_section_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(je.InputError, match=message):
        je.section(chain, **options)


@pytest.mark.system
def test_the_section_command_and_study(tmp_path, capsys):
    out = tmp_path / "section.csv"
    given = ["section", "holling_tanner", "--count", "4", "--skip", "0"]
    name = je.load_model("holling_tanner").states[0]
    assert main([*given, "--peak", name, "-o", str(out), "--plot", str(tmp_path / "map.png")]) == 0
    assert "4 crossings" in capsys.readouterr().out and len(out.read_text().splitlines()) == 5
    assert main([*given, "--when", f"{name} > 1"]) == 2
    (tmp_path / "study.toml").write_text(
        'model = "hsieh:case8"\nanalysis = "section"\n[grid]\nK = [600, 700]\n'
        '[options]\nwhen = "S - K/2"\ncount = 1\nskip = 0\nmax_steps = 2000\n'
    )
    assert main(["batch", "run", str(tmp_path / "study.toml"), "--workers", "1"]) == 0
    np.testing.assert_allclose(
        je.load(tmp_path / "study.zarr")["S"].squeeze(), [300, 350], rtol=1e-6
    )


def words(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_the_map_of_periods_names_the_peaks(line):
    figure = je.plot(line, kind="periods")
    assert words(figure) == ["1 peak", "2 peaks", "4 peaks", "equilibrium", "chaos"]
    assert "peaks of z" in figure.axes[0].get_title("left")


def test_equilibrium_cycle_and_chaos_differ_at_a_glance(line):
    figure = je.plot(line)
    handles = figure.axes[0].get_legend().legend_handles
    rest, cycle, chaos = (rgb_to_hsv(to_rgb(own.get_color())) for own in handles)
    assert 0.3 < abs(rest[0] - cycle[0]) < 0.7 and chaos[2] < 0.2 < min(rest[2], cycle[2]) - 0.4


def test_chaos_is_drawn_as_a_line_in_three_dimensions():
    (axes,) = je.plot(je.basins(lorenz63, 4, stretch=240), z="z").axes
    assert axes.name == "3d" and axes.lines[0].get_linestyle() == "-"


def test_a_lyapunov_map_has_each_exponent_and_ticks_on_both_sides():
    plane = {"rho": [0.5, 28], "x": [1, 2], "y": 1}
    figure = je.plot(je.lyapunov(lorenz63, plane, count=3, max_steps=4000))
    bars = [axes for axes in figure.axes if "exponent" in axes.get_ylabel()]
    assert len(bars) == 3 and bars[0].get_yticks().min() < 0 < bars[0].get_yticks().max()


def test_a_wrong_option_of_a_plot_names_the_right_ones():
    with pytest.raises(je.InputError, match=r"no option 'colour'.*kind, state, x, y"):
        je.plot(je.scan(rosenzweig, {"K": [1.5, 2]}, 2), colour="red")


@pytest.mark.system
def test_a_long_cycle_that_is_slow_to_attract_is_no_torus():
    """The peaks of z are those of heyoka's runs at a tolerance of 1e-12, from time 400,000 on."""
    b1 = [2.776011500077031, 3.133814727168123, 2.8449108158944356]
    d2 = [0.009662916219690525, 0.007620965869996627, 0.010758441896800372]
    found = je.scan(chain, je.table({"b1": b1, "d2": d2}), START, stretch=240).isel(attractor=0)
    assert found["kind"].values.tolist() == ["cycle"] * 3
    assert found["n_peaks"].sel(state="z").values.tolist() == [8, 24, 16]


@pytest.mark.parametrize(
    ("b1", "d2", "peaks"),
    [
        (3.7082978961540567, 0.010687671657452021, 7),
        pytest.param(5.442773726098341, 0.005790494643372199, 3, marks=pytest.mark.system),
        pytest.param(3.9059005195268504, 0.0055771455822508555, 10, marks=pytest.mark.system),
    ],
)
def test_a_window_is_found_though_its_transient_often_outlasts_the_test(b1, d2, peaks):
    """By heyoka, runs end on these cycles; on the first after stretching by e^250 on average."""
    points = je.table({"b1": b1 + 1e-10 * np.arange(16), "d2": np.full(16, d2)})
    found = je.scan(chain, points, START, stretch=240).isel(attractor=0)
    assert found["n_peaks"].sel(state="z").values.tolist() == [peaks] * 16
