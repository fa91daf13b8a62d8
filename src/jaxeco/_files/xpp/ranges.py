"""Ranges of interest for the states of an XPP file, which has no way to give them.

A state without a range is taken to be non-negative, so a voltage or an angle must be given one.
"""

import numpy as np

from jaxeco._files.equations.program import Change, RateProgram
from jaxeco._files.equations.signs import can_turn_negative
from jaxeco._files.xpp.statements import Declarations

Range = tuple[float, float]

_DEFAULT_BOUND = 100.0  # XPPAUT stops a run that passes it.


def state_ranges(
    file: Declarations,
    rates: RateProgram,
    parameters: dict[str, float],
    start: dict[str, float],
    resets: list[Change],
) -> dict[str, Range | None]:
    """The file's plot window where it has one; else ±100 for a state that can turn negative."""
    windows = _windows(file, list(start))
    reach = min(abs(file.number_option("bound") or _DEFAULT_BOUND), _DEFAULT_BOUND)
    lowest = dict(start)
    for reset in resets:
        new = reset.program.run(np, 0.0, list(start.values()), parameters)
        lowest |= {k: value for k, value in zip(reset.states, new, strict=True) if value < 0}
    signed = can_turn_negative(rates, parameters, np.array(list(lowest.values())) < 0)
    ranges: dict[str, Range | None] = {}
    for (name, value), is_signed in zip(start.items(), signed, strict=True):
        if name.lower() in windows:
            low, high = windows[name.lower()]
            # A margin below the axis is there for the eye, not for negative populations.
            ranges[name] = (0.0 if not is_signed and -high / 4 <= low < 0 else low, high)
        else:
            half = min(max(reach, 2 * abs(value)), 1e300)
            ranges[name] = (-half, half) if is_signed else None
    return ranges


def _windows(file: Declarations, states: list[str]) -> dict[str, Range]:
    is_3d = file.options.get("axes", ("2", 0))[0].startswith("3")
    windows = {}
    for axis, default in (("x", "t"), ("y", states[0]), ("z", "t")):
        ends = ("min", "max") if is_3d else ("lo", "hi")
        low, high = (file.number_option(axis + end) for end in ends)
        if low is not None and high is not None and low < high:
            windows[file.options.get(f"{axis}p", (default, 0))[0].lower()] = (low, high)
    return windows
