"""Basins with noise: each replicate is run to a time, and is then labelled as a start would be.

Each share of the starts has outcomes of its own, with a few ends that led to each. Those are labelled
again all together, which tells which outcomes of different shares are the same.
"""

import collections
import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._attractors import summary
from jaxeco._attractors.find.search import Search
from jaxeco._attractors.label import ensembles, losses
from jaxeco._attractors.label.outcomes import outcomes
from jaxeco._attractors.label.starts import for_noise, is_left_to_us
from jaxeco._core import InputError, checks
from jaxeco._core.clashes import require_free_names
from jaxeco._core.ensemble import from_columns
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.progress import as_part, listening
from jaxeco._core.results import result_attrs, to_json
from jaxeco._core.rows import distinct
from jaxeco._core.status import Reason, Status
from jaxeco._system.analysis import Analysis, Chunks, Merged, Piece, Variables, prepared
from jaxeco._system.chart.space import StateSpace
from jaxeco._trajectories import simulate
from jaxeco._trajectories.simulation import Simulation

DEFAULT_REPLICATES = 100
_OWN_NAMES = ("probability", "probability_low", "probability_high", "unresolved", "extinct")
_RUNS_AT_ONCE, _PILOT, _EXPLORED = 2**20, 1024, 64
_ANCHORS, _MOST_EXTINCTIONS = 8, 32
# A state that stays within this share of its scale is absent from an attractor.
_ABSENT = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Chances(Analysis):
    """`options` are those of the search without noise."""

    members: Members
    space: StateSpace
    simulation: Simulation
    options: dict[str, Any]
    levels: Any

    has_starts = True

    @property
    def replicates(self) -> int:
        return self.simulation.runs_per_member

    @property
    def usual_chunk(self) -> int:
        return max(1, _RUNS_AT_ONCE // self.replicates)

    @property
    def bytes_per_member(self) -> int:
        return 8 * (4 * _ANCHORS + 2 * len(self.members.model.states))

    def in_words(self) -> str:
        return f"{self.members.size:,} starts"

    def warn(self) -> None:
        self.simulation.warn()

    def gathered(self, shares: Sequence[range] = ()) -> tuple[xr.Dataset, Variables]:
        every, step = range(self.members.size), self.usual_chunk
        return super().gathered([every[first : first + step] for first in every[::step]])

    @property
    def _t(self) -> float:
        return float(self.simulation.trajectories.times[-1])

    def _labelled(self, x: np.ndarray, t: float, known: Any = ()) -> tuple[xr.Dataset, Any, Any]:
        """The attractors that these states at the time `t` lead to; their labels and reasons."""
        model = self.members.model
        starts = from_columns(dict(zip(model.states, x.T, strict=True)))
        plan = ensembles.plan_for(model, starts, **self.options)
        plan = dataclasses.replace(plan, phase=t % float(model.period) if model.period else 0.0)
        with listening(None):
            search = Search.of(plan)
            if len(known) and not plan.differing_totals:
                # First, so that their figures are the same whichever ends come with them.
                search.explore(plan.system.seeds(plan.space.without_tallies(known)))
            ensembles.explore(search, min(len(x), _EXPLORED), "pilot")
            label, reason, _ = outcomes(search, lambda rows: (0 * rows, x[rows]), len(x))
            found, renumbered = ensembles.catalogue_dataset(search, search.catalogue.counts(label))
        return found, renumbered[label], reason

    @functools.cached_property
    def known(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the attractors that the starts reach without noise: a point on each, and what it lacks."""
        found = self._labelled(self.members.take(self.members.spread(_PILOT))[0], 0.0)[0]
        states = self.members.model.states
        sizes = [np.fmax(*(np.abs(found[f"{k}_{end}"]) for end in ("min", "max"))) for k in states]
        is_absent = np.transpose(sizes) <= _ABSENT * self.simulation.trajectories.system.scales
        return np.nan_to_num(found["orbit"].values[:, 0]), is_absent

    def run(self, share: range) -> Piece:
        """The digest lists the outcomes, each with its `count`, and some `ends`, the states `lost`, or
        `why` it is unresolved. Each start's runs with each outcome, and with each state at 0, are held."""
        runs = range(share.start * self.replicates, share.stop * self.replicates)
        found, columns, leaps = [], [], False
        zeros = np.zeros((len(share), len(self.members.model.states)))
        for first in range(0, len(runs), _RUNS_AT_ONCE):
            block = runs[first : first + _RUNS_AT_ONCE]
            with as_part(first, len(block), len(runs)):
                arrays = self.simulation.of_runs(block)
            x = np.column_stack([arrays[name] for name in self.members.model.states])
            member = np.arange(block.start, block.stop) // self.replicates - share.start
            zeros += np.transpose([np.bincount(member, own == 0, len(share)) for own in x.T])
            leaps |= bool(np.any(arrays.get("leaped")))
            for outcome, rows in self._sorted(x, arrays["status"]):
                found.append(outcome | {"count": len(rows)})
                columns.append(np.bincount(member[rows], minlength=len(share)))
        held = {"counts": np.transpose(columns).astype(np.int64), "zeros": zeros}
        found[0]["leaps"] = leaps
        attrs = result_attrs(
            "basins", self.members, {}, **self.simulation.trajectories.system.engine.attrs
        )
        return Piece({}, attrs, found, held)

    def _sorted(self, x: np.ndarray, status: np.ndarray) -> list[tuple[dict[str, Any], np.ndarray]]:
        """Each outcome, with its rows."""
        found = [
            ({"why": f"{Status(code).name.lower()}, with noise"}, np.flatnonzero(status == code))
            for code in np.unique(status[status != Status.OK])
        ]
        if not len(rows := np.flatnonzero(status == Status.OK)):
            return found
        ends, end_of = _distinct(x[rows])
        zeros, pattern = _distinct((ends == 0) & ~self.space.is_tally)
        scales = self.simulation.trajectories.system.scales
        lost, loss = _distinct(losses.lost(self.members.model, scales, zeros))
        loss, is_absent = loss[pattern], self.known[1]
        # Where no attractor lacks what is lost, there is nothing to run to.
        may_settle: Any = ~lost.any(axis=1) | np.any(np.all(is_absent >= lost[:, None], 2), 1)
        label, reason, run = np.full(len(ends), -1), np.zeros(len(ends), int), may_settle[loss]
        if run.any():
            _, label[run], reason[run] = self._labelled(ends[run], self._t, self.known[0])
        kind = np.where(label >= 0, 0, np.where(lost[loss].any(axis=1), 1, 2))
        kinds, which = _distinct(np.column_stack([kind, np.choose(kind, [label, loss, reason])]))
        order = np.argsort(which[end_of], kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(which[end_of]))[:-1])
        for (own, number), group in zip(kinds.tolist(), groups, strict=True):
            if own == 0:
                some = np.unique(end_of[group])
                some = some[np.unique(np.linspace(0, len(some) - 1, _ANCHORS).astype(int))]
                outcome: dict[str, Any] = {"ends": ends[some].tolist()}
            elif own == 1:
                outcome = {"lost": np.flatnonzero(lost[number]).tolist()}
            else:
                outcome = {"why": Reason(number).name.lower()}
            found.append((outcome, rows[group]))
        return found

    def merge(self, chunks: Chunks) -> Merged:
        shares = chunks.digests
        every = [outcome for share in shares for outcome in share]
        anchors = [np.array(own["ends"]) for own in every if "ends" in own]
        x = np.concatenate([*anchors, self.known[0]])
        x = x if len(x) else self.members.take(np.arange(1))[0]
        whole, label, _ = self._labelled(x, self._t, self.known[0])
        firsts = iter(label[np.cumsum([0, *map(len, anchors)])[:-1]].tolist())
        losing, reasons = collections.Counter[tuple[int, ...]](), collections.Counter[str]()
        for own in (own for own in every if "lost" in own):
            losing[tuple(own["lost"])] += own["count"]
        listed = sorted(sorted(losing, key=lambda k: (-losing[k], k))[:_MOST_EXTINCTIONS])
        listed = [*sorted(listed, key=len), *[()] * (len(losing) > len(listed))]
        places = {own: whole.sizes["attractor"] + i for i, own in enumerate(listed)}
        whole = self._with_extinctions(whole, listed)

        def column(own: dict[str, Any]) -> int:
            if "lost" in own:
                return places[lost if (lost := tuple(own["lost"])) in places else ()]
            if (place := next(firsts) if "ends" in own else -1) < 0:
                reasons[own.get("why", "not verified again")] += own["count"]
            return place

        columns = [[column(own) for own in share] for share in shares]
        size = whole.sizes["attractor"]
        totals, runs = np.zeros(size + 1), self.members.size * self.replicates
        np.add.at(totals, np.concatenate(columns), [own["count"] for own in every])
        whole = whole.assign(_shares("share", totals[:-1], runs))
        whole.attrs = self._attrs(whole.attrs, reasons)
        # Stores of format 2 may not say whether any run leapt.
        if whole.attrs["method"].startswith("exact") and not any(
            own[0].get("leaps", True) for own in shares
        ):
            whole.attrs["method"] = "exact"

        def of_share(index: int) -> Variables:
            counts, zeros = (chunks.held(index)[name] for name in ("counts", "zeros"))
            table = np.zeros((size + 1, len(counts)))
            np.add.at(table, columns[index], counts.T)
            return _shares("probability", table[:-1].T, self.replicates) | {
                "unresolved": ((), table[-1] / self.replicates),
                "extinct": (("state",), zeros / self.replicates),
            }

        return Merged(whole, of_share)

    def _with_extinctions(self, found: xr.Dataset, listed: list[tuple[int, ...]]) -> xr.Dataset:
        model, count = self.members.model, found.sizes["attractor"]
        texts = {name: found[name].values.tolist() for name in ("kind", "description")}
        whole = (
            found.drop_vars(texts).reindex(attractor=np.arange(count + len(listed))).copy(deep=True)
        )
        whole["continuum"].values[count:] = 0
        for i, name in enumerate(model.states):
            for own in (whole[name + end].values for end in ("", "_min", "_max")):
                # A family is known only from a few of its ends.
                own[(whole["continuum"].values > 0) & (whole[f"{name}_max"].values != 0)] = np.nan
                own[count:] = [0 if i in lost else np.nan for lost in listed]
        for lost in listed:
            names = model._about.layout.gathered(model.states[i] for i in lost)
            shown = ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
            texts["kind"].append("extinction")
            texts["description"].append(f"{shown} extinct" if lost else "other extinctions")
        return whole.assign(
            {name: ("attractor", np.array(own, str)) for name, own in texts.items()}
        )

    def _attrs(self, search: dict[str, Any], reasons: collections.Counter[str]) -> dict[str, Any]:
        run = self.simulation.attrs | self.simulation.trajectories.system.engine.attrs
        noisy = json.loads(run["settings"])
        kept = ("noise", "replicates", "seed", "size", "step", "step_times_rate", "solver")
        settings = json.loads(search["settings"]) | {k: noisy[k] for k in kept if k in noisy}
        settings |= {"t": self._t, "extinct_below": self.levels}
        own = {"notes": to_json(self.simulation.notes), "reasons": to_json(dict(reasons))}
        if "leaped" in run["method"]:
            own["method"] = "exact, and tau-leaping in large populations"
        run.pop("outputs", None)
        return search | run | result_attrs("basins", self.members, settings, **own)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and each row's place among them."""
    first, inverse = distinct(rows)
    return rows[first], inverse


def _shares(name: str, counts: np.ndarray, total: int) -> Variables:
    values = counts / total, *summary.wilson(counts, total)
    ends = ("", "_low", "_high")
    return {name + end: (("attractor",), own) for end, own in zip(ends, values, strict=True)}


def prepare(
    model: Model, starts: Any, noise: Any, extinct_below: Any, options: dict[str, Any], **noisy: Any
) -> Chances:
    """Check the arguments of `basins` with noise."""
    if is_left_to_us(starts):
        starts = for_noise(model, starts, noise, noisy["size"])
    plan = ensembles.plan_for(model, starts, **options)
    members = plan.members
    require_free_names(members, _OWN_NAMES)
    horizon = model._about.horizon and model._about.horizon + (members.t0 or 0)
    if (t := horizon if noisy["t"] is None else noisy["t"]) is None:
        raise InputError(
            "With noise a run may leave any basin, so give the time at which to ask: t (--time)."
        )
    if noisy["replicates"] is None:
        noisy["replicates"] = DEFAULT_REPLICATES
    noisy |= {name: options[name] for name in ("engine", "device", "precision")}
    noisy |= {"t": checks.positive("t", t), "outputs": (), "noise": noise}
    ending = losses.with_extinctions(members.model, extinct_below)
    simulation = prepared(simulate.simulate, ending, members.ensemble, **noisy).named()
    return Chances(members, plan.space, simulation, options, extinct_below)
