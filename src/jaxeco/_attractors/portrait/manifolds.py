"""The manifolds of a model's saddles, with all else that its phase portrait shows."""

from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors.basins import basins as basin_map
from jaxeco._attractors.portrait.rings import PROFILE_POINTS, Ring, rings
from jaxeco._attractors.portrait.separatrices import Curve, Destinations, beginnings
from jaxeco._core import InputError, checks
from jaxeco._core.clashes import as_computed, keeping_names, require_free_names
from jaxeco._core.ensemble import grid
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.progress import listening, report_progress
from jaxeco._core.results import result_attrs, to_json
from jaxeco._equilibria.classify.census import Census, stability
from jaxeco._equilibria.classify.spectrum import KINDS, NON_HYPERBOLIC, SINGULAR
from jaxeco._equilibria.find.search import Outcome
from jaxeco._equilibria.plan import census_of, make_whole_plan
from jaxeco._equilibria.portrait import portrait, window_of
from jaxeco._system.chart.totals import onto_totals
from jaxeco._system.system import System
from jaxeco._system.traits import AUTONOMOUS, Trait

_NAMES = (
    *("point", "curve", "special", "cycle", "profile_point", "attractor", "row", "column"),
    *("point_curve", "special_kind", "special_stable", "cycle_period", "cycle_stable"),
    *(f"curve_{name}" for name in ("kind", "saddle", "end", "target")),
    *("kind", "stable", "basin", "description", "complete"),
)
_STARTS, _MOST_CELLS = 24, 2000
# Cycles are also sought from this share of the states beside each equilibrium.
_BESIDE = 1e-2


@keeping_names
def manifolds(
    model: Model, *, basins: int = 200, max_steps: int = 20_000, engine: str = "auto"
) -> xr.Dataset:
    """The one-dimensional stable and unstable manifolds of every saddle, and the phase portrait.

    Each manifold is a run from beside its saddle along the eigenvector, backwards for a stable one.
    In the plane the stable ones are the separatrices between basins. Cycles are found by runs too,
    the unstable ones with time reversed, so a cycle that is a saddle is not found.

    Args:
        model: A model that does not depend on time, and has no events.
        basins: With two states, the number of starts along each side of the shaded basins, or 0.
        max_steps: The most steps along each curve.
        engine: "auto", "fused" or "diffrax".

    Returns:
        Over `point`, in order from each saddle: `point_curve` and each state. Over `curve`:
        `curve_kind` ("stable" or "unstable"), `curve_saddle`, `curve_end`, and the index of what it
        reaches, `curve_target`. Over `special`, the equilibria: `special_kind`, `special_stable` and
        `special_<state>`. Over `cycle`: `cycle_period`, `cycle_stable` and `<state>_profile`. With two
        states, `basin` holds indices into `description`. `complete` is False if some part was left
        unresolved, and the attribute `notes` then says what.
    """
    members = bind(require_model(model), None, parameters_only=True)
    cells, max_steps = checks.count("basins", basins, 0), checks.count("max_steps", max_steps)
    if cells > _MOST_CELLS:
        raise InputError(f"basins is at most {_MOST_CELLS:,} starts a side, not {cells:,}.")
    system = System.of(members, "manifolds", AUTONOMOUS & ~Trait.EVENTS, engine, "cpu")
    space = system.space
    patterns = (own.format(k) for k in model.states for own in ("special_{}", "{}_profile"))
    require_free_names(members, (*_NAMES, *patterns))
    with np.errstate(all="ignore"), listening(None):
        plan = make_whole_plan(system)
        census, cases = census_of(plan, np.arange(1)), space.cases_of(np.arange(1))
        stable, rests = stability(plan.region, cases, census), census.roots.x
    report_progress(1, 4)
    with np.errstate(all="ignore"):
        cycles = rings(system, _starts(system, rests)) if system.size > 1 else []
        report_progress(2, 4)
        shown = np.vstack([rests, *(space.reduced(ring.profile) for ring in cycles)])
        window, curves = window_of(plan.region, shown), list(beginnings(system, census))
        reach = np.vstack([window.T, rests])
        ends = Destinations(system, census, cycles, np.column_stack([reach.min(0), reach.max(0)]))
        for sense in (1, -1):
            ends.run([curve for curve in curves if curve.sense == sense], sense, max_steps)
        drawn = portrait(plan.region, cases, shown) if system.size <= 2 else {"window": window}
    report_progress(3, 4)
    notes = _notes(system, census, curves)
    variables = _variables(system, census, curves, cycles)
    variables |= {"special_stable": ("special", stable), "complete": not notes}
    if cells and system.size == 2 and not space.laws:
        with listening(None):
            variables |= _basins(system, window, cells, engine)
    report_progress(4, 4)
    more = {"notes": to_json(notes), "portrait": to_json(drawn), "angles": to_json(model.angles)}
    settings = {"basins": cells, "max_steps": max_steps}
    more |= space.attrs | system.engine.attrs
    return xr.Dataset(variables, attrs=result_attrs("manifolds", members, settings, **more))


