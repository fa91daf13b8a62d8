"""`jaxeco batch run`, `plan` and `status`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import App, Parameter

from jaxeco._cli.commands import FAILED
from jaxeco._cli.terminal import Json, flag, print_json, print_line, progress_bar
from jaxeco._core.machine import readable_bytes, usable_cores
from jaxeco._files.files import require_existing

if TYPE_CHECKING:
    from jaxeco._batch.batch import StudyStatus

batch = App(
    help_format="markdown", name="batch", help="Run a large study in chunks, here or on a cluster."
)

StudyPath = Annotated[Path, Parameter(help="The study file, in TOML.")]


@batch.command(sort_key=0)
def run(
    study: StudyPath,
    /,
    *,
    on: Annotated[
        Literal["local", "slurm", "dask"], Parameter(help="Where the chunks run.")
    ] = "local",
    workers: Annotated[
        int | None, Parameter(metavar="N", help="Processes on this machine; by default one a core.")
    ] = None,
    task: Annotated[
        str | None, Parameter(metavar="I/N", help="Run only share I of N, counted from 0 or 1.")
    ] = None,
    no_wait: Annotated[bool, flag("Return as soon as Slurm has the jobs.")] = False,
    overwrite: Annotated[bool, flag("Discard what is at the output, and start again.")] = False,
    json: Json = False,
) -> int:
    """Run a study, or go on with it. Exits with 1 if chunks failed or the run had to stop."""
    require_existing(study.expanduser(), "study file")
    from jaxeco._batch import batch

    try:
        with progress_bar("Running"):
            state = batch.run(
                study, on=on, workers=workers, task=task, wait=not no_wait, overwrite=overwrite
            )
    except batch.BatchError as error:
        print_line(f"jaxeco: error: {error}", error=True)
        if json and error.status:
            _show(error.status, json)
        return FAILED
    _show(state, json)
    return 0


@batch.command(sort_key=1)
def plan(study: StudyPath, /, *, json: Json = False) -> int:
    """Estimate a study's time, memory and disk space from a small trial."""
    require_existing(study.expanduser(), "study file")
    from jaxeco._batch import batch

    try:
        with progress_bar("Running a trial"):
            found = batch.plan(study)
    except batch.BatchError as error:
        print_line(f"jaxeco: error: {error}", error=True)
        return FAILED
    if json:
        print_json(dataclasses.asdict(found))
        return 0
    workers = min(usable_cores(), found.chunks) if found.device == "cpu" else 1
    unit = "one core" if found.device == "cpu" else f"the {found.device.upper()}"
    here = _duration(found.startup_seconds + found.seconds / workers)
    print_line(f"{found.members:,} members in {found.chunks:,} chunks of up to {found.chunk:,}.")
    print_line(f"A trial of {found.trial:,} ran {found.rate:,.0f} a second on {unit}.\n")
    print_line(f"Time    {_duration(found.seconds)} on {unit}; about {here} on this machine")
    print_line(f"        {_duration(found.chunk / found.rate)} for a chunk")
    print_line(f"        {_duration(found.startup_seconds)} for a worker to start")
    print_line(f"Memory  {readable_bytes(found.memory)} for each worker")
    print_line(f"Disk    {readable_bytes(found.disk)} in about {found.files:,} files")
    for warning in found.warnings:
        print_line(f"jaxeco: warning: {warning}", error=True)
    return 0


@batch.command(sort_key=2)
def status(
    study: Annotated[Path, Parameter(help="The study file, or its store.")],
    /,
    *,
    json: Json = False,
) -> None:
    """Show how many chunks are done, running, failed and missing."""
    require_existing(study.expanduser(), "study or store")
    from jaxeco._batch import batch

    _show(batch.status(study), json)


def _show(state: "StudyStatus", json: bool) -> None:
    if json:
        print_json(dataclasses.asdict(state))
        return
    print_line(str(state))
    if state.seconds:
        spent, peak = _duration(state.seconds), readable_bytes(state.peak_memory)
        left = state.seconds / state.done * (state.chunks - state.done)
        more = f", and need about {_duration(left)} more" * (left > 0)
        print_line(f"Workers have spent {spent} between them{more}. The largest held {peak}.")
    if state.queued:
        print_line(f"Slurm has {state.queued:,} of its tasks waiting or running.")
    if state.merging:
        print_line("The chunks are being merged.")
    elif not (state.finished or state.running or state.queued):
        print_line("Nothing is at work on it. `jaxeco batch run` does what is left.")


def _duration(seconds: float) -> str:
    for length, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.{2 if seconds < 99 else 3}g} seconds"
