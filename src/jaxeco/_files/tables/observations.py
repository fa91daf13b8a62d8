"""Field data in memory or in a file: named columns of cells, of which one holds the times."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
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

_TOO_MANY = "which is all that a fit takes. Average or thin them."


@dataclasses.dataclass(frozen=True)
class Observations:
    sheet: Sheet
    cells: dict[str, Sequence[Any]]
    lines: list[int]

    @classmethod
    def read(
        cls,
        source: Any,
        is_known: Callable[[str], bool],
        where: str = "The data",
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        most_rows: int | None = None,
    ) -> "Observations":
        """`is_known` says which names are expected, and `where` what to call a table in memory."""
        if decimal is not None:
            checks.one_of("decimal mark", decimal, ".,")
        if isinstance(source, Observations):
            return source
        if is_file(source):
            limits = MAX_DATA_BYTES, most_rows or MAX_DATA_ROWS, _TOO_MANY
            own = read_sheet(as_path(source), sheet, encoding, *limits)
            header, body = header_and_body(own, is_known)
            return cls(own, named_cells(own, header, body, None), [row.line for row in body])
        if (sheet, decimal, encoding) != (None, None, None):
            raise InputError(
                "sheet, decimal and encoding say how to read a file, and this is none."
            )
        cells = _cells_in_memory(source, where)
        rows = list(range(len(next(iter(cells.values())))))
        return cls(Sheet(where, [], row_word="row"), cells, rows)

    def take(self, rows: Sequence[int]) -> "Observations":
        cells: dict[str, Any] = {k: [own[row] for row in rows] for k, own in self.cells.items()}
        return Observations(self.sheet, cells, [self.lines[row] for row in rows])

    def place(self, row: int, name: str) -> str:
        return f"{self.sheet.where}, {self.sheet.row_word} {self.lines[row]}, column {name!r}"

    def timed(
        self,
        time: Sequence[str],
        names: Sequence[str],
        date_format: str | None,
        decimal: str | None,
    ) -> tuple["Observations", dict[str, TimedColumn]]:
        """With the rows that are left. Those in which these columns are all empty are passed over."""
        cells = [self.cells[name] for name in (*time, *names)]
        own = self.take([row for row in range(len(self.lines)) if any(k[row] != "" for k in cells)])
        how: Any = {"date_format": date_format, "decimal": decimal, "allow_gaps": True}
        read = timed_columns(own.sheet, own.cells, time, names, own.lines, **how)
        return self.take(np.searchsorted(self.lines, read[names[0]].lines).tolist()), read


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _cells_in_memory(source: Any, where: str) -> dict[str, Sequence[Any]]:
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
            "data must be a mapping from names to columns, a DataFrame, a file's path or a list of those, "
            f"not {type(source).__name__}."
        )
    if not columns or not all(isinstance(name, str) for name, _ in columns):
        raise InputError(
            "Each column of the data needs a name: t, or that of a state or an output."
        )
    names = pick([str(name).strip() for name, _ in columns], None, where)
    if (count := max(np.size(own) for _, own in columns)) > MAX_DATA_ROWS:
        raise InputError(f"{where} has {count:,} rows: over {MAX_DATA_ROWS:,}, {_TOO_MANY}")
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
