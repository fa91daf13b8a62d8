"""Absent states that invade together, such as the stages of one species."""

import numpy as np


def invasion_groups(coupling: np.ndarray, absent: np.ndarray) -> list[np.ndarray]:
    """The strongly connected sets of absent states, where `coupling` is not zero."""
    states = np.flatnonzero(absent)
    reaches = (coupling[np.ix_(states, states)] != 0) | np.eye(len(states), dtype=bool)
    for _ in range(len(states).bit_length()):
        reaches = reaches @ reaches
    return [states[row] for i, row in enumerate(reaches & reaches.T) if not row[:i].any()]
