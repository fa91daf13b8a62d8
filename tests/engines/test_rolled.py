"""Large models in loops, against SciPy on the same rates written in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from structured_cases import community, ring

import jaxeco as je
from jaxeco._engines.fused import program
from jaxeco._engines.llvm import kernel, target
from jaxeco._symbolic import graph
from jaxeco._symbolic.evaluation import in_numpy
from jaxeco._symbolic.structure import analyse, never_negative

N = 17
RNG = np.random.default_rng(0)
A, PLACES = RNG.uniform(0, 2 / N, (N, N)), RNG.uniform(0, 3, N)
START = RNG.uniform(0.1, 1, N)


@pytest.fixture
def kernels(monkeypatch):
    """Those that advance members. Nothing may go to XLA in their place."""
    seen, run = [], kernel.Kernel.run

    def noted(self, *arguments, **named):
        seen.extend([self] * bool(self.program.carried))
        run(self, *arguments, **named)

    monkeypatch.setattr(kernel.Kernel, "run", noted)
    monkeypatch.setattr("jaxeco._engines.xla.engine.DiffraxEngine.advance", None)
    return seen


def model_of(rates, size=N, **params):
    return je.model(
        lambda t, y, p: rates(t, y[0], p, jnp),
        states={"x": (0, 1)},
        params=params,
        start={"x": np.resize(START, size)},
        coords={"place": size},
        dims={"x": "place"},
    )


def by_scipy(rates, p, times, size=N, method="DOP853"):
    span, start = (0, times[-1]), np.resize(START, size)
    options = {"rtol": 1e-11, "atol": 1e-13, "t_eval": times}
    return solve_ivp(lambda t, x: rates(t, x, p, np), span, start, method, **options).y.T


def _filled(matrix, xp):
    return xp.where(np.eye(N) > 0, 1, matrix) if xp is np else matrix.at[np.diag_indices(N)].set(1)


WAYS = {
    "matmul": lambda t, x, p, xp: x * (1 - p.A @ x),
    "from the left": lambda t, x, p, xp: x * (1 - x @ p.A),
    "constants": lambda t, x, p, xp: x * (1 - p.s * (A.T @ x)),
    "sum": lambda t, x, p, xp: x * (1 - (p.A * x).sum(axis=1)),
    "both sides": lambda t, x, p, xp: x - (x[:, None] * p.A * x[None, :]).sum(axis=0),
    "scaled": lambda t, x, p, xp: x * (1 - (xp.eye(N) + p.s * p.A) @ x),
    "forced": lambda t, x, p, xp: x * (1 - ((2 + xp.sin(t)) * p.A) @ x),
    "diagonal set": lambda t, x, p, xp: x * (1 - _filled(p.s * p.A, xp) @ x),
    "dispersal": lambda t, x, p, xp: p.A @ x - p.A.sum(axis=0) * x - p.s * x**2,
    "normalised": lambda t, x, p, xp: (p.A / p.A.sum(axis=1, keepdims=True)) @ x - 2 * x,
    "distances": lambda t, x, p, xp: xp.exp(-abs(p.at[:, None] - p.at) / p.s) @ x * (1 - x) - x,
    "saturating": lambda t, x, p, xp: x - (p.A * x / (1 + p.A @ x)[:, None]).T @ x,
}


@pytest.mark.parametrize("way", WAYS)
def test_a_matrix_stays_whole_however_it_is_written(kernels, way):
    model, times = model_of(WAYS[way], A=A, s=0.7, at=PLACES), [0.5, 2.0]
    assert len(graph.in_order(analyse(model._equations).rates)) < 20 * N
    result = je.simulate(model, {"s": [0.7, 1.3]}, times, solver="tsit5", rtol=1e-9)
    assert kernels[0].program.matrices
    for row, s in enumerate([0.7, 1.3]):
        expected = by_scipy(WAYS[way], model.with_params(s=s).params, times)
        np.testing.assert_allclose(result["x"][row], expected, rtol=1e-7)


@pytest.mark.parametrize("solver", ["dopri8", "taylor", "implicit"])
def test_every_method_takes_products(kernels, solver):
    model = model_of(WAYS["scaled"], A=A, s=0.7)
    result = je.simulate(model, {}, [3.0], solver=solver, rtol=1e-9)
    np.testing.assert_allclose(
        result["x"], by_scipy(WAYS["scaled"], model.params, [3.0]), rtol=1e-7
    )


def test_a_matrix_that_reads_the_states_is_written_out_and_still_rolled(kernels):
    def rates(t, x, p, xp):
        return (p.A * xp.tanh(x[None, :] - x[:, None])).sum(axis=1)

    model = model_of(rates, A=A)
    result = je.simulate(model, {}, [2.0], solver="tsit5", rtol=1e-9)
    assert kernels[0].program.is_rolled
    np.testing.assert_allclose(result["x"], by_scipy(rates, model.params, [2.0]), rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"engine": "diffrax"}, marks=pytest.mark.system)],
    ids=["fused", "diffrax"],
)
def test_each_member_has_its_own_arrays(options):
    def rates(t, x, p, xp):
        return (p.A - xp.eye(N)) @ x - p.at * x

    model = model_of(rates, A=A, at=PLACES)
    members = je.sample(70, {"A": (0, 0.2), "A[0,1]": (1, 2), "at": (0, 1)})
    result = je.simulate(model, members, 1.0, solver="tsit5", **options)
    assert result["A"].shape == (70, N, N)
    assert result["A"][:, 0, 1].min() > 1
    for own in (result.isel(member=i) for i in range(70)):
        exact = expm(own["A"].values - np.diag(1 + own["at"].values)) @ START
        np.testing.assert_allclose(own["x"], exact, rtol=1e-6)


@pytest.mark.system
def test_the_code_does_not_grow_with_the_states(kernels):
    for model in (community(30), community(120), ring(20), ring(80)):
        je.simulate(model, {}, 0.1, solver="tsit5")
    lengths = [len(kernel.KernelText(k.program, target.host()).text) for k in kernels]
    assert lengths[1] < 1.5 * lengths[0]
    assert lengths[3] < 1.5 * lengths[2]


@pytest.mark.system
@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_stiff_chain_of_200_states_has_a_sparse_jacobian(kernels, as_matrix):
    chain = np.eye(200, k=1) + np.eye(200, k=-1)
    chain = 1e4 * (chain - np.diag(chain.sum(axis=0)))

    def rates(t, x, p, xp):
        spread = 1e4 * xp.diff(xp.concatenate([x[:1], x, x[-1:]]), 2)
        return (p.chain @ x if as_matrix else spread) + x * (1 - x)

    model = model_of(rates, 200, chain=chain)
    result = je.simulate(model, {}, [3.0], solver="implicit", rtol=1e-7)
    # An explicit method would need 30,000 steps, and a dense matrix 5 million operations for each.
    assert result["steps"] < 400
    assert len(kernels[0].program.nodes) < 60_000
    expected = by_scipy(rates, model.params, [3.0], 200, "LSODA")
    np.testing.assert_allclose(result["x"], expected, rtol=1e-6)


def test_signs_are_read_from_a_matrix_row_by_row():
    def rates(t, x, p, xp):
        return p.A @ x

    model = model_of(rates, A=A - np.eye(N))
    assert never_negative(model).all()
    assert not never_negative(model.with_params({"A[3,5]": -0.1})).any()


@pytest.mark.system
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32 - 1))
def test_any_graph_has_the_same_values_in_loops(seed):
    rng, width = np.random.default_rng(seed), 70
    x, shared = graph.variables((width,)), graph.variables((width,))
    layers = [x, shared, graph.array(list(map(graph.constant, rng.normal(size=width))))]
    rules = [
        lambda a, b, c: a * b + c,
        lambda a, b, c: graph.where(a < b, c, a),
        lambda a, b, c: graph.apply("tanh", a - c) * b,
        lambda a, b, c: graph.apply("max", abs(a), b) / (1 + c * c),
    ]
    for _ in range(12):
        parts = (np.roll(layers[i], rng.integers(3)) for i in rng.integers(len(layers), size=3))
        layers.append(graph.array(list(map(rules[rng.integers(4)], *parts))))
    # Trees that are like no other, and some of them the same for all members.
    for _ in range(30):
        own = (layers[i][rng.integers(3)] for i in rng.integers(1, 3, size=3))
        layers[-1][rng.integers(width)] += rules[rng.integers(4)](*own) * x[0]
    outputs = [*np.concatenate(layers[-4:]), graph.total(layers[-1]), x[3], graph.ONE]
    loop = program.Program(list(shared), list(x), [], outputs, graph.TRUE)
    values, same, found = (
        rng.normal(size=(width, 11)),
        rng.normal(size=width),
        np.empty((len(outputs), 11)),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "_LONG", 0)
        kernel.Kernel(loop).run(11, same, list(values), list(found))
    expected = np.broadcast_arrays(*in_numpy(outputs, (x, values), (shared, same)))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
