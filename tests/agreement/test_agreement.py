"""Every analysis on every kind of model does what the manual's table says.

It matches an independent value, or it is refused by name. That table is the only one.
"""

import itertools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from agreement.checks import COLUMNS, Case, Unresolved
from agreement.kinds import KINDS

import jaxeco as je
from jaxeco._core.members import bind
from jaxeco._system.system import System
from jaxeco._system.traits import Trait

PAGE = Path(__file__).parents[2] / "docs/agreement.md"
MATCHES, REFUSED, UNRESOLVED = "yes", "refused", "unresolved"
ENGINES = "fused", "diffrax"
# These make models and ensembles, work on results, or call the analyses.
NOT_ANALYSES = {"model", "load_model", "models", "grid", "sample", "table", "plot", "save", "load"}
NOT_ANALYSES |= {"basin_entropy", "sensitivity", "report", "batch", "to_frame"}


def _table():
    lines = (
        PAGE.read_text(encoding="utf-8").partition("| Analysis ")[2].split("\n\n")[0].splitlines()
    )
    kinds, _, *body = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {(title, k): cell for title, *row in body for k, cell in zip(kinds, row, strict=True)}


TABLE = _table()


def _suite(kind, check, engine, mode):
    """XLA compiles for seconds in each cell. CI runs a row and a column of those, and all of `solve`."""
    if engine == "fused":
        return [] if check in ("simulate", "equilibria") else [pytest.mark.system]
    is_sampled = mode == "alone" and (kind == "plain" or check in ("simulate", "solve", "gradient"))
    return [pytest.mark.system if is_sampled else pytest.mark.exhaustive]


def _cells():
    for (name, kind), engine, title in itertools.product(KINDS.items(), ENGINES, COLUMNS):
        column, cell = COLUMNS[title], TABLE.get((title, name))
        for mode in ("alone", "ensemble")[: 1 + column.takes_ensemble] * (engine in column.engines):
            words = "-".join([name, column.check.__name__, engine, mode])
            marks = [] if cell == REFUSED else _suite(name, column.check.__name__, engine, mode)
            case = Case(kind, engine, mode == "ensemble")
            yield pytest.param(column.check, case, cell, marks=marks, id=words)


@pytest.mark.parametrize(("check", "case", "cell"), list(_cells()))
def test_cell(check, case, cell):
    if cell == REFUSED:
        with pytest.raises(je.InputError, match=case.kind.named):
            check(case)
    elif cell == UNRESOLVED:
        with pytest.raises(Unresolved):
            check(case)
    else:
        check(case)


def test_the_table_is_full():
    assert set(TABLE) == {(title, kind) for title in COLUMNS for kind in KINDS}
    assert set(TABLE.values()) <= {MATCHES, REFUSED, UNRESOLVED}


def test_every_analysis_is_in_the_table():
    functions = {name for name in je.__all__ if not isinstance(getattr(je, name), type)}
    assert functions - NOT_ANALYSES == {column.function for column in COLUMNS.values()}


def test_every_trait_is_in_the_table():
    traits = [System.of(bind(kind.model, None)).traits for kind in KINDS.values()]
    assert {trait for own in traits for trait in own} == set(Trait)


def test_hopf_over_an_ensemble_finds_the_points_on_both_sides_of_a_switch():
    @je.model(states={"x": (0, 5), "z": (0, 5)}, params={"K": 2.0, "T": 1.0})
    def harvested(t, y, p):
        x, z = y
        eaten = x * z / (1 + x)
        return x * (1 - x / p.K) - eaten, eaten - 0.5 * z - jnp.where(z > p.T, 0.1 * z, 0)

    # With a death rate m, the point is at K = (1 + m)/(1 - m), where z = 1/(1 - m²).
    levels = np.array([1, 1.3, 1.34, 1.45, 1.55, 1.57, 2])
    found = je.hopf(harvested, {"K": (1, 8)}, {"T": levels})
    for level, places in zip(levels, found["K"].values, strict=True):
        expected = [3] * bool(level > 4 / 3) + [4] * bool(level < 1.5625)
        assert places[~np.isnan(places)] == pytest.approx(expected, rel=1e-9)
    assert found["complete"].all()
