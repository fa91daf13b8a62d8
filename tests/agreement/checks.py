"""The columns of the table: for each analysis, what it has to share with a model's twin."""

import functools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from agreement import twins
from agreement.kinds import START, Kind
from numpy.testing import assert_allclose
from textbook_models import at, holds

import jaxeco as je

TIMES = np.array([0.5, 3, 6.5, 9.5, 14])
SHORT = np.array([0.5, 3, 4.2])
HOPF_RANGE = {"m": (0.42, 0.68)}


class Unresolved(Exception):
    """The result says that it lacks part of the answer. The rest has been checked."""


@dataclass(frozen=True)
class Case:
    kind: Kind
    engine: str
    is_ensemble: bool

    @property
    def model(self):
        return self.kind.model

    @property
    def twin(self):
        return self.kind.twin

    @property
    def twins(self):
        return [self.twin, self.twin.but(**self.kind.other)][: 1 + self.is_ensemble]

    @property
    def columns(self):
        return {name: [getattr(twin, name) for twin in self.twins] for name in self.kind.other}

    @property
    def ensemble(self):
        return je.table(self.columns) if self.is_ensemble else None

    @property
    def residents(self):
        return [name for name in self.twin.names if name in ("x", "w")]

    def members(self, result):
        """Each twin, with its part of the result."""
        if "member" not in getattr(result, "dims", ()):
            return [(self.twin, result)]
        assert result.sizes["member"] == len(self.twins)
        return [(twin, result.isel(member=i)) for i, twin in enumerate(self.twins)]

    def mapped(self, function):
        """Each twin, with what a JAX function gives for its model: under `vmap` in an ensemble."""
        if not self.is_ensemble:
            return [(self.twin, function(self.model))]
        columns = {name: np.array(values) for name, values in self.columns.items()}
        found = jax.vmap(lambda values: function(self.model.with_params(values)))(columns)
        return [
            (twin, jax.tree.map(lambda a, i=i: a[i], found)) for i, twin in enumerate(self.twins)
        ]


@dataclass(frozen=True)
class Column:
    check: Callable[[Case], None]
    function: str
    engines: tuple[str, ...]
    takes_ensemble: bool


COLUMNS = {}


def column(title, *, engines=("fused", "diffrax"), ensemble=True):
    """`title` heads the row in the manual, and starts with the public function's name."""

    def register(check):
        COLUMNS[title] = Column(check, title.split("`")[1], engines, ensemble)
        return check

    return register


def states(result, twin):
    """With the states on the last axis, in the twin's order."""
    parts = [name.rstrip("]").split("[") for name in twin.names]
    return np.stack(
        [result[n].sel(stage=label[0]) if label else result[n] for n, *label in parts], -1
    )


def start_of(twin):
    return twin.state(START["x"], START["z"])


def table_of(twin, rows, **params):
    return je.table(dict(zip(twin.names, np.transpose(rows), strict=True)) | params)


@functools.cache
def run_of(twin):
    return twin.run(start_of(twin), TIMES)


def slope(function, twin, name, step=1e-5):
    up, down = (function(twin.but(**{name: getattr(twin, name) + s})) for s in (step, -step))
    return (up - down) / (2 * step)


# Runs.


@column("`simulate`")
def simulate(case):
    runs = je.simulate(case.model, case.ensemble, TIMES, rtol=1e-9, engine=case.engine)
    for twin, run in case.members(runs):
        assert_allclose(states(run, twin), run_of(twin), rtol=1e-6)


def _follows_the_rates(case, model, **noise):
    with warnings.catch_warnings():
        # The bias of a step is held against the runs' spread, which is next to nothing here.
        warnings.filterwarnings("ignore", "The step .* biases")
        warnings.filterwarnings("ignore", r"(\d+) of \1 runs failed")
        runs = je.simulate(
            model, case.ensemble, SHORT, replicates=2, max_steps=20_000, engine=case.engine, **noise
        )
    if not runs["ok"].any():
        raise Unresolved
    for twin, own in case.members(runs):
        first, second = (states(own.isel(replicate=i), twin) for i in range(2))
        assert_allclose([first, second], [twin.run(start_of(twin), SHORT)] * 2, rtol=5e-3)
        assert (first[0] != second[0]).any()


@column("`simulate` with environmental noise")
def faint_noise(case):
    _follows_the_rates(case, case.model.with_params(sigma=1e-6), noise="environmental", step=2e-3)


@column("`simulate` with demographic noise")
def many_individuals(case):
    _follows_the_rates(case, case.model, noise="demographic", size=1e12)


