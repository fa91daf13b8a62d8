"""Field data in memory or in a file: named columns of cells, of which one holds the times."""

import dataclasses
import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._files.files import as_path
from jaxeco._files.tables.table import as_frame
from jaxeco._files.tables.table_files import read_sheet
from jaxeco._files.tables.table_layout import Sheet, header_and_body, named_cells, pick
from jaxeco._files.tables.timed_column import TimedColumn, timed_columns

MAX_DATA_BYTES = 2**26
MAX_DATA_ROWS = 100_000

_NAME_OF_TIMES = re.compile(
    r"(t|time|date|(second|minute|hour|day|week|month|year)s?)\s*([(\[].*)?", re.IGNORECASE
)
_NAME_THEM = 'Name the column of times, as in time="day" (--time day on the command line).'


@dataclasses.dataclass(frozen=True)
class Observations:
    sheet: Sheet
    cells: dict[str, Sequence[Any]]
    lines: list[int]

    @classmethod
    def read(
        cls, source: Any, sheet: str | None, decimal: str | None, encoding: str | None
    ) -> "Observations":
        if decimal is not None:
            checks.one_of("decimal mark", decimal, ".,")
        if isinstance(source, str | os.PathLike):
            own = read_sheet(as_path(source), sheet, encoding, MAX_DATA_BYTES)
            header, body = header_and_body(own)
            found = cls(own, named_cells(own, header, body, None), [row.line for row in body])
        elif (sheet, decimal, encoding) != (None, None, None):
            raise InputError(
                "sheet, decimal and encoding say how to read a file, and this is none."
            )
        else:
            cells = _cells_in_memory(source)
            rows = list(range(len(next(iter(cells.values())))))
            found = cls(Sheet("The data", [], row_word="row"), cells, rows)
        if len(found.lines) > MAX_DATA_ROWS:
            raise InputError(
                f"{found.sheet.where} has {len(found.lines):,} rows, and a fit takes "
                f"{MAX_DATA_ROWS:,}. Average or thin them."
            )
        return found

    def named(self, names: Sequence[str]) -> list[str]:
        """As the header spells them."""
        return pick(list(self.cells), names, self.sheet.where)

    def column_of_times(self, given: Any, observed: Collection[str]) -> str:
        """By its name, or else the first. It is none of the columns that are `observed`."""
        if given is not None:
            return self.named([str(given)])[0]
        if "t" in self.cells:
            return "t"
        free = [name for name in self.cells if name not in observed]
        likely = [name for name in free if _NAME_OF_TIMES.fullmatch(name)]
        if len(likely) > 1:
            raise InputError(
                f"{self.sheet.where}: the times could be {' or '.join(map(repr, likely))}. {_NAME_THEM}"
            )
        if not likely and next(iter(self.cells)) not in free:
            raise InputError(
                f"{self.sheet.where} has no column of times, such as 't'. {_NAME_THEM}"
            )
        return (likely or free)[0]

    def timed(
        self, time: str, names: Sequence[str], date_format: str | None, decimal: str | None
    ) -> dict[str, TimedColumn]:
        """Rows in which these columns are all empty are passed over."""
        cells = [self.cells[name] for name in (time, *names)]
        rows = [row for row in range(len(self.lines)) if any(own[row] != "" for own in cells)]
        return timed_columns(
            self.sheet,
            {name: [self.cells[name][row] for row in rows] for name in (time, *names)},
            [self.lines[row] for row in rows],
            date_format=date_format,
            decimal=decimal,
            allow_gaps=True,
        )


def _cells_in_memory(source: Any) -> dict[str, Sequence[Any]]:
    import pandas as pd

    if isinstance(source := as_frame(source), pd.DataFrame):
        index = source.index
        has_times = any(index.names) or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        levels = index.to_frame(index=False).items() if has_times else ()
        columns = [(k or "date", v) for k, v in levels if k not in source] + list(source.items())
    elif isinstance(source, Mapping):
        columns = list(source.items())
    else:
        raise InputError(
            "data must be a mapping from names to columns, a DataFrame or a file's path, "
            f"not {type(source).__name__}."
        )
    if not columns or not all(isinstance(name, str) for name, _ in columns):
        raise InputError(
            "Each column of the data needs a name: t, or that of a state or an output."
        )
    names = pick([str(name).strip() for name, _ in columns], None, "The data")
    cells = {name: _column(name, own) for name, (_, own) in zip(names, columns, strict=True)}
    if len({len(column) for column in cells.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in cells.items())
        raise InputError(f"The data need columns of one length, but {lengths}. Pad with NaN.")
    return cells


def _column(name: str, values: Any) -> Sequence[Any]:
    """As a workbook has it: numbers, dates and text, which is empty where a value is missing."""
    import pandas as pd

    if not isinstance(values, pd.Series):
        if (values := np.asanyarray(values)).ndim != 1:
            raise InputError(
                f"The column {name!r} must be a flat sequence, not shape {values.shape}."
            )
        values = pd.Series(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype.kind in "cm":
        raise InputError(
            f"The column {name!r} must hold real numbers or dates, not {values.dtype}."
        )
    cells = (cell.item() if isinstance(cell, np.number) else cell for cell in values.tolist())
    return [
        "" if is_missing else cell.strip() if isinstance(cell, str) else cell
        for cell, is_missing in zip(cells, values.isna().tolist(), strict=True)
    ]
