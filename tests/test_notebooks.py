import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# Run after each notebook's last cell: what its text tells the reader must be what it computed.
CHECKS = {
    "1_first_model": """
assert abs(runs["prey"].sel(K=2.5, t=150) - 1) < 0.01 and not equilibria["stable"].any()
""",
    "2_bistability": """
assert equilibria["n_stable"] == shares.sizes["attractor"] == 2 and (shares["label"] >= 0).all()
assert shocks["tips_to"].values.tolist() == [1, 0]
""",
    "3_parameter_scan": """
assert ((along_K["kind"] == "cycle").any("attractor") == (along_K["K"] > 500)).all()
assert (along_K["n_attractors"].sel(K=slice(490, None)) == 2).all()
""",
    "4_hopf_search": """
assert round(found["c"].item() / 4 - 1, 2) == 0.37 > nearest["distance"]
assert abs(value_and_slope(1.8)[1] - difference) < 1e-6
assert abs(je.hopf(model.with_params(b=b), {"c": (1, 10)})["c"].item() - 5) < 1e-8
""",
    "5_batch_study": """
assert status.finished and result["label"].shape == (256, 256) and result.sizes["attractor"] == 2
""",
    "6_random_communities": """
between = found["effects"].values * (1 - np.eye(SPECIES)) / np.sqrt(SPECIES)
matrices = strengths[:, None, None, None] * between - np.eye(SPECIES)
x = np.linalg.solve(-matrices, np.ones(SPECIES))
decays = [np.linalg.eigvals(m).real.max(-1) < 0 for m in (x[..., None] * matrices, matrices)]
assert ((found["n_stable"] > 0) == [decays[0] & (x > 0).all(-1), decays[1]]).all()
assert share[1, 6] > 0.95 and share[1, -1] < 0.1 and share[0, 6] < 0.1 and 10 < survivors.mean() < 20
""",
    "7_chance": """
assert 0.7 < (runs["I"].sel(t=10) == 0).mean() < 0.9 and 0.1 < (runs["P1"].sel(t=10) == 0).mean() < 0.3
assert (chances["kind"] == "extinction").any() and not chances["unresolved"].any()
free = [own["probability"].isel(attractor=0).values for own in (chances, larger)]
is_free = certain["label"].values == 0
assert np.abs(free[1] - is_free).mean() < 0.6 * np.abs(free[0] - is_free).mean()
""",
    "8_from_counts_to_r0": """
assert 27 < poisson["aic"] - fit["aic"] < 30 and "correlated" in fit.attrs["notes"]
assert (fit["high"] - fit["low"] > 3 * (poisson["high"] - poisson["low"])).all()
assert np.allclose([low, middle, high], [2.7, 3.2, 3.7], atol=0.1)
assert np.allclose(numbers, fit["draws"][:, 0].values / fit["draws"][:, 1].values)
assert vague["identifiable"].values.tolist() == [False, True, False]
assert (indices["total"].sel(t=[3, 12]) > 0.3).all() and indices["total"].sel(t=7, parameter="beta") < 0.05
""",
    "9_surveillance_to_forecast": """
known = np.array([0.40, 0.36, 0.33, 0.2, 0.15, 8])
assert ((fit["low"] < known) & (known < fit["high"])).all() and fit["identifiable"].all()
assert np.allclose(along.isel(t=0), r0, 1e-3) and (along.isel(t=-1) < 1).all() and day > 91
averted = weekly["averted"].isel(t=-1).sum("series")
assert 0 < averted.sel(scenario="close now") < averted.sel(scenario="best date")
assert "before any intervention" in page.read_text() and page.read_text().count("Does not apply") < 3
""",
}


def test_every_notebook_is_checked_and_has_no_outputs():
    assert [path.stem for path in NOTEBOOKS] == list(CHECKS)
    for path in NOTEBOOKS:
        for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
            assert not cell.get("outputs") and not cell.get("execution_count"), path.name


@pytest.mark.system
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_its_figures(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / path.name)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        assert not [out.text for out in cell.outputs if out.get("name") == "stderr"]
        pictures = sum("image/png" in out.get("data", {}) for out in cell.outputs)
        assert pictures == cell.source.count("je.plot(") + cell.source.count("plt.show("), (
            cell.source
        )
