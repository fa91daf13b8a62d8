import io
import itertools

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxeco as je
from jaxeco._core.members import bind
from jaxeco._core.model import described
from jaxeco._core.results import result_attrs
from jaxeco._plots.drawing import colours, style

MODEL = described(
    je.model(lambda t, y, p: y, states={"x": (1, 3), "_y": (1, 5)}, params={"k": 1}, name="$m$"),
    meanings={"x": r"price in $ or $\oops"},
)
TIMES = np.linspace(0, 2, 5)


def decay(ensemble=None, t=TIMES):
    """A result as `simulate` lays it out, from a formula. Members with k < 0 have failed."""
    members = bind(MODEL, ensemble)
    result = xr.Dataset(coords=members.coords() | {"t": t})
    k = result["k"] if "k" in result.coords else xr.DataArray(1.0)
    everywhere = xr.DataArray(np.ones(members.shape), dims=members.dims)
    for state in MODEL.states:
        result[state] = (everywhere * result[f"{state}_0"] * np.exp(-k * result["t"])).where(k >= 0)
    result["ok"] = everywhere * k >= 0
    return result.assign_attrs(result_attrs("simulate", members, {}))


def svg(figure):
    file = io.StringIO()
    figure.savefig(file, format="svg")
    return file.getvalue()


def test_one_run_is_a_line_for_each_state_with_the_users_text_as_text():
    figure = je.plot(decay())
    (ax,) = figure.axes
    assert ax.lines[1].get_ydata() == pytest.approx(3 * np.exp(-TIMES))
    assert ax.get_xlabel() == "time"
    page = svg(figure)
    for text in (r">x (price in $ or $\oops)<", ">_y<", ">$m$<"):
        assert text in page


def test_states_of_very_different_sizes_get_a_panel_each():
    assert [ax.get_ylabel() for ax in je.plot(decay({"_y": 1e4})).axes][1:] == ["_y"]


def test_a_few_members_are_named_and_many_are_shaded():
    few = je.plot(decay({"k": [1, 2]})).axes[0]
    assert [text.get_text() for text in few.get_legend().get_texts()] == ["k = 1", "k = 2"]
    assert few.lines[1].get_ydata() == pytest.approx(2 * np.exp(-2 * TIMES))
    bar = je.plot(decay({"k": np.geomspace(0.01, 1, 20)})).axes[-1]
    assert (bar.get_ylabel(), bar.get_yscale()) == ("k", "log")


def test_a_large_ensemble_shows_some_members_and_the_range_of_all():
    result = decay(je.sample(500, {"x": (1, 3), "k": (0, 1)}))
    ax = je.plot(result, states="x").axes[0]
    assert len(ax.lines) == 100
    assert "100 of 500" in ax.get_title("left")
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (result["x"].min(), result["x"].max())


def test_end_states_over_a_grid_are_a_map_with_failures_in_grey():
    result = decay({"x": [100, 10, 1], "k": [-1, 0, 1, 2]}, 1.0)
    ax = je.plot(result, states="x").axes[0]
    mesh = ax.collections[0]
    assert mesh.get_array()[2].tolist() == pytest.approx(np.array([1, 10, 100]) / np.e)
    assert mesh.get_array().mask[0].all()
    assert to_hex(mesh.cmap.get_bad()) == style.UNRESOLVED.lower()
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "k")
    assert ax.get_xlabel().startswith("initial x")
    assert "3 failed" in ax.get_title("left")


ENSEMBLES = {
    "one": None,
    "line": {"k": [-1, 0, 1]},
    "all failed": {"k": [-2, -1], "x": [1, 2]},
    "scatter": je.sample(30, {"k": (1, 100, "log"), "x": (0, 1)}),
    "three axes": {"k": [1, 2], "x": [0, 2], "_y": [1, 2]},
}


@pytest.mark.parametrize("t", [TIMES, 1.0], ids=["series", "end"])
@pytest.mark.parametrize("name", ENSEMBLES)
def test_every_shape_of_result_draws_into_the_users_axes_with_both_named(name, t):
    figure = Figure()
    ax = figure.add_subplot()
    assert je.plot(decay(ENSEMBLES[name], t), ax, log=True) is figure
    figure.draw_without_rendering()
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()


def test_a_phase_plane_draws_one_state_against_the_other():
    line = je.plot(decay(), phase=("_y", "x")).axes[0].lines[0]
    assert line.get_xdata() == pytest.approx(1.5 * line.get_ydata())


def test_a_figure_shows_itself_in_a_notebook():
    assert style.new_figure()._repr_png_().startswith(b"\x89PNG")


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="whole result"):
        je.plot(decay()["x"])
    with pytest.raises(ValueError, match="no 'analysis'"):
        je.plot(xr.Dataset())
    with pytest.raises(TypeError, match="Axes"):
        je.plot(decay(), "out.png")
    with pytest.raises(ValueError, match="Did you mean 'x'"):
        je.plot(decay(), states="X")


def test_twenty_classes_and_grey_stay_apart_in_every_kind_of_vision():
    twenty = style.colours(20)
    assert twenty[:5] == style.colours(5)
    seen = colours._as_seen([*twenty, style.UNRESOLVED])
    for i, j in itertools.combinations(range(21), 2):
        # 0.02 is about the least difference that can be seen in Oklab.
        assert np.linalg.norm(seen[:, i] - seen[:, j], axis=1).min() > 0.04, (i, j)
    assert len(style.colours(500)) == 500
