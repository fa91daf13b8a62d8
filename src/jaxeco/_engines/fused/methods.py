"""One step of each method, as a scalar graph."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxeco._engines.fused.field import Field
from jaxeco._engines.steppers import rosenbrock
from jaxeco._engines.steppers.adaptive import Trial
from jaxeco._engines.steppers.rosenbrock import combined
from jaxeco._symbolic import calculus, flatten, graph, linear, products
from jaxeco._symbolic.graph import ONE, Node

# The operations of a Jacobian, or of its factors, beyond which whole matrices in XLA are quicker.
_MOST_IMPLICIT = 200_000


@dataclasses.dataclass(frozen=True)
class Tableau:
    """An explicit method whose last stage is the solution, and the first stage of the next step."""

    a: Sequence[Sequence[float]]
    c: Sequence[float]
    error: Sequence[float]
    # Each stage's weight within the step, in powers of the share of it that has passed, from the first.
    within: Sequence[Sequence[float]] = ()


# Tsitouras (2011). A test holds these equal to diffrax's, which takes longer to import than this
# engine takes to compile.
TSIT5 = Tableau(
    a=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
         -0.028269050394068383),
        (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
         2.324710524099774),
    ),
    c=(0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0),
    error=(0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629,
           -0.5823571654525552, 0.45808210592918686, -0.015151515151515152),
    within=[
        (size * np.polymul(first, second)[::-1]).tolist() for size, first, second in (
            (-1.0530884977290216, (1, -1.3299890189751412), (1, -1.4364028541716351, 0.7139816917074209)),
            (0.1017, (1, 0), (1, -2.1966568338249754, 1.2949852507374631)),
            (2.490627285651252793, (1, 0), (1, -2.38535645472061657, 1.57803468208092486)),
            (-16.54810288924490272, (1, -1.21712927295533244, 0), (1, -0.61620406037800089)),
            (47.37952196281928122, (1, -1.203071208372362603, 0), (1, -0.658047292653547382)),
            (-34.87065786149660974, (1, -1.2, 0), (1, -2 / 3)),
            (2.5, (1, -1, 0), (1, -0.6)),
        )
    ],
)  # fmt: skip

Method = Callable[[Field, Node, Node, np.ndarray, np.ndarray], Trial]


def dopri8() -> Tableau:
    from diffrax import Dopri8

    tableau = Dopri8.tableau
    return Tableau(
        [a.tolist() for a in tableau.a_lower], tableau.c.tolist(), tableau.b_error.tolist()
    )


def method(name: str) -> tuple[Method, int]:
    """A method, and the power of the step size in its error estimate."""
    if name == "implicit":
        return _rosenbrock, rosenbrock.ORDER
    tableau, order = (TSIT5, 5) if name == "tsit5" else (dopri8(), 8)
    return functools.partial(_runge_kutta, tableau), order


def _runge_kutta(
    tableau: Tableau, field: Field, t: Node, h: Node, z: np.ndarray, k: np.ndarray
) -> Trial:
    stages, point, x = [k], z, z
    for weights, fraction in zip(tableau.a, tableau.c, strict=True):
        point = z + combined(weights, stages) * h
        k, x = field(t + fraction * h, point)
        stages.append(k)
    error = combined(tableau.error, stages)
    powers = enumerate(np.transpose(tableau.within).tolist())
    polynomial = [combined(weights, stages) * graph.power(1 / h, i) for i, weights in powers]
    error = (error if tableau.error[-1] else _spoilt_by(k, error)) * h
    return Trial(point, k, x, error, [z, *polynomial])


def _spoilt_by(rates: np.ndarray, error: np.ndarray) -> np.ndarray:
    """`error`, made NaN if the rates at the step's end, which it does not use, are not finite."""
    size = graph.total(abs(rates))
    return graph.array([error[0] + (size - size), *error[1:]])


def _rosenbrock(field: Field, t: Node, h: Node, z: np.ndarray, k: np.ndarray) -> Trial:
    if products.written_size(graph.in_order(rates := field.inlined(t, z))) > _MOST_IMPLICIT:
        raise flatten.TooLargeError
    rates = products.written_out(rates)
    read = graph.dependence(rates, z)
    if sum(bits.bit_count() for bits in read.values()) > 4 * _MOST_IMPLICIT:
        raise flatten.TooLargeError
    jacobian, at_zero = calculus.jacobian(rates, list(z)), field.roots_at_zero(z)
    if (order := linear.pivot_order(jacobian, _MOST_IMPLICIT)) is None:
        raise flatten.TooLargeError
    matrix = [
        {i: ONE}
        | {
            j: float(i == j) - graph.where(at_zero.get(j, False), 0, slope) * (rosenbrock.GAMMA * h)
            for j, slope in row.items()
        }
        for i, row in enumerate(jacobian)
    ]
    drift = graph.array(calculus.directional(rates, {t: ONE}))
    factors = linear.factorised(matrix, order)
    solve = functools.partial(linear.solved, factors)
    end, error = rosenbrock.step(lambda *at: field(*at)[0], solve, drift, t, h, z, k)
    k, x = field(t + h, end)
    return Trial(end, k, x, _spoilt_by(k, error))