@functools.cache
def _solved(case):
    """The derivative by `m` of the sum of the prey, and the run. As in the twin, nothing follows a stop."""

    def solved(model):
        def prey(m):
            own = model.with_params(m=m)
            run = je.solve(own, own.start, TIMES, rtol=1e-9, engine=case.engine)
            ys = jax.numpy.where((run.ts == TIMES)[:, None], run.ys, np.nan)
            return jax.numpy.nansum(ys[:, 0]), ys

        return jax.grad(prey, has_aux=True)(model.params["m"])

    return case.mapped(solved)


@column("`solve`")
def solve(case):
    for twin, (_, ys) in _solved(case):
        assert_allclose(ys, run_of(twin), rtol=1e-6)


@column("`solve` under `grad`")
def gradient(case):
    for twin, (found, _) in _solved(case):
        start = start_of(twin)
        expected = slope(lambda own, start=start: np.nansum(own.run(start, TIMES)[:, 0]), twin, "m")
        assert_allclose(found, expected, 1e-4, 1e-8)


@column("`optimise` at a time")
def optimise(case):
    """The `m` that brings the predator nearest to where it is in the first member."""
    t = TIMES[0 if isinstance(case.twin, twins.Halted) else 1]

    def predator(twin, m):
        return twin.but(m=m).run(start_of(twin), [t])[0, 1]

    def aim(m):
        return np.mean([(predator(twin, m) - wanted) ** 2 for twin in case.twins])

    wanted, options = predator(case.twin, case.twin.m), {"effort": 0.1, "engine": case.engine}
    found = je.optimise(
        case.model, {"m": (0.6, 0.9)}, minimise=lambda run: (run.ys[-1, 1] - wanted) ** 2, t=t,
        ensemble=case.ensemble, **options,
    )  # fmt: skip
    best = found["best"].item()
    assert found["value"] == pytest.approx(aim(best), rel=1e-5, abs=1e-14)
    others = np.clip([best - 1e-3, best + 1e-3, case.twin.m], 0.6, 0.9)
    assert aim(best) <= min(map(aim, others)) + 1e-12


@column("`optimise` in the long run", ensemble=False)
def long_run(case):
    """The prey's mean does not fall as the predator's death rate rises."""
    m, options = case.twin.m, {"effort": 0.02, "engine": case.engine}
    found = je.optimise(
        case.model, {"m": (m - 0.01, m)}, maximise=lambda run: run["m"] * run["x"], **options
    )
    expected = m, m * case.twin.attractor().mean_x
    assert_allclose([found["best"].item(), found["value"]], expected, 1e-6)


@column("`fit`", ensemble=False)
def fit(case):
    twin, times = case.twin, np.linspace(0.5, 9.5, 10)
    data = twin.run(start_of(twin), times)[:, 1] * np.exp(1e-5 * (-1) ** np.arange(10))
    options = {"observe": {"seen": twin.names[1]}, "errors": "lognormal", "draws": 0}
    found = je.fit(
        case.model, {"t": times, "seen": data}, {"m": (0.6, 0.9)}, engine=case.engine, **options
    )
    assert found["estimate"].item() == pytest.approx(twin.m, rel=2e-5)
    assert twin.m - 1e-4 < found["low"].item() < twin.m < found["high"].item() < twin.m + 1e-4


@column("`forecast`", ensemble=False)
def forecast(case):
    twin, times = case.twin, np.linspace(0.12, 1.2, 10)
    exact = twin.run(start_of(twin), times)[:, 1]
    options = {"observe": {"seen": twin.names[1]}, "standard_errors": {"seen": 1e-5}, "draws": 200}
    data, where = {"t": times[:7], "seen": exact[:7]}, {"engine": case.engine}
    fit = je.fit(case.model, data, {"m": (0.6, 0.9)}, errors="lognormal", **options, **where)
    found = je.forecast(case.model, fit, times[7:], **where).squeeze("series")
    assert_allclose(found["median"], exact[7:], 1e-5)
    assert (found["low"] < exact[7:]).all() and (exact[7:] < found["high"]).all()
    assert (found["high"] / found["low"] < 1.001).all()


# Equilibria and thresholds.


@column("`equilibria`")
def equilibria(case):
    for twin, found in case.members(je.equilibria(case.model, case.ensemble, engine=case.engine)):
        found = found.isel(equilibrium=slice(int(found["n_equilibria"])))
        points = states(found, twin)[:, : twin.free]
        assert len(points) == len(twin.equilibria())
        for y, leading in twin.equilibria():
            (row,) = np.flatnonzero(np.abs(points - y[: twin.free]).max(axis=1) < 1e-9)
            assert found["stable"][row] == (leading < 0)
            assert np.nanmin(np.abs(found["eigenvalues"][row].real - leading)) < 1e-7


