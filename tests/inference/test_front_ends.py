"""Fits and indices on the command line, in files, in plots, and as the tables of other verbs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fit_cases import SCHOOL, SCHOOL_BOUNDS, sir

import jaxeco as je
from jaxeco._cli.main import main
from jaxeco._cli.options import EnsembleOptions
from jaxeco._core.progress import listening

SIRS = """
[parameters]
beta = 1.0
gamma = 0.5
wane = 0.0
[states]
S = [0, 763]
I = [0, 763]
R = [0, 763]
[start]
S = 762
I = 1
R = 0
[equations]
S = "wane*R - beta*S*I/763"
I = "beta*S*I/763 - gamma*I"
R = "gamma*I - wane*R"
"""
FIT = "fit sirs.toml school.csv --param beta=0.1:10 --param gamma=0.01:5 --observe"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sirs.toml").write_text(SIRS)
    days = pd.date_range("1978-01-22", periods=14)
    pd.DataFrame({"date": days, "$in bed$": SCHOOL["I"]}).to_csv("school.csv", index=False)


def run(capsys, command):
    assert main(command.split() if isinstance(command, str) else command) == 0
    return capsys.readouterr()


@pytest.fixture(scope="module")
def with_start():
    return je.fit(sir, SCHOOL, SCHOOL_BOUNDS | {"S": (500, 1500)}, draws=12, effort=0.25)


@pytest.mark.system
def test_from_counts_to_the_interval_of_r0_on_the_command_line(folder, capsys):
    command = [*FIT.split(), "$in bed$=I", "--errors", "poisson", "--t0", "1978-01-21"]
    shown = run(capsys, [*command, "-o", "fit.nc", "--plot", "fit.svg"]).out
    assert "1.68943" in shown and "1.65975" in shown and "days since 1978-01-21" in shown
    assert "$in bed$: I" in Path("fit.svg").read_text()
    summary = json.loads(run(capsys, [*command, "--json", "--draws", "0", "-o", "fit.csv"]).out)
    assert summary["parameters"]["beta"]["high"] == pytest.approx(1.719654, abs=1e-6)
    assert pd.read_csv("fit.csv")[["parameter", "verdict"]].values.tolist() == [
        ["beta", "identified"],
        ["gamma", "identified"],
    ]
    beta, gamma = je.load("fit.nc")["draws"].values.T
    shown = run(
        capsys, "thresholds sirs.toml --infected I --table fit.nc -o r0.nc --plot r0.svg"
    ).out
    np.testing.assert_allclose(je.load("r0.nc")["reproduction_number"], beta / gamma)
    low, high = np.quantile(beta / gamma, [0.025, 0.975])
    assert f"{low:.6g}" in shown and f"from {low:.3g} to {high:.3g}" in Path("r0.svg").read_text()
    Path("sirs.toml").write_text(SIRS.replace("wane = 0.0", "wane = 0.1"))
    with pytest.warns(UserWarning, match="The fit took wane to be 0, and here it is 0.1"):
        EnsembleOptions(table=Path("fit.nc")).load("sirs.toml")
    with pytest.raises(ValueError, match="only that of a fit"):
        je.table("r0.nc")


@pytest.mark.system
def test_a_fitted_start_sets_each_draws_total_in_every_verb(folder, with_start):
    beta, gamma, start = with_start["draws"].values.T
    draws, model = je.table(with_start), je.load_model("sirs.toml").with_params(wane=0.1)
    np.testing.assert_allclose(
        je.reproduction_number(model, "I", ensemble=draws), beta / gamma * (start + 1) / 763
    )
    endemic = (start + 1 - 763 * gamma / beta) / (1 + gamma / 0.1)
    np.testing.assert_allclose(je.equilibria(model, draws)["I"].max("equilibrium"), endemic)
    np.testing.assert_allclose(je.scan(model, draws)["I"].squeeze(), endemic)
    je.save(with_start, "fit.nc")
    Path("scan.toml").write_text(
        'model = "sirs.toml"\nanalysis = "scan"\n[set]\nwane = 0.1\n[table]\nfile = "fit.nc"'
    )
    np.testing.assert_allclose(
        je.load(je.batch.run("scan.toml", workers=1).output)["I"].squeeze(), endemic
    )
    # Without R there is no total, and the susceptibles rest where they start.
    np.testing.assert_allclose(
        je.reproduction_number(sir, "I", ensemble=draws), beta / gamma * start / 763
    )
    assert je.reproduction_number(sir, "I") == pytest.approx(2 * 762 / 763)


@pytest.mark.system
def test_draws_give_the_distribution_of_a_hopf_point():
    @je.model(states=["N", "P"], params={"K": 2.0, "m": 0.5}, start={"N": 2, "P": 1})
    def rosenzweig(t, y, p):
        eaten = y[0] * y[1] / (1 + y[0])
        return y[0] * (1 - y[0] / p.K) - eaten, eaten - p.m * y[1]

    times = np.arange(1.0, 21)
    prey = je.simulate(rosenzweig, t=times)["N"].values + np.random.default_rng(0).normal(
        0, 0.1, 20
    )
    fit = je.fit(rosenzweig, {"t": times, "N": prey}, {"m": (0.1, 0.9), "P": (0.1, 5)}, draws=50)
    m = fit["draws"].values[:, 0]
    np.testing.assert_allclose(
        je.hopf(rosenzweig, {"K": (1.5, 8)}, je.table(fit))["K"].squeeze(), (1 + m) / (1 - m)
    )


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_saved_fit_comes_back_whole(tmp_path, with_start, suffix):
    je.save(with_start, path := tmp_path / f"fit{suffix}")
    xr.testing.assert_identical(je.load(path), with_start)
    run = je.simulate(sir, je.table(path, columns=["S"]), 1)
    np.testing.assert_array_equal(run["S_0"], with_start["draws"].sel(parameter="S"))


def test_the_plots_show_the_data_the_residuals_and_the_profiles(with_start):
    above, below = je.plot(with_start).axes
    np.testing.assert_array_equal(above.lines[0].get_ydata(), SCHOOL["I"])
    residuals = (SCHOOL["I"] - with_start["fitted"].values[:, 0]) / with_start["scale"].item()
    np.testing.assert_allclose(below.lines[-1].get_ydata(), residuals, atol=1e-6)
    assert len(above.collections) == 1
    for ax, low in zip(
        je.plot(with_start, kind="profiles").axes, with_start["low"].values, strict=True
    ):
        assert np.nanmin(ax.lines[0].get_xdata()) == pytest.approx(low, rel=1e-3)


def test_a_fit_reports_its_progress():
    shares = []
    with listening(lambda done, total: shares.append(done / total)):
        je.fit(sir, SCHOOL, SCHOOL_BOUNDS, draws=0, effort=0.25)
    assert len(set(shares)) > 3 and shares == sorted(shares) and shares[-1] <= 1


STUDY = """
model = "sum.toml"
analysis = "simulate"
chunk = 1000
[sample]
n = 1024
method = "saltelli"
[range]
b = "0:2"
a = "0:1"
[options]
t = [1, 2]
"""


@pytest.mark.system
def test_the_indices_of_a_batch_study_on_the_command_line(folder, capsys, monkeypatch):
    # Its draws are then not stored, but made again when they are read.
    monkeypatch.setattr("jaxeco._batch.layout.MAX_STORED_DRAWS", 100)
    Path("sum.toml").write_text(
        '[parameters]\na = 1\nb = 1\n[states]\nx = [0, 9]\n[start]\nx = 0\n[equations]\nx = "a + b"'
    )
    Path("study.toml").write_text(STUDY)
    run(capsys, "batch run study.toml --workers 1")
    found = json.loads(
        run(capsys, "sensitivity study.zarr x --select t=max --json --plot s.svg -o s.csv").out
    )
    assert (
        found["coords"]["parameter"] == ["b", "a"]
        and "share of the variance" in Path("s.svg").read_text()
    )
    np.testing.assert_allclose(
        [found["values"]["first"], pd.read_csv("s.csv")["total"]], [[0.8, 0.2]] * 2, atol=0.01
    )
    assert "0 failed" in run(capsys, "sensitivity study.zarr x -o s.nc --plot t.svg").out
    xr.testing.assert_allclose(je.load("s.nc"), je.sensitivity(je.load("study.zarr")["x"]))
    assert main(["sensitivity", "study.zarr", "x", "--select", "t=1.5"]) == 2


@pytest.mark.system
def test_the_best_policy_on_the_command_line(folder, capsys):
    Path("fish.toml").write_text(
        '[parameters]\nE = 0.1\nr = 1.0\n[states]\nx = [0, 1]\n[equations]\nx = "x*(r - x) - E*x"\n'
    )
    command = "optimise fish.toml --param E=0:0.9 --maximise E*x"
    shown = run(capsys, f"{command} --keep-above x=0.6 --plot best.svg -o best.csv").out
    assert "greatest E*x in the long run is 0.24." in shown and "x >= 0.6" in shown
    assert "breaks a limit" in Path("best.svg").read_text()
    assert pd.read_csv("best.csv")["best"].item() == pytest.approx(0.4)
    summary = json.loads(run(capsys, f"{command} --grid r=1,2 -t 200 --json").out)
    assert summary["best"]["E"] == pytest.approx(0.75, rel=1e-5) and not summary["limits"]
    assert main(["optimise", "fish.toml", "--param", "E=0:1", "--maximise", "y"]) == 2
    assert "no state or output 'y'" in capsys.readouterr().err
