"""`jaxeco fit`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

import jaxeco
from jaxeco._cli.options import (
    Compute,
    ModelSpec,
    Settings,
    WithoutEvents,
    assignments,
    load_with,
    names_in,
    names_option,
    repeated,
    require_once,
    whole_number,
)
from jaxeco._cli.output import Output, print_heading
from jaxeco._cli.terminal import print_line, print_table, progress_bar
from jaxeco._core import InputError
from jaxeco._core.status import Verdict
from jaxeco._files.tables.axis_text import parse_number
from jaxeco._files.tables.table_numbers import is_number

if TYPE_CHECKING:
    import xarray as xr

_READING = Group("Reading the data", sort_key=1)
_PER_PARAMETER = ("estimate", "low", "high", "identifiable", "on_bound")


def _reading(metavar: str, help: str) -> Parameter:
    return Parameter(metavar=metavar, help=help, group=_READING)


def _of_each(metavar: str, help: str) -> Parameter:
    return repeated(metavar, f"{help} Give one, or one for each file.", group=_READING)


def fit(
    model: ModelSpec,
    /,
    *data: Annotated[
        Path,
        Parameter(
            help="One or more CSV, TSV or xlsx files with a column of times or dates.",
            required=True,
        ),
    ],
    param: Annotated[
        tuple[str, ...],
        repeated(
            "NAME=LOW:HIGH",
            "A parameter or start to fit, and its bounds; or its prior, as in `k=gamma(2,scale=0.1)`. "
            "Repeatable.",
            alias="--range",
        ),
    ] = (),
    observe: Annotated[
        tuple[str, ...],
        repeated(
            "COLUMN=NAME",
            "The state or output that a column measures, or `increase(NAME)`. Repeatable.",
        ),
    ] = (),
    errors: Annotated[
        tuple[str, ...],
        repeated(
            "KIND",
            "normal (default), lognormal, poisson, negative_binomial or binomial; or COLUMN=KIND for each.",
        ),
    ] = (),
    trials: Annotated[
        tuple[str, ...],
        repeated(
            "COLUMN=TESTED", "The column or number that a binomial count is out of. Repeatable."
        ),
    ] = (),
    standard_errors: Annotated[
        tuple[str, ...],
        repeated("COLUMN=SIZE", "The column or size of a column's known errors. Repeatable."),
    ] = (),
    t0: Annotated[
        str | None,
        Parameter(
            name="--t0", metavar="TIME", help="When runs start: by default 0, or the first date."
        ),
    ] = None,
    set: Settings = (),
    without_events: WithoutEvents = False,
    draws: Annotated[
        float, Parameter(metavar="N", help="Parameter sets to draw, for --table.")
    ] = 1000,
    seed: Annotated[int, Parameter(help="That of the search and the draws.")] = 0,
    effort: Annotated[float, Parameter(help="A factor on the size of the search.")] = 1,
    max_steps: Annotated[float, Parameter(metavar="N", help="Each run's budget.")] = 100_000,
    kind: Annotated[Literal["series", "profiles"], Parameter(help="What --plot draws.")] = "series",
    time: Annotated[tuple[str, ...], _of_each("COLUMN", "The column of times, if in doubt.")] = (),
    columns: Annotated[
        str | None, names_option("The columns to fit; by default all."), Parameter(group=_READING)
    ] = None,
    unit: Annotated[
        str | None, _reading("UNIT", "The model's unit of time, for dates; by default days.")
    ] = None,
    date_format: Annotated[
        tuple[str, ...], _of_each("FORMAT", "That of the dates, if in doubt.")
    ] = (),
    sheet: Annotated[tuple[str, ...], _of_each("NAME", "The sheet, if there are several.")] = (),
    decimal: Annotated[tuple[str, ...], _of_each("MARK", "The decimal mark, if in doubt.")] = (),
    encoding: Annotated[
        tuple[str, ...], _of_each("NAME", "That of a file which is not Unicode.")
    ] = (),
    compute: Compute = Compute(),
    output: Output = Output(),
) -> None:
    """Fit parameters and starts to data, with 95% intervals.

    Save the fit as .nc or .zarr, and any command's --table then runs its draws.
    """
    output.check()
    if not (bounds := assignments(param, _as_written, "LOW:HIGH")):
        raise InputError("Say what to fit, as in --param beta=0.1:10.")
    require_once({"--set": list(assignments(set, parse_number, "VALUE")), "--param": list(bounds)})
    loaded = load_with(model, set, without_events)
    with progress_bar("Fitting"):
        result = jaxeco.fit(
            loaded,
            list(data),
            bounds,
            assignments(observe, _as_written, "NAME"),
            _errors(errors),
            _time_or_date(t0, "".join(date_format)),
            trials=assignments(trials, _column_or_number, "COLUMN"),
            standard_errors=assignments(standard_errors, _column_or_number, "COLUMN"),
            draws=whole_number("--draws", draws, 0),
            seed=seed,
            effort=effort,
            time=_one_or_each(time),
            columns=names_in(columns) if columns else None,
            unit=unit,
            date_format=_one_or_each(date_format),
            sheet=_one_or_each(sheet),
            decimal=_one_or_each(decimal),
            encoding=_one_or_each(encoding),
            max_steps=whole_number("--max-steps", max_steps),
            **vars(compute),
        )
    output.deliver(result, _summary(result), lambda: _show(result), kind=kind)


def _one_or_each(given: tuple[str, ...]) -> Any:
    return given if len(given) > 1 else next(iter(given), None)


def _as_written(_: str, text: str) -> str:
    return text


def _column_or_number(name: str, text: str) -> Any:
    return parse_number(name, text) if is_number(text) else text


def _errors(given: tuple[str, ...]) -> Any:
    if len(given) <= 1 and "=" not in "".join(given):
        return "".join(given) or "normal"
    return assignments(given, _as_written, "KIND")


def _time_or_date(text: str | None, date_format: str | None) -> Any:
    """With a format such as %Y%m%d, digits alone are a date."""
    if text is None or (date_format and text.isdigit() and len(text) >= len("202004")):
        return text
    try:
        return parse_number("--t0", text)
    except InputError:
        return text


def _verdicts(result: "xr.Dataset") -> list[Verdict]:
    return [Verdict(code) for code in result["verdict"].values.tolist()]


def _summary(result: "xr.Dataset") -> dict[str, Any]:
    names, verdicts = result["parameter"].values.tolist(), _verdicts(result)
    return {
        "parameters": {
            name: {k: result[k].values[i] for k in _PER_PARAMETER}
            | {"verdict": verdicts[i].name.lower()}
            for i, name in enumerate(names)
        },
        "series": {
            name: {k: result[k].values[i] for k in ("observes", "errors", "scale")}
            for i, name in enumerate(result["series"].values.tolist())
        },
        "log_likelihood": result["log_likelihood"].values,
        "aic": result["aic"].values,
        "optima": [
            {"log_likelihood": height, "values": dict(zip(names, values, strict=True))}
            for height, values in zip(
                result["optimum_log_likelihood"].values, result["optima"].values, strict=True
            )
        ],
        **{key: json.loads(result.attrs[key]) for key in ("settings", "notes")},
    }


def _show(result: "xr.Dataset") -> None:
    settings, names = json.loads(result.attrs["settings"]), result["parameter"].values.tolist()
    print_heading(
        result,
        f"fitted to {settings['values']:,} values, from t0 = {settings['t0']:.12g}. "
        f"Log-likelihood {float(result['log_likelihood']):.3f}, AIC {float(result['aic']):.2f}.",
    )
    print_line()
    verdicts = _verdicts(result)
    words = [own.name.lower().replace("_", " ") for own in verdicts]
    numbers = (result[k].values for k in ("estimate", "low", "high"))
    print_table(
        ["", "estimate", "95% from", "to", "verdict"], zip(names, *numbers, words, strict=True)
    )
    for verdict, word in dict(zip(verdicts, words, strict=True)).items():
        if verdict != Verdict.IDENTIFIED:
            print_line(f"{word.capitalize()}: {verdict.message}")
    print_line()
    columns = ("series", "observes", "errors", "scale")
    print_table(["column", *columns[1:]], zip(*(result[k].values for k in columns), strict=True))
    if result.sizes["optimum"] > 1:
        print_line()
        rows = zip(result["optimum_log_likelihood"].values, *result["optima"].values.T, strict=True)
        print_table(["log-likelihood", *names], rows, title="Optima that fit about as well:")
    for note in json.loads(result.attrs["notes"]):
        print_line(f"Note: {note}")
