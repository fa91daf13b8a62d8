"""The attractors at each of many parameter values."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jaxeco._attractors import summary
from jaxeco._attractors.find import discovery
from jaxeco._attractors.find.crowds import CrowdStarts
from jaxeco._attractors.find.plan import (
    DEFAULT_MAX_STEPS,
    LEAST_STRETCH,
    LONE_STRETCH,
    AttractorPlan,
)
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label.outcomes import StartSource, outcomes
from jaxeco._attractors.label.starts import (
    Rests,
    is_left_to_us,
    kept,
    labels_of_rests,
    plan_for_equilibria,
    spread,
    stable_equilibria,
)
from jaxeco._attractors.scans import carrying, refinement, tracks
from jaxeco._attractors.scans.carrying import KnownCycles
from jaxeco._core import InputError, checks
from jaxeco._core.clashes import require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.progress import listening
from jaxeco._core.results import result_attrs, to_json
from jaxeco._core.rows import distinct, matches
from jaxeco._core.shapes import Indices
from jaxeco._core.status import Reason, flag_attrs
from jaxeco._engines.contract import select
from jaxeco._engines.threads import worker_count
from jaxeco._equilibria.plan import Plan
from jaxeco._system.analysis import (
    Analysis,
    Chunks,
    Merged,
    Piece,
    Variables,
    by_member,
    in_parts,
    joined,
    public,
)
from jaxeco._system.chart.totals import onto_totals
from jaxeco._system.system import System

DEFAULT_STARTS = 64
_RANGE_POINTS = 100
_PILOT = 3
# So many starts are searched at a time, at no more than so many points.
_STARTS_AT_ONCE, _POINTS_AT_ONCE, _FEWEST_FOR_A_CORE = 2**16, 8192, 16
_PATIENCE = 32
_PER_POINT = ("n_attractors", "unresolved", "unresolved_reason", "regime")


@public
def scan(
    model: Model,
    params: Ensemble | Mapping[str, Any],
    starts: Ensemble | Mapping[str, Any] | int | None = None,
    *,
    refine: bool = False,
    rtol: float | None = None,
    max_steps: int | None = None,
    stretch: float | None = None,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
) -> "Scan":
    """Find the attractors at each parameter point, as `basins` does, and match them between points.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        params: The parameter points: a grid, a sample or a table. A mapping is a grid, in which
            a tuple `(low, high)` is a range, as in `hopf`: of 100 values, or 25 in a plane.
        starts: The starts tried at every point. By default 64 are spread over the states' ranges,
            and stable equilibria, and cycles from neighbouring points, that none of them reaches are
            listed too, with a share of 0. A number asks for that many such starts.
        refine: On a grid, run only the points near a change of regime. The others, which `computed`
            marks, get a regime and no figures. A regime narrower than a 12th of the grid may be missed.
        rtol: The relative error allowed in a step: by default 1e-6, and a tenth of it in long runs.
        max_steps: Each start's budget of steps. By default it is 250,000, and up to 32 times that
            on a chaotic transient which the starts at its point are still leaving.
        stretch: The evidence for chaos: the natural logarithm of the growth that perturbations must
            show in all, while no run leaves. By default 240, twice that with 16 starts or more, and
            up to 7,680 in a scan of few points.
            `tested_time` is in proportion, and so is the cost of a chaotic point.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".
        precision: "float32" runs the starts in it. Attractors are always verified in float64.

    Returns:
        Over the points: `n_attractors`, `regime`, the `unresolved` share of the starts and its most
        common `unresolved_reason`. Over the points and `attractor`, padded with NaN: the variables
        of `basins`, with `n_peaks` for the map of periods; and `track`, a number that an attractor
        keeps from one point to the next. With one parameter also `peaks`, the local maxima of each
        state, for the orbit diagram. With forcing also `n_periods`, how many of its periods a cycle
        takes.
    """
    if isinstance(params, Mapping):
        count = _RANGE_POINTS if len(params) == 1 else _RANGE_POINTS // 4
        ranges = {k: v for k, v in params.items() if isinstance(v, tuple) and len(v) == 2}
        params = {
            **params,
            **{k: np.linspace(*checks.interval(k, v), count) for k, v in ranges.items()},
        }
    points = bind(model, params, parameters_only=True)
    model = points.model
    if is_open_ended := is_left_to_us(starts):
        starts = spread(model, DEFAULT_STARTS if starts is None else starts)
    tried = bind(model, starts)
    if misplaced := [name for name in tried.ensemble.names if name in model.params]:
        raise InputError(f"The starts set the parameter {misplaced[0]!r}. Move it to params.")
    for state, read in tried.tied.items():
        if scanned := sorted(read.intersection(points.bounds)):
            raise InputError(
                f"The start of {state} follows from {scanned[0]}, and scan tries the same starts at "
                f"every point. Give {state} in the starts."
            )
    if not is_open_ended:
        # The totals are then those of the starts, and not the model's own at each point.
        model = model.with_start({name: model.start[name] for name in points.tied})
        points = bind(model, points.ensemble, parameters_only=True)
    both = bind(model, points.ensemble * tried.ensemble)
    taken = ("track", "peak", "peaks", "n_periods", *_PER_POINT, *["computed"] * bool(refine))
    budget = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    where = engine, device, precision
    plan = AttractorPlan.of("scan", both, rtol, budget, *where, is_open_ended, points.size)
    # A few points leave lanes idle, and so can have more at little cost.
    usual = max(LEAST_STRETCH * (1 + (tried.size >= 16)), LONE_STRETCH // max(points.size, 4))
    plan = plan.with_stretch(stretch, usual)
    # A lone run that goes on for long leaves the other lanes idle.
    patience = min(_PATIENCE, max(2, tried.size // 2))
    plan = dataclasses.replace(
        plan.on_the_starts_face(), patience=patience if max_steps is None else 1
    )
    require_free_names(both, [*taken, *summary.reserved_names(plan.space)])
    return Scan(points, tried, plan, refine)


@dataclasses.dataclass(frozen=True, eq=False)
class Scan(Analysis):
    """Its members are the parameter points. The merge matches attractors between neighbours."""

    members: Members
    starts: Members
    plan: AttractorPlan
    refines: bool

    ragged = "attractor"
    padding: ClassVar = {"track": -1}
    codes: ClassVar = {"unresolved_reason": flag_attrs(Reason)}

    @property
    def has_peaks(self) -> bool:
        return self.members.numbers_in(self.members.bounds) <= 1

    @property
    def bytes_per_member(self) -> int:
        """With room for four attractors."""
        return 4 * (400 + 8 * len(self.members.model.states) * (8 + summary.PEAKS * self.has_peaks))

    @property
    def usual_chunk(self) -> int:
        return max(1, min(2048, 10**6 // self.starts.size))

    def in_words(self) -> str:
        return f"A scan of {self.members.size:,} points"

    def coords(self) -> dict[str, Any]:
        return {"state": list(self.members.model.states)}

    def run(self, share: range) -> Piece:
        return self._piece(*self._searched(np.arange(share.start, share.stop)))

    def amendments(
        self, held: Iterable[Mapping[str, np.ndarray]]
    ) -> tuple[Indices, Variables] | None:
        """Points are searched again with the cycles that their neighbours have shown them to have."""
        if (
            not self.plan.is_open_ended
            or (found := KnownCycles.held_by(held := list(held))) is None
        ):
            return None
        is_run = held[0].get("is_run", np.ones(self.members.size, bool))
        with listening(None):
            new = carrying.carried(self.members, found, self._system_at, is_run)
            indices = np.unique(new.point)
            return (indices, self._searched(indices, new)[0]) if len(indices) else None

    @property
    def merge_needs(self) -> tuple[str, ...]:
        extents = (name + end for name in self.members.model.states for end in ("", "_min", "_max"))
        return "kind", "period", "track", "n_periods", *extents

    def merge(self, chunks: Chunks) -> Merged:
        whole = {"track": tracks.matched(self.members, chunks.read)}
        whole |= self._in_periods(chunks.read("period"), np.arange(self.members.size))

        def of_chunk(chunk: int) -> Variables:
            own = slice(chunks.share(chunk).start, chunks.share(chunk).stop)
            return {name: (("attractor",), values[own]) for name, values in whole.items()}

        return Merged(of_chunk=of_chunk)

    def gathered(self, shares: Sequence[range] = ()) -> tuple[xr.Dataset, Variables]:
        if not self.refines:
            return super().gathered(shares)

        cycles = []

        def run(indices: np.ndarray) -> Variables:
            own, found = self._searched(indices)
            cycles.append(found)
            return own | {
                k: (("attractor",), v)
                for k, v in self._in_periods(own["period"][1], indices).items()
            }

        nearest, is_run = refinement.near_changes(self.members, run)
        # A point that was not run has its neighbour's count, though the forcing's period may differ.
        counts = {name: nearest.pop(name) for name in nearest.keys() & {"n_periods"}}
        piece = self._piece(nearest, carrying.joined(cycles))
        piece = dataclasses.replace(piece, held={**piece.held, "is_run": is_run})
        whole, variables = self.merged([piece], [range(self.members.size)])
        for name, (_, values) in counts.items():
            own = variables[name][1]
            own[~is_run, : values.shape[1]] = values[~is_run]
        return whole, refinement.without_figures(variables, is_run)

    def _piece(self, variables: Variables, cycles: KnownCycles) -> Piece:
        settings = (
            self.plan.settings
            | {"starts": self.starts.size}
            | ({"refine": True} if self.refines else {})
        )
        more = {"starts": to_json(self.starts.describe()), **self.plan.attrs()}
        attrs = result_attrs("scan", self.members, settings, **more)
        return Piece(variables, attrs, held=cycles._asdict() if self.plan.is_open_ended else {})

    def _searched(
        self, indices: Indices, known: KnownCycles | None = None
    ) -> tuple[Variables, KnownCycles]:
        # A card is fed by a few threads, and takes far more starts at once than a core does.
        chunk, threads, _ = self.plan.engine.pace
        wider = max(1, chunk // _STARTS_AT_ONCE)
        most = min(_POINTS_AT_ONCE * min(wider, 4), wider * _STARTS_AT_ONCE // self.starts.size)
        # Regimes differ in cost, so each thread gets points from all over.
        order = np.argsort(np.arange(len(indices)) % (threads or worker_count()), kind="stable")
        plan = self._plan_for_equilibria

        def run(own: Indices) -> tuple[Variables, KnownCycles]:
            return self._run_group(own, stable_equilibria(plan, own), known)

        found = in_parts(run, indices[order], most, _FEWEST_FOR_A_CORE, threads)
        parts, cycles = zip(*found, strict=True)
        return joined(list(parts), {}, order), carrying.joined(cycles)

    @functools.cached_property
    def _plan_for_equilibria(self) -> Plan | None:
        return plan_for_equilibria(self.plan, self.members.ensemble)

    def _system_at(self, indices: Indices) -> System:
        varied = self.plan.space.over(self.members).varied_of(indices)
        return self.plan.at(varied, len(indices))

    def _search(self, indices: np.ndarray) -> tuple[Search, StartSource]:
        space, starts = self.plan.space, CrowdStarts(self.starts)
        varied = space.over(self.members).varied_of(indices)
        search = Search.of(self.plan, varied, len(indices))
        totals_move = any(law.points for law in space.laws) or varied.keys() - space.model.params

        def moved(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """A total or its weights move with the parameters, and so must the default starts."""
            point, x = starts(rows)
            laws = space.cases(search.catalogue.system.parameters(point), len(x)).laws
            assert laws is not None
            x[:, ~space.is_tally] = onto_totals(space, laws, space.without_tallies(x))
            return point, x

        return search, moved if self.plan.is_open_ended and totals_move else starts

    def _explore(self, search: Search, source: StartSource, starts: int) -> None:
        count, each = search.catalogue.system.count, self.starts.size
        some = np.linspace(0, each, starts + 2)[1:-1].astype(int)
        point, x = source((np.arange(count)[:, None] * each + some).ravel())
        search.explore(self.plan.system.seeds(self.plan.space.without_tallies(x), point))

    def _run_group(
        self, indices: Indices, rests: Rests | None, known: KnownCycles | None
    ) -> tuple[Variables, KnownCycles]:
        count, each, space = len(indices), self.starts.size, self.plan.space
        search, source = self._search(indices)
        catalogue, system = search.catalogue, search.catalogue.system
        if known is not None:
            point, rows = matches(indices, known.point)
            discovery.add_guessed(catalogue, select(known, rows).guesses(system, point))
        carried = len(catalogue.attractors)
        labels_of_rests(search, rests)
        if each > 4 * _PILOT and not self.plan.differing_totals:
            self._explore(search, source, _PILOT)
        label, reason, _ = outcomes(search, source, count * each)
        counts, is_kept = kept(search, catalogue.counts(label), rests)
        is_kept[:carried] = True
        labels = summary.in_order(space, catalogue.attractors, np.flatnonzero(is_kept))
        attractors = catalogue.attractors[labels]
        point, found = attractors.point, np.bincount(attractors.point, minlength=count)
        rows = summary.attractor_variables(space, attractors, counts[labels], each)
        if self.has_peaks:
            rows["peaks"] = ("attractor", "state", "peak"), summary.peaks(system, attractors)
        variables = by_member(point, count, rows, {}, least=1)
        left = np.flatnonzero(reason != Reason.CAPTURED)
        reasons = np.zeros((len(Reason), count), int)
        np.add.at(reasons, (reason[left], left // each), 1)
        unresolved = reasons.sum(axis=0) / each
        commonest = np.where(unresolved > 0, reasons.argmax(axis=0), Reason.CAPTURED)
        regimes = _regimes(variables["description"][1], unresolved)
        figures = found, unresolved, commonest.astype(np.int8), regimes
        variables |= {name: ((), own) for name, own in zip(_PER_POINT, figures, strict=True)}
        return variables, KnownCycles.among(system, attractors, indices)

    def _in_periods(self, lengths: np.ndarray, indices: np.ndarray) -> dict[str, np.ndarray]:
        """`n_periods`, from the cycles' lengths at these points, if the model is forced."""
        if not self.plan.system.is_periodic:
            return {}
        system = self.plan.system.at(self.members.columns(indices), len(indices))
        return {"n_periods": np.round(lengths / system.periods[:, None])}


def _regimes(descriptions: np.ndarray, unresolved: np.ndarray) -> np.ndarray:
    """Each point's attractors in words. Unresolved starts are named, since they may hide another."""
    words, numbers = np.unique(descriptions, return_inverse=True)
    kinds = np.column_stack([np.sort(numbers.reshape(descriptions.shape), axis=1), unresolved > 0])
    first, place = distinct(kinds)
    names = [[*filter(None, words[own[:-1]]), *["unresolved"] * own[-1]] for own in kinds[first]]
    return np.array(list(map(" + ".join, names)), str)[place]


def regimes_in_words(result: xr.Dataset) -> list[str]:
    """`regime` at each point in turn, with the length of each forced cycle."""
    words = result["description"].values.astype(str).reshape(result["regime"].size, -1)
    if "n_periods" in result:
        counts = np.nan_to_num(result["n_periods"].values.reshape(words.shape)).astype(int)
        longer = np.strings.replace(
            words, "cycle", np.strings.add(counts.astype(str), "-period cycle"), 1
        )
        words = np.where(counts > 0, longer, words)
    return _regimes(words, result["unresolved"].values.ravel()).tolist()
