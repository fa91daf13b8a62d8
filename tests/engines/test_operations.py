"""The compiler against JAX itself, operation by operation and on random models."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import logistic
from jax import lax
from jax.scipy import special

import jaxeco as je
from jaxeco._engines.llvm.engine import FusedEngine
from jaxeco._engines.xla.engine import FusedXlaEngine
from jaxeco._symbolic import calculus, flatten, graph, surfaces

# With no fallback, what the compiler cannot do fails the test.
FUSED = FusedEngine(fallback=None, without_jit=None, states=1)
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(4, 4))
WIDE = np.concatenate([RNG.normal(size=2000) * 10 ** RNG.uniform(-12, 2.8, 2000), [0, 1, -1]])
EDGES = np.array([0.0, np.inf, -np.inf, np.nan, -1.0, 1.0, 800.0, -800.0])


def fused(function, *columns):
    return FUSED.map(lambda _, *row: function(*row), logistic, {}, *columns)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh"])
def test_vector_functions_are_accurate_to_the_last_digits_and_right_at_the_edges(name):
    x = np.concatenate([WIDE[np.abs(WIDE) < 700], EDGES, np.pi * np.arange(50) / 2])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(fused(getattr(jnp, name), x), expected, rtol=2e-15, atol=1e-300)


@pytest.mark.parametrize("name", ["power", "fmod", "mod", "maximum", "minimum", "arctan2"])
def test_functions_of_two_arguments_match_numpy(name):
    values = np.array([0.0, 1, -1, 2, -2, 3, 0.5, -0.5, 0.1, 7.3, np.nan])
    a, b = (grid.ravel() for grid in np.meshgrid(values, values))
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(a, b)
    np.testing.assert_allclose(fused(getattr(jnp, name), a, b), expected, rtol=1e-14)


SMOOTH = [
    lambda y: y * y[::-1] - y[0] + y**3 / 7 + (2 + y**2) ** -2,
    lambda y: jnp.exp(-y) + jnp.expm1(y / 3) + jnp.exp2(y) + jnp.square(y),
    lambda y: jnp.log(2 + y**2) + jnp.log1p(y**2) + jnp.log10(3 + y**2) + jnp.log2(1 + y**2),
    lambda y: jnp.sin(y) * jnp.cos(2 * y) + jnp.tan(jnp.tanh(y)),
    lambda y: jnp.sinh(y / 3) + jnp.cosh(y / 3) + jnp.arcsinh(y) + jnp.arccosh(2 + y**2),
    lambda y: jnp.arctan(y) + jnp.arctan2(y, 2 + y[0] ** 2) + jnp.arctanh(jnp.sin(y) / 2),
    lambda y: jnp.arcsin(jnp.sin(y) / 2) * jnp.arccos(jnp.cos(y) / 2),
    lambda y: jnp.sqrt(1 + y**2) + lax.rsqrt(1 + y**2) + jnp.cbrt(1 + y**2) + jnp.hypot(y, 1.0),
    lambda y: (1 + y**2) ** 0.3 + (1 + y**2) ** -1.5 + (2 + y**2) ** jnp.sin(y[1]) + 2.0**y,
    lambda y: jax.nn.sigmoid(y) + jax.nn.softplus(y) + jax.nn.softmax(y),
    lambda y: special.erf(y) - special.erfc(y / 2),
    lambda y: (
        MATRIX @ y + y @ MATRIX + jnp.outer(y, y).sum(0) + jnp.einsum("ij,j,j->i", MATRIX, y, y)
    ),
    lambda y: jnp.cumsum(y) + jnp.cumprod(y) + y.mean() + y.prod() + jnp.linalg.norm(1 + y**2),
    lambda y: (
        jnp.roll(y, 1) + y[np.array([2, 0, 0, 3])] + jnp.tile(y[:2], 2) + jnp.repeat(y[2:], 2)
    ),
    lambda y: y.at[1].set(y[0]).at[np.array([0, 0, 2])].add(y[1:]).at[2:].multiply(y[0]),
    lambda y: jnp.pad(jnp.diff(y), (1, 0)) + jnp.stack(jnp.split(y, 2), 1).T.ravel(),
    lambda y: jnp.diag(y) @ y + jnp.triu(jnp.outer(y, y))[1] + jnp.trace(y.reshape(2, 2)),
    lambda y: (
        lax.fori_loop(0, 3, lambda i, v: jnp.sin(v) + i, y)
        + lax.scan(lambda c, v: (c * v, c + v), y[0], y, reverse=True)[1]
    ),
    lambda y: jax.grad(lambda v: jnp.sin(v).prod())(y) + jax.checkpoint(jnp.cos)(y),
]
KINKED = [
    lambda y: jnp.where((y > 0) & ~(y[0] >= 1) | (y <= -1), y, 2 * y),
    lambda y: jnp.minimum(y, y[1]) + jnp.maximum(y, 0.2) + jnp.clip(y, -0.5, 0.5) + jnp.abs(y),
    lambda y: y.max() + y.min() + jax.nn.relu(y) + lax.cummax(y) + y[jnp.argmax(y)],
]
JUMPING = [
    lambda y: (
        jnp.floor(y) + jnp.ceil(y) + jnp.round(y) + jnp.trunc(y) + jnp.sign(y) + y % 0.7 + y // 0.3
    ),
    lambda y: lax.cond(y[0] > 0, jnp.sin, jnp.cos, y) + jnp.select([y > 1, y > 0], [y, -y], 3.0),
    lambda y: (
        (y > 0).sum() + jnp.heaviside(y, 0.5) + jnp.any(y > 1) + jnp.all(y < 1) + y.astype(int) // 2
    ),
    lambda y: lax.dynamic_update_slice(y, y[:2], (jnp.argmin(y),)),
    lambda y: jnp.interp(y, np.array([-1.0, 0, 0.5, 2]), np.array([3.0, 1, 4, 2])),
]


@pytest.mark.parametrize("function", SMOOTH + KINKED + JUMPING)
def test_each_operation_matches_jax(function):
    y = np.random.default_rng(1).normal(size=(50, 4))
    np.testing.assert_allclose(
        fused(function, y), jax.jit(jax.vmap(function))(y), rtol=1e-12, atol=1e-13
    )


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-12), ("float32", 1e-4)])
@pytest.mark.system
def test_each_operation_matches_jax_on_xlas_devices(precision, error):
    def every(y):
        return [function(y) for function in SMOOTH + KINKED + JUMPING]

    y = np.random.default_rng(1).normal(size=(50, 4))
    engine = FusedXlaEngine(tuple(jax.devices("cpu")), precision)
    found = engine.map(lambda _, row: every(row), logistic, {}, y)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(every))(y), rtol=error, atol=error)


def test_the_graphs_own_derivatives_match_jax():
    def function(y):
        return sum(part(y) for part in SMOOTH + KINKED) + y % 0.7

    inputs, point, direction = graph.variables((4,)), RNG.normal(size=4), RNG.normal(size=4)
    outputs, _ = flatten.trace(function, inputs)
    change = calculus.directional(
        list(outputs), dict(zip(inputs, map(graph.constant, direction), strict=True))
    )
    values = graph.substitute(change, dict(zip(inputs, map(graph.constant, point), strict=True)))
    expected = jax.jit(lambda y, v: jax.jvp(function, (y,), (v,))[1])(point, direction)
    np.testing.assert_allclose([node.value for node in values], expected, rtol=1e-11)


@pytest.mark.system
@pytest.mark.parametrize(("seed", "locates"), [(0, False), (0, True), (1, False), (2, False)])
def test_the_engines_agree_on_random_models(seed, locates, monkeypatch):
    """Between them, the three models use every operation that has no jump."""
    if not locates:
        # To locate their many kinks takes minutes of compiling.
        monkeypatch.setattr(surfaces, "MOST_SURFACES", 0)
        monkeypatch.setattr(surfaces, "MOST_KINKS", 0)
    parts = SMOOTH + KINKED
    chosen = np.random.default_rng(7).permutation(len(parts))[seed::3]
    weights = np.random.default_rng(seed).normal(size=(len(chosen), 4))

    @je.model(states=dict.fromkeys("abcd", (0.1, 1)), params={"gain": 1.0, "weights": weights})
    def random(t, y, p):
        drive = sum(w * jnp.tanh(parts[i](y) / 3) for w, i in zip(p.weights, chosen, strict=True))
        drive = p.gain * drive + jnp.sin(t)
        return y[0] * (drive[0] - y[0]), y[1] * (drive[1] - y[1]), *(drive[2:] - y[2:])

    members = je.sample(12, random.ranges | {"gain": (0.5, 1)}, seed)
    runs = [
        je.simulate(random, members, [1.0, 2.5], solver="tsit5", rtol=1e-10, engine=name)
        for name in ("fused", "diffrax")
    ]
    monkeypatch.setenv("JAXECO_FUSED_TARGET", "xla")
    runs.append(je.simulate(random, members, [1.0, 2.5], solver="tsit5", rtol=1e-10))
    assert runs[2].attrs["engine_target"] == "xla"
    assert runs[0]["ok"].all()
    for state in random.states:
        for other in runs[1:]:
            np.testing.assert_allclose(runs[0][state], other[state], rtol=1e-6, atol=1e-7)


def test_an_unknown_primitive_goes_to_diffrax_and_the_result_says_why():
    @je.model(states=["x"], start={"x": 1})
    def unusual(t, y, p):
        return -y * special.digamma(1 + 0.0 * t + lax.stop_gradient(y - y))

    result = je.simulate(unusual, t=1.0, rtol=1e-7)
    assert result.attrs["engine"] == "diffrax"
    assert "digamma" in result.attrs["engine_reason"]
    assert result["x"].item() == pytest.approx(math.exp(np.euler_gamma), rel=1e-6)
    with pytest.raises(ValueError, match=r"fused engine cannot run.*digamma.*diffrax"):
        je.simulate(unusual, t=1.0, engine="fused")
