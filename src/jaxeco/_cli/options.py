"""The options that subcommands share: which model, which members, and where they run."""

import contextlib
import dataclasses
import re
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import numpy as np
from cyclopts import Group, Parameter

from jaxeco._cli.terminal import flag
from jaxeco._core import InputError, checks
from jaxeco._core.dates import looks_like_date
from jaxeco._core.ensemble import Ensemble, fit_of, grid, overridden, sample
from jaxeco._files.load_model import load_model
from jaxeco._files.tables.axis_text import parse_axis, parse_number, parse_range, split_assignment

if TYPE_CHECKING:
    from jaxeco._core.model import Model

_Value = TypeVar("_Value")

_MEMBERS = Group("Starts and parameters", sort_key=1)
_COMPUTE = Group("Where it runs", sort_key=2)


def repeated(metavar: str, help: str, **more: Any) -> Parameter:
    """An option of type `tuple[str, ...]` that may be given several times."""
    return Parameter(metavar=metavar, help=help, show_default=False, json_list=False, **more)


ModelSpec = Annotated[
    str,
    Parameter(
        help="name:preset from the catalogue, file.py:name, file.toml, file.xml (SBML) or file.ode."
    ),
]
# For subcommands without an ensemble: `set: Settings = ()`, then `load_with(model, set)`.
Settings = Annotated[
    tuple[str, ...], repeated("NAME=VALUE", "Fix a parameter or a start. Repeatable.", name="--set")
]
Precision = Annotated[
    Literal["float64", "float32"], Parameter(help="float32 is for GPUs with slow float64.")
]
NewInfections = Annotated[
    tuple[str, ...],
    repeated(
        "TERM", "A term, such as beta*S*I, or a flow that counts as new infections. Repeatable."
    ),
]
Scenarios = Annotated[
    tuple[str, ...],
    repeated(
        "NAME:A=1,B=2", "A scenario, and the values that it changes. Repeatable.", name="--scenario"
    ),
]
WithoutEvents = Annotated[bool, flag("Leave out the model's events.")]


def names_option(help: str) -> Parameter:
    return Parameter(metavar="A,B", help=help, show_default=False)


def names_in(text: str) -> list[str]:
    return [name.strip() for name in re.findall(r"(?:[^,\[]|\[[^\]]*\]?)+", text) if name.strip()]


def assignments(
    texts: Iterable[str], parse: Callable[[str, str], _Value], example: str
) -> dict[str, _Value]:
    """Options such as `K=1:8` by name, each read by a parser of `jaxeco._files.tables.axis_text`."""
    values: dict[str, _Value] = {}
    for text in texts:
        name, value = split_assignment(text, example)
        if name in values:
            raise InputError(f"{name} is given twice. Keep one.")
        values[name] = parse(name, value)
    return values


def scenarios_in(texts: Iterable[str]) -> dict[str, dict[str, float]] | None:
    """One with no name is called by its changes."""
    found = {}
    for text in texts:
        name, _, changes = text.rpartition(":")
        if (name := name.strip() or text) in found:
            raise InputError(f"The scenario {name!r} is given twice. Keep one.")
        found[name] = assignments(names_in(changes), parse_number, "VALUE")
    return found or None


def times_or_dates(option: str, text: str | None) -> Any:
    """As an axis is written; or dates, with commas between them."""
    if text is not None and looks_like_date(text):
        return [part.strip() for part in text.split(",")] if "," in text else text
    return None if text is None else parse_axis(option, text)


def whole_number(option: str, value: float, least: int = 1) -> int:
    """A count that was declared as a float, so that 1e6 is one."""
    return checks.count(option, int(value) if float(value).is_integer() else value, least)


def load_with(spec: str, settings: Iterable[str] = (), without_events: bool = False) -> "Model":
    """The model, with the parameters and default starts that `--set` gives."""
    values = assignments(settings, parse_number, "VALUE")
    # What a Python model file prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        model = load_model(spec)
    _require_known(model, values)
    starts = {name: value for name, value in values.items() if _is_state(model, name)}
    model = model.with_params({k: v for k, v in values.items() if k not in starts})
    return (model.without_events() if without_events else model).with_start(starts)


