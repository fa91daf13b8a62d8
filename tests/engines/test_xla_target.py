"""The fused engine's programs for a card, run on the CPU."""

import jax
import numpy as np
import pytest
import reference
from examples import ENGINES_SLOW, logistic, rosenzweig

import jaxeco as je
from jaxeco._engines.xla import devices, programs
from jaxeco._engines.xla.pools import Pools

pytestmark = pytest.mark.whole_pools

STARTS = je.sample(300, {"x": (0.01, 2)})


@pytest.fixture(autouse=True)
def on_xla(monkeypatch):
    monkeypatch.setenv("JAXECO_FUSED_TARGET", "xla")


def exact(run):
    return run["x_0"] / (run["x_0"] + (1 - run["x_0"]) * np.exp(-run["t"]))


@pytest.mark.parametrize("solver", ["tsit5", "dopri8", "implicit", "taylor"])
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-7), ("float32", 2e-4)])
def test_every_method_in_both_precisions(solver, precision, error):
    run = je.simulate(logistic, STARTS, [0.5, 1.0, 4.0], solver=solver, precision=precision)
    assert [run.attrs[k] for k in ("engine", "engine_target")] == ["fused", "xla"]
    np.testing.assert_allclose(run["x"], exact(run), rtol=error)
    is_single = run["x"].values == run["x"].values.astype(np.float32)
    assert is_single.all() == (precision == "float32")


@pytest.mark.system
def test_thresholds_and_pulses():
    halved = je.Pulse(1.0, lambda t, y, p: {"x": y[0] / 2})
    run = je.simulate(logistic, {"x": [0.1, 0.2]}, 20.0, pulses=halved, stop_above={"x": 0.9})
    after = exact(run.assign_coords(t=1.0)) / 2
    np.testing.assert_allclose(run["t_stop"], 1 + np.log(9 * (1 - after) / after), rtol=1e-7)


@pytest.mark.parametrize(
    ("case", "names", "precision"),
    [
        ("case8", ["disease_free", "prey_disease"], "float64"),
        ("case8", ["disease_free", "prey_disease"], "float32"),
        ("case9", ["prey_disease", "disease_free"], "float64"),
    ],
)
@pytest.mark.system
def test_all_reference_labels(case, names, precision):
    starts, expected = reference.labelled_starts(case)
    result = je.basins(je.models.hsieh(case), je.table(starts), precision=precision)
    assert (np.array([*names, "unresolved"])[result["label"]] == expected).all()


@pytest.mark.system
def test_iterations_maps_and_tangents():
    found = je.equilibria(logistic)
    assert found["x"].values == pytest.approx([0, 1])
    assert je.lyapunov(logistic, t=60.0)["lyapunov"].item() == pytest.approx(-1, rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES_SLOW)
@pytest.mark.system
def test_results_do_not_depend_on_the_pool(monkeypatch, engine):
    members = je.sample(700, rosenzweig.ranges | {"K": (2, 6)})
    usual = je.simulate(rosenzweig, members, [3.0, 30.0], engine=engine)
    monkeypatch.setattr(devices, "CPU_LANES", 64)
    monkeypatch.setattr(devices, "MAX_CPU_BATCH", 256)
    assert usual.identical(je.simulate(rosenzweig, members, [3.0, 30.0], engine=engine))


@pytest.mark.parametrize("engine", ["fused", "diffrax"])
def test_members_cross_once_however_long_they_run(monkeypatch, engine):
    crossed, sent, fetched = [], Pools._sent, Pools._fetched

    def noting(way):
        def noted(self, tree):
            crossed.extend(leaf.nbytes for leaf in jax.tree.leaves(tree) if leaf.ndim)
            return way(self, tree)

        return noted

    def as_on_a_card(self, *arguments):
        begin(self, *arguments)
        self._has_one_shape = False

    begin = Pools.__init__
    monkeypatch.setenv("JAXECO_THREADS", "1")
    monkeypatch.setattr(Pools, "__init__", as_on_a_card)
    monkeypatch.setattr(Pools, "_sent", noting(sent))
    monkeypatch.setattr(Pools, "_fetched", noting(fetched))
    totals = []
    for end in (1.0, 100.0):
        crossed.clear()
        with jax.transfer_guard_device_to_host("disallow"):
            je.simulate(
                rosenzweig, je.sample(4096, rosenzweig.ranges), end, rtol=1e-6, engine=engine
            )
        totals.append(sum(crossed))
    # Two states go, and come back with the time, the step, two counts and the status.
    assert totals[0] == totals[1] == pytest.approx(4096 * 8 * (2 + 7), rel=0.01)


def test_matrix_products_keep_their_precision(monkeypatch):
    texts, call = [], Pools._call

    def noting(self, program, *arguments):
        if program is programs.one_round:
            texts.append(program.lower(*arguments).as_text())
        return call(self, program, *arguments)

    monkeypatch.setattr(Pools, "_call", noting)
    model = je.model(lambda t, y, p: p.a @ y, states=[*"xy"], params={"a": -np.eye(2) + 0.1})
    je.simulate(model, {"x": 1, "y": 2}, 0.1, engine="diffrax", precision="float32")
    products = [line for line in texts[0].splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
