"""The `jaxeco` command as a process. It imports little, so that Ctrl-C is handled from the start."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence

from jaxeco._cli import interrupt

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Without `arguments`, this is the whole process."""
    if arguments is not None:
        from jaxeco._cli import commands

        return commands.run(arguments)
    try:
        interrupt.watch()
        for stream in (sys.stdout, sys.stderr):
            # A name such as β must not crash a terminal that cannot show it.
            getattr(stream, "reconfigure", dict)(errors="backslashreplace")
        # Imports make a million objects that last, and searching them for garbage is wasted time.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        from jaxeco._cli import commands

        needs_dask = sys.argv[1:2] == ["batch"] or ".py" in " ".join(sys.argv[1:]).lower()
        if sys.version_info < (3, 12) and not needs_dask:
            # This Python's xarray imports Dask if it can, which takes most of a second. Later ones do
            # not, and take this entry to mean that it has been imported.
            sys.modules.setdefault("dask", None)  # pyright: ignore[reportArgumentType]
        warnings.showwarning = commands.show_warning
        code = commands.run(sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        interrupt.leave()
    except BrokenPipeError:
        os._exit(141)  # The reader, such as `head`, has all that it wants.
    gc.freeze()  # Nor need they be searched at the exit.
    return code
