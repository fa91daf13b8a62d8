"""A diagram as a Dataset."""

# NumPy's stubs hide .real and .imag on an array whose dtype is not known.
# pyright: reportAttributeAccessIssue=false

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxeco._bifurcation.connections.loops import Loops
from jaxeco._bifurcation.continuation.arclength import Point, between
from jaxeco._bifurcation.continuation.diagram import Branch, Diagram, Special
from jaxeco._bifurcation.continuation.slices import varied_in
from jaxeco._bifurcation.cycles.loci import Locus
from jaxeco._bifurcation.cycles.orbits import DROWNS, NEUTRAL, CycleCurve
from jaxeco._bifurcation.steady.coefficients import Coefficients, coefficients_of
from jaxeco._bifurcation.steady.defining import Hopfs
from jaxeco._bifurcation.steady.equilibria import SteadyCurve

# A swing below these shares of a state's value and of its scale is the solver's own error.
_NO_SWING, _NO_SWING_AT_ZERO = 1e-6, 1e-10
# The fewest and the most points of a profile, and the numbers that all of them may take.
_PROFILE_POINTS, _PROFILE_NUMBERS = (17, 257), 2**23


class _Row(NamedTuple):
    at: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    exponent: float
    period: float = np.nan
    l1: float = np.nan
    # Those of a cycle; an equilibrium's follow from `y`.
    tally_rates: np.ndarray | None = None
    cycle: Point | None = None


def own_names(states: Sequence[str], params: Sequence[str], is_forced: bool) -> tuple[str, ...]:
    """The names of the result's variables, apart from the states and parameters themselves."""
    special = ("kind", "branch", "point", "period", "l1", "criticality")
    ends = "min", "max", "profile"
    return (
        *("profile_point", "profile_time", "multiplier", "multipliers"),
        *(f"special_{name}" for name in Coefficients._fields),
        *("point", "branch", "special", "point_branch", "stable", "leading_exponent", "complete"),
        *special,
        *(f"branch_{name}" for name in ("kind", "absent", "doublings", "start", "end")),
        *["branch_periods"] * is_forced,
        *(f"special_{name}" for name in (*special, *states, *params)),
        *(f"{state}_{end}" for state in states for end in ends),
    )


def dataset(diagram: Diagram, params: Sequence[str], is_forced: bool) -> xr.Dataset:
    space, branches = diagram.space.state_space, diagram.branches
    states = space.members.model.states
    rows: list[_Row] = []
    owners: list[int] = []
    row_of: dict[Special, int] = {}
    for number, branch in enumerate(branches):
        for row, special in _rows(diagram, branch):
            if special is not None:
                row_of[special] = len(rows)
            rows.append(row)
            owners.append(number)

    at, y, low, high = (
        np.reshape([getattr(row, field) for row in rows], (len(rows), size)).astype(float)
        for field, size in (("at", len(params)), *((k, space.size) for k in ("y", "low", "high")))
    )
    is_still = np.array([row.tally_rates is None for row in rows], bool)
    theta = diagram.space.theta(at)
    regimes, is_sound = [b.points[0].problem.space.regime for b in branches], ~is_still
    for regime in dict.fromkeys(regimes):
        own = is_still & np.array([regime == other for other in regimes])[owners]
        y[own], is_sound[own] = diagram.space.within(regime).checked(y[own], theta[own])
    if len(failed := np.flatnonzero(~is_sound)):
        diagram.note("Some points failed the last check, and are NaN, from the one", at[failed[0]])
        y[failed] = np.nan
    low[is_still] = high[is_still] = y[is_still]
    rates = space.tally_rates(varied_in(space, theta), y)
    for i in np.flatnonzero(~is_still):
        rates[i] = rows[i].tally_rates
    points = {**dict(zip(params, at.T, strict=True)), **space.named(y), **space.named_rates(rates)}
    if len(params) == 1 or not is_still.all():
        points |= {**space.named(low, "{}_min"), **space.named(high, "{}_max")}
    for name, field in (("period", "period"), ("l1", "l1"), ("leading_exponent", "exponent")):
        points[name] = np.array([getattr(row, field) for row in rows], float)
    points |= {"stable": points["leading_exponent"] < 0, "point_branch": np.array(owners, int)}
    # Under forcing, an equilibrium is followed as a cycle that does not move.
    swings = (high - low > _NO_SWING * np.abs(high) + _NO_SWING_AT_ZERO * space.scale).any(axis=1)
    rests = np.array([branch.kind == "cycle" for branch in branches], bool)
    rests[points["point_branch"][swings]] = False
    points["period"][rests[points["point_branch"]]] = np.nan

    specials = sorted(diagram.specials, key=lambda special: tuple(special.at))
    marked = np.array([row_of[special] for special in specials], int)
    forms = [coefficients_of(special.space, diagram.sizes, special) for special in specials]
    over_special = {
        "kind": np.array([special.kind for special in specials], str),
        **{name: points[name][marked] for name in (*params, *states, "period", "l1")},
        "criticality": np.array([s.hopf.criticality[0] if s.hopf else "" for s in specials], str),
        **{
            name: np.array([getattr(own, name) for own in forms], type(blank))
            for name, blank in Coefficients()._asdict().items()
        },
        "branch": points["point_branch"][marked],
        "point": marked,
    }
    over_branch = {
        "kind": np.where(rests, "equilibrium", np.array([b.kind for b in branches], str)),
        "absent": np.array(
            [", ".join(np.compress(~b.present, space.model.states)) for b in branches], str
        ),
        "doublings": np.array([branch.doublings for branch in branches], int),
        "start": np.array([branch.first.value for branch in branches], str),
        "end": np.array([branch.last.value for branch in branches], str),
    }
    if is_forced:
        over_branch["periods"] = np.array(
            [_cycle(b.points[0]).problem.grid.periods for b in branches], int
        )
    return xr.Dataset(
        {name: ("point", values) for name, values in points.items()}
        | {f"branch_{name}": ("branch", values) for name, values in over_branch.items()}
        | {f"special_{name}": ("special", values) for name, values in over_special.items()}
        | {"complete": not diagram.notes}
        | _of_cycles(diagram, [row.cycle for row in rows])
    )


