"""Totals, tallies and families in batch studies, saved results, plots, commands and the report."""

import json

import numpy as np
import pytest
from batch_cases import result_of, write
from field_cases import MU, cumulative, final_size, outbreak
from report_pages import MODELS, Page

import jaxeco as je
from jaxeco._cli.main import main

OUTBREAK = """
[parameters]
beta = 0.25
loss = 0
[states]
S = []
I = []
R = []
C = []
[start]
S = 0.999
I = 0.001
R = 0
C = 0
[equations]
S = "loss*R - beta*S*I"
I = "beta*S*I - 0.1*I"
R = "0.1*I - loss*R"
C = "beta*S*I"
"""


def study(folder, text):
    (folder / "outbreak.toml").write_text(OUTBREAK)
    return result_of(write(folder, f'model = "outbreak.toml"\n{text}'))


def test_a_family_is_one_attractor_however_the_starts_are_split(tmp_path):
    grid = '[grid]\nS = "0.2:1:9"\nI = "0.01:0.4:5"'
    result = study(tmp_path, f'analysis = "basins"\nchunk = 7\n{grid}')
    ends = np.array(
        [[final_size(s, i) for i in result["I_0"].values] for s in result["S_0"].values]
    )
    assert (result["label"] == 0).all()
    np.testing.assert_allclose(result["S_end"], ends, rtol=1e-8)
    np.testing.assert_allclose(result["C_end"], result["S_0"].values[:, None] - ends, rtol=1e-8)
    spread = [result[name].values[0] for name in ("S_min", "S", "S_max", "continuum")]
    assert spread == pytest.approx([ends.min(), ends.mean(), ends.max(), 2])


@pytest.mark.parametrize("analysis", ["scan", "equilibria"])
def test_a_study_works_within_the_total(tmp_path, analysis):
    text = f'analysis = "{analysis}"\nchunk = 2\n[grid]\nloss = [0.01, 0.02, 0.05]'
    result = study(tmp_path, text).isel({"attractor": 0, "equilibrium": 1}, missing_dims="ignore")
    infected = 0.6 / (1 + 0.1 / result["loss"].values)
    np.testing.assert_allclose(result["I"], infected)
    np.testing.assert_allclose(result["C_rate"], 0.1 * infected)


def test_a_study_of_hopf_points_within_the_total(tmp_path):
    text = (
        'analysis = "hopf"\nchunk = 2\n[search]\nbeta = "0.05:1"\n[grid]\nloss = [0.01, 0.02, 0.05]'
    )
    result = study(tmp_path, text)
    assert result["complete"].all()
    assert not result["n_points"].any()


def test_a_saved_family_is_mapped_over_its_starts(tmp_path):
    s, i = np.linspace(0.2, 1, 6), np.linspace(0.01, 0.4, 5)
    je.save(je.basins(outbreak, {"S": s, "I": i}), tmp_path / "ends.nc")
    result = je.load(tmp_path / "ends.nc")
    ends = np.array([[final_size(a, b) for a in s] for b in i])
    for state, expected in ((None, ends), ("C", s - ends)):
        ax, bar = je.plot(result, state=state).axes
        np.testing.assert_allclose(ax.collections[0].get_array(), expected, rtol=1e-8)
        assert bar.get_ylabel() == f"final {state or 'S'}"
    with pytest.raises(ValueError, match="same end"):
        je.plot(je.basins(cumulative, 8), kind="ends")


def test_a_tally_takes_no_axis():
    ax = je.plot(je.equilibria(cumulative)).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S", "I")


def test_the_commands(tmp_path, capsys):
    path = tmp_path / "outbreak.toml"
    path.write_text(OUTBREAK)
    main(["basins", str(path), "--json"])
    (family,) = json.loads(capsys.readouterr().out)["attractors"]
    assert (family["continuum"], family["tally_rates"]) == (1, {"C": 0})
    main(["equilibria", str(path), "--set", "loss=0.02"])
    assert "grows at 0.01 " in capsys.readouterr().out


@pytest.mark.system
def test_the_report_on_sir_with_births(tmp_path):
    main(["report", str(MODELS / "sir_with_births.toml"), "-o", str(tmp_path / "sir.html")])
    page = Page(tmp_path / "sir.html")
    assert f"reproduction number of I is {0.5 / (0.1 + MU):.4g}" in page.text["summary"]
    (_, attractor) = page.tables["attractors"][0]
    assert (attractor[1], attractor[3]) == ("100%", f"{200 * (0.1 + MU):.4g}")
    assert page.tables["bifurcations"][0][1][0] == "transcritical"
    assert "Nothing" in page.text["unresolved"]
