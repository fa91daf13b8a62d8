"""A vector or a matrix from a CSV, TSV or xlsx file, with or without labels."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._core import InputError
from jaxeco._files.tables.labels import label_key
from jaxeco._files.tables.table_files import delimited_sheet, sheet_or_text
from jaxeco._files.tables.table_layout import Row, Sheet, cell_numbers
from jaxeco._files.tables.table_numbers import is_number

# Lines that begin with words, and do not end in a number.
_TITLE = re.compile(r"\A(?:[^\W\d][^\n]*[^\d\s][^\S\n]*\n\s*)+")


def read_matrix(
    path: Path,
    name: str,
    labels: Sequence[Sequence[Any]],
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """`labels` are those of its one or two dimensions. A file that has them in another order is put
    in theirs; one with other labels, or none, is taken as it stands, in the first case with a warning."""
    found = sheet_or_text(path, sheet, encoding)[0]
    found = _split(found, path, decimal) if isinstance(found, str) else found
    rows = [row for row in found.rows if not str(row.cells[0]).startswith("#")]
    shape, rows = tuple(map(len, labels)), _without_title(rows, labels)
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
    sides = list(zip((names, header[-width:]), labels, strict=False))
    order = [_order(found, name, own, wanted) for own, wanted in sides]
    if len(shape) == 2 and labels[0] == labels[1]:
        # The rows and the columns of a matrix over one dimension are in one order.
        order = [order[0] or order[1], order[1] or order[0]]
    for (own, wanted), places in zip(sides, order, strict=True):
        if not places and len(own) == len(wanted) and not _is_count(own):
            warnings.warn(
                f"{found.where} has labels such as {own[0]!r}, which {name} lacks, so it is taken to "
                f"be in the order of the coords, from {wanted[0]!r} on. Spell them as the coords do.",
                stacklevel=2,
            )
    order = [places or list(range(size)) for places, size in zip(order, shape, strict=True)]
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


def _without_title(rows: list[Row], labels: Sequence[Sequence[Any]]) -> list[Row]:
    """Rows of one text, above the header or the numbers."""
    for first, row in enumerate(rows):
        texts = [cell for cell in row.cells if cell != ""]
        is_label = label_key(texts[0]) in map(label_key, labels[-1])
        if len(texts) > 1 or is_number(texts[0]) or is_label:
            return rows[first:]
    return rows


def _split(text: str, path: Path, decimal: str | None) -> Sheet:
    """With no header to go by, the delimiter is the first of these that the numbers have."""
    body = re.sub(r'"[^"]*"|^#.*', "", _TITLE.sub("", text), flags=re.MULTILINE)
    found = next((mark for mark in "\t;," if mark in body and mark != decimal), None)
    spaced = re.sub(r"(?<=\d) +(?=[-+.\d])", "\t", text)
    return delimited_sheet(text if found else spaced, path, found or "\t")


def _is_count(given: Sequence[Any]) -> bool:
    """Whether they only number the rows or columns, as 1, 2, 3 or V1, V2, V3 do."""
    own = [label_key(re.sub(r"^[VX](?=\d)|^\[,?|,?\]$", "", str(label))) for label in given]
    return own in (list(range(len(own))), list(range(1, len(own) + 1)))


def _order(sheet: Sheet, name: str, given: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    """Where the file has each label; nothing if it does not say."""
    own, keys = list(map(label_key, given)), list(map(label_key, wanted))
    if len(own) == len(keys) == len(set(own)) and set(own) == set(keys):
        return [own.index(label) for label in keys]
    is_count = _is_count(given)
    # Other numbers are more likely a row or a column too many.
    if own and all(isinstance(label, float) for label in own) and not (is_count and wanted):
        raise InputError(
            f"{sheet.where} has a row or a column more than {name}, and it starts with {given[0]!r}, "
            "which is not one of its labels. Remove it, or correct the coords."
        )
    if not is_count and any(a != b and a in keys for a, b in zip(own, keys, strict=False)):
        stray = next(
            label
            for label in given
            if label_key(label) not in keys or own.count(label_key(label)) > 1
        )
        raise InputError(
            f"{sheet.where} has the labels of {name} in another order, but {stray!r} is unknown or "
            "repeated. Spell them as the coords do."
        )
    return []
