"""The cores and memory that this process may use."""

import math
import os

from jaxeco._core import InputError, cgroups


def usable_cores() -> int:
    """The job's cores, which on a cluster are fewer than the node's."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    cores = math.ceil(min(cores, cgroups.cpu_quota()))
    for variable in ("JAXECO_THREADS", "SLURM_CPUS_PER_TASK"):
        text = os.environ.get(variable, "")
        if not text:
            continue
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"{variable} must be a whole number of at least 1, not {text!r}.")
        cores = min(cores, int(text))
    return cores


def usable_memory() -> int:
    """Bytes free for a result: the machine's, or the job's or container's if that is less."""
    import psutil

    return int(min(psutil.virtual_memory().available, cgroups.memory_left()))


def readable_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} PiB"


def require_memory(size: float, request: str) -> None:
    """Refuse, before any work, a result of `size` bytes that cannot be held."""
    free = usable_memory()
    if size > free:
        raise InputError(
            f"{request} would need {readable_bytes(size)} of memory, and {readable_bytes(free)} "
            "is free. Ask for less, or write the result to disk in chunks with `jaxeco batch`."
        )
