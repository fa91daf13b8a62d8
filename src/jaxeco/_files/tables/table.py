"""An ensemble from columns of numbers: in memory, or in a CSV, TSV or xlsx file."""

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import Ensemble, from_columns, named
from jaxeco._files.files import as_path
from jaxeco._files.tables.fit_draws import draws_of, is_result
from jaxeco._files.tables.summary_rows import SummaryRow, find_summaries, warnings_about
from jaxeco._files.tables.table_files import delimited_sheet, sheet_or_text
from jaxeco._files.tables.table_layout import (
    PICK_COLUMNS,
    Sheet,
    TableColumns,
    pick,
    read_columns,
    wanted_columns,
)
from jaxeco._files.tables.table_numbers import is_number, texts_among

_HEAD_CHARACTERS = 50_000


def table(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    keep_summaries: bool = False,
) -> Ensemble:
    """One member for each row of a table whose columns are named after states and parameters.

    A file may have a title above its header, empty rows, stray spaces, any common delimiter and
    either decimal mark. What could be read in two ways is refused, with its line. A header may be
    in another letter case if only one of the model's names matches it. Columns with no numbers,
    such as remarks, are left out. So, with a warning, are the rows of a file or a DataFrame that
    sum up others, such as a total or a mean.

    Args:
        source: A mapping from name to column, a DataFrame, or the path of a CSV, TSV or xlsx file.
            Or the result of `fit`, or the path of a saved one, whose draws are then the members.
        columns: The columns to use; by default all.
        sheet: The name of a workbook's sheet; by default the only one that holds a table.
        decimal: "." or ",", for a file whose numbers do not show which it is.
        encoding: That of a text file which is not Unicode, such as "cp1253".
        keep_summaries: Make every row a member, even one that looks like a total or a mean.
    """
    wanted = wanted_columns(columns)
    if decimal is not None:
        checks.one_of("decimal mark", decimal, ".,")
    if not isinstance(keep_summaries, bool | np.bool_):
        raise InputError(f"keep_summaries must be true or false, not {keep_summaries!r}.")
    if is_result(source):
        if (sheet, decimal, encoding) != (None, None, None):
            raise InputError("sheet, decimal and encoding say how to read a table, not a fit.")
        rows, notes = draws_of(source, wanted)
    elif isinstance(source, str | os.PathLike):
        rows, notes = _from_file(as_path(source), wanted, sheet, decimal, encoding, keep_summaries)
    elif (sheet, decimal, encoding) != (None, None, None):
        raise InputError("sheet, decimal and encoding say how to read a file, and this is none.")
    elif isinstance(source, Mapping):
        names = list(named(source, "table"))
        return from_columns({name: source[name] for name in pick(names, wanted, "The table")})
    else:
        rows, notes = _from_frame(source, wanted, keep_summaries)
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=2)
    return rows


def _from_file(
    path: Path,
    wanted: Sequence[str] | None,
    sheet_name: str | None,
    decimal: str | None,
    encoding: str | None,
    keep_summaries: bool,
) -> tuple[Ensemble, Sequence[str]]:
    sheet, guessed = sheet_or_text(path, sheet_name, encoding)
    quick = None
    if isinstance(sheet, str):
        quick = _only_numbers(sheet, path) if wanted is None and decimal != "," else None
        sheet = Sheet(str(path), []) if quick else delimited_sheet(sheet, path)
    read = quick or read_columns(sheet, wanted, decimal, keep_summaries=keep_summaries)
    advice = PICK_COLUMNS
    if guessed and not "".join(read.numbers).isascii():
        advice = "The file is not in UTF-8, so its names may be garbled. Save it as UTF-8."
    origin = f"The header is line {read.header_line} of {sheet.where}. {advice}"
    return from_columns(read.numbers, origin, read.remarks), read.warnings


