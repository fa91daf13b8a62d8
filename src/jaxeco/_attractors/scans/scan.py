"""The attractors at each of many parameter values."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors import summary
from jaxeco._attractors.find.search import DEFAULT_MAX_STEPS, Search, SearchPlan
from jaxeco._attractors.label.outcomes import StartSource, outcomes
from jaxeco._attractors.label.starts import (
    Rests,
    is_left_to_us,
    kept,
    plan_for_equilibria,
    spread,
    stable_equilibria,
)
from jaxeco._attractors.scans import carrying, tracks
from jaxeco._attractors.scans.ragged import Arrays, blanks, joined
from jaxeco._attractors.scans.refinement import refined_scan
from jaxeco._core import checks, machine
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.errors import InputError
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.progress import current_listener, listening
from jaxeco._core.results import result_attrs, to_json
from jaxeco._core.status import Reason, flag_attrs
from jaxeco._engines.threads import in_parallel, worker_count
from jaxeco._equilibria.plan import Plan
from jaxeco._system.chart.totals import onto_totals
from jaxeco._system.system import forcing_periods

DEFAULT_STARTS = 64
_RANGE_POINTS = 100
_PILOT = 3
# Points are searched this many at a time: each chaotic one holds a cloud until its group is done.
_POINTS_AT_ONCE, _POINTS_IN_ALL, _FEWEST_FOR_A_CORE = 1024, 4096, 64
_COPIES = 32
_PATIENCE = 32
_PER_POINT = ("n_attractors", "unresolved", "unresolved_reason")
_EXTRA_DIMS = {"eigenvalues": ("mode",), "multipliers": ("mode",), "invasion_rate": ("state",),
               "peaks": ("state", "peak")}  # fmt: skip


@keeping_names
def scan(
    model: Model,
    params: Ensemble | Mapping[str, Any],
    starts: Ensemble | Mapping[str, Any] | int | None = None,
    *,
    refine: bool = False,
    rtol: float | None = None,
    max_steps: int | None = None,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
) -> xr.Dataset:
    """Find the attractors at each parameter point, as `basins` does, and match them between points.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        params: The parameter points: a grid, a sample or a table. A mapping is a grid, in which
            a tuple `(low, high)` is a range, as in `hopf`: of 100 values, or 25 in a plane.
        starts: The starts tried at every point. By default 64 are spread over the states' ranges,
            and stable equilibria that none of them reaches are listed too, with a share of 0. A
            number asks for that many such starts.
        refine: On a grid, run only the points near a change of regime. The others, which `computed`
            marks, get a regime and no figures. A regime narrower than a 12th of the grid may be missed.
        rtol: The relative error allowed in a step: by default 1e-6, and a tenth of it in long runs.
        max_steps: Each start's budget of steps. By default it is 250,000, and up to 32 times that
            on a chaotic transient which the other starts at its point are still leaving.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".
        precision: "float32" runs the starts in it. Attractors are always verified in float64.

    Returns:
        Over the points: `n_attractors`, `regime`, the `unresolved` share of the starts and its most
        common `unresolved_reason`. Over the points and `attractor`, padded with NaN: the variables
        of `basins`, and `track`, a number that an attractor keeps from one point to the next. With
        one parameter also `peaks`, the local maxima of each state, for the orbit diagram. With
        forcing also `n_periods`, how many of its periods a cycle takes.
    """
    request = prepare(
        model,
        params,
        starts,
        rtol=rtol,
        max_steps=max_steps,
        engine=engine,
        device=device,
        precision=precision,
    )
    size = request.members.size
    require_free_names(request.plan.members, ["computed"] * refine)
    machine.require_memory(size * request.bytes_per_member, f"A scan of {size:,} points")
    return refined_scan(request) if refine else request.dataset(request.run(range(size)))


@dataclasses.dataclass(frozen=True, eq=False)
class ScanRequest:
    """A checked request, whose points can be run in any shares."""

    members: Members
    starts: Members
    plan: SearchPlan

    @property
    def has_peaks(self) -> bool:
        return self.members.numbers_in(self.members.bounds) <= 1

    @property
    def bytes_per_member(self) -> int:
        """With room for four attractors."""
        return 4 * (400 + 8 * len(self.members.model.states) * (8 + summary.PEAKS * self.has_peaks))

    @property
    def settings(self) -> dict[str, Any]:
        return self.plan.settings | {"starts": self.starts.size}

    @property
    def attrs(self) -> dict[str, Any]:
        more = {
            "starts": to_json(self.starts.describe()),
            **self.plan.attrs(),
        }
        return result_attrs("scan", self.members, self.settings, **more)

    def run(self, share: range | np.ndarray) -> Arrays:
        """The variables of these points, with the points first and then any `attractor` axis."""
        most = min(_POINTS_AT_ONCE, _POINTS_IN_ALL // worker_count(), 2**20 // self.starts.size)
        count, workers = -(-len(share) // max(1, most)), worker_count()
        if len(share) >= workers * _FEWEST_FOR_A_CORE:
            count += -count % workers
        groups = np.array_split(np.asarray(share), count)
        plan, done = self._plan_for_equilibria, np.zeros(count, int)
        tell = current_listener()

        def run(number: int, _: object = None) -> Arrays:
            def note(part: int, whole: int) -> None:
                done[number] = len(groups[number]) * part // max(whole, 1)
                tell(int(done.sum()), len(share))

            with listening(note):
                return self._run_group(groups[number], stable_equilibria(plan, groups[number]))

        # With a group to each core, the work between kernels runs in parallel too.
        return joined(
            in_parallel(run, range(count)) if count >= workers else list(map(run, range(count)))
        )

    @functools.cached_property
    def _plan_for_equilibria(self) -> Plan | None:
        return plan_for_equilibria(self.plan, self.members.ensemble)

    def _search(self, indices: np.ndarray) -> tuple[Search, StartSource]:
        each, space = self.starts.size, self.plan.space
        varied = space.over(self.members).varied_of(indices)
        search = self.plan.search(varied, len(indices), _COPIES)
        totals_move = any(law.points for law in space.laws) or varied.keys() - space.model.params
        starts = self.starts.take(np.arange(each))[0] if len(indices) > 1 else None

        def source(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point, start = np.divmod(rows, each)
            x = self.starts.take(start)[0] if starts is None else starts[start]
            if self.plan.is_open_ended and totals_move:
                # A total or its weights move with the parameters, and so must the default starts.
                laws = space.cases(search.catalogue.dynamics.parameters(point), len(x)).laws
                assert laws is not None
                x[:, ~space.is_tally] = onto_totals(space, laws, space.without_tallies(x))
            return point, x

        return search, source

    def _explore(self, search: Search, source: StartSource, starts: int) -> None:
        count, each = search.catalogue.dynamics.count, self.starts.size
        some = np.linspace(0, each, starts + 2)[1:-1].astype(int)
        point, x = source((np.arange(count)[:, None] * each + some).ravel())
        search.explore(self.plan.seeds(self.plan.space.without_tallies(x), point))

    def _run_group(self, indices: np.ndarray, rests: Rests | None) -> Arrays:
        count, each, space = len(indices), self.starts.size, self.plan.space
        search, source = self._search(indices)
        if each > 4 * _PILOT and not self.plan.differing_totals:
            if (sources := carrying.sources(self.members, indices)) is not None:
                few, which = np.unique(sources, return_inverse=True)
                known, its_source = self._search(few)
                self._explore(known, its_source, 4 * _PILOT)
                carrying.carry(known.catalogue, which, search.catalogue)
            self._explore(search, source, _PILOT)
        label, reason, _ = outcomes(search, source, count * each)
        catalogue = search.catalogue
        counts, is_kept = kept(search, catalogue.counts(label), rests)
        orders = [
            summary.in_order(space, catalogue.attractors, own, is_kept)
            for own in catalogue.labels_at
        ]
        found = np.array(list(map(len, orders)))
        point, labels = np.repeat(np.arange(count), found), [k for order in orders for k in order]
        attractors = [catalogue.attractors[k] for k in labels]
        flat = {
            k: v
            for k, (_, v) in summary.attractor_variables(
                space, attractors, counts[labels], each
            ).items()
        }
        if self.has_peaks:
            flat["peaks"] = summary.peaks(catalogue.dynamics, attractors, point)

        slot = np.arange(len(point)) - np.searchsorted(point, point)
        arrays = {}
        for name, values in flat.items():
            arrays[name] = blanks((count, max(1, found.max()), *values.shape[1:]), values.dtype)
            arrays[name][point, slot] = values
        reasons = np.array([(reason.reshape(count, each) == code).sum(axis=1) for code in Reason])
        reasons[Reason.CAPTURED] = 0
        return arrays | {
            "n_attractors": found,
            "unresolved": reasons.sum(axis=0) / each,
            "unresolved_reason": np.where(
                reasons.any(axis=0), reasons.argmax(axis=0), Reason.CAPTURED
            ).astype(np.int8),
        }

    def in_periods(self, lengths: np.ndarray, indices: np.ndarray | None = None) -> Arrays:
        """`n_periods`, from the cycles' lengths at these points or at all, if the model is forced."""
        members, size = self.members, len(lengths)
        varied = members.columns(np.arange(size) if indices is None else indices)
        periods = forcing_periods(self.plan.verifier.engine, members.model, varied, size)
        return {} if periods is None else {"n_periods": np.round(lengths / periods[:, None])}

    def dataset(self, arrays: Arrays) -> xr.Dataset:
        members, states = self.members, self.members.model.states
        arrays = arrays | {
            "regime": _regimes(arrays["description"], arrays["unresolved"]),
            "track": tracks.matched(members, arrays),
        }
        arrays = arrays | self.in_periods(arrays["period"]) | arrays
        variables = {}
        for name, values in arrays.items():
            dims = () if values.ndim == 1 else ("attractor", *_EXTRA_DIMS.get(name, ()))
            variables[name] = (
                (*members.dims, *dims),
                values.reshape(members.shape + values.shape[1:]),
            )
        coords = members.coords(starts=False) | {"state": list(states)}
        result = xr.Dataset(variables, coords, self.attrs)
        result["unresolved_reason"].attrs = flag_attrs(Reason)
        return result


