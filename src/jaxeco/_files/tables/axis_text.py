"""Values, grid axes and ranges written as text, as on the command line and in study files."""

import math
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks

MAX_AXIS_POINTS = 10**8

_AXIS_FORMS = "low:high:count, low:high:count:log, or a list such as 1,2,5"


def split_assignment(text: str, example: str) -> tuple[str, str]:
    """`"K=1:8"` as `("K", "1:8")`."""
    # A label in brackets may hold an equals sign too.
    after = text.find("]") + 1 if "[" in text.partition("=")[0] else 0
    name, equals, value = text[after:].partition("=")
    name = text[:after] + name
    if not (equals and name.strip() and value.strip()):
        raise InputError(f"Cannot read {text!r}. Write it as NAME={example}.")
    return name.strip(), value.strip()


def parse_number(name: str, text: str) -> float:
    try:
        # Documents and slides hold the typographic minus.
        value = float(text.replace("−", "-"))
    except ValueError:
        hint = " Use a point for decimals." if "," in text else ""
        raise InputError(f"{text.strip()!r}, given for {name}, is not a number.{hint}") from None
    if not math.isfinite(value):
        raise InputError(f"{text.strip()!r}, given for {name}, is not a finite number.")
    return value


def parse_axis(name: str, text: str) -> float | np.ndarray:
    """`"1:300:512"`, `"1e-3:10:50:log"` or `"1,2,5"` as an array; one number as a float."""
    if ":" not in text:
        if "," not in text:
            return parse_number(name, text)
        return np.array([parse_number(name, part) for part in text.removesuffix(",").split(",")])
    parts, log = _fields(text)
    if len(parts) != 3:
        raise InputError(f"Cannot read {text!r} as the values of {name}. Write {_AXIS_FORMS}.")
    low, high = _ends(name, parts, log)
    count = parse_number(name, parts[2])
    if not count.is_integer() or not 2 <= count <= MAX_AXIS_POINTS:
        raise InputError(
            f"In {name}={text}, the third number is how many values to take, not a step: a whole "
            f"number from 2 to {MAX_AXIS_POINTS:,}."
        )
    return (np.geomspace if log else np.linspace)(low, high, int(count))


def parse_range(name: str, text: str) -> tuple[Any, ...]:
    """`"1:8"` as `(1.0, 8.0)` and `"1:8:log"` as `(1.0, 8.0, "log")`, which `sample` takes."""
    parts, log = _fields(text)
    if len(parts) != 2:
        raise InputError(
            f"Cannot read {text!r} as the range of {name}. Write low:high or low:high:log."
        )
    return (*_ends(name, parts, log), "log") if log else _ends(name, parts, log)


def parse_interval(name: str, text: str) -> tuple[float, float]:
    """`"1:8"` as `(1.0, 8.0)`, where a scale would mean nothing."""
    parts = text.split(":")
    if len(parts) != 2:
        raise InputError(f"Cannot read {text!r} as the range of {name}. Write low:high.")
    return _ends(name, parts, log=False)


def _fields(text: str) -> tuple[list[str], bool]:
    parts = [part.strip() for part in text.split(":")]
    log = parts[-1].casefold() == "log"
    return parts[:-1] if log else parts, log


def _ends(name: str, parts: list[str], log: bool) -> tuple[float, float]:
    low, high = checks.interval(name, [parse_number(name, part) for part in parts[:2]])
    if log and low <= 0:
        raise InputError(f"A log-scaled range of {name!r} must start above 0, not at {low:g}.")
    return low, high
