"""What Slurm says about a study's jobs and its own limits. `sacct` is not used: many have none."""

import os
import re
import subprocess

from jaxeco._files.stores.batch_store import BatchStore

SLURM_DEFAULT_ARRAY = 1001


def job_name(store: BatchStore) -> str:
    """Jobs are found by name, so none is lost if the driver dies just after submitting it."""
    return f"jaxeco-{store.record['id']}"


def queued(store: BatchStore) -> int | None:
    """The tasks that are waiting or running, or None if Slurm does not answer."""
    if not store.folder("slurm").exists():
        return 0
    # Without --all, jobs in a hidden partition are left out.
    answer = _ask(
        "squeue", "--all", "--noheader", "--array", "--format=%i", f"--name={job_name(store)}"
    )
    return None if answer is None else len(answer.split())


def array_limit() -> int:
    settings = _ask("scontrol", "show", "config") or ""
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", settings)
    # A limit of 0 turns arrays off, and submitit then submits each task as a job.
    return max(1, min(map(int, limits), default=SLURM_DEFAULT_ARRAY))


def _ask(*command: str) -> str | None:
    # A user's own defaults, such as SQUEUE_PARTITION, would hide jobs too.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=60, check=True
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
