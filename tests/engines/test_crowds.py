"""The search on a card's programs: starts made there, verdicts back, and candidates verified there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import duffing, rosenzweig

import jaxeco as je
from jaxeco._attractors.basin_map import BasinMap
from jaxeco._attractors.find import crowds, plan
from jaxeco._attractors.label.ensembles import plan_for
from jaxeco._engines.llvm.engine import FusedEngine
from jaxeco._engines.xla import devices, programs
from jaxeco._engines.xla.engine import DiffraxEngine
from jaxeco._engines.xla.pools import Pools

pytestmark = pytest.mark.whole_pools

# A population with an Allee threshold at `a`, and a signed state with two wells.
ALLEE = je.model(
    lambda t, y, p: jnp.stack([y[0] * (y[0] - p.a) * (1 - y[0]), y[1] - y[1] ** 3]),
    states={"x": (0, 2), "y": (-2, 2)},
    params={"a": 0.3},
)
RANGES = {"x": (0.02, 2, "log"), "y": (-2, 2)}
COLUMNS = {"x": np.linspace(0, 2, 702), "y": np.sin(np.arange(1.0, 703))}
ENSEMBLES = {
    "grid": je.grid({"y": np.linspace(-2, 2, 20), "x": np.linspace(0, 2, 37)}),
    "one axis": je.grid({"x": np.linspace(0, 2, 300), "y": -0.5}),
    "table": je.table(COLUMNS),
    "table by axis": je.table({"x": COLUMNS["x"]}) * je.grid({"y": [-1.5, 0.5]}),
    "sample by axis": je.grid({"y": [-1.5, 0.5]}) * je.sample(350, {"x": RANGES["x"]}, 3),
    **{k: je.sample(700, RANGES, 5, method=k) for k in ("random", "sobol", "lhs", "saltelli")},
}


@pytest.fixture
def verdicts(monkeypatch):
    """Those that came back. Small crowds are treated as large ones are."""
    found, ask = [], DiffraxEngine.verdicts
    monkeypatch.setenv("JAXECO_FUSED_TARGET", "xla")
    monkeypatch.setattr(devices, "FEWEST_MADE", 1)
    monkeypatch.setattr(devices, "CPU_LANES", 64)
    monkeypatch.setattr(devices, "MAX_CPU_BATCH", 256)
    monkeypatch.setattr(crowds, "_LONGEST_LIST", 100)
    monkeypatch.setattr(DiffraxEngine, "verdicts", lambda *a: found.append(ask(*a)) or found[-1])
    return found


def assert_by_the_thresholds(result):
    x, y = (result[name].values[result["label"]] for name in "xy")
    assert (result["label"] >= 0).all()
    starts = [result[k].broadcast_like(result["label"]).values for k in ("x_0", "y_0")]
    np.testing.assert_allclose([x, y], [starts[0] > 0.3, np.sign(starts[1])], atol=1e-9)


@pytest.mark.parametrize("name", ENSEMBLES)
@pytest.mark.system
def test_every_kind_of_ensemble_is_made_on_the_device(verdicts, name):
    assert_by_the_thresholds(je.basins(ALLEE, ENSEMBLES[name]))
    assert (np.concatenate(verdicts) >= 0).mean() > 0.9


@pytest.mark.system
def test_a_studys_chunks_begin_where_they_should(verdicts):
    for name in ("sobol", "table", "table by axis"):
        own = plan_for(ALLEE, ENSEMBLES[name])
        analysis = BasinMap(own.members, own)
        shares = [range(301), range(301, own.members.size)]
        whole, variables = analysis.merged(list(map(analysis.run, shares)), shares)
        x = own.members.take(np.arange(own.members.size))[0][:, 0]
        np.testing.assert_allclose(whole["x"][variables["label"][1]], x > 0.3, atol=1e-9)
    assert len(verdicts) >= 6


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.system
def test_each_point_has_its_own_parameters_and_traps(verdicts, precision):
    a, x = np.linspace(0.11, 0.91, 9), np.linspace(0.005, 1.995, 200)
    found = je.scan(ALLEE, {"a": a}, {"x": x, "y": 0.5}, precision=precision)
    shares = found["share"].where(found["x"] > 0.5).sum("attractor")
    np.testing.assert_allclose(shares, (x > a[:, None]).mean(axis=1))
    assert (np.concatenate(verdicts) >= 0).mean() > 0.9


@pytest.mark.system
def test_starts_below_zero_or_not_finite_are_left_to_the_host(verdicts):
    model = je.model(lambda t, y, p: 1 - y, states={"x": (0, 2)})
    x = np.r_[np.linspace(-1, 2, 400), np.nan]
    result = je.basins(model, {"x": x})
    np.testing.assert_array_equal(result["label"], np.where(np.isnan(x), -1, 0))
    np.testing.assert_array_equal(np.concatenate(verdicts) >= 0, x >= 0)


@pytest.mark.system
def test_a_forced_crowd_has_the_cpus_labels(verdicts, monkeypatch):
    starts = je.sample(600, duffing.ranges)
    found = je.basins(duffing, starts)
    monkeypatch.delenv("JAXECO_FUSED_TARGET")
    assert (found["label"] == je.basins(duffing, starts)["label"]).mean() > 0.98
    assert verdicts


@pytest.mark.system
def test_only_labels_come_back_and_a_grid_is_never_sent(verdicts, monkeypatch):
    crossed, sent, fetched = [], Pools._sent, Pools._fetched
    monkeypatch.setattr(devices, "MAX_CPU_BATCH", 4096)
    monkeypatch.setenv("JAXECO_THREADS", "1")
    for name, way in (("_sent", sent), ("_fetched", fetched)):

        def noted(self, tree, way=way):
            crossed.extend(leaf.nbytes for leaf in jax.tree.leaves(tree) if leaf.ndim)
            return way(self, tree)

        monkeypatch.setattr(Pools, name, noted)
    totals = []
    for count in (16, 64):
        crossed.clear()
        starts = {"x": np.linspace(0.01, 2, 64), "y": np.linspace(-2, 2, count)}
        assert_by_the_thresholds(je.basins(ALLEE, starts))
        totals.append(sum(crossed))
    # The traps and a pilot cross in either case. A label has four bytes, and a start would have 16.
    assert 4 <= (totals[1] - totals[0]) / (48 * 64) < 6


@pytest.mark.system
def test_a_crowd_goes_on_in_a_smaller_pool(verdicts, monkeypatch):
    call = Pools._call

    def small_device(self, program, static, *rest):
        if program is programs.made and static[1] > 64:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, program, static, *rest)

    monkeypatch.setattr(Pools, "_call", small_device)
    assert_by_the_thresholds(je.basins(ALLEE, ENSEMBLES["random"]))
    assert (np.concatenate(verdicts) >= 0).mean() > 0.9


@pytest.mark.system
def test_many_points_are_verified_there_in_float64(verdicts, monkeypatch):
    monkeypatch.setattr(FusedEngine, "advance", None)
    k = np.linspace(1.53, 5.9, plan.MANY_POINTS)
    found = je.scan(rosenzweig, {"K": k}, 16, precision="float32").isel(attractor=0)
    np.testing.assert_array_equal(found["kind"], np.where(k > 3, "cycle", "equilibrium"))
    np.testing.assert_allclose(found["y"][k < 3], 2 * (1 - 1 / k[k < 3]), rtol=1e-12)
    np.testing.assert_allclose(found["multipliers"][k > 3, 0], 1, rtol=1e-12)


@pytest.mark.system
def test_the_food_chains_regimes(verdicts, monkeypatch):
    """Hastings and Powell (1991) have rest, a cycle, its doubling and chaos as b1 rises."""

    def rates(t, y, p):
        first, second = 5 / (1 + p.b1 * y[0]), 0.1 / (1 + 2 * y[1])
        growth = 1 - y[0] - first * y[1], first * y[0] - second * y[2] - 0.4, second * y[1] - 0.01
        return y * jnp.stack(growth)

    chain = je.model(rates, states={"x": (0, 1), "y": (0, 1), "z": (0, 12)}, params={"b1": 3.0})
    arguments = chain, {"b1": [2.05, 2.2, 2.33, 3.0, 4.0]}, {"x": 0.8, "y": 0.2, "z": 9.0}
    monkeypatch.setattr(plan, "MANY_POINTS", 2)
    monkeypatch.setattr(devices, "CPU_LANES", 16)
    found = je.scan(*arguments, stretch=240)
    monkeypatch.delenv("JAXECO_FUSED_TARGET")
    expected = je.scan(*arguments, stretch=240)
    assert found["regime"].values.tolist() == ["equilibrium", "cycle", "cycle", "chaos", "chaos"]
    np.testing.assert_array_equal(found["n_peaks"], expected["n_peaks"])
    np.testing.assert_allclose(found["period"], expected["period"], rtol=1e-7)
