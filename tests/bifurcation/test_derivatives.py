from functools import partial

import jax.numpy as jnp
import numpy as np
from bifurcation_cases import planar

from jaxeco._bifurcation.continuation import derivatives, kernels


def test_the_kernels_agree_with_jax():
    def rates(x, y, p):
        return x**p.a / (1 + y) - jnp.exp(p.b * x * y), jnp.sin(x) * jnp.sqrt(y) + p.a * jnp.tanh(y)

    equations, rng = planar(rates, a=2.5, b=1)._equations, np.random.default_rng(0)
    y, theta, u, v = rng.uniform(0.5, 1.5, (4, 1500, 2))
    first = derivatives._program(derivatives._first_order, equations, 128)
    higher = derivatives._program(partial(derivatives._higher_order, None), equations, 128)
    for kernel, general, inputs in [
        (kernels.first_order(equations, True), first, (y, theta[0], u[0])),
        (kernels.first_order(equations, True), first, (y[:3], theta[1], u[1])),
        (kernels.first_order(equations, False), first, (y, theta, u[0])),
        (kernels.higher_order(equations), higher, (y, u, v, theta)),
    ]:
        count = len(inputs[0])
        np.testing.assert_allclose(kernel(count, *inputs), general(count, *inputs), 1e-11, 1e-11)