def prepare(
    model: Model,
    params: Any,
    starts: Any = None,
    *,
    rtol: float | None = None,
    max_steps: int | None = None,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
) -> ScanRequest:
    """Check the arguments of `scan`, and start no work."""
    if isinstance(params, Mapping):
        count = _RANGE_POINTS if len(params) == 1 else _RANGE_POINTS // 4
        params = {
            name: np.linspace(*checks.interval(name, v), count)
            if isinstance(v, tuple) and len(v) == 2
            else v
            for name, v in params.items()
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
    taken = ("regime", "track", "peak", "n_periods", *_PER_POINT, *_EXTRA_DIMS)
    budget = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    plan = SearchPlan.of("scan", both, rtol, budget, engine, device, precision, is_open_ended)
    plan = dataclasses.replace(plan, patience=_PATIENCE if max_steps is None else 1)
    require_free_names(both, [*taken, *summary.reserved_names(plan.space)])
    return ScanRequest(points, tried, plan)


def _regimes(descriptions: np.ndarray, unresolved: np.ndarray) -> np.ndarray:
    """Each point's attractors in words. Unresolved starts are named, since they may hide another."""
    names = [
        " + ".join([*sorted(filter(None, own)), *["unresolved"] * bool(share > 0)])
        for own, share in zip(descriptions.tolist(), unresolved, strict=True)
    ]
    return np.array(names, str)


def regimes_in_words(result: xr.Dataset) -> list[str]:
    """`regime` at each point in turn, with the length of each forced cycle."""
    words = result["description"].values.astype(object).reshape(result["regime"].size, -1)
    if "n_periods" in result:
        counts = result["n_periods"].values.reshape(words.shape)
        for at in zip(*np.nonzero(counts > 0), strict=True):
            words[at] = str(words[at]).replace("cycle", f"{counts[at]:.0f}-period cycle", 1)
    return _regimes(words, result["unresolved"].values.ravel()).tolist()
