"""Forcing from data, as the function of time that a model's equations call."""

import dataclasses
import hashlib
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Series:
    """Equal for equal numbers, so a file that is loaded again is not compiled again.

    Beyond its ends the nearest value holds. With a `period`, `times` span exactly one.
    """

    name: str
    times: np.ndarray = dataclasses.field(compare=False, repr=False)
    values: np.ndarray = dataclasses.field(compare=False, repr=False)
    is_stepped: bool
    period: float | None
    # As the model file names them, and the number of rows that were read.
    file: str = dataclasses.field(compare=False)
    column: str = dataclasses.field(compare=False)
    rows: int = dataclasses.field(compare=False)
    checksum: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        numbers = np.array([self.times, self.values], "<f8").tobytes()
        object.__setattr__(self, "checksum", hashlib.sha256(numbers).hexdigest()[:16])

    def __call__(self, xp: Any, t: Any) -> Any:
        first = float(self.times[0])
        if self.period is not None:
            t = first + xp.mod(t - first, self.period)
        if not self.is_stepped:
            return xp.interp(t, self.times, self.values)
        held = xp.asarray(self.values)[xp.searchsorted(self.times, t, side="right") - 1]
        # Before the first time, the index -1 would read the last value.
        return xp.where(t < first, float(self.values[0]), held)
