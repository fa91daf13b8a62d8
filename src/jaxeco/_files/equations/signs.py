"""Which states of a file with no ranges are no populations."""

from typing import Any

import numpy as np

from jaxeco._files.equations.program import RateProgram

_POINTS = 256
_ROUNDS = 8


def can_turn_negative(
    rates: RateProgram, parameters: dict[str, Any], signed: np.ndarray, among: Any = True
) -> np.ndarray:
    """Those `signed` already, and those `among` the rest that fall at 0, at any of many points."""
    random = np.random.default_rng(0)
    shape = (len(signed), _POINTS)
    spread = random.uniform(-3, 3, _POINTS) + random.uniform(-2, 2, shape)
    sizes = 10**spread * (random.random(shape) > 0.3)
    flipped, times = random.random(shape) < 0.5, 10 ** random.uniform(-2, 3, _POINTS)
    for _ in range(_ROUNDS):
        points = np.where(signed[:, None] & flipped, -sizes, sizes)
        outputs = rates.run(np, times, list(points), parameters)
        falling = np.array([np.broadcast_to(rate, _POINTS) < 0 for rate in outputs])
        more = signed | ((falling & (points == 0)).any(axis=1) & among)
        if (more == signed).all():
            return signed
        signed = more
    return signed | among