def _of_cycles(diagram: Diagram, cycles: list[Point | None]) -> dict[str, Any]:
    """Their profiles and multipliers, if there are any."""
    if not any(cycles):
        return {}
    space, count = diagram.space.state_space, len(cycles)
    length = int(np.clip(_PROFILE_NUMBERS // (count * space.size), *_PROFILE_POINTS))
    times, y = np.full((count, length), np.nan), np.full((count, length, space.size), np.nan)
    multipliers = np.full((count, space.size), np.nan + 0j)
    for row, cycle in enumerate(cycles):
        if cycle is not None:
            times[row], y[row] = cycle.problem.outline(cycle, length)
            inner, outer = cycle.problem.multipliers(cycle)
            own = np.append(inner[:1] if (np.abs(inner) > DROWNS).any() else inner, outer)
            multipliers[row, : len(own)] = own[np.argsort(-np.abs(own))]
    profiles = {**space.named(y.reshape(-1, space.size), "{}_profile"), "profile_time": times}
    found = {k: (("point", "profile_point"), v.reshape(times.shape)) for k, v in profiles.items()}
    return found | {"multipliers": (("point", "multiplier"), multipliers)}


def _cycle(point: Point) -> Point:
    return point.data.cycle if isinstance(point.problem, Locus) else point


def _rows(diagram: Diagram, branch: Branch) -> list[tuple[_Row, Special | None]]:
    """The branch's points with its special points among them, and the points that it joins."""
    own = [special for special in diagram.specials if special.branch is branch]
    placed: list[tuple[tuple[float, float], _Row, Special | None]] = [
        (special.place, _special_row(special), special) for special in own
    ]
    for one, other in itertools.pairwise(sorted(own, key=lambda special: special.place)):
        # The stability between two special points in one step would otherwise not show.
        (index, start), (other_index, end) = one.place, other.place
        if index == other_index and end > start > 0:
            middle = (start + end) / 2
            if point := between(branch.points[index], one.point, other.point, middle):
                placed.append(((index, middle), _row(point), None))
    taken = {special.place for special in own}
    placed += [
        ((index, 0.0), _row(point), None)
        for index, point in enumerate(branch.points)
        if (index, 0.0) not in taken
    ]
    for index, joined in zip((-1, np.inf), branch.joins, strict=True):
        if joined is not None:
            period = joined.period * (2 if joined.kind == "period_doubling" else 1)
            placed.append(
                ((index, 0), _special_row(joined)._replace(period=period, l1=np.nan), None)
            )
    return [(row, special) for _, row, special in sorted(placed, key=lambda item: item[0])]


def _special_row(special: Special) -> _Row:
    # These lie on a curve without adding an eigenvalue to those on the imaginary axis.
    critical = special.kind not in (
        "hopf_merge",
        "bautin",
        "cusp",
        "boundary_equilibrium",
        "grazing",
    )
    if special.kind == "bogdanov_takens":
        critical = not isinstance(special.point.problem, Hopfs)
    row = _row(special.point, critical)._replace(at=special.at)
    if special.loop is not None:
        return row._replace(y=special.y)
    if row.tally_rates is None:
        row = row._replace(y=special.y, low=special.y, high=special.y)
    if special.hopf is not None:
        row = row._replace(period=special.period, l1=special.hopf.l1[0])
    if special.kind == "bogdanov_takens":
        row = row._replace(period=np.nan, l1=np.nan)
    return row._replace(l1=0.0) if special.kind == "bautin" else row


def _row(point: Point, critical: bool = False) -> _Row:
    """If `critical`, the exponent nearest zero is zero, whatever rounding says."""

    problem, x = point.problem, point.x
    space = problem.space.state_space

    def leading(exponents: np.ndarray) -> float:
        sizes = np.abs(exponents)
        neutral = critical & (sizes <= sizes.min(initial=np.inf) * (1 + 1e-9))
        return np.where(neutral, 0.0, exponents).max(initial=-np.inf)

    if isinstance(problem, Locus):
        own: Point = point.data.cycle
        growth = problem.others(point).max(initial=-np.inf) / np.exp(own.x[-2])
        row = _row(own)._replace(at=x[-2:], exponent=growth)
        return row._replace(period=np.nan) if isinstance(problem, Loops) else row
    if isinstance(problem, CycleCurve):
        period = float(np.exp(x[-2]))
        growth = leading(problem.growths(point))
        exponent = growth / period if abs(growth) > NEUTRAL else 0.0
        low, high = problem.extremes(point)
        rates = problem.tally_rates(point) if space.tallies else np.zeros(0)
        return _Row(x[-1:], problem.mean(point), low, high, exponent, period, np.nan, rates, point)
    y = problem.state(x)
    if isinstance(problem, SteadyCurve):
        return _Row(
            x[-1:],
            y,
            y,
            y,
            leading(problem.space.own_modes(np.concatenate(problem.spectra(point)).real)),
        )
    row = _Row(x[-2:], y, y, y, leading(problem.space.own_modes(problem.others(point).real)))
    if isinstance(problem, Hopfs):
        return row._replace(period=2 * np.pi / problem.frequency(x), l1=problem.l1_at(x))
    return row
