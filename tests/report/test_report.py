import ast
import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from report_pages import MODELS, SECTIONS, Page

import jaxeco as je
from jaxeco._cli.main import main
from jaxeco._report.page import percent
from jaxeco._report.recipes import source

MARKUP = "<script>x</script> & \"q\" 'r' $\\frac$"


@pytest.fixture(autouse=True)
def failures_are_raised(monkeypatch):
    monkeypatch.setenv("JAXECO_DEBUG", "1")


@pytest.fixture(scope="module")
def rosenzweig(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    options = {"vary": {"K": (0.5, 4)}, "infected": "predator", "sample": 32}
    assert je.report(MODELS / "rosenzweig.toml", path, **options) == path
    return Page(path)


def test_the_page_is_whole_and_self_contained(rosenzweig):
    assert list(rosenzweig.text) == SECTIONS
    assert "mfrac" in rosenzweig.tags
    assert not {"script", "link"} & rosenzweig.tags
    assert all(
        link[1:] in SECTIONS or link.startswith("data:image/png") for link in rosenzweig.links
    )
    assert "32 starts" in rosenzweig.text["attractors"]
    assert "16,000 steps" in rosenzweig.text["attractors"]
    assert "Nothing" in rosenzweig.text["unresolved"]


def test_its_numbers_are_those_of_the_formulas(rosenzweig):
    K, m = 2.5, 0.5
    prey = m / (1 - m)
    assert rosenzweig.numbers("equilibria", "prey") == pytest.approx([0, K, prey])
    assert rosenzweig.numbers("equilibria", "predator")[2] == pytest.approx(2 * (1 - prey / K))
    assert rosenzweig.column("equilibria", "Kind") == ["saddle", "saddle", "stable focus"]
    rates = rosenzweig.numbers("invasion", "Growth rate")
    assert rates == pytest.approx([1, -m, K / (1 + K) - m], rel=1e-5)
    assert rosenzweig.column("invasion", "Outcome") == ["invades", "dies out", "invades"]
    number = rosenzweig.numbers("invasion", "Reproduction number", 1)[-1]
    assert number == pytest.approx(K / (1 + K) / m, rel=1e-5)
    assert rosenzweig.numbers("hopf", "At the Hopf point") == pytest.approx([1 + 2 * prey])
    assert "supercritical Hopf point lies 20% away" in rosenzweig.text["summary"]
    assert rosenzweig.column("bifurcations", "Kind") == ["transcritical", "Hopf"]
    assert rosenzweig.numbers("bifurcations", "K") == pytest.approx([prey, 1 + 2 * prey])


@pytest.mark.system
def test_the_code_shown_draws_the_same_picture_byte_for_byte(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = str(MODELS / "budworm.toml")
    assert main(["report", model, "--set", "r=0.52", "--set", "x=1", "--json"]) == 0
    summary, page = json.loads(capsys.readouterr().out), Page("report.html")
    assert "2 attractors" in summary["findings"]["Attractors and basins"][0]
    assert set(page.pictures) == {"run", "equilibria", "basins", "diagram-1"}
    for name, code in page.code.items():
        exec(code, {})
        assert Path(f"{name}.png").read_bytes() == page.pictures[name], name
    # r (1 - x/k)(1 + x²) = x
    roots = np.sort(np.roots([-0.052, 0.52, -1.052, 0.52]))
    assert page.numbers("equilibria", "x") == pytest.approx([0, *roots], rel=1e-5)
    assert "one state cannot oscillate" in page.text["hopf"]
    assert page.column("bifurcations", "Kind").count("fold") >= 1


def test_users_text_stays_text_and_what_does_not_apply_says_so(tmp_path):
    model = je.model(
        lambda t, y, p: [-p[MARKUP + "p"] * y[0] / (1 + t)],
        states={MARKUP: (0, 1)},
        params={MARKUP + "p": 1.0},
        name=MARKUP,
    )
    page = Page(je.report(model, tmp_path / "page.html"))
    assert "script" not in page.tags
    assert page.column("model", "State") == [MARKUP]
    assert repr(MARKUP) in page.code["run"]
    for section in ("equilibria", "invasion", "attractors", "hopf", "bifurcations"):
        assert "Does not apply" in page.text[section]


def test_a_failed_analysis_is_listed_and_costs_no_other(tmp_path, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("<b>no luck</b>")

    monkeypatch.delenv("JAXECO_DEBUG")
    for verb in ("basins", "nearest_hopf", "branches"):
        monkeypatch.setattr(je, verb, broken)
    page = Page(je.report(MODELS / "rosenzweig.toml", tmp_path / "page.html", vary=["K"]))
    assert page.text["unresolved"].count("of jaxeco's. RuntimeError: <b>no luck</b>") == 3
    assert "3 points" in page.text["summary"]
    assert set(page.pictures) == {"run", "equilibria"}


@pytest.mark.system
def test_a_catalogue_model_given_as_an_object_is_loaded_by_the_code(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXECO_DEBUG")
    monkeypatch.setattr(je, "basins", None)
    model = je.models.mustapha_seasonal().with_params(c=4.25)
    page = Page(je.report(model, tmp_path / "page.html"))
    line = 'model = je.load_model("mustapha_seasonal:default").with_params({"c": 4.25})'
    assert line in page.code["run"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "page.pdf"], ".html"),
        (["-o", "missing/page.html"], "no folder"),
        (["--vary", "k=1:2"], "Did you mean 'K'"),
        (["--vary", "prey"], "is a state"),
        (["--vary", "K=2:1"], "K"),
        (["--set", "m=0", "--vary", "m"], "needs a range"),
        (["--set", "Q=1"], "no state or parameter 'Q'"),
        (["--infected", "predatr"], "Did you mean 'predator'"),
        (["--sample", "0"], "--sample"),
    ],
)
def test_bad_input_is_refused_and_keeps_the_old_page(
    options, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.delenv("JAXECO_DEBUG")
    monkeypatch.chdir(tmp_path)
    Path("report.html").write_text("old")
    assert main(["report", str(MODELS / "rosenzweig.toml"), *options]) == 2
    assert message in capsys.readouterr().err
    assert Path("report.html").read_text() == "old"


@pytest.mark.system
@settings(max_examples=40)
@given(
    st.recursive(
        st.text() | st.integers() | st.floats(allow_nan=False, allow_infinity=False),
        lambda items: (
            st.lists(items) | st.lists(items).map(tuple) | st.dictionaries(st.text(), items)
        ),
        max_leaves=5,
    )
)
def test_the_source_of_a_value_gives_it_exactly(value):
    assert ast.literal_eval(source(value)) == value


def test_a_share_is_never_rounded_to_none_or_all():
    shares = (0, 1e-5, 0.5, math.nextafter(1, 0), 1)
    assert list(map(percent, shares)) == ["0%", "under 0.1%", "50%", "over 99.9%", "100%"]


@pytest.mark.system
def test_a_long_stiff_chain_has_its_equilibrium_and_a_run_that_outlasts_the_first_instant(tmp_path):
    def chain(t, y, p):
        flows = y * np.array([1e6, *range(1, 12)])
        return [1 - flows[0], *(flows[:-1] - flows[1:])]

    names = [f"x{i}" for i in range(12)]
    model = je.model(states=names, start=dict.fromkeys(names, 1.0))(chain)
    page = Page(je.report(model, tmp_path / "page.html", sample=4))
    assert page.numbers("equilibria", "x8") == pytest.approx([1 / 8])
    assert float(re.search(r"to time (\S+)\. ", page.text["run"])[1]) > 1


@pytest.mark.system
def test_an_equilibrium_that_only_runs_found_is_named(tmp_path, monkeypatch):
    search = je.equilibria

    def without_the_last(*arguments, **keywords):
        found = search(*arguments, **keywords)
        return found.isel(equilibrium=[0, 1]).assign(n_equilibria=2, n_stable=0)

    monkeypatch.setattr(je, "equilibria", without_the_last)
    path = je.report(MODELS / "rosenzweig.toml", tmp_path / "page.html", sample=8)
    assert "Runs end at prey = 1, predator = 1.2, an equilibrium" in Page(path).text["unresolved"]
