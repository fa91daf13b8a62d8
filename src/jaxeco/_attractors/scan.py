"""The attractors at each of many parameter values."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors import summary, tracks
from jaxeco._attractors.dynamics import forcing_periods
from jaxeco._attractors.outcomes import outcomes
from jaxeco._attractors.search import DEFAULT_MAX_STEPS, SearchPlan
from jaxeco._attractors.starts import is_left_to_us, kept, spread
from jaxeco._core import checks, machine
from jaxeco._core.clashes import keeping_names, require_free_names
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model
from jaxeco._core.progress import as_part
from jaxeco._core.results import result_attrs, to_json
from jaxeco._core.status import Reason, flag_attrs
from jaxeco._statespace.survey import state_space
from jaxeco._statespace.totals import onto_totals

DEFAULT_STARTS = 64
_RANGE_POINTS = 100
_PILOT = 3
# Points are searched this many at a time: each chaotic one holds a cloud until its group is done.
_POINTS_AT_ONCE = 512
_COPIES = 32
_PATIENCE = 32
_PER_POINT = ("n_attractors", "unresolved", "unresolved_reason")
_EXTRA_DIMS = {"eigenvalues": ("mode",), "multipliers": ("mode",), "invasion_rate": ("state",),
               "peaks": ("state", "peak")}  # fmt: skip

Arrays = dict[str, np.ndarray]


@keeping_names
def scan(
    model: Model,
    params: Ensemble | Mapping[str, Any],
    starts: Ensemble | Mapping[str, Any] | int | None = None,
    *,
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
    machine.require_memory(size * request.bytes_per_member, f"A scan of {size:,} points")
    return request.dataset(request.run(range(size)))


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
    def attrs(self) -> dict[str, Any]:
        settings = self.plan.settings | {"starts": self.starts.size}
        more = {
            "starts": to_json(self.starts.describe()),
            **self.plan.attrs(),
        }
        return result_attrs("scan", self.members, settings, **more)

    def run(self, share: range) -> Arrays:
        """The variables of these points, with the points first and then any `attractor` axis."""
        at_once = max(1, min(_POINTS_AT_ONCE, 2**20 // self.starts.size))
        parts = []
        for start in range(0, len(share), at_once):
            group = share[start : start + at_once]
            with as_part(start, len(group), len(share)):
                parts.append(self._run_group(np.arange(group.start, group.stop)))
        return joined(parts)

    def _run_group(self, indices: np.ndarray) -> Arrays:
        count, each, space = len(indices), self.starts.size, self.plan.space
        search = self.plan.search(self.members.columns(indices), count, _COPIES)

        def source(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point, start = np.divmod(rows, each)
            x = self.starts.take(start)[0]
            if self.plan.is_open_ended and any(law.points for law in space.laws):
                # The weights of a total move with the parameters, and so must the default starts.
                laws = space.cases(search.catalogue.dynamics.parameters(point), len(x)).laws
                assert laws is not None
                x[:, ~space.is_tally] = onto_totals(space, laws, space.without_tallies(x))
            return point, x

        if each > 4 * _PILOT and not self.plan.differing_totals:
            pilot = np.linspace(0, each, _PILOT + 2)[1:-1].astype(int)
            point, x = source((np.arange(count)[:, None] * each + pilot).ravel())
            search.explore(self.plan.seeds(space.without_tallies(x), point))
        label, reason, _ = outcomes(search, source, count * each)
        catalogue = search.catalogue
        counts, is_kept = kept(search, catalogue.counts(label))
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
            arrays[name] = _blank((count, max(1, found.max()), *values.shape[1:]), values.dtype)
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

    def in_periods(self, lengths: np.ndarray) -> Arrays:
        """`n_periods`, from each point's cycles' lengths, if the model is forced."""
        members, size = self.members, self.members.size
        varied = members.columns(np.arange(size))
        periods = forcing_periods(self.plan.verifier.engine, members.model, varied, size)
        return {} if periods is None else {"n_periods": np.round(lengths / periods[:, None])}

    def dataset(self, arrays: Arrays) -> xr.Dataset:
        members, states = self.members, self.members.model.states
        arrays = arrays | {
            "regime": _regimes(arrays["description"], arrays["unresolved"]),
            "track": tracks.matched(members, arrays),
        }
        arrays |= self.in_periods(arrays["period"])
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
        if points.tied:
            state_space(points).require_fixed_totals(points.bounds)
        starts = spread(model, DEFAULT_STARTS if starts is None else starts)
    tried = bind(model, starts)
    if misplaced := [name for name in tried.ensemble.names if name in model.params]:
        raise ValueError(f"The starts set the parameter {misplaced[0]!r}. Move it to params.")
    for state, read in tried.tied.items():
        if scanned := sorted(read.intersection(points.bounds)):
            raise ValueError(
                f"The start of {state} follows from {scanned[0]}, and scan tries the same starts at "
                f"every point. Give {state} in the starts."
            )
    model = model.with_start({name: model.start[name] for name in points.tied})
    points = bind(model, points.ensemble, parameters_only=True)
    both = bind(model, points.ensemble * tried.ensemble)
    taken = ("regime", "track", "peak", "n_periods", *_PER_POINT, *_EXTRA_DIMS)
    budget = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    plan = SearchPlan.of("scan", both, rtol, budget, engine, device, precision, is_open_ended)
    plan = dataclasses.replace(plan, patience=_PATIENCE if max_steps is None else 1)
    require_free_names(both, [*taken, *summary.reserved_names(plan.space)])
    return ScanRequest(points, tried, plan)


def pad(arrays: Arrays, count: int) -> Arrays:
    """`arrays` with room for `count` attractors."""

    def padded(values: np.ndarray) -> np.ndarray:
        blank = _blank((len(values), count - values.shape[1], *values.shape[2:]), values.dtype)
        return np.concatenate([values, blank], axis=1)

    return {name: padded(values) if values.ndim > 1 else values for name, values in arrays.items()}


def joined(parts: Sequence[Arrays]) -> Arrays:
    count = max(part["kind"].shape[1] for part in parts)
    parts = [pad(part, count) for part in parts]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind in "fc" else "", dtype)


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
