"""A vector or a matrix from a CSV, TSV or xlsx file, with or without labels."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._files.tables.table_files import delimited_sheet, sheet_or_text
from jaxeco._files.tables.table_layout import Row, Sheet, cell_numbers
from jaxeco._files.tables.table_numbers import is_number, read_number


def read_matrix(
    path: Path,
    name: str,
    labels: Sequence[Sequence[Any]],
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """`labels` are those of its one or two dimensions. A file that has them in another order is put
    in theirs; one with other labels, or none, is taken as it stands."""
    found = sheet_or_text(path, sheet, encoding)[0]
    found = _split(found, path, decimal) if isinstance(found, str) else found
    rows = [row for row in found.rows if not str(row.cells[0]).startswith("#")]
    shape = tuple(map(len, labels))
    if len(shape) == 1 and len(rows) < shape[0]:
        rows = [
            Row(rows[-1].line, list(own)) for own in zip(*(r.cells for r in rows), strict=False)
        ]
    height, width = (*shape, 1)[:2]
    has_header = len(rows) == height + 1
    header, body = rows[0].cells if has_header else [], rows[has_header:]
    widths = {len(row.cells) for row in body}
    has_names = widths == {width + 1}
    if len(body) != height or not (has_names or widths == {width}):
        columns = " or ".join(map(str, sorted(widths))) or "0"
        raise InputError(
            f"{found.where} has {len(rows)} rows of {columns} cells, but {name} has the shape {shape}. "
            "It may have one row of labels on top, and one column of them on the left."
        )
    names = [row.cells[0] for row in body] if has_names else []
    if (
        has_names
        and (width, found.delimiter, has_header, decimal) == (1, ",", False, None)
        and all(str(cell).isdigit() for row in body for cell in row.cells)
    ):
        raise InputError(
            f'{found.where} may have decimal commas, or labels. Give decimal = "," or ".".'
        )
    order = [
        _order(found, name, own, wanted)
        for own, wanted in zip((names, header[-width:]), labels, strict=False)
    ]
    if len(shape) == 1 and header and is_number(header[-1]):
        _order(found, name, header[-1:], ())
    cells: dict[str, Any] = {
        str(i): [row.cells[has_names + i] for row in body] for i in range(width)
    }
    values, is_faulty, _ = cell_numbers(found, cells, [row.line for row in body], decimal)
    for i, j in np.argwhere(is_faulty | ~np.isfinite(values))[:1]:
        raise InputError(
            f"{found.where}, line {body[i].line}: {cells[str(j)][i]!r:.60} is no finite number."
        )
    return values.reshape(shape)[np.ix_(*order)]


def _split(text: str, path: Path, decimal: str | None) -> Sheet:
    """With no header to go by, the delimiter is the first of these that the numbers have."""
    body = re.sub(r'"[^"]*"|^#.*', "", text, flags=re.MULTILINE)
    found = next((mark for mark in "\t;," if mark in body and mark != decimal), None)
    spaced = re.sub(r"(?<=\d) +(?=[-+.\d])", "\t", text)
    return delimited_sheet(text if found else spaced, path, found or "\t")


def _order(sheet: Sheet, name: str, given: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    def key(label: Any) -> Any:
        number = read_number(label, ".")
        return str(label).strip().casefold() if number is None else number

    own, keys = list(map(key, given)), list(map(key, wanted))
    if len(own) == len(keys) == len(set(own)) and set(own) == set(keys):
        return [own.index(label) for label in keys]
    is_count = own in (list(range(len(own))), list(range(1, len(own) + 1)))
    # Other numbers are more likely a row or a column too many.
    if own and all(isinstance(label, float) for label in own) and not (is_count and wanted):
        raise InputError(
            f"{sheet.where} has a row or a column more than {name}, and it starts with {given[0]!r}, "
            "which is not one of its labels. Remove it, or correct the coords."
        )
    if not is_count and any(a != b and a in keys for a, b in zip(own, keys, strict=False)):
        stray = next(
            label for label in given if key(label) not in keys or own.count(key(label)) > 1
        )
        raise InputError(
            f"{sheet.where} has the labels of {name} in another order, but {stray!r} is unknown or "
            "repeated. Spell them as the coords do."
        )
    return list(range(len(keys)))
