import json

import numpy as np
import pytest
import xarray as xr
from batch_cases import assert_same, result_of, write

import jaxeco as je
from jaxeco._cli.main import main
from jaxeco._engines.fused.loops import of_function
from jaxeco._plots.steady.equilibria_graph import transitions


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_one_command_gives_the_regions_of_mustaphas_figure_4(tmp_path, capsys):
    saved, picture = tmp_path / "regions.nc", tmp_path / "regions.png"
    command = "equilibria mustapha --grid a=0.41:3:60 --grid c=0.13:12:60"
    assert main([*command.split(), "-o", str(saved), "--plot", str(picture)]) == 0
    assert "no stable equilibrium" in capsys.readouterr().out
    assert picture.stat().st_size

    result = je.load(saved)
    a, c, b, d = result.a.values[:, None], result.c.values, 1.8, 0.5
    # Routh and Hurwitz's test, on the Jacobian at the coexistence point, worked by hand.
    n = d * b / (c * (a - d))
    trace, product = n + b + c * n + d, n * (b + c * n + d) - c * n * (1 - n)
    is_stable = trace * product > c * n * (1 - n) * (a - d)
    expected = np.where(is_stable, "n + h + s", "no stable equilibrium")
    expected = np.where((a > d) & (n < 1), expected, "n")
    np.testing.assert_array_equal(result.regime, expected)
    assert legend_of(je.plot(result)) == ["n", "n + h + s", "no stable equilibrium"]


def test_a_map_holds_greenhalghs_pair_up_to_its_fold():
    # The pair lives between the transcritical point, 0.15, and the fold, 0.150013926244.
    c = np.append(np.linspace(0.1, 0.2, 400), np.linspace(0.15000001, 0.15001392, 40))
    result = je.equilibria(je.models.greenhalgh("fig8"), {"c": np.sort(c)})
    coexisting = (result.S * result.I * result.Y > 0).sum("equilibrium")
    expected = np.select([result.c < 0.15, result.c < 0.150013926244], [1, 2], 0)
    np.testing.assert_array_equal(coexisting, expected)


@pytest.mark.system
def test_a_member_does_not_depend_on_its_chunk_and_nothing_recompiles(tmp_path):
    model = je.models.hsieh()
    je.equilibria(model)
    compiled = of_function.cache_info().misses
    ensemble = je.sample(600, {"K": (100, 1000), "mu": (0.1, 1.5), "lambda1": (0.001, 0.02)})
    whole = je.equilibria(model, ensemble)
    for chunk in (599, 86):
        study = f"""
            model = "hsieh"
            analysis = "equilibria"
            chunk = {chunk}
            [sample]
            n = 600
            [range]
            K = "100:1000"
            mu = "0.1:1.5"
            lambda1 = "0.001:0.02"
            """
        assert_same(result_of(write(tmp_path, study, f"{chunk}.toml")), whole)
    assert of_function.cache_info().misses == compiled

    full = je.equilibria(model, ensemble, effort=1)
    np.testing.assert_allclose(whole.I, full.I, rtol=1e-9)


@pytest.mark.system
def test_the_engines_agree():
    model, values = je.models.holling_tanner(), {"r2": [0.1, 0.5]}
    fused, other = (je.equilibria(model, values, engine=e) for e in ("fused", "diffrax"))
    assert other.attrs["engine"] == "diffrax"
    xr.testing.assert_allclose(fused, other, rtol=1e-10)


def test_a_saved_portrait_has_the_true_nullclines(tmp_path):
    je.save(je.equilibria(je.models.holling_tanner("cycle")), tmp_path / "portrait.zarr")
    figure = je.plot(je.load(tmp_path / "portrait.zarr"))
    assert legend_of(figure) == ["x nullcline", "y nullcline", "saddle", "unstable", "singular"]
    x, y = figure.axes[0].lines[1].get_data()
    np.testing.assert_allclose(y, (1 - x / 10) * (1 + x), atol=2e-3)


def test_the_invasion_graph_of_a_bistable_system():
    result = je.equilibria(je.models.hsieh("case8"))
    # Nothing, prey, prey and disease, prey and predators, and all four.
    assert transitions(result) == [(0, 1, 1), (1, 2, 1), (1, 3, 1), (1, 4, 2)]
    assert "S + P1" in [text.get_text() for text in je.plot(result).axes[0].texts]


def test_diagrams_and_slices_are_drawn():
    result = je.equilibria(je.models.mustapha(), {"a": [1, 2], "b": [1, 2], "c": [1, 4, 8]})
    with pytest.raises(ValueError, match=r"isel\({'c': 0}\)"):
        je.plot(result)
    assert len(je.plot(result.isel(a=0, b=1)).axes) == 3
    assert legend_of(je.plot(result.isel(b=1), colour="n_stable")) == ["0 stable", "1 stable"]
    assert "saddle" in legend_of(je.plot(result.isel(a=0, b=1, c=0)))


def test_the_command_reports_groups_of_invaders(capsys):
    assert main(["equilibria", "mustapha", "--json"]) == 0
    prey_only = json.loads(capsys.readouterr().out)["equilibria"][1]
    assert prey_only["state"] == pytest.approx({"n": 1, "h": 0, "s": 0})
    assert prey_only["invasion_rates"] == pytest.approx({"h + s": 0.17001506020681})
    assert main(["equilibria", "mustapha_seasonal"]) == 2
    assert "depend on the time" in capsys.readouterr().err


def test_the_models_command_lists_and_describes(capsys):
    assert main(["models"]) == 0
    listing = capsys.readouterr().out
    assert all(f"{name}: " in listing for name in je.models.__all__)
    assert main(["models", "greenhalgh:fig4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["k"] == 2e6
