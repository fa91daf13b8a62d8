"""Checks made at the door, with messages that name the cause and the fix."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

from jaxeco._core import InputError


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name), known, n=1) or [
        folded[match] for match in difflib.get_close_matches(str(name).casefold(), folded, n=1)
    ]
    if close:
        return f"Did you mean {close[0]!r}?"
    if not known:
        return "There are none to choose from."
    return f"Choose from {', '.join(known[:30])}{', ...' if len(known) > 30 else ''}."


def one_of(argument: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {argument} {value!r}. {suggestion(value, choices)}")
    return value


def number(what: str, value: Any) -> float:
    try:
        if isinstance(value, str | bytes | complex):
            raise TypeError
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a real number, not {value!r}.") from None


def positive(what: str, value: Any) -> float:
    result = number(what, value)
    if not 0 < result < math.inf:
        raise InputError(f"{what} must be positive and finite, not {value!r}.")
    return result


def count(what: str, value: Any, least: int = 1) -> int:
    """A whole number; 1e6 is one."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Integral) or number(what, value).is_integer()
    ):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    if value < least:
        raise InputError(f"{what} must be at least {least}, not {value!r}.")
    return int(value)


def interval(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"The range of {name!r} must be (low, high), not {value!r}.") from None
    low, high = (number(f"Each end of the range of {name!r}", end) for end in (low, high))
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"The range of {name!r} must have finite ends, not ({low:g}, {high:g}).")
    if low >= high:
        raise InputError(
            f"The range of {name!r}, ({low:g}, {high:g}), is empty. Give (low, high) with low < high."
        )
    return low, high