def _only_numbers(text: str, path: Path) -> TableColumns | None:
    """A large file that is plain numbers below its header, by NumPy's far quicker reader."""
    if len(text) < 2 * _HEAD_CHARACTERS:
        return None
    try:
        head = delimited_sheet(text[: text.rfind("\n", 0, _HEAD_CHARACTERS)], path)
        first, remarks, line, _ = read_columns(head, None, None, keep_summaries=True)
    except InputError:
        return None  # The careful reader then reads it, or names the fault.
    try:
        rest = text.split("\n")[line:]
        table = np.loadtxt(rest, delimiter=head.delimiter, comments=None, ndmin=2, unpack=True)
    except ValueError:
        return None  # Some cell is not a plain number.
    if remarks or head.delimiter == ";" or len(table) != len(first) or find_summaries(table.T):
        return None
    return TableColumns(dict(zip(first, table, strict=True)), (), line)


def _from_frame(
    frame: Any, wanted: Sequence[str] | None, keep_summaries: bool
) -> tuple[Ensemble, Sequence[str]]:
    import pandas as pd

    if not isinstance(frame := as_frame(frame), pd.DataFrame):
        raise InputError(
            "table takes a mapping from names to columns, a DataFrame or a file's path, "
            f"not {type(frame).__name__}."
        )
    # A column that was made the index still holds values.
    index = frame.index.to_frame(index=False).select_dtypes("number")
    levels = [name for name in index if isinstance(name, str) and name not in (*frame, "member")]
    frame = frame.reset_index(levels) if levels else frame
    if not all(isinstance(name, str) for name in frame.columns):
        raise InputError("Each column of the DataFrame needs the name of a state or a parameter.")
    names = [name.strip() for name in frame.columns]
    columns, remarks = {}, []
    for name in pick(names, wanted, "The DataFrame"):
        column = frame.iloc[:, names.index(name)]
        is_text = column.dtype.kind == "O" and not any(map(is_number, column.dropna()))
        if not wanted and (is_text or column.dtype.kind in "mM"):
            remarks.append(name)
        else:
            columns[name] = column
    found = [] if keep_summaries else _frame_summaries(frame, list(columns.values()))
    rows = np.delete(np.arange(len(frame)), [s.row for s in found if s.statistic])
    numbers = {name: _frame_numbers(name, column.iloc[rows]) for name, column in columns.items()}
    notes = warnings_about(found, [f"row {summary.row}" for summary in found], "The DataFrame")
    return from_columns(numbers, remarks=tuple(remarks)), notes


def as_frame(source: Any) -> Any:
    """A record array or another library's frame as that of pandas; anything else as it is."""
    import pandas as pd

    if getattr(getattr(source, "dtype", None), "names", None):
        return pd.DataFrame(source)
    if hasattr(source, "columns") and not isinstance(source, pd.DataFrame):
        return pd.DataFrame({name: list(source[name]) for name in source.columns})
    return source


def _frame_summaries(frame: Any, columns: list[Any]) -> list[SummaryRow]:
    """A label may be in the index, in a column of text, or in the place of a number."""
    import pandas as pd

    if not columns or any(column.dtype.kind in "cmM" for column in columns):
        return []
    coerced: list[Any] = [pd.to_numeric(column, errors="coerce") for column in columns]
    values = [column.to_numpy(float, na_value=np.nan) for column in coerced]
    everything = [*frame.index.to_frame(index=False).items(), *frame.items()]
    worded = [column.tolist() for _, column in everything if column.dtype.kind == "O"]
    texts = [texts_among(cells) for cells in zip(*worded, strict=True)]
    return find_summaries(np.transpose(values), texts)


def _frame_numbers(name: str, column: Any) -> np.ndarray:
    if column.dtype.kind not in "cmM":
        with contextlib.suppress(TypeError, ValueError):
            return column.to_numpy(float, na_value=float("nan"))
    raise InputError(f"The column {name!r} must hold real numbers. {PICK_COLUMNS}")
