import jax
import numpy as np
import pytest
from noise_cases import linear
from scipy import stats

from jaxeco._engines import philox
from jaxeco._engines.engine import choose_engine
from jaxeco._engines.steppers.noise.variates import normals, poisson

# The known answers of Random123, by D. E. Shaw Research: a counter, a key, and the block.
KNOWN = [
    ("0 0 0 0 0 0", "5f6fb709 0d893f64 4f121f81 4f730a48"),
    (
        "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0",
        "4dfccaba 190a87f0 c47362ba b6b5242a",
    ),
]


def _uniforms(model, floats):
    return philox.Stream(floats[1], floats[2]).uniforms(floats[0])


@pytest.mark.parametrize(
    ("engine", "target"), [("fused", "llvm"), ("fused", "xla"), ("diffrax", "")]
)
def test_every_engine_draws_the_published_numbers(engine, target, monkeypatch):
    monkeypatch.setenv("JAXECO_FUSED_TARGET", target)
    given, block = (
        np.array([[int(w, 16) for w in own.split()] for own in part], "<u4")
        for part in zip(*KNOWN, strict=True)
    )
    found = choose_engine(linear, engine, "cpu").map(_uniforms, linear, {}, given.view("<f8"))
    bits = block[:, ::2] * 2.0**20 + (block[:, 1::2] >> 12)
    np.testing.assert_array_equal(np.transpose(found), (bits + 0.5) / 2**52)


@pytest.mark.parametrize("mean", [0, 0.01, 1, 4.99, 5, 9, 100, 1e4])
def test_poisson_numbers_have_their_distribution(mean):
    """At evenly spaced chances. With the second at a quarter turn, the first sets a normal number."""
    chances = (np.arange(50_000) + 0.5) / 50_000
    w = stats.norm.ppf(chances)
    pair = (chances, chances) if mean < 5 else (np.exp(-w * w / 2), np.where(w > 0, 0.75, 0.25))
    drawn, exact = np.asarray(jax.jit(poisson)(mean, *pair)), stats.poisson.ppf(chances, mean)
    assert np.mean(drawn != exact) < 2e-3
    assert drawn.mean() == pytest.approx(exact.mean(), rel=1e-4)
    assert drawn.var() == pytest.approx(exact.var(), rel=1e-3)


def test_normal_numbers_are_those_of_box_and_muller():
    first, second = np.random.default_rng(0).random((2, 1000))
    expected = np.sqrt(-2 * np.log(first)) * np.exp(2j * np.pi * (second - 0.5))
    np.testing.assert_allclose(normals(first, second), [expected.imag, expected.real], atol=1e-7)
