"""What a study asks of a cluster. None of it changes the result, so it may change between runs."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

from jaxeco._batch.study_file import StudyFile, text_value
from jaxeco._core import InputError, checks


@dataclasses.dataclass(frozen=True)
class Resources:
    """For each task. `time` is in minutes, and `memory` in MiB."""

    partition: str | None = None
    account: str | None = None
    qos: str | None = None
    constraint: str | None = None
    time: int = 60
    memory: int | None = None
    cpus: int = 1
    gpus: str | None = None
    setup: tuple[str, ...] = ()
    tasks: int = 100
    scheduler: str | None = None


def _word(key: str, value: Any) -> str:
    """sbatch reads its directives by rules of its own, in which these cannot all be quoted."""
    if not text_value(key, value).isprintable() or re.search(r"[\\'\"]", value):
        raise InputError(f"{key} must be one line with no quotes or backslashes, not {value!r}.")
    return value


def _minutes(key: str, value: Any) -> int:
    text = str(value).strip()
    if unit := re.fullmatch(r"(\d+(?:\.\d+)?) ?(|m|min|h|d)", text):
        minutes = float(unit[1]) * {"h": 60, "d": 1440}.get(unit[2], 1)
    elif long := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?", text):
        days, hours, minutes, seconds = (int(part or 0) for part in long.groups())
        minutes += 1440 * days + 60 * hours + seconds / 60
    elif short := re.fullmatch(r"(?:(\d+):)?(\d+):(\d+)", text):
        hours, minutes, seconds = (int(part or 0) for part in short.groups())
        minutes += 60 * hours + seconds / 60
    else:
        minutes = 0
    if not minutes:
        raise InputError(
            f'Cannot read {value!r} as a {key} limit. Write "90m", "4h", or as Slurm does, '
            '"4:00:00" or "2-00:00:00".'
        )
    return math.ceil(minutes)


def _mebibytes(key: str, value: Any) -> int:
    size = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(?:i?B)?", str(value).strip(), re.IGNORECASE)
    if not size or not float(size[1]):
        raise InputError(f'Cannot read {value!r} as {key}. Give it a unit, as in "800M" or "4G".')
    return math.ceil(float(size[1]) * 1024 ** "MGT".index(size[2].upper()))


def _gpus(key: str, value: Any) -> str | None:
    if not re.fullmatch(r"([\w.-]+:)?\d+", str(value)):
        raise InputError(f'{key} must be a count, or a type and a count as in "a100:2".')
    return None if str(value) == "0" else str(value)


def _lines(key: str, value: Any) -> tuple[str, ...]:
    lines = value.splitlines() if isinstance(value, str) else value
    if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
        raise InputError(f'{key} must be a list of shell lines, as in ["module load python"].')
    return tuple(lines)


READERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("partition", "account", "qos", "constraint", "scheduler"), _word),
    "time": _minutes,
    "memory": _mebibytes,
    "cpus": checks.count,
    "gpus": _gpus,
    "setup": _lines,
    "tasks": checks.count,
}


def read_resources(file: StudyFile) -> Resources:
    values = {}
    for key, value in file.section("resources").items():
        with file.at("resources", key):
            values[key] = READERS[key](key, value)
    return Resources(**values)
