"""An ensemble from columns of numbers: in memory, or in a CSV, TSV or xlsx file."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import checks
from jaxeco._core.ensemble import Ensemble, from_columns, named
from jaxeco._files.files import as_path, read_bytes
from jaxeco._files.tables.table_files import MAX_TABLE_BYTES, delimited_sheet, workbook_sheet
from jaxeco._files.tables.table_layout import PICK_COLUMNS, Sheet, pick, read_columns
from jaxeco._files.tables.table_numbers import is_number
from jaxeco._files.text import decode

_HEAD_CHARACTERS = 50_000
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook or one with a password. Save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"PAR1": "a Parquet file. Read it with pandas.read_parquet, and pass the DataFrame",
}


def table(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Ensemble:
    """One member for each row of a table whose columns are named after states and parameters.

    A file may have a title above its header, empty rows, stray spaces, any common delimiter and
    either decimal mark. What could be read in two ways is refused, with its line. A header may be
    in another letter case if only one of the model's names matches it. Columns with no numbers,
    such as remarks, are left out.

    Args:
        source: A mapping from name to column, a DataFrame, or the path of a CSV, TSV or xlsx file.
        columns: The columns to use; by default all.
        sheet: The name of a workbook's sheet; by default the only one that holds a table.
        decimal: "." or ",", for a file whose numbers do not show which it is.
        encoding: That of a text file which is not Unicode, such as "cp1253".
    """
    wanted = [columns] if isinstance(columns, str) else columns
    if wanted is not None and not (len(wanted) and all(isinstance(n, str) for n in wanted)):
        raise TypeError(f"columns must be a list of names, not {columns!r}.")
    if decimal is not None:
        checks.one_of("decimal mark", decimal, ".,")
    if isinstance(source, str | os.PathLike):
        return _from_file(as_path(source), wanted, sheet, decimal, encoding)
    if (sheet, decimal, encoding) != (None, None, None):
        raise ValueError("sheet, decimal and encoding say how to read a file, and this is none.")
    if isinstance(source, Mapping):
        names = list(named(source, "table"))
        return from_columns({name: source[name] for name in pick(names, wanted, "The table")})
    return _from_frame(source, wanted)


def _from_file(
    path: Path,
    wanted: Sequence[str] | None,
    sheet_name: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Ensemble:
    content, guessed = read_bytes(path, "table", MAX_TABLE_BYTES), False
    quick = None
    for start, problem in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"{path} is {problem}.")
    if content.startswith(b"PK\x03\x04"):
        sheet = workbook_sheet(content, path, sheet_name)
    elif sheet_name is not None:
        raise ValueError(f"{path} is a text file, which has no sheets. Leave out sheet.")
    else:
        text, guessed = decode(content, path, encoding)
        quick = _only_numbers(text, path) if wanted is None and decimal != "," else None
        sheet = Sheet(str(path), []) if quick else delimited_sheet(text, path)
    columns, remarks, line = quick or read_columns(sheet, wanted, decimal)
    advice = PICK_COLUMNS
    if guessed and not "".join(columns).isascii():
        advice = "The file is not in UTF-8, so its names may be garbled. Save it as UTF-8."
    return from_columns(columns, f"The header is line {line} of {sheet.where}. {advice}", remarks)


def _only_numbers(text: str, path: Path) -> tuple[dict[str, np.ndarray], tuple[()], int] | None:
    """A large file that is plain numbers below its header, by NumPy's far quicker reader."""
    if len(text) < 2 * _HEAD_CHARACTERS:
        return None
    try:
        head = delimited_sheet(text[: text.rfind("\n", 0, _HEAD_CHARACTERS)], path)
        first, remarks, line = read_columns(head, None, None)
        rest = text.split("\n")[line:]
        table = np.loadtxt(rest, delimiter=head.delimiter, comments=None, ndmin=2, unpack=True)
    except ValueError:
        return None  # The careful reader then reads it, or names the fault.
    if remarks or head.delimiter == ";" or len(table) != len(first):
        return None
    return dict(zip(first, table, strict=True)), (), line


def _from_frame(frame: Any, wanted: Sequence[str] | None) -> Ensemble:
    import pandas as pd

    if getattr(getattr(frame, "dtype", None), "names", None):
        frame = pd.DataFrame(frame)
    elif hasattr(frame, "columns") and not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({name: list(frame[name]) for name in frame.columns})
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "table takes a mapping from names to columns, a DataFrame or a file's path, "
            f"not {type(frame).__name__}."
        )
    # A column that was made the index still holds values.
    index = frame.index.to_frame(index=False).select_dtypes("number")
    levels = [name for name in index if isinstance(name, str) and name not in (*frame, "member")]
    frame = frame.reset_index(levels) if levels else frame
    if not all(isinstance(name, str) for name in frame.columns):
        raise TypeError("Each column of the DataFrame needs the name of a state or a parameter.")
    names = [name.strip() for name in frame.columns]
    columns, remarks = {}, []
    for name in pick(names, wanted, "The DataFrame"):
        column = frame.iloc[:, names.index(name)]
        is_text = column.dtype.kind == "O" and not any(map(is_number, column.dropna()))
        if not wanted and (is_text or column.dtype.kind in "mM"):
            remarks.append(name)
            continue
        try:
            if column.dtype.kind in "cmM":
                raise TypeError
            columns[name] = column.to_numpy(float, na_value=float("nan"))
        except (TypeError, ValueError):
            raise TypeError(f"The column {name!r} must hold real numbers. {PICK_COLUMNS}") from None
    return from_columns(columns, remarks=tuple(remarks))
