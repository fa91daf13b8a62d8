"""The limits that Linux's control groups, of version 1 or 2, put on this process."""

import contextlib
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_OWN = Path("/proc/self")


@functools.cache
def cpu_quota() -> float:
    """In cores; infinite if there is none."""
    quotas = [math.inf]
    for folder in _folders("cpu"):
        quota, period = _numbers(folder / "cpu.max")[:2]
        if math.isinf(period):
            quota, period = (_numbers(folder / f"cpu.cfs_{k}_us")[0] for k in ("quota", "period"))
        quotas += [quota / period] if 0 < quota < math.inf and 0 < period < math.inf else []
    return min(quotas)


def memory_left() -> float:
    """In bytes. Files that are only cached count as free, since they would be dropped."""
    left = [math.inf]
    for folder in _folders("memory"):
        is_new = (folder / "memory.max").exists()
        limit, used = (
            _numbers(folder / f"memory.{name}")[0]
            for name in (("max", "current") if is_new else ("limit_in_bytes", "usage_in_bytes"))
        )
        pattern = rf"^{'' if is_new else 'total_'}(?:in)?active_file (\d+)"
        cached = sum(map(int, re.findall(pattern, _text(folder / "memory.stat"), re.MULTILINE)))
        left.append(limit - (max(used - cached, 0) if used < math.inf else 0))
    return max(min(left), 0)


def _folders(controller: str) -> Iterator[Path]:
    """Those of its own group and of each above it, whose limits all apply."""
    groups = {}
    for line in _text(_OWN / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    for line in _text(_OWN / "mountinfo").splitlines():
        before, _, after = line.partition(" - ")
        kind, *_, options = after.split(" ")
        is_its = kind == "cgroup" and controller in options.split(",")
        group = groups.get("") if kind == "cgroup2" else groups.get(controller) if is_its else None
        if group is None:
            continue
        root, place = (_unescaped(field) for field in before.split(" ")[3:5])
        # A container may see its own group as the root, under the host's name for it.
        parts = group.relative_to(root).parts if group.is_relative_to(root) else ()
        yield from (Path(place, *parts[:depth]) for depth in range(len(parts) + 1))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    return ""


def _numbers(path: Path) -> list[float]:
    """At least two. One that is missing, or is "max" or -1, is infinite."""
    found = [float(word) if word.isdecimal() else math.inf for word in _text(path).split()]
    return [*found, math.inf, math.inf]
