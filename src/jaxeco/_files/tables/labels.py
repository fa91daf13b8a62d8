"""The labels along a dimension, as people and spreadsheets spell them."""

import re
from typing import Any

from jaxeco._core.members import folded_name
from jaxeco._files.tables.table_numbers import read_number


def label_key(label: Any) -> float | str:
    """The same for 1 and "1.0", and for "0–4" and "0 - 4", in any letter case."""
    if (number := read_number(label, ".")) is not None:
        return number
    return re.sub(r"\s*[-‐-―−]\s*", "-", folded_name(str(label))).removeprefix("'")
