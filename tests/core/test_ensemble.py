import itertools
import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import jaxeco as je
from jaxeco._core import sampling
from jaxeco._core.members import bind

MODEL = je.model(
    lambda t, y, p: y, states={"x": (0, 2), "y": (0, 6)}, params={"a": 1, "b": 2, "v": [1, 2]}
)
UNIT = dict.fromkeys("abxy", (0, 1))
every_method = pytest.mark.parametrize("method", ["random", "sobol", "lhs"])


def columns(ensemble, indices=None):
    return bind(MODEL, ensemble).columns(np.arange(ensemble.size) if indices is None else indices)


def test_a_product_has_every_combination_in_row_major_order():
    rows = je.table({"y": [7, 8], "a": [70, 80]})
    members = bind(MODEL, je.grid({"x": [1, 2, 3], "b": 5}) * rows)
    starts, varied = members.take(np.arange(6))
    assert starts.tolist() == [list(pair) for pair in itertools.product([1, 2, 3], [7, 8])]
    assert varied["a"].tolist() == [70, 80] * 3
    assert (members.dims, members.shape) == (("x_0", "member"), (3, 2))
    assert members.model.params["b"] == 5


def test_a_name_left_out_takes_the_models_value():
    starts, varied = bind(MODEL, {"x": [0.5]}).take(np.arange(1))
    assert (starts.tolist(), varied) == ([[0.5, 3]], {})


@every_method
def test_a_member_is_the_same_however_the_work_is_split(method):
    ensemble = je.sample(1000, UNIT, seed=3, method=method)
    whole = columns(ensemble)
    for share in np.array_split(np.random.default_rng(0).permutation(1000), [1, 8, 300]):
        for name, column in columns(ensemble, share).items():
            assert (column == whole[name][share]).all()
    reordered = je.sample(1000, dict(reversed(UNIT.items())), seed=3, method=method)
    assert (columns(reordered)["a"] == whole["a"]).all()
    assert not np.isin(columns(je.sample(1000, UNIT, seed=4, method=method))["a"], whole["a"]).any()


@every_method
def test_a_trillion_members_cost_no_memory(method):
    columns(je.sample(2, UNIT, method=method))  # Imports are not the ensemble's.
    tracemalloc.start()
    last = columns(je.sample(1e12, UNIT, method=method), np.arange(10**12 - 1000, 10**12))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert stats.kstest(last["a"], "uniform").pvalue > 1e-3


@every_method
def test_draws_are_uniform_and_independent_on_their_own_scale(method):
    drawn = columns(je.sample(4096, {"a": (1e-3, 1e5, "log"), "b": (-2, 6)}, method=method))
    a, b = (np.log10(drawn["a"]) + 3) / 8, (drawn["b"] + 2) / 8
    counts = np.histogram2d(a, b, 8, [(0, 1), (0, 1)])[0]
    assert counts.sum() == 4096
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("n", [1, 2, 7, 64, 65, 1000])
def test_a_latin_hypercube_has_one_member_in_each_stratum(n):
    for column in columns(je.sample(n, UNIT, method="lhs")).values():
        assert sorted(np.floor(column * n)) == list(range(n))


def test_small_latin_hypercubes_take_every_order_equally_often():
    orders = [tuple(sampling.latin(np.arange(3), 3, seed, "x").argsort()) for seed in range(180)]
    counts = [orders.count(order) for order in itertools.permutations(range(3))]
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("first", [0, 2**40])
def test_sobol_points_form_a_net_at_any_place_in_the_sequence(first):
    drawn = columns(je.sample(2**41, UNIT, method="sobol"), first + np.arange(256))
    for k in range(9):
        boxes = np.floor(drawn["a"] * 2**k) * 2 ** (8 - k) + np.floor(drawn["b"] * 2 ** (8 - k))
        assert sorted(boxes) == list(range(256))


def test_sobol_points_are_as_even_as_scipys_in_many_dimensions():
    ours = np.column_stack([sampling.sobol(np.arange(512), d, 0) for d in range(20)])
    theirs = stats.qmc.Sobol(20, rng=0).random(512)
    assert stats.qmc.discrepancy(ours) == pytest.approx(stats.qmc.discrepancy(theirs), rel=0.1)


def test_sobol_directions_are_scipys():
    points = stats.qmc.Sobol(sampling.SOBOL_MAX_DIMENSIONS, scramble=False).random(256)
    for dimension in (*range(40), 1111, sampling.SOBOL_MAX_DIMENSIONS - 1):
        # In SciPy's order, that of the Gray code, point 2**k - 1 is direction k alone.
        directions = sampling._directions(dimension)[:8] * 2.0**-sampling.SOBOL_BITS
        assert directions.tolist() == points[2 ** np.arange(1, 9) - 1, dimension].tolist()


def test_a_seed_gives_the_same_members_in_every_release():
    # The first outputs of SplitMix64 from the state 0, as its reference program prints them.
    assert sampling._random_bits(np.array([1, 2]), np.uint64(0)).tolist() == [
        0xE220A8397B1DCDAF,
        0x6E789E6AA1B965F4,
    ]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: je.grid({"x": []}), ValueError, "empty"),
        (lambda: je.grid({"x": [[1, 2]]}), ValueError, "flat"),
        (lambda: je.grid({"x": "1:2:3"}), TypeError, "real numbers"),
        (lambda: je.grid([1, 2]), TypeError, "mapping"),
        (lambda: je.grid({"x": [1]}) * je.grid({"x": 2}), ValueError, "both"),
        (lambda: je.grid({"X": [1]}), ValueError, "Did you mean 'x'"),
        (lambda: je.grid({"a": [1, math.nan]}), ValueError, "NaN"),
        (lambda: je.grid({"v": [1, 2, 3, 4, 5]}), ValueError, "but v has the shape"),
        (lambda: je.sample(0, UNIT), ValueError, "at least 1"),
        (lambda: je.sample(2.5, UNIT), TypeError, "whole number"),
        (lambda: je.sample(1e19, UNIT), ValueError, "too many"),
        (lambda: je.sample(9, {"x": (2, 1)}), ValueError, "empty"),
        (lambda: je.sample(9, {"x": (1, 2, 3)}), TypeError, r"\(low, high\)"),
        (lambda: je.sample(9, {"x": (0, 1, "log")}), ValueError, "above 0"),
        (lambda: je.sample(9, {"x": (1, 2, "logs")}), ValueError, "Did you mean 'log'"),
        (lambda: je.sample(9, UNIT, method="Sobol"), ValueError, "Did you mean 'sobol'"),
        (lambda: je.sample(2**53, UNIT, method="sobol"), ValueError, "at most"),
        (lambda: [1, 2], TypeError, "Expected an ensemble"),
    ],
)
def test_a_faulty_ensemble_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        bind(MODEL, make())