@column("`formulas`", engines=("fused",), ensemble=False)
def formulas(case):
    twin, found = case.twin, je.formulas(case.model, case.twin.predator)
    assert found.complete
    values = vars(twin) | {"N": twin.K, "ageing[young,young]": -2, "ageing[adult,young]": 2}
    own = [k for k in found.equilibria if holds(k.exists, values)]
    assert len(own) == len(twin.equilibria())
    for y, leading in twin.equilibria():
        (same,) = (
            k for k in own if np.allclose([at(k.state[s], values) for s in twin.names[:2]], y[:2])
        )
        assert holds(same.stable, values) == (leading < 0)
    assert at(found.reproduction_number, values) == pytest.approx(twin.reproduction_number())


def _threshold(case, function, expected):
    found = function(
        case.model,
        case.twin.predator,
        at=case.residents,
        ensemble=case.ensemble,
        engine=case.engine,
    )
    for twin, value in case.members(found):
        assert float(value) == pytest.approx(expected(twin), rel=1e-6)


@column("`invasion_rate`")
def invasion_rate(case):
    _threshold(case, je.invasion_rate, lambda twin: twin.invasion_rate())


@column("`reproduction_number`")
def reproduction_number(case):
    _threshold(case, je.reproduction_number, lambda twin: twin.reproduction_number())


@column("`reproduction_number` along a run")
def along_a_run(case):
    """The predator's births for each death, by the prey that there is."""
    times = np.array([0.1, 0.5, 1.1])
    how = {"t": times, "ensemble": case.ensemble, "engine": case.engine}
    for twin, found in case.members(je.reproduction_number(case.model, case.twin.predator, **how)):
        run = twin.run(start_of(twin), times)
        food = run[:, 2] / twin.FULL if "w" in twin.names and hasattr(twin, "FULL") else run[:, 0]
        assert_allclose(found, food / twin.break_even(), 1e-6)


@column("`elasticities`", engines=("fused",), ensemble=False)
def elasticities(case):
    found = je.elasticities(
        je.reproduction_number, case.model, case.twin.predator, at=case.residents
    )
    for name in ("m", *case.kind.other):
        expected = slope(lambda twin: twin.reproduction_number(), case.twin, name)
        assert_allclose(found["derivative"].sel(parameter=name), expected, 1e-4, 1e-7)


# Attractors.


def _living(found):
    (row,) = np.flatnonzero(found["x"] > 0)
    return row


def _has_the_attractors(found, twin):
    assert np.count_nonzero(found["x"] == 0) == 1
    own, expected = found.isel(attractor=_living(found)), twin.attractor()
    figures = expected.mean_x, expected.period
    assert_allclose([own["x"], own["period"]], figures, rtol=1e-6)
    assert_allclose(own["lyapunov"], expected.exponents[0], atol=1e-6)


@column("`basins`", ensemble=False)
def basins(case):
    twin, start = case.twin, start_of(case.twin)
    edge = twin.least_prey(start)
    rows = [twin.with_prey(start, x) for x in (0.05, edge - 1e-3, edge + 1e-3, 0.45)]
    found = je.basins(case.model, table_of(twin, rows), engine=case.engine)
    _has_the_attractors(found, twin)
    living = _living(found)
    assert found["label"].values.tolist() == [1 - living, 1 - living, living, living]


@column("`scan`")
def scan(case):
    for twin, found in case.members(
        je.scan(case.model, je.table(case.columns), 16, engine=case.engine)
    ):
        _has_the_attractors(found, twin)


@column("`tipping`", ensemble=False)
def tipping(case):
    moved = [name for name in ("x", "n") if name in case.twin.names]
    found = je.tipping(case.model, 16, states=moved, engine=case.engine)
    own = found.isel(attractor=_living(found))
    assert own["shock_size"].item() == pytest.approx(case.twin.least_shock(), rel=0.01)
    assert found["x"][own["tips_to"]] == 0


@column("`manifolds`", ensemble=False)
def manifolds(case):
    """The stable manifold of the Allee threshold is the edge of extinction's basin."""
    twin, found = case.twin, je.manifolds(case.model, basins=0, engine=case.engine)
    assert found["complete"]
    y = states(found, twin)
    if twin.free == 2:
        edge = y[(found["curve_kind"][found["point_curve"]] == "stable").values & (y[:, 1] > 0.02)][
            0
        ]
        assert edge[0] == pytest.approx(twin.least_prey(twin.state(*edge[:2])), abs=1e-4)
    saddles = found["special_x"][found["curve_saddle"]].values
    falls = np.isclose(saddles, twin.l) & (found["curve_kind"] == "unstable").values
    ends = np.sort(found["special_x"][found["curve_target"][falls]])
    assert_allclose(ends, [0, twin.resident()], atol=1e-9)