def _starts(system: System, rests: np.ndarray) -> np.ndarray:
    """All over the ranges, and beside each equilibrium within its face."""
    space, rng = system.space, np.random.default_rng(0)
    low, high = np.where(np.isnan(space.ranges), np.outer([0, 2], space.scale), space.ranges)
    sizes = np.abs(rests) + space.scale * space.signed
    near = rests + _BESIDE * sizes * rng.uniform(-1, 1, (2, *rests.shape))
    y = np.vstack([rng.uniform(low, high, (_STARTS, space.size)), *near])
    laws = space.cases({}, len(y)).laws
    return y if laws is None else onto_totals(space, laws, y)


def _notes(system: System, census: Census, curves: list[Curve]) -> list[str]:
    def place(y: np.ndarray) -> str:
        return ", ".join(f"{k}={v:.6g}" for k, v in zip(system.model.states, y, strict=True))

    notes = ["The search for equilibria did not finish."] * int(
        census.outcome[0] > Outcome.NONE_FOUND
    )
    for y, kind, values in zip(census.roots.x, census.kind, census.eigenvalues, strict=True):
        # A centre has no manifolds to miss.
        if kind == SINGULAR or (kind == NON_HYPERBOLIC and not np.imag(values).all()):
            notes.append(f"The equilibrium at {place(y)} is {KINDS[kind]}, and has no curves here.")
    for curve in curves:
        if curve.end.startswith("unresolved"):
            why = curve.end.removeprefix("unresolved: ")
            notes.append(f"A curve from {place(curve.y[0])} stops ({why}) at {place(curve.y[-1])}.")
    return notes


def _variables(
    system: System, census: Census, curves: list[Curve], cycles: list[Ring]
) -> dict[str, Any]:
    space, n = system.space, system.size
    over_point = {
        "point_curve": np.repeat(np.arange(len(curves)), [len(curve.y) for curve in curves]),
        **space.named(np.vstack([np.zeros((0, n)), *(curve.y for curve in curves)])),
    }
    over_curve = {
        "curve_kind": np.array(["unstable" if c.sense > 0 else "stable" for c in curves], str),
        "curve_saddle": np.array([curve.saddle for curve in curves], int),
        "curve_end": np.array([curve.end for curve in curves], str),
        "curve_target": np.array([curve.target for curve in curves], int),
    }
    over_special = {
        "special_kind": np.array(KINDS)[census.kind],
        **space.named(census.roots.x, "special_{}"),
    }
    over_cycle = {
        "cycle_period": np.array([ring.period for ring in cycles], float),
        "cycle_stable": np.array([ring.is_stable for ring in cycles], bool),
    }
    profiles = np.reshape([ring.profile for ring in cycles], (len(cycles), PROFILE_POINTS, n))
    parts = {
        "point": over_point,
        "curve": over_curve,
        "special": over_special,
        "cycle": over_cycle,
        ("cycle", "profile_point"): space.named(profiles, "{}_profile"),
    }
    return {name: (dims, values) for dims, own in parts.items() for name, values in own.items()}


def _basins(system: System, window: np.ndarray, cells: int, engine: str) -> dict[str, Any]:
    """At the centres of the window's cells. The first state is along a row."""
    model, shares = system.space.members.model, (np.arange(cells) + 0.5) / cells
    axes = dict(zip(system.model.states, (a + (b - a) * shares for a, b in window), strict=True))
    starts = grid(axes | dict.fromkeys(system.space.tallies, 0.0))
    found = as_computed(basin_map(model, starts, refine=cells > 64, engine=engine))
    return {
        "basin": (("row", "column"), found["label"].values.reshape(cells, cells).T),
        "description": ("attractor", found["description"].values),
    }
