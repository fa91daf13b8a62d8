"""No answer depends on how a model is written: its units, its order, a tally, or a total."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore:.*the equilibrium in at is unstable")

SEEDS = range(4)
NAMES = ["a", "b", "c"]


def web(y, p):
    """Two competitors, which may exclude each other, and a predator that gets sated."""
    a, b, c = y
    k, eaten = p.k, p.v * a * c / (0.5 + a)
    return (
        a * (1 - a / (2 * k[0]) - 1.5 * k[1] * b) - eaten,
        k[2] * b * (1 - b - 1.5 * k[3] * a),
        0.8 * eaten - 0.45 * k[4] * c,
    )


def closed(y, p):
    """A nutrient, its consumer and that one's grazer."""
    a, b, c = y
    k, grazed = p.k, p.v * b * c / (0.6 + b)
    uptake, deaths = 2 * p.k[0] * a * b / (k[1] + a), (0.1 * k[2] * b, 0.3 * k[4] * c)
    return (
        sum(deaths) + 0.3 * grazed - uptake,
        uptake - deaths[0] - grazed,
        0.7 * grazed - deaths[1],
    )


@functools.cache
def rates_of(field, change):
    def rates(t, y, p):
        if change == "reordered":
            return field(y[::-1], p)[::-1]
        if change == "tallied":
            own = field((y[0], y[2], y[3]), p)
            return own[0], y[2] * y[3], own[1], own[2]
        if change == "replaced":
            return field((p.total - y[0] - y[1], y[0], y[1]), p)[1:]
        return jnp.stack(field(y / p.units, p)) * p.units

    return rates


class Written:
    """One random model in one form, with its answers in the original's units."""

    def __init__(self, field, seed, change):
        rng = np.random.default_rng(seed)
        params = {"k": rng.uniform(0.7, 1.4, 5), "v": 1.0}
        start, self.starts = rng.uniform(0.2, 0.8, 3), rng.uniform(0.05, 1, (12, 3))
        self.starts *= start.sum() / self.starts.sum(axis=1, keepdims=True)
        units = 10.0 ** rng.integers(-12, 13, 3) if change == "rescaled" else np.ones(3)
        self.unit = dict(zip(NAMES, units, strict=True))
        orders = {"reordered": "cba", "tallied": ["a", "catch", "b", "c"], "replaced": "bc"}
        states = list(orders.get(change, NAMES))
        own = dict(zip(NAMES, start * units, strict=True))
        self.model = je.model(
            rates_of(field, change),
            states=states,
            params=params | {"units": units, "total": start.sum()},
            start={name: own.get(name, 0.0) for name in states},
        )
        columns = dict(zip(NAMES, (self.starts * units).T, strict=True))
        self.table = je.table({name: columns[name] for name in states if name in columns})
        self.total = start.sum()

    def states(self, result, pattern="{}"):
        b, c = (result[pattern.format(k)].values / self.unit[k] for k in "bc")
        has_a = pattern.format("a") in result
        a = result[pattern.format("a")].values / self.unit["a"] if has_a else self.total - b - c
        return np.stack([a, b, c], axis=-1)

    def answers(self):
        model, span = self.model, {"v": (0.3, 3.0)}
        found = je.equilibria(model)
        points = self.states(found)
        # With `a` replaced, the model no longer knows that it cannot be negative.
        rows = np.flatnonzero(points[:, 0] > -1e-9)
        rows = rows[np.lexsort(np.round(points[rows], 6).T)]
        ends, hopf = je.basins(model, self.table), je.hopf(model, span)
        hopf, label = hopf.isel(point=self.states(hopf)[:, 0] > 0), ends["label"].values
        assert (label >= 0).all()
        scanned = je.scan(model, {"v": [0.4, 2.5]}, self.table)
        diagram = je.branches(model, span, cycles=False)
        is_real = self.states(diagram, "special_{}")[:, 0] > -1e-9
        exponent = je.lyapunov(model.with_params(v=0.3), t=400.0)
        return {
            "run": self.states(je.simulate(model, self.table, 5.0, rtol=1e-10)),
            "equilibria": points[rows],
            "stable": found["stable"].values[rows],
            "invasion": float(je.invasion_rate(model, "c", at=self.residents())),
            "ends": self.states(ends)[label],
            "periods": ends["period"].values[label],
            "decay": ends["lyapunov"].values[label],
            "scan": np.sort(self.states(scanned), axis=1),
            "hopf": np.array([hopf["v"], hopf["omega"], np.sign(hopf["l1"])]),
            "specials": diagram["special_v"].values[is_real],
            "lyapunov": exponent["lyapunov"].item(),
        }

    def residents(self):
        is_web = self.model._equations.rates in {rates_of(web, k) for k in CHANGES}
        return ["a"] if is_web else [k for k in "ab" if k in self.model.states]


CHANGES = (None, "rescaled", "reordered", "tallied", "replaced")
# A finite run measures an exponent to about 1 / t, and the rest are solved for.
ERRORS = {"lyapunov": 0.01}


@functools.cache
def original(field, seed):
    return Written(field, seed, None).answers()


@pytest.mark.system
@pytest.mark.parametrize(
    ("field", "change"),
    [(web, k) for k in CHANGES[1:] if k != "replaced"] + [(closed, k) for k in CHANGES[1:]],
)
def test_no_answer_changes(field, change):
    for seed in SEEDS:
        expected, got = original(field, seed), Written(field, seed, change).answers()
        for name, values in expected.items():
            error, where = ERRORS.get(name, 1e-7), f"{name}, seed {seed}"
            np.testing.assert_allclose(got[name], values, 1e-6, error, err_msg=where)


@pytest.mark.system
@pytest.mark.parametrize("change", ["rescaled", "reordered", "tallied"])
def test_the_smallest_shock_does_not_change(change):
    def sizes(written):
        result = je.tipping(written.model.with_params(v=0.1), written.table, states=written.unit)
        return np.sort(result["shock_size"].values)

    expected = sizes(Written(web, 0, None))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(sizes(Written(web, 0, change)), expected, rtol=0.02)


@pytest.mark.system
@pytest.mark.parametrize("field", [web, pytest.param(closed, marks=pytest.mark.system)])
def test_every_stable_end_is_a_listed_equilibrium(field):
    count = 0
    for seed in range(12):
        written = Written(field, seed, "rescaled")
        found, ends = je.equilibria(written.model), je.basins(written.model, written.table)
        listed = written.states(found)[found["stable"].values]
        for end in written.states(ends)[ends["kind"].values == "equilibrium"]:
            assert np.isclose(listed, end, rtol=1e-9, atol=0).all(axis=1).sum() == 1
            count += 1
    assert count >= 4