@column("`lyapunov`")
def lyapunov(case):
    found = je.lyapunov(case.model, case.ensemble, 2000, count=2, engine=case.engine)
    for twin, own in case.members(found):
        assert_allclose(own["spectrum"], twin.attractor().exponents, atol=2e-3)


@column("`section`")
def section(case):
    """On a surface that every kind crosses: where t - x is a multiple of 2π."""
    found = je.section(
        case.model, case.ensemble, when=lambda t, y, p: jax.numpy.sin(t - jax.tree.leaves(y)[0].ravel()[0]),
        count=2, skip=1, engine=case.engine,
    )  # fmt: skip
    for twin, own in case.members(found):
        times = own["t_crossing"].values
        run = twin.run(start_of(twin), times)
        assert_allclose(states(own, twin), run, rtol=1e-6)
        assert_allclose(times - run[:, 0], [2 * np.pi, 4 * np.pi], rtol=1e-6)


# Bifurcations.


@column("`hopf`")
def hopf(case):
    found = je.hopf(case.model, HOPF_RANGE, case.ensemble, engine=case.engine)
    for twin, own in case.members(found):
        there = [twin.hopf()] if twin.hopf() else []
        assert own["n_points"] == len(there)
        for point in there:
            assert_allclose([own["m"][0], own["omega"][0]], [point.m, point.omega()], rtol=1e-8)
            by_capacity = slope(lambda other: other.hopf().m, twin, "K")
            assert_allclose(own["derivative"].sel(parameter="K")[0], by_capacity, 1e-5)
    assert found["complete"].all()


@column("`hopf_point`", engines=("diffrax",))
def hopf_point(case):
    for twin, found in case.mapped(lambda model: je.hopf_point(model, HOPF_RANGE)):
        there = twin.hopf()
        assert_allclose(found.value, there.m if there else np.nan, rtol=1e-8)


@column("`nearest_hopf`", engines=("fused",), ensemble=False)
def nearest_hopf(case):
    found = je.nearest_hopf(case.model, {"m": (0.42, 0.9), "l": (0.05, 0.2)})
    assert found["found"] == bool(case.twin.hopf())
    if found["found"]:
        distance, there = case.twin.nearest_hopf((0.05, 0.2))
        assert_allclose(
            [found["distance"], found["m"], found["l"]], [distance, there.m, there.l], 1e-5
        )


@column("`branches` in one parameter", ensemble=False)
def branches(case):
    twin = case.twin
    is_steady = not isinstance(twin, twins.Periodic)
    hopf = is_steady and twin.hopf()
    low = hopf.m - 0.005 if hopf else 0.45 if is_steady else 0.7
    found = je.branches(case.model, {"m": (low, 1.4)}, engine=case.engine)

    def places(kind):
        return found["special_m"].values[found["special_kind"] == kind]

    assert_allclose(places("hopf"), [hopf.m] if hopf else [], 1e-8)
    invasions = places("transcritical" if is_steady else "cycle_transcritical")
    if isinstance(twin, twins.Reset):
        # The prey can rest above the threshold too.
        assert_allclose(invasions, [twin.prey_levels()[-1]], 1e-6)
        invasions = places("cycle_transcritical")
    assert_allclose(invasions, [twin.m * twin.reproduction_number()], 1e-6)
    if hopf:
        is_whole = found["branch_absent"].values[found["point_branch"]] == ""
        (period,) = found["period"].values[
            np.isclose(found["m"], low) & (found["period"] > 0) & is_whole
        ]
        assert period == pytest.approx(twin.but(m=low).cycle_period(), rel=1e-3)
    assert found["complete"].all()


@column("`branches` in two parameters", ensemble=False)
def curves(case):
    if isinstance(case.twin, twins.Periodic):
        found = je.branches(case.model, {"m": (0.7, 1.4), "l": (0.05, 0.15)}, engine=case.engine)
        assert found["branch_kind"].values.tolist() == ["cycle_transcritical"]
        others = [case.twin.but(l=value) for value in found["l"].values[::5]]
        assert_allclose(
            found["m"][::5], [own.m * own.reproduction_number() for own in others], 1e-6
        )
        assert found["complete"].all()
        return
    found = je.branches(case.model, HOPF_RANGE | {"l": (0.05, 0.15)}, engine=case.engine)
    on_hopf = found["branch_kind"].values[found["point_branch"]] == "hopf"
    m, l = found["m"].values[on_hopf], found["l"].values[on_hopf]
    assert on_hopf.any() == bool(case.twin.hopf())
    if on_hopf.any():
        assert_allclose([l.min(), l.max()], [0.05, 0.15])
        assert_allclose(m[::5], [case.twin.but(l=value).hopf().m for value in l[::5]], 1e-7)
    if not found["complete"]:
        assert re.search("grazings|The loop on which", found.attrs["notes"])
        raise Unresolved
