"""The plots and the commands."""

import json

import numpy as np
import pytest
from bifurcation_cases import rosenzweig

import jaxeco as je
from jaxeco._cli.main import main

MUSTAPHA = 5.484028804


@pytest.fixture(scope="module")
def diagram():
    return je.branches(rosenzweig, {"K": (0.5, 6)})


def words(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_stable_is_solid_unstable_is_dashed_and_points_are_labelled(diagram):
    ax = je.plot(diagram, state="prey").axes[0]
    level = [
        line for line in ax.lines if len(line.get_xdata()) > 2 and np.allclose(line.get_ydata(), 1)
    ]
    spans = {line.get_linestyle(): sorted(line.get_xdata()[[0, -1]]) for line in level}
    assert spans == {"-": pytest.approx([1, 3]), "--": pytest.approx([3, 6])}
    assert {text.get_text() for text in ax.texts} == {"H", "TC"}
    assert {"stable", "unstable", "H: Hopf"} <= set(words(ax))
    with pytest.raises(ValueError, match="Did you mean 'prey'"):
        je.plot(diagram, state="pray")


def test_a_diagram_laid_over_a_plot_keeps_its_state_labels_and_legend(diagram):
    ax = je.plot(je.hopf(rosenzweig, {"K": (0.5, 6)}), state="predator").axes[0]
    title = ax.get_title("left")
    je.plot(diagram, ax=ax)
    assert (ax.get_title("left"), ax.get_ylabel()) == (title, "predator")
    assert {"supercritical", "equilibrium"} <= set(words(ax))
    assert next(t.xy for t in ax.texts if t.get_text() == "H") == pytest.approx((3, 4 / 3))


@pytest.mark.system
def test_a_diagram_takes_its_state_from_the_scan_beneath(diagram):
    ax = je.plot(je.scan(rosenzweig, {"K": [2, 4, 5]}), state="predator").axes[0]
    je.plot(diagram, ax=ax)
    assert next(t.xy for t in ax.texts if t.get_text() == "H") == pytest.approx((3, 4 / 3))


def test_the_other_plots():
    ax = je.plot(je.hopf(rosenzweig, {"K": (1, 8)}, {"m": [0.2, 0.5, 0.9]})).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1.5, 0.2], [3, 0.5]])
    assert (
        je.plot(je.hopf(rosenzweig, {"K": (1, 2)}))
        .axes[0]
        .texts[0]
        .get_text()
        .startswith("No Hopf")
    )
    ax = je.plot(je.nearest_hopf(rosenzweig, ["K"])).axes[0]
    assert ax.patches[0].get_width() == pytest.approx(50)


def test_the_hopf_command(capsys):
    assert main(["hopf", "mustapha", "--param", "c=1:10", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    assert point["c"] == pytest.approx(MUSTAPHA)
    for options, expected in [
        (["--param", "c=1:10"], str(MUSTAPHA)),
        (["--range", "c=1:2"], "No Hopf point"),
        (["--param", "c=1:10", "--nearest"], "0.371007"),
        (["--param", "c=1:10", "--grid", "a=1,1.2"], "5.48403"),
    ]:
        assert main(["hopf", "mustapha", *options]) == 0
        assert expected in capsys.readouterr().out


def test_the_branches_command(capsys, tmp_path):
    command = ["branches", "mustapha", "--param", "c=1:6"]
    assert main([*command, "--json", "--plot", str(tmp_path / "d.svg"), "--state", "h"]) == 0
    special = json.loads(capsys.readouterr().out)["special"]
    assert {row["kind"]: row["c"] for row in special} == pytest.approx(
        {"transcritical": 1.8, "hopf": MUSTAPHA}
    )
    assert "hungry predators" in (tmp_path / "d.svg").read_text()
    assert main([*command, "--no-cycles"]) == 0
    assert "reaches the end of the range" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("hopf mustapha", "--param"),
        ("hopf mustapha --param c=1", "low:high"),
        ("hopf mustapha --param c=1:2 --param a=1:2", "--nearest"),
        ("branches mustapha", "--param"),
        ("branches mustapha --param c=1:2 --state q", "no state 'q'"),
    ],
)
def test_bad_commands(arguments, words, capsys):
    assert main(arguments.split()) == 2
    assert words in capsys.readouterr().err
