"""Independently computed figures for the catalogue; see data/README.md."""

import csv
import functools
import json
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"
PAPERS = ("hsieh", "braza", "mustapha", "greenhalgh", "stage_structured")


@functools.cache
def paper(name):
    """A paper's `equations`, `presets` (with `params` and `equilibria`), `hopf`, `thresholds`."""
    return json.loads((DATA / f"{name}.json").read_text(encoding="utf-8"))


PRESETS = [(name, preset) for name in PAPERS for preset in paper(name)["presets"]]


def evaluate(formula, values):
    """One of the files' formulas, for values that are numbers or arrays."""
    return eval(formula, {"__builtins__": {}, "sqrt": np.sqrt}, dict(values))


def labelled_starts(case):
    """For hsieh's "case8" or "case9": a column of starts for each state, and each start's label."""
    with (DATA / f"hsieh_{case}_labels.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    starts = {k: np.array([float(row[k]) for row in rows]) for k in rows[0] if k != "label"}
    return starts, np.array([row["label"] for row in rows])
