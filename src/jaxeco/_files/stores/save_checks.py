"""The checksums that a save carries, which are compared before any library reads it.

Zarr reads a lost chunk as the fill value, and HDF5 has no checksum over values. A Zarr save lists
its files in an attribute. A NetCDF save ends with a line after the last byte that HDF5 reads.
"""

import json
import os
import re
import zlib
from pathlib import Path
from typing import BinaryIO

from jaxeco._files.stores.checksums import fingerprint, sealed, unsealed, written
from jaxeco._files.stores.encoding import CHECKSUMS

_ROOT = "zarr.json"
_LAST_LINE = re.compile(rb"\njaxeco checksum (\d+:[0-9a-f]{8})\n\Z")
# More than the longest last line.
_TAIL_BYTES = 64
# Small enough to stay in the processor's cache between the read and the sum.
_BLOCK_BYTES = 2**18


def add_checksums(path: Path) -> None:
    if path.is_dir():
        keys = sorted(f.relative_to(path).as_posix() for f in path.rglob("*") if f.is_file())
        files = {key: fingerprint(key, (path / key).read_bytes()) for key in keys}
        root = json.loads((path / _ROOT).read_bytes())
        root["attributes"][CHECKSUMS] = json.dumps(sealed({"files": files}, CHECKSUMS))
        (path / _ROOT).write_text(json.dumps(root, indent=2))
        return
    with path.open("r+b") as file:
        found = _fingerprint_of_start(file, path.stat().st_size)
        file.write(f"\njaxeco checksum {found}\n".encode())


def faults(path: Path) -> list[str] | None:
    """In words, each part that is not as it was saved. None if there are no sound checksums."""
    if not path.is_dir():
        return _netcdf_faults(path)
    if (files := listed_files(path)) is None:
        return None
    found = [fault for key, expected in files.items() if (fault := _fault(path, key, expected))]
    # Copying one save over another leaves these behind, and Zarr would read them as variables.
    arrays = sorted(f"{file.parent.name}/{_ROOT}" for file in path.glob(f"*/{_ROOT}"))
    return found + [f"{key} is not part of this save" for key in arrays if key not in files]


def lack_of_checksums(path: Path) -> str:
    if not path.is_dir():
        return "the checksum at its end is missing or corrupt"
    return f"the checksums in {_ROOT} are missing or corrupt"


def listed_files(path: Path) -> dict[str, str] | None:
    """The fingerprint of each file of a Zarr save, if its record of them is sound."""
    try:
        record = json.loads((path / _ROOT).read_bytes())["attributes"][CHECKSUMS]
        return unsealed(json.loads(record), CHECKSUMS)["files"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def _fault(path: Path, key: str, expected: str) -> str | None:
    try:
        content = (path / key).read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return f"{key} is missing"
    if key == _ROOT:
        root = json.loads(content)
        del root["attributes"][CHECKSUMS]
        content = json.dumps(root).encode()
    return None if fingerprint(key, content) == expected else f"{key} has been cut or changed"


def _netcdf_faults(path: Path) -> list[str] | None:
    with path.open("rb") as file:
        start = file.seek(max(0, os.fstat(file.fileno()).st_size - _TAIL_BYTES))
        if not (line := _LAST_LINE.search(file.read())):
            return None
        is_same = _fingerprint_of_start(file, start + line.start()).encode() == line[1]
    return [] if is_same else ["its content does not match its checksum"]


def _fingerprint_of_start(file: BinaryIO, size: int) -> str:
    crc = file.seek(0)
    while block := file.read(min(_BLOCK_BYTES, size - file.tell())):
        crc = zlib.crc32(block, crc)
    return written(size, crc)
