"""Checksums of files and of JSON documents. They show accidents, and are no defence against forgery."""

import contextlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

from jaxeco._core import InputError

SEAL = "checksum"
# `zarr.consolidate_metadata`, which xarray recommends, adds this copy of the arrays' metadata.
_COPIES = "consolidated_metadata"


def fingerprint(key: str, content: bytes) -> str:
    """The size and CRC-32 of the file `key`.

    JSON counts by what it says, since a copy between systems may change its line ends.
    """
    if is_json(key):
        with contextlib.suppress(ValueError):
            document = json.loads(content)
            if isinstance(document, dict):
                document.pop(_COPIES, None)
            content = _canonical(document)
    return written(len(content), zlib.crc32(content))


def written(size: int, crc: int) -> str:
    return f"{size}:{crc:08x}"


def size_in(fingerprint: str) -> int:
    return int(fingerprint.partition(":")[0])


def is_json(key: str) -> bool:
    return key.endswith(".json")


def sealed(document: Mapping[str, Any], place: str) -> dict[str, Any]:
    """With a checksum of itself, which also covers `place`, so that it fits nowhere else."""
    # Through JSON first, in which every key becomes text.
    plain = json.loads(json.dumps(document))
    return plain | {SEAL: f"{zlib.crc32(_canonical([place, plain])):08x}"}


def unsealed(document: Any, place: str) -> dict[str, Any]:
    """What was given to `sealed`. Raises InputError if it has changed since."""
    if isinstance(document, dict):
        rest = {key: value for key, value in document.items() if key != SEAL}
        if document.get(SEAL) == f"{zlib.crc32(_canonical([place, rest])):08x}":
            return rest
    raise InputError("its checksum does not match")


def _canonical(document: Any) -> bytes:
    return json.dumps(document, sort_keys=True).encode()
