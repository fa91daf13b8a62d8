"""`jaxeco report`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxeco._cli.options import (
    Compute,
    ModelSpec,
    Scenarios,
    Settings,
    assignments,
    names_in,
    repeated,
    scenarios_in,
    times_or_dates,
    whole_number,
)
from jaxeco._cli.terminal import Json, print_json, print_line, progress_bar
from jaxeco._files.files import writable
from jaxeco._files.load_model import require_model_named
from jaxeco._files.tables.axis_text import parse_interval, parse_number
from jaxeco._report.defaults import DEFAULT_MAX_STEPS, DEFAULT_SAMPLE, SUFFIXES


def report(
    model: ModelSpec,
    /,
    *,
    output: Annotated[
        Path, Parameter(alias="-o", metavar="FILE", help="The page to write.")
    ] = Path("report.html"),
    fit: Annotated[
        Path | None,
        Parameter(metavar="FILE", help="A saved fit, to add its estimates, R0 and a forecast."),
    ] = None,
    forecast: Annotated[
        str | None, Parameter(metavar="TIMES", help="The last time or date of that forecast.")
    ] = None,
    scenario: Scenarios = (),
    vary: Annotated[
        tuple[str, ...],
        repeated(
            "NAME=LOW:HIGH",
            "A parameter to draw a diagram for. A bare NAME goes from half to twice its value. "
            "Repeatable.",
            alias="--param",
        ),
    ] = (),
    set: Settings = (),
    infected: Annotated[
        tuple[str, ...], repeated("A,B", "The infected states, to add reproduction numbers.")
    ] = (),
    sample: Annotated[
        float, Parameter(metavar="N", help="The starts from which attractors are sought.")
    ] = DEFAULT_SAMPLE,
    max_steps: Annotated[
        float, Parameter(metavar="N", help="Each start's budget of steps.")
    ] = DEFAULT_MAX_STEPS,
    json: Json = False,
    compute: Compute = Compute(),
) -> None:
    """Write one HTML page with every analysis of a model.

    For example: jaxeco report hsieh:case8 --vary K=300:700 -o case8.html
    """

    path = writable(output, SUFFIXES)
    bare = [name for text in vary if "=" not in text for name in names_in(text)]
    ranges = assignments([text for text in vary if "=" in text], parse_interval, "LOW:HIGH")
    require_model_named(model)
    from jaxeco._report.report import write
    from jaxeco._report.subject import subject_of

    # What a Python model file prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        subject = subject_of(
            model,
            assignments(set, parse_number, "VALUE"),
            vary=dict.fromkeys(bare) | ranges,
            infected=[name for text in infected for name in names_in(text)],
            sample=whole_number("--sample", sample),
            max_steps=whole_number("--max-steps", max_steps),
            fit=fit,
            forecast=times_or_dates("--forecast", forecast),
            scenarios=scenarios_in(scenario),
            **vars(compute),
        )
    with progress_bar("Writing the report"):
        sections = write(subject, path)
    findings = {section.title: section.findings for section in sections if section.findings}
    unresolved = {section.title: section.unresolved for section in sections if section.unresolved}
    if json:
        print_json({"report": str(path), "findings": findings, "unresolved": unresolved})
    else:
        for mark, group in (("", findings), (", unresolved", unresolved)):
            for heading, texts in group.items():
                for text in texts:
                    print_line(f"{heading}{mark}: {text}")
    print_line(f"Wrote {path}", error=True)
