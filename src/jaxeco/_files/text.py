"""The text of a user's file, whatever program and system saved it."""

import codecs
import re
from pathlib import Path

from jaxeco._core.errors import InputError

# UTF-32 first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\u202a-\u202e\u00ad]")
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")


def decode(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The text, with lines that end in `\\n`, and whether its encoding had to be guessed."""
    known = _marked(content) or encoding or unicode_form(content)
    guessed = False
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try one such as cp1252.") from None
    except UnicodeDecodeError as error:
        if known:
            raise InputError(
                f"{path} is not valid {known} at byte {error.start}. Save it again as UTF-8."
            ) from None
        # Numbers and ASCII names are the same in every code page, so little hangs on the guess.
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    return tidy(re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text), guessed


def tidy(text: str) -> str:
    """Without the invisible characters and odd spaces that pasting brings along."""
    return text if text.isascii() else _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text))


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def unicode_form(content: bytes) -> str | None:
    """The encoding that a byte order mark shows, or else the zeros of UTF-16 or UTF-32."""
    if marked := _marked(content):
        return marked
    if content[:8].count(0) == 6 and content[1:3] == b"\0\0":
        return "utf-32-le" if content[0] else "utf-32-be"
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) <= len(content[:2000]) // 4 or min(even, odd) > max(even, odd) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
