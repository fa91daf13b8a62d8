"""A random model gives the same answers however it is spelled, and in whatever format."""

import functools

import numpy as np
import pytest
from rewritten import FORMATS, SPELLINGS, rewritten

import jaxeco as je

pytestmark = pytest.mark.filterwarnings("ignore:.*the equilibrium in at is unstable")


def states(own, result, pattern="{}"):
    return np.stack([result[pattern.format(k)].values * v for k, v in own.unit.items()], axis=-1)


def in_order(rows):
    return rows[np.lexsort(np.round(rows, 5).T)]


def thresholds(own):
    return {
        "number": je.reproduction_number(own.model, own.infected, at=["S"]),
        "rate": je.invasion_rate(own.model, own.infected, at=["S"]) / own.pace,
    }


def everything(own):
    model, pace, span = own.model, own.pace, {"K": (0.3, 6.0)}
    sizes = np.random.default_rng(0).uniform(0.05, 1, (len(own.unit), 8))
    starts = je.table({k: x / own.unit[k] for k, x in zip(own.unit, sizes, strict=True)})
    rests, ends = je.equilibria(model, infected=own.infected), je.basins(model, starts)
    figures = [rests["stable"], np.nan_to_num(rests["reproduction_number"], nan=-1)]
    hopf, label = je.hopf(model, span), ends["label"].values
    diagram = je.branches(model, span, cycles=False)
    scanned = je.scan(model, {"K": [0.5, 3.0]}, starts)
    solved = je.solve(model, model.start, 3 / pace).ys[0]
    assert (label >= 0).all()
    return {
        "run": states(own, je.simulate(model, starts, 5 / pace, rtol=1e-10)),
        "solved": [solved[model.states.index(k)] * v for k, v in own.unit.items()],
        "number": je.reproduction_number(model, own.infected),
        "numbers": je.reproduction_number(model, own.infected, ensemble={"K": [0.5, 2, 5]}),
        "rate": je.invasion_rate(model, own.infected) / pace,
        "equilibria": in_order(np.column_stack([states(own, rests), *figures])),
        "ends": states(own, ends)[label],
        "absent": (states(own, ends, "{}_max") == 0)[label],
        "periods": ends["period"].values[label] * pace,
        "scan": np.sort(states(own, scanned), axis=1),
        "hopf": in_order(np.column_stack([hopf["K"], hopf["omega"] / pace, np.sign(hopf["l1"])])),
        "specials": np.sort(diagram["special_K"].values),
        "lyapunov": je.lyapunov(model, t=400 / pace)["lyapunov"] / pace,
    }


@functools.cache
def original(answers, seed):
    return answers(rewritten(seed, None, None))


def assert_same(answers, seed, way, folder):
    found = answers(rewritten(seed, way, folder))
    for name, values in original(answers, seed).items():
        # A finite run measures an exponent to about 1 / t, and the rest are solved for.
        error = 0.02 if name == "lyapunov" else 1e-7
        np.testing.assert_allclose(found[name], values, 1e-6, error, err_msg=name)


@pytest.mark.system
@pytest.mark.parametrize(("seed", "way"), list(enumerate((*SPELLINGS, *FORMATS))))
def test_thresholds_do_not_change(seed, way, tmp_path):
    assert_same(thresholds, seed % 3, way, tmp_path)


@pytest.mark.parametrize("way", [*SPELLINGS, *FORMATS])
@pytest.mark.parametrize(
    "seed",
    [pytest.param(k, marks=pytest.mark.exhaustive if k else pytest.mark.system) for k in range(6)],
)
def test_no_answer_changes(seed, way, tmp_path):
    assert_same(everything, seed, way, tmp_path)


def test_a_population_whose_sign_rests_on_a_total_is_not_returned_negative():
    """The dead, 1 - h - i, are never negative, but no rate shows that by itself."""

    def rates(t, y, p):
        h, i, signal = y
        return -h * i, h * i, 1 - h - i - signal

    model = je.model(rates, states=dict.fromkeys(["h", "i", "signal"], (0, 1)))
    shares = np.linspace(0.1, 0.9, 9)
    runs = je.simulate(model, je.table({"h": shares, "i": 1 - shares}), np.linspace(0, 60, 50))
    assert runs["signal"].min() == 0
