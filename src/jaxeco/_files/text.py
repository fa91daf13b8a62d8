"""The text of a user's file, whatever program and system saved it."""

import codecs
import math
import re
from pathlib import Path

from jaxeco._core import InputError

# These two are taken only with a byte order mark.
_MARKED = ["utf_16", "utf_32"]
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
# Numbers and ASCII names are the same in every code page, so little hangs on the guess. A table has
# too few words to tell more of them apart. Latin-1 takes the bytes that Windows leaves undefined.
_CODE_PAGES = ["cp1252", "latin_1"]
_SAMPLE_BYTES = 2048
# In wide text about half of the bytes are zero, or more. This share of them is only damage.
_STRAY_ZEROS = 1 / 8
# What old programs pad a file with.
_PADDING = "\0\x1a"
# Python has these codecs too, and some take quadratic time.
_NO_ENCODINGS = "escape|idna|punycode|undefined"
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\u202a-\u202e\u00ad]")
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")


def to_text(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page was guessed. A byte order mark overrules `encoding`."""
    from charset_normalizer import from_bytes

    sample = content[:_SAMPLE_BYTES].rstrip(_PADDING.encode())
    is_wide = sample.count(0) > _STRAY_ZEROS * len(sample)
    match = from_bytes(
        content,
        cp_isolation=_MARKED + (_WIDE if is_wide else ["utf_8", *_CODE_PAGES]),
        # Numbers and Greek names look garbled to a judge of prose. So it rejects nothing, and is
        # shown a sample only to tell the byte order. Otherwise the first valid candidate wins.
        threshold=math.inf,
        steps=1,
        chunk_size=_SAMPLE_BYTES if is_wide else 0,
        preemptive_behaviour=False,
    ).best()
    if encoding and not (match and match.bom):
        text, is_guessed = _decoded_as(encoding, content, path), False
    else:
        text, is_guessed = match and str(match), bool(match and match.encoding in _CODE_PAGES)
    if text is None or "\0" in (text := text.rstrip(_PADDING)):
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    return text, is_guessed


def _decoded_as(encoding: str, content: bytes, path: Path) -> str:
    try:
        if re.search(_NO_ENCODINGS, codecs.lookup(encoding).name):
            raise LookupError
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not valid {encoding} at byte {error.start}. Save it again as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: there is no encoding {encoding!r}. Try one such as cp1252."
        ) from None


def decode(content: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """As `to_text`, but tidied, and with lines that end in `\\n`."""
    text, guessed = to_text(content, path, encoding)
    return tidy(re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text), guessed


def tidy(text: str) -> str:
    """Without the invisible characters and odd spaces that pasting brings along."""
    return text if text.isascii() else _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text))
