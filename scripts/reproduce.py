"""Redraw the numerical figures of the catalogue's five papers, and check their claims.

    python scripts/reproduce.py [PAPER ...] [-o FOLDER]

The folder gets the pictures, and claims.md with each claim beside our value. Only jaxeco's public
interface is used. Every value in the column "jaxeco", and every verdict, is computed in the run.
"""

import argparse
import importlib
import sys
from pathlib import Path

PAPERS = ("hsieh", "braza", "mustapha", "greenhalgh", "stage_structured")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; by default all")
    parser.add_argument("-o", "--output", type=Path, default=Path("reproduced"), metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.papers if name not in PAPERS]:
        parser.error(f"there is no paper {unknown[0]!r}. Choose from {', '.join(PAPERS)}.")
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.output}: {error.strerror}.")

    from papers.record import Record

    tables = []
    for name in arguments.papers or PAPERS:
        print(f"Reproducing {name} ...", file=sys.stderr)
        paper, record = importlib.import_module(f"papers.{name}"), Record(name, arguments.output)
        paper.reproduce(record)
        tables.append(f"## {paper.TITLE}\n\n{record.table()}\n")
        (arguments.output / "claims.md").write_text("\n".join(tables), encoding="utf-8")
        print(tables[-1], flush=True)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    main()
