"""What became of each member, start and fitted parameter."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, Self

import numpy as np


class _Code(IntEnum):
    message: str

    def __new__(cls, value: int, message: str = "") -> Self:
        code = int.__new__(cls, value)
        code._value_ = value
        code.message = message
        return code


class Status(_Code):
    """How a run ended. `Status(code).message` says what to try."""

    # 0 is "not run": unwritten Zarr cells read as zero.
    NOT_RUN = 0, "This member has not been run."
    OK = 1, "The run reached its end."
    STOPPED = 2, "The run reached a stopping threshold, or an event that stops it."
    BAD_START = (
        3,
        "The start, or the rates there, are not finite. Check the start, and what any pulse or "
        "event makes of the state.",
    )
    BLOW_UP = 4, "The solution grows without bound."
    STEP_TOO_SMALL = 5, "The step size collapsed: the rates are singular or undefined ahead."
    MAX_STEPS = 6, "The step budget ran out. Raise max_steps."
    ENDLESS_EVENTS = (
        7,
        "Events or switches set each other off without end, or pile up at one moment. Let each "
        "effect move the state clear of the conditions.",
    )


class Reason(_Code):
    """Why a start has its label. `Reason(code).message` says what to try."""

    NOT_RUN = 0, "This member has not been run."
    CAPTURED = 1, "The run reached a verified attractor."
    INFERRED = 2, "Not run: the computed cells around it all have this label."
    BAD_START = 3, "The start, or the rates there, are not finite. Check the start."
    ESCAPED = 4, "The run escapes to infinity."
    STEP_TOO_SMALL = 5, "The step size collapsed: the rates are singular or undefined ahead."
    MAX_STEPS = 6, "No attractor was verified within the step budget. Raise max_steps."
    UNSTABLE = (
        7,
        "The run ends on a state that is no attractor, because it starts exactly on it or without "
        "a species that could invade. Start slightly off it. A group of states that falls below "
        "1e-40 of its scale is lost in the same way.",
    )
    NEUTRAL = (
        8,
        "The run stays on an orbit or equilibrium that is neutral to first order, and that nearby "
        "runs were not shown to approach, such as a centre or an orbit round one.",
    )
    SINGULAR = (
        9,
        "The run tends to a point with no Jacobian, and those beside it were not shown to.",
    )
    HETEROCLINIC = 10, "The run waits ever longer near saddles, as on a heteroclinic cycle."
    ENDLESS_EVENTS = 11, Status.ENDLESS_EVENTS.message


class Verdict(_Code):
    """What data say of a parameter. `Verdict(code).message` says what to try."""

    IDENTIFIED = 1, "The data fix it."
    NOT_FIXED = (
        2,
        "The data cannot fix it: its interval is set by its bounds, or by those of another that can "
        "make up for it. Hold one of them fixed, or observe more.",
    )
    ON_BOUND = 3, "The best fit is on its bound. Widen the bounds, unless that is a natural limit."
    ONE_SIDED = 4, "The data limit it on one side only: its interval reaches a bound."
    SEVERAL_OPTIMA = 5, "Distinct optima fit about as well, and its interval spans them."
    UNRESOLVED = (
        6,
        "An end of its interval was not found: the fit jumps, or the model fails, there.",
    )


def left_out(counts: Mapping[Any, int], total: int, what: str) -> list[str]:
    """A warning, if any of the runs with these counts of each status failed."""
    failed = {Status(code): n for code, n in counts.items() if code > Status.STOPPED and n}
    if not failed:
        return []
    usual = max(failed, key=failed.__getitem__)
    return [
        f"{sum(failed.values()):,} of {total:,} runs failed, and {what}. The rest are no fair sample. "
        f"{'Most' if len(failed) > 1 else 'They'} have the status {usual.name}: {usual.message}"
    ]


def flag_attrs(codes: type[IntEnum]) -> dict[str, Any]:
    """The attributes by which the CF conventions name the values of a coded variable."""
    return {
        "flag_values": np.array(list(codes), np.int8).tolist(),
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }
