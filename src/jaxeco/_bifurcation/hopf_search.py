"""The search for the Hopf points of many members: all at once, and then one by one if need be."""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxeco._bifurcation import request
from jaxeco._bifurcation.continuation import derivatives
from jaxeco._bifurcation.continuation.diagram import Diagram
from jaxeco._bifurcation.continuation.normal_form import HopfPoints
from jaxeco._bifurcation.continuation.normal_form import joined as all_points
from jaxeco._bifurcation.continuation.slices import ParameterSlice, varied_in
from jaxeco._bifurcation.steady import sweep
from jaxeco._bifurcation.steady.seeds import diagrams_along
from jaxeco._core.members import Members
from jaxeco._core.progress import listening, report_progress, warn_if_long
from jaxeco._core.results import result_attrs, to_json
from jaxeco._core.shapes import Indices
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
)

CHUNK = 8192


class _Found(NamedTuple):
    points: list[HopfPoints]
    # The row of each point, and the rows whose search is incomplete.
    member: list[int]
    incomplete: list[int]

    def add(self, diagram: Diagram, row: int) -> None:
        for special in diagram.of_kind("hopf"):
            assert special.hopf is not None
            self.add_checked(special.space, special.hopf, np.array([row]))
        self.incomplete.extend([row] * bool(diagram.notes))

    def add_checked(self, line: ParameterSlice, points: HopfPoints, rows: Indices) -> None:
        points.y, is_sound = line.checked(points.y, points.theta)
        self.points.append(points[is_sound])
        self.member.extend(rows[is_sound].tolist())
        self.incomplete.extend(rows[~is_sound].tolist())


@dataclasses.dataclass(frozen=True, eq=False)
class HopfSearch(Analysis):
    members: Members
    line: ParameterSlice
    ranges: request.Ranges
    # Whether to say so if it will take hours.
    warns: bool = False

    ragged = "point"

    @property
    def bytes_per_member(self) -> int:
        model = self.members.model
        return 32 * (len(model.states) + sum(map(np.size, model.params.values())) + 16)

    @property
    def usual_chunk(self) -> int:
        return CHUNK

    def in_words(self) -> str:
        return f"Hopf points for {self.members.size:,} members"

    def coords(self) -> dict[str, Any]:
        names = derivatives.parameter_names(self.members.model)
        return {"parameter": np.array([k for k in names if k not in (*self.ranges, None)], str)}

    @functools.cached_property
    def _seed_plan(self) -> Plan | None:
        return sweep.seed_plan(self.line)

    def result(self) -> xr.Dataset:
        return Analysis.result(dataclasses.replace(self, warns=True))

    def run(self, share: range) -> Piece:
        system, branches, more = self.line.system, "every branch", {}
        if self.members.size == 1:
            (found := _Found([], [], [])).add(diagram := self._diagram(0), 0)
            count, variables = len(diagram.branches), self._variables(found, 1)
            branches = f"{count} branch{'es' * (count != 1)}"
            more["notes"] = to_json(diagram.sentences(list(self.ranges)))
        else:
            search = functools.partial(self._search, self._seed_plan)
            variables = joined(in_parts(search, share, CHUNK, CHUNK // 4), {})
        searched = f"{branches} of equilibria for {request.in_words(self.ranges)}"
        attrs = result_attrs(
            "hopf", self.members, {"params": self.ranges}, searched=searched, **more
        )
        left = int(np.count_nonzero(~variables["complete"][1]))
        return Piece(variables, attrs | system.space.attrs | system.engine.attrs, left)

    def merge(self, chunks: Chunks) -> Merged:
        left = sum(chunks.digests)
        trouble = f"The search is incomplete for {left:,} members. Run one alone to see why."
        notes = {"notes": to_json([trouble] if left else [])}
        return Merged(xr.Dataset(attrs=notes if self.members.size > 1 else {}))

    def _diagram(self, index: int) -> Diagram:
        system = self.line.system
        line = ParameterSlice.over(system, self.ranges, system.space.varied_of(np.array([index])))
        return diagrams_along([line])[0]

    def _search(self, plan: Plan | None, indices: Indices) -> Variables:
        points, member, unsettled = sweep.search(self.line, plan, indices)
        found = _Found([], [], [])
        for own in points:
            found.add_checked(self.line, own, member)
        for number, row in enumerate(unsettled):
            began = time.perf_counter()
            with listening(None):
                found.add(self._diagram(int(indices[row])), row)
            report_progress(len(indices) - len(unsettled) + number + 1, len(indices))
            # The first one's time was partly that of compiling.
            if number == 1 and self.warns and indices[0] == 0:
                count = len(unsettled) / len(indices) * self.members.size
                warn_if_long(
                    (time.perf_counter() - began) * count,
                    f"The search of {self.members.size:,} members, one at a time,",
                    "Narrow the range, take fewer members, or share them out with jaxeco batch.",
                )
        return self._variables(found, len(indices))

    def _variables(self, found: _Found, count: int) -> Variables:
        line, space, (name,) = self.line, self.line.state_space, self.ranges
        labels = derivatives.parameter_labels(line.model._equations)
        column, member = labels.index(name), np.array(found.member, int)
        points = all_points(found.points, space.size, len(labels))
        complete = np.ones(count, bool)
        complete[found.incomplete] = False
        order = np.lexsort((*points.y.T[::-1], points.theta[:, column], member))
        points, member = points[order], member[order]
        if space.total_setters:
            follow = jax.vmap(functools.partial(derivatives.with_own_totals, space))
            points.gradient = np.array(jax.vjp(follow, points.theta)[1](points.gradient)[0])
        with np.errstate(all="ignore"):
            shifts = 0.0 - points.gradient / points.transversality[:, None]
        # Any change in these parameters ends a total or a tally, and the point with it.
        shifts[:, [label.partition("[")[0] in space.fragile for label in labels]] = np.nan
        own = derivatives.parameter_names(space.model)
        shifts = shifts[:, [i for i, k in enumerate(own) if k not in (name, None)]]
        figures = "omega", "l1", "criticality", "transversality", "others_stable"
        columns = {
            name: points.theta[:, column],
            **space.named(points.y),
            **space.named_rates(space.tally_rates(varied_in(space, points.theta), points.y)),
            **{key: getattr(points, key) for key in figures},
            "derivative": np.where(np.isfinite(shifts), shifts, np.nan),
        }
        rows = {key: (("point", "parameter")[: v.ndim], v) for key, v in columns.items()}
        each = {"n_points": ((), np.bincount(member, minlength=count)), "complete": ((), complete)}
        return by_member(member, count, rows, {}) | each
