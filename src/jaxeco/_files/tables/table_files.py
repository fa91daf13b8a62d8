"""The cells of a delimited text file or an Excel workbook."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._core.machine import readable_bytes
from jaxeco._files.files import read_bytes
from jaxeco._files.tables.table_layout import (
    HEADER_SEARCH_ROWS,
    Row,
    Sheet,
    filled_rows,
    find_header,
    width,
)
from jaxeco._files.text import decode, tidy

MAX_TABLE_BYTES = 2**29

_DELIMITERS = ("\t", ";", ",", "|", " ")
_END_MARK = "\uffff"
_FORMULA = object()
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook or one with a password. Save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"PAR1": "a Parquet file. Read it with pandas.read_parquet, and pass the DataFrame",
}


def sheet_or_text(
    path: Path,
    name: str | None,
    encoding: str | None,
    limit: int = MAX_TABLE_BYTES,
    most_rows: int | None = None,
) -> tuple[Sheet | str, bool]:
    """A workbook's sheet, or else the file's text; and whether its encoding had to be guessed."""
    content = read_bytes(path, "table", limit)
    for start, problem in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{path} is {problem}.")
    if content.startswith(b"PK\x03\x04"):
        return workbook_sheet(content, path, name, most_rows), False
    if name is not None:
        raise InputError(f"{path} is a text file, which has no sheets. Leave out sheet.")
    return decode(content, path, encoding)


def read_sheet(
    path: Path, name: str | None, encoding: str | None, limit: int, most_rows: int, too_many: str
) -> Sheet:
    """Reading stops beyond `most_rows`. `too_many` then says what takes no more, and the fix."""
    enough = most_rows + HEADER_SEARCH_ROWS
    read, _ = sheet_or_text(path, name, encoding, limit, enough)
    sheet = delimited_sheet(read, path, most_rows=enough) if isinstance(read, str) else read
    if len(sheet.rows) - (find_header(sheet.rows) or 0) - 1 > most_rows:
        raise InputError(f"{sheet.where} has over {most_rows:,} rows, {too_many}")
    return sheet


def delimited_sheet(
    text: str, path: Path, delimiter: str | None = None, most_rows: int | None = None
) -> Sheet:
    """By default, split by what gives the widest header with a row that fits below it."""
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], declared[1]
    elif delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(text[:1_000_000], candidate))
    try:
        rows = itertools.islice(_split(text, str(delimiter)), most_rows and most_rows + 1)
        return Sheet(str(path), list(rows), delimiter)
    except csv.Error as error:
        raise InputError(f"{path}, {error}") from None


def _fit(text: str, delimiter: str) -> tuple[int, bool]:
    rows: list[Row] = []
    is_faulty = False
    try:
        rows.extend(itertools.islice(_split(text, delimiter), HEADER_SEARCH_ROWS))
    except csv.Error:
        is_faulty = True  # The rows before the fault may still tell the delimiter.
    index = find_header(rows)
    if index is None:
        return 0, is_faulty
    header, below = rows[index], rows[index + 1]
    # Spaces are also inside names and titles, so they count only where they fit exactly.
    is_punctuated = any(mark in cell for cell in header.cells for mark in ",;|\t")
    if delimiter == " " and (is_punctuated or width(header) != width(below)):
        return 0, False
    return width(header), len(below.cells) <= len(header.cells)


def _split(text: str, delimiter: str) -> Iterable[Row]:
    def numbered() -> Iterator[tuple[int, list[str]]]:
        source = re.sub(r"(?m)^# +(?=\D)", "#", text) if delimiter == " " else text
        # The csv module lets an open quotation swallow the rest of the file. This mark shows it.
        lines = io.StringIO(f"{source}\n{_END_MARK}")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if cells == [_END_MARK]:
                    return
                if cells and cells[-1].endswith(_END_MARK):
                    raise csv.Error("a cell never ends")
                yield line, [cell.strip() for cell in cells]
                line = reader.line_num + 1
        except csv.Error as error:
            raise csv.Error(f"line {line}: {error}. Check its quotation marks.") from None

    return filled_rows(numbered())


def workbook_sheet(
    content: bytes, path: Path, name: str | None, most_rows: int | None = None
) -> Sheet:
    """The sheet called `name`, or else the only visible one that holds a table."""
    stated = _workbook_cells(content, path, name, most_rows, results=False)
    has_formulas = any(_FORMULA in cells for rows in stated.values() for cells in rows)
    results = (
        _workbook_cells(content, path, name, most_rows, results=True) if has_formulas else stated
    )
    sheets = {
        title: list(filled_rows(enumerate(([_shown(c) for c in cells] for cells in rows), 1)))
        for title, rows in results.items()
    }
    tables = [title for title, rows in sheets.items() if find_header(rows) is not None]
    if len(tables) > 1:
        raise InputError(
            f"{path} has tables on several sheets: {', '.join(tables)}. "
            "Choose one with sheet= (--sheet on the command line)."
        )
    filled = [title for title, rows in sheets.items() if rows]
    title = next(iter(tables or filled or sheets), "")
    where = f"{path}, sheet {title!r}"
    for line, both in enumerate(
        zip(stated.get(title, ()), results.get(title, ()), strict=False), 1
    ):
        if (_FORMULA, None) in zip(*both, strict=True):
            raise InputError(
                f"{where}, line {line} has a formula that was never calculated. "
                "Open the file in a spreadsheet program, and save it again."
            )
    return Sheet(where, sheets.get(title, []))


def _workbook_cells(
    content: bytes, path: Path, name: str | None, most_rows: int | None, *, results: bool
) -> dict[str, list[list[Any]]]:
    """Those of each sheet in question, with the formulas or with their stored results."""
    # calamine is quicker, but reads #DIV/0! as an empty cell and a date before 1900 as an hour.
    import openpyxl

    def rows_of(sheet: Any) -> list[list[Any]]:
        sheet.reset_dimensions()  # Some programs record a wrong size.
        rows, filled = [], 0
        for row in sheet.iter_rows():
            rows.append(list(map(_value, row)))
            filled += any(cell not in (None, "") for cell in rows[-1])
            if most_rows and filled > most_rows:
                break
        return rows

    try:
        # The warnings are about styles and extensions, which are not read.
        with (
            zipfile.ZipFile(file := io.BytesIO(content)) as archive,
            warnings.catch_warnings(action="ignore"),
        ):
            if sum(part.file_size for part in archive.infolist()) > MAX_TABLE_BYTES:
                raise ValueError(f"it unpacks to more than {readable_bytes(MAX_TABLE_BYTES)}")
            book = openpyxl.load_workbook(file, read_only=True, data_only=results)
            sheets = {
                sheet.title: rows_of(sheet)
                for sheet in book.worksheets
                if (sheet.sheet_state == "visible" if name is None else sheet.title == name)
            }
    except Exception as error:  # openpyxl lets every parser's own error through.
        raise InputError(
            f"{path} is damaged, too large or not an xlsx workbook ({error}). Save it as .xlsx or .csv."
        ) from error
    book.close()
    if name is not None and not sheets:
        raise InputError(
            f"{path} has no sheet {name!r}. {checks.suggestion(name, book.sheetnames)}"
        )
    return sheets


def _value(cell: Any) -> Any:
    # A formula whose result is empty text has a type; one never calculated has none.
    return {"f": _FORMULA, "str": cell.value or ""}.get(cell.data_type, cell.value)


def _shown(value: Any) -> Any:
    return tidy(value).strip() if isinstance(value, str) else "" if value is None else value
