"""Ways in which stored files come to harm. Each is undone at the end of its block."""

import contextlib


def _flipped(content, rng):
    changed = bytearray(content)
    changed[rng.integers(len(content))] ^= 1 << rng.integers(8)
    return bytes(changed)


def _zeroed(content, rng):
    """As after a crash, or a download that was given its full size first."""
    return content[: rng.integers(len(content.rstrip(b"\0")))].ljust(len(content), b"\0")


WAYS = {
    "lost": lambda content, rng: None,
    "emptied": lambda content, rng: b"",
    "cut": lambda content, rng: content[: rng.integers(1, len(content))],
    "flipped": _flipped,
    "zeroed": _zeroed,
    "extended": lambda content, rng: content + b"x" + rng.bytes(7),
}


def files_in(folder):
    return sorted(f.relative_to(folder).as_posix() for f in folder.rglob("*") if f.is_file())


@contextlib.contextmanager
def damaged(file, way, rng):
    content = file.read_bytes()
    changed = WAYS[way](content, rng)
    file.unlink() if changed is None else file.write_bytes(changed)
    yield
    file.write_bytes(content)


@contextlib.contextmanager
def swapped(first, second):
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    yield
    first.write_bytes(contents[0])
    second.write_bytes(contents[1])


def litter(folder):
    """What macOS and Windows leave in any folder that is looked at."""
    for place in [folder, *(f for f in folder.rglob("*") if f.is_dir())]:
        for name in (".DS_Store", "Thumbs.db", "._zarr.json"):
            (place / name).write_bytes(b"\0\0\0\1Bud1")
