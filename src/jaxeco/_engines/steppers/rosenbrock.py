"""RODAS, a stiffly accurate Rosenbrock method of order 4 (Hairer and Wanner, Solving ODEs II).

It needs no iteration, so all members take the same work. The arithmetic suits arrays of nodes as
well as JAX's. Its linear systems are solved without pivoting: a bad pivot shows as a large error,
and a smaller step brings the matrix back towards the identity.
"""

from collections.abc import Callable
from typing import Any

ORDER = 4
GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = ((), (1.544,), (0.9466785280815826, 0.2557011698983284),
      (3.314825187068521, 2.896124015972201, 0.9986419139977817),
      _FIFTH, (*_FIFTH, 1))  # fmt: skip
_C = (
    (), (-5.6688,), (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip
_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_DRIFT = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)


def step(
    rates: Callable[[Any, Any], Any],
    solve: Callable[[Any], Any],
    drift: Any,
    t: Any,
    h: Any,
    z: Any,
    k: Any,
) -> tuple[Any, Any]:
    """The new state and its error. `solve` inverts I - GAMMA h J, and `drift` is the rates' by time."""
    # The usual increments divided by h, so that a step of size zero is harmless.
    stages, point = [], z
    for a, c, fraction, d in zip(_A, _C, _TIMES, _DRIFT, strict=True):
        if stages:
            point = z + combined(a, stages) * h
            k = rates(t + fraction * h, point) + combined(c, stages)
        stages.append(solve((k + drift * (d * h)) * GAMMA))
    error = stages[-1] * h
    return point + error, error


def combined(weights: Any, stages: list[Any]) -> Any:
    terms = [stage * weight for weight, stage in zip(weights, stages, strict=True)]
    return sum(terms[1:], terms[0])
