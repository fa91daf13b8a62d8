"""`jaxeco convert`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxeco._cli.terminal import print_line
from jaxeco._core import InputError
from jaxeco._files.files import require_existing


def convert(
    model: Annotated[Path, Parameter(help="An SBML file (.xml, .sbml) or an XPP file (.ode).")],
    /,
    *,
    output: Annotated[
        Path | None,
        Parameter(
            alias="-o",
            metavar="FILE",
            help="The TOML file to write; by default the model's name with .toml, if that is free.",
        ),
    ] = None,
) -> None:
    """Write an SBML or XPP model as a TOML file, to read and edit.

    For example: jaxeco convert model.xml -o model.toml
    """
    if output is None and (output := Path(f"{model.stem}.toml")).exists():
        raise InputError(f"{output} is there already. To replace it, give -o {output}.")
    require_existing(model.expanduser(), "model file")
    from jaxeco._files.convert import convert as write

    for old, new in write(model, output).items():
        print_line(f"{old} is called {new}, since a TOML model cannot have that name.", error=True)
    print_line(f"Wrote {output}", error=True)