@Parameter(name="*", group=_MEMBERS)
@dataclasses.dataclass(frozen=True, kw_only=True)
class EnsembleOptions:
    grid: Annotated[
        tuple[str, ...],
        repeated(
            "NAME=LOW:HIGH:COUNT",
            "An axis of a grid. Add `:log` for a log scale, or list values: `K=1,2,5`. Repeatable.",
        ),
    ] = ()
    set: Settings = ()
    sample: Annotated[
        float | None,
        Parameter(metavar="N", help="Draw N members: from each --range, or else all the starts."),
    ] = None
    range: Annotated[
        tuple[str, ...],
        repeated("NAME=LOW:HIGH", "What --sample draws. Add `:log` for a log scale. Repeatable."),
    ] = ()
    method: Annotated[
        Literal["random", "sobol", "lhs", "saltelli"],
        Parameter(help="How --sample spreads its members."),
    ] = "random"
    seed: Annotated[int, Parameter(help="The seed of --sample, and of --noise.")] = 0
    table: Annotated[
        Path | None,
        Parameter(
            metavar="FILE",
            help="A CSV, TSV or xlsx file with a member in each row, or a saved fit.",
        ),
    ] = None
    columns: Annotated[
        str | None, Parameter(metavar="A,B", help="The columns of --table to use; by default all.")
    ] = None
    sheet: Annotated[
        str | None, Parameter(metavar="NAME", help="The sheet of --table, if it has several.")
    ] = None
    decimal: Annotated[
        str | None, Parameter(metavar="MARK", help="The decimal mark of --table, if in doubt.")
    ] = None

    keep_summaries: Annotated[bool, flag("Run the rows of --table that look like totals too.")] = (
        False
    )

    without_events: WithoutEvents = False

    def load(self, spec: str) -> tuple["Model", Ensemble | None]:
        """The model with its parameters set, and the product of table, sample and grid.

        The ensemble is None if the options gave only parameter values, and has the shape `()` if
        they gave only fixed starts.
        """
        fixed = assignments(self.set, parse_number, "VALUE")
        axes = assignments(self.grid, parse_axis, "LOW:HIGH:COUNT")
        ranges = assignments(self.range, parse_range, "LOW:HIGH")
        size = None if self.sample is None else whole_number("--sample", self.sample)
        model = load_with(spec, self.set, self.without_events)
        _require_known(model, [*axes, *ranges])
        given = {"--set": list(fixed), "--grid": list(axes), "--range": list(ranges)}
        parts: list[Ensemble] = []
        from jaxeco._core.entries import alike, in_elements
        from jaxeco._core.members import respelled

        if self.table is not None:
            from jaxeco._files.tables.table import table

            columns = [name.strip() for name in self.columns.split(",")] if self.columns else None
            how = {k: vars(self)[k] for k in ("sheet", "decimal", "keep_summaries")}
            rows = table(self.table, columns=columns, **how)
            parts.append(overridden(respelled(model, rows), [*fixed, *axes, *ranges]))
            given["--table"] = list(parts[0].names)
        elif self.columns or self.sheet or self.decimal or self.keep_summaries:
            raise InputError(
                "--columns, --sheet, --decimal and --keep-summaries describe a table. Add --table FILE."
            )
        taken = require_once(given)
        for part in parts:
            _warn_if_fitted_otherwise(model, part, taken)
        if size is not None:
            ranges = ranges or _start_ranges(model, taken)
            parts.append(sample(size, ranges, seed=self.seed, method=self.method))
        elif ranges or self.method != "random":
            raise InputError("--range and --method say how to sample. Add --sample N.")
        axes = {name: alike(model, name, values) for name, values in axes.items()}
        ensemble = grid(axes | {k: v for k, v in fixed.items() if _is_state(model, k)})
        for part in reversed(parts):
            ensemble = part * ensemble
        model, ensemble = in_elements(model, ensemble)
        return model, ensemble if ensemble.names or ensemble.shape else None


@Parameter(name="*", group=_COMPUTE)
@dataclasses.dataclass(frozen=True, kw_only=True)
class Compute:
    engine: Annotated[
        Literal["auto", "fused", "diffrax"],
        Parameter(help="fused is the fast CPU engine; diffrax runs any model on any device."),
    ] = "auto"
    device: Annotated[str, Parameter(help="auto, cpu or gpu.")] = "auto"


def _is_state(model: "Model", name: str) -> bool:
    return name in model.states or name in model._about.layout.states


def _require_known(model: "Model", names: Iterable[str]) -> None:
    from jaxeco._core.entries import known_names

    known = known_names(model, names := list(names))
    for name in names:
        if name not in known:
            raise InputError(
                f"{model.name} has no state or parameter {name!r}. {checks.suggestion(name, known)}"
            )


def require_once(given: dict[str, list[str]]) -> list[str]:
    source: dict[str, str] = {}
    for option, names in given.items():
        for name in names:
            if name in source:
                raise InputError(f"{name} is given by both {source[name]} and {option}. Keep one.")
            source[name] = option
    return list(source)


def _warn_if_fitted_otherwise(model: "Model", table: Ensemble, given: list[str]) -> None:
    """A --set that was given to the fit is easily forgotten in the next command."""
    now = {**model.params, **model.start}
    for name, value in fit.held.items() if (fit := fit_of(table)) else ():
        if name in now and name not in given and np.any(now[name] != value):
            warnings.warn(
                f"The fit took {name} to be {value:g}, and here it is {now[name]}. To keep the "
                f"fit's, add --set {name}={value!r}.",
                stacklevel=2,
            )


def _start_ranges(model: "Model", taken: list[str]) -> dict[str, tuple[float, float]]:
    free = [name for name in model.states if name not in model._about.layout.flat(taken)]
    if missing := [name for name in free if name not in model.ranges]:
        raise InputError(
            f"{model.name} has no range to draw {', '.join(missing)} from. "
            f"Add --range {missing[0]}=LOW:HIGH for each name to draw."
        )
    if not free:
        raise InputError("Every start is given, so --sample has nothing to draw. Add a --range.")
    return {name: model.ranges[name] for name in free}
