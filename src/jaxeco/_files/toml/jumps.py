"""The sections [[events]] and [[pulses]] of a TOML model."""

import datetime as dt
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.dates import Calendar, looks_like_date, read_dates
from jaxeco._files.equations.tree import LineError, StatedEvent, StatedPulse
from jaxeco._files.tables.axis_text import parse_axis
from jaxeco._files.toml.entries import Entries, Keys

MAX_PULSE_TIMES = 10_000

_EFFECT: Keys = {"effect": (dict, '{ x = "x/2" }')}
_EVENT_KEYS: Keys = {
    "when": (str, '"x > 0.8"'),
    **_EFFECT,
    "name": (str, '"harvest"'),
    **dict.fromkeys(("stop", "at_start", "simultaneous", "persistent"), (bool, "true")),
}
_PULSE_KEYS: Keys = {"times": (list | int | float | str | dt.date, "[10, 20]"), **_EFFECT}


def read_events(file: Entries) -> Iterator[StatedEvent]:
    for key, table in file.tables("events", "when and effect").items():
        yield _event(file, str(key), {"name": key} | table if isinstance(key, str) else table)


def read_pulses(file: Entries, calendar: Calendar | None) -> Iterator[StatedPulse]:
    for key, table in file.tables("pulses", "times and effect").items():
        place = "pulses", str(key)
        file.require_keys("a pulse", _PULSE_KEYS, table, *place)
        for entry, (_, example) in _PULSE_KEYS.items():
            if table.get(entry, []) in ([], {}):
                problem = f"a pulse needs its {entry}, as in {entry} = {example}."
                raise LineError(file.line(*place, entry), problem)
        with file.blaming(*place, "times"):
            times = _times(file, table["times"], calendar, file.line(*place, "times"))
        yield StatedPulse(times, file.by_state(table["effect"], *place))


def _event(file: Entries, key: str, table: dict[str, Any]) -> StatedEvent:
    file.require_keys("an event", _EVENT_KEYS, table, "events", key)
    line = file.line("events", key, "when")
    if "when" not in table:
        problem = f"an event needs its condition, as in when = {_EVENT_KEYS['when'][1]}."
        raise LineError(line, problem)
    if not table.get("effect") and not table.get("stop"):
        problem = "this event would do nothing. Give it an effect, or stop = true."
        raise LineError(file.line("events", key, "effect"), problem)
    changes = file.by_state(table.get("effect", {}), "events", key)
    options = {entry: value for entry, value in table.items() if entry not in ("when", "effect")}
    return StatedEvent(file.expression("when", table["when"], line), changes, **options)


def _times(
    file: Entries, given: Any, calendar: Calendar | None, line: int | None
) -> tuple[float, ...]:
    def time(item: Any) -> float:
        if isinstance(item, str) and looks_like_date(item):
            raise InputError(f"write a date as in 2020-04-03, with no quotes, not as {item!r}.")
        if not isinstance(item, dt.date):
            return file.constant("each time", item, line)
        if calendar is None:
            raise InputError(
                "a date needs a [series] with dates, which sets the clock. Give a number."
            )
        return float(calendar.times(read_dates([item]))[0])

    is_spaced = isinstance(given, str) and ":" in given
    items = np.ravel(parse_axis("times", given)) if is_spaced else given
    items = items if isinstance(items, list | np.ndarray) else [items]
    if len(items) > MAX_PULSE_TIMES:
        raise InputError(
            f"a pulse may have {MAX_PULSE_TIMES:,} times. Give the model a period, and they repeat."
        )
    times = np.sort(items if is_spaced else [time(item) for item in items])
    if len(twice := times[1:][np.diff(times) == 0]):
        raise InputError(f"the time {twice[0]:g} is repeated. Keep one.")
    return tuple(times.tolist())
