"""TOML as modellers type it, and the line of each key, which `tomllib` does not give."""

import collections
import json
import re
import tomllib
from typing import Any

from jaxeco._files.equations.tree import LineError

Lines = dict[tuple[str, ...], int]

_QUOTED = r"""\"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'"""
_WORD = r"[\w\u0300-\u036f-]++"
# TOML 1.0 wants quotes around keys such as β, x', dx/dt and f(x). They are added here.
_KEY = rf"{_WORD}(?:'|/dt|\([^()\n=]{{0,500}}+\))?"
_PIECE = re.compile(
    r'(?P<text>"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|' + r"'''.*?(?:'{3,5}|\Z)|#[^\n]*+)"
    rf"|^[ \t]*+\[[ \t]*+(?P<section>{_WORD})(?:\.(?P<part>{_QUOTED}|{_WORD}))?[ \t]*+\]"
    rf"|^[ \t]*+\[\[[ \t]*+(?P<list>{_WORD})[ \t]*+\]\]"
    rf"|(?P<key>{_QUOTED}|{_KEY})(?=[ \t]*+=)"
    r"|[“„”](?P<curly>[^“”\"\n]*+)[”“]"
    # An open quotation takes the rest of its line, so that no line is searched again and again.
    rf"|{_QUOTED}|{_WORD}|[\"'“„”][^\n]*+",
    re.DOTALL | re.MULTILINE,
)


def read_toml(text: str) -> tuple[dict[str, Any], Lines]:
    """The document, and the lines of its sections `(section,)` and keys `(section, key)`.

    A section within a section is `(section, name)`, and one of a list `(section, "1")` and so on.
    """
    lines: Lines = {}
    section: tuple[str, ...] = ()
    line, counted, counts = 1, 0, collections.Counter[str]()

    def visit(piece: re.Match[str]) -> str:
        nonlocal section, line, counted
        line, counted = line + text.count("\n", counted, piece.start()), piece.start()
        if name := piece["section"] or piece["list"]:
            if piece["list"]:
                counts[name] += 1
            part = str(counts[name]) if piece["list"] else (piece["part"] or "").strip("\"'")
            section = (name, part) if part else (name,)
            lines.setdefault((name,), line)
            lines.setdefault(section, line)
            if not part.isascii() and piece["part"] == part:
                return piece[0].replace(f".{part}", f'."{part}"')
        elif key := piece["key"]:
            is_quoted = key[0] in "\"'"
            lines.setdefault((*section, key[1:-1] if is_quoted else key), line)
            return key if is_quoted else json.dumps(key, ensure_ascii=False)
        elif piece["curly"] is not None:
            return f'"{piece["curly"]}"'
        return piece[0]

    try:
        return tomllib.loads(_PIECE.sub(visit, text) + "\n"), lines
    except ValueError as error:
        raise _explained(str(error), text) from None


def _explained(message: str, text: str) -> LineError:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    if place is None:
        return LineError(None, f"this is not valid TOML: {message}.")
    rows = text.rstrip("\n").split("\n")
    line = min(int(place[1] or len(rows)), len(rows))
    problem, row = message[: place.start()], rows[line - 1].strip()
    hint = ""
    if problem.startswith("Cannot overwrite"):
        problem = "this name is already defined"
    elif re.search(r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))|=\s*[+-]?\d+,\d", row):
        hint = " Write numbers with digits on both sides of a point, as in 0.5 or 2.0."
    elif re.search(r"=\s*[^\s\"'\[{]", row):
        hint = ' Put an expression in quotes, as in x = "r*x".'
    return LineError(line, f"this is not valid TOML: {problem.lower()}.{hint}\n    {row[:100]}")
