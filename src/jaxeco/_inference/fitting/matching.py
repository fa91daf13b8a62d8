"""Which column of a table is which quantity of the model, and what the others are for."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxeco._core import InputError, checks
from jaxeco._core.members import folded_name
from jaxeco._core.model import Model
from jaxeco._files.tables import time_columns
from jaxeco._files.tables.labels import label_key
from jaxeco._files.tables.observations import Observations
from jaxeco._files.tables.table_layout import PICK_COLUMNS, pick, wanted_columns
from jaxeco._files.tables.table_numbers import is_missing, is_number
from jaxeco._inference.fitting.columns import HOW_READ, Measured, quantity_named
from jaxeco._inference.fitting.errors import DISTRIBUTIONS

# The errors that each of these arguments is for.
_GOES_WITH = {"trials": ("binomial",), "standard_errors": ("normal", "lognormal")}


@dataclasses.dataclass(frozen=True)
class DataRequest:
    """What the user says of the columns, by their names as the tables spell them."""

    observe: dict[str, str]
    columns: list[str] | None
    errors: str | dict[str, str]
    # For the arguments of `_GOES_WITH`: a number, or the column that has one for each row.
    given: dict[str, dict[str, str | float]]

    @classmethod
    def of(
        cls, tables: Sequence[Observations], observe: Any, columns: Any, errors: Any, **given: Any
    ) -> "DataRequest":
        known = list(dict.fromkeys(name for table in tables for name in table.cells))
        where = tables[0].sheet.where if len(tables) == 1 else "The list of tables"

        def by_column(mapping: Mapping[Any, Any]) -> dict[str, Any]:
            return dict(
                zip(pick(known, list(map(str, mapping)), where), mapping.values(), strict=True)
            )

        def column_or_number(argument: str, value: Any) -> str | float:
            if isinstance(value, numbers.Real):
                return checks.positive(argument, value)
            return pick(known, [str(value)], where)[0]

        for argument, own in given.items():
            if not isinstance(own, Mapping | None):
                raise InputError(
                    f'{argument} must map columns to columns or numbers, as in {{"positive": "tested"}}, '
                    f"not {own!r:.80}."
                )
        return cls(
            by_column(checked_observe(observe)),
            None if columns is None else pick(known, wanted_columns(columns), where),
            by_column(errors) if isinstance(errors, Mapping) else errors,
            {
                argument: {
                    k: column_or_number(argument, v) for k, v in by_column(own or {}).items()
                }
                for argument, own in given.items()
            },
        )

    @property
    def helpers(self) -> set[str]:
        return {v for own in self.given.values() for v in own.values() if isinstance(v, str)}

    def distribution(self, name: str) -> str:
        own = self.errors[name] if isinstance(self.errors, dict) else self.errors
        return checks.one_of("errors", own, DISTRIBUTIONS)

    def given_for(self, name: str) -> str | float | None:
        return next((own[name] for own in self.given.values() if name in own), None)

    def require_to_suit(self, fitted: Sequence[str]) -> None:
        if isinstance(self.errors, dict) and (odd := sorted(self.errors.keys() ^ set(fitted))):
            problem = "is not observed" if odd[0] in self.errors else "is missing"
            raise InputError(
                f"errors must name each column that is fitted, and {odd[0]!r} {problem}."
            )
        for argument, kinds in _GOES_WITH.items():
            for name in self.given[argument]:
                if name not in fitted:
                    raise InputError(
                        f"{argument} names {name!r}, which is not observed. See observe."
                    )
                if (kind := self.distribution(name)) not in kinds:
                    raise InputError(
                        f"{argument} is for {' or '.join(kinds)} errors, and {name!r} has {kind} ones. "
                        f"Give errors={{{name!r}: {kinds[0]!r}}}, with those of any other columns."
                    )
        for name in fitted:
            if self.distribution(name) == "binomial" and name not in self.given["trials"]:
                raise InputError(
                    f"Binomial errors need the number tested, as in trials={{{name!r}: 'tested'}} "
                    "(--trials on the command line)."
                )


def checked_observe(observe: Any) -> Mapping[str, str]:
    observe = {} if observe is None else observe
    if not isinstance(observe, Mapping) or not all(
        isinstance(text, str) for pair in observe.items() for text in pair
    ):
        raise InputError(
            f'observe must map columns to names, as in {{"cases": "I"}}, not {observe!r}.'
        )
    return observe


class Roles(NamedTuple):
    time: tuple[str, ...]
    quantities: dict[str, Measured]
    # For each dimension of the model that has one, its column of labels.
    labels: dict[str, str]
    unused: list[str]
    notes: list[str]
    warnings: list[str]


def roles_of(model: Model, table: Observations, request: DataRequest, time: Any) -> Roles:
    cells, where, stated = table.cells, table.sheet.where, request.observe
    found = {name: quantity_named(model, stated.get(name, name)) for name in cells}
    dims = {folded_name(dim): dim for dim in model.coords}
    labels = {
        dims[key]: name
        for name in cells
        if (key := folded_name(stated.get(name, name))) in dims and not found[name] and name != time
    }
    others = {*labels.values(), *request.helpers}
    taken = [name for name in cells if found[name] or name in stated or name in others]
    time, is_guessed = time_columns.chosen(cells, where, time, taken)
    if both := [name for name in time if name in stated]:
        raise InputError(
            f"{both[0]!r} would be both the times and an observation. Name another as time."
        )
    asked, quantities, unused = [*stated, *(request.columns or ())], {}, []
    for name in (name for name in cells if name not in (*time, *others)):
        quantity, is_wanted = found[name], request.columns is None or name in asked
        # Such a column might be a misspelt observation.
        is_stray = not (stated or quantity or _describes_rows(name)) and any(
            map(is_number, cells[name])
        )
        if quantity and is_wanted and (name in asked or not all(map(is_missing, cells[name]))):
            quantities[name] = quantity
        elif name in asked or (is_wanted and is_stray):
            raise _unmatched(model, name, stated.get(name))
        else:
            unused.append(name)
    if not quantities:
        raise InputError(f"{where} has no column of numbers beside the times, {time[-1]!r}.")
    notes = [f"The times are those of the first column, {time[0]!r}."] * is_guessed
    guessed = _columns_of_labels(model, table, quantities, unused, labels)
    doubts = [
        f"{where}: the column {name!r} has the labels of {dim}, so each row is compared with its own "
        f"{dim}. To say so, give observe={{{name!r}: {dim!r}}}, or rename it."
        for dim, name in guessed.items()
    ]
    over = {dim for own in quantities.values() for dim in model.dims.get(own.name, ())}
    unused += [name for dim, name in labels.items() if dim not in over]
    labels = {dim: name for dim, name in labels.items() if dim in over} | guessed
    unused = [name for name in unused if name not in guessed.values()]
    if left := [name for name in unused if request.columns is None]:
        notes.append(f"Left out, as they observe nothing or have no values: {', '.join(left)}.")
    return Roles(time, quantities, labels, unused, notes, doubts)


def _describes_rows(name: str) -> bool:
    return time_columns.is_identifier(name) or bool(time_columns.part_of_date(name))


def _columns_of_labels(
    model: Model,
    table: Observations,
    quantities: dict[str, Measured],
    unused: list[str],
    labels: dict[str, str],
) -> dict[str, str]:
    """Columns of text under another name, that mostly hold the labels of an observed dimension."""
    found = {}
    over = dict.fromkeys(dim for own in quantities.values() for dim in model.dims.get(own.name, ()))
    for dim, name in ((dim, name) for dim in over if dim not in labels for name in unused):
        keys = set(map(label_key, set(table.cells[name]) - {""}))
        texts = {key for key in map(label_key, model.coords[dim]) if isinstance(key, str)}
        if keys and 2 * len(keys & texts) >= len(keys) and name not in found.values():
            found.setdefault(dim, name)
    return found


def _unmatched(model: Model, column: str, stated: str | None) -> InputError:
    known = model._about.layout.gathered((*model.states, *model.outputs))
    name = parts[2] if (parts := HOW_READ.fullmatch(stated or column)) else stated or column
    problem = f"{model.name} has no state or output {name!r}. {checks.suggestion(name, known)}"
    if parts and name in known:
        problem = f'only an increase has a length, which is positive, as in "increase({name}, 7)".'
    if stated:
        return InputError(f"The column {column!r} observes nothing: {problem}")
    return InputError(
        f"The column {column!r} matches nothing: {problem} Say what it observes, as in "
        f"observe={{{column!r}: {known[0]!r}}} (--observe on the command line). {PICK_COLUMNS}"
    )
