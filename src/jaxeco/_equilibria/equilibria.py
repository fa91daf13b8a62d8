"""Every equilibrium of a model, for one set of parameters or an ensemble of them."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from jaxeco._core import InputError, checks
from jaxeco._core.clashes import require_free_names
from jaxeco._core.ensemble import Ensemble, fitted_names
from jaxeco._core.members import Members, bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.progress import warn_if_long
from jaxeco._core.results import to_json
from jaxeco._core.status import flag_attrs
from jaxeco._engines.threads import worker_count
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria import tabulate
from jaxeco._equilibria.find.search import Outcome
from jaxeco._equilibria.invasion.groups import require_no_tally, state_names
from jaxeco._equilibria.invasion.reproduction import numbers_of
from jaxeco._equilibria.invasion.split import NewInfections, Split
from jaxeco._equilibria.plan import Plan, census_of, in_chunks, make_whole_plan
from jaxeco._equilibria.portrait import portrait
from jaxeco._system.analysis import Analysis, Chunks, Merged, Piece, Variables, joined, public
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.system import System
from jaxeco._system.traits import AUTONOMOUS

# Fewer members than this never take hours.
_MANY = 100


@public
def equilibria(
    model: Model,
    ensemble: Ensemble | Mapping[str, Any] | None = None,
    *,
    infected: str | Sequence[str] = (),
    new_infections: NewInfections | None = None,
    present: str | Sequence[str] = (),
    absent: str | Sequence[str] = (),
    uninvadable: bool = False,
    effort: float | None = None,
    engine: str = "auto",
    device: str = "auto",
) -> "EquilibriumSearch":
    """Every equilibrium, with its eigenvalues, its kind and the rates at which it is invaded.

    Each face (a set of states that can be absent together) is searched by Newton's method from many
    starts, with deflation, until fresh starts find nothing new. Starts are densest in the states'
    ranges, but equilibria outside them are kept. A state is never negative unless its range is.
    Every point returned is checked; that there are no others is likely, and is not proved.

    Conserved totals are the start's. A tally, which no rate reads, is NaN, with `<tally>_rate`
    beside it. A non-hyperbolic equilibrium is `stable` if runs from all round it approach it. Where
    the rates jump, a point at which the two sides cancel has the kind "sliding".

    Args:
        model: A model that does not depend on time.
        ensemble: Parameter values. It may set starts only to fix a conserved total.
        infected: Adds the `reproduction_number` at each equilibrium without these states.
        new_infections: As in `reproduction_number`.
        present: Search only where these states are present.
        absent: Search only where these states are absent.
        uninvadable: Only the equilibria that no absent state can invade: the communities that can
            last. Where the faces are too many to list, these can still be found.
        effort: Search every member in full, with this many times the usual starts. By default the
            members of a large ensemble use the starts that a pilot study shows to be enough.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".

    Returns:
        Over the ensemble and `equilibrium`, padded with NaN: each state, `eigenvalues`, `stable`,
        `kind`, `invasion_rate`, `continuum` and `in_range`. Over the ensemble: `n_equilibria`,
        `n_stable`, `regime`, `ok` and `status`. The attribute `searched` gives the region, and
        `notes` any conserved totals, continua and failures.
    """
    members = bind_parameters(model, ensemble)
    system = System.of(members, "equilibria", AUTONOMOUS, engine, device)
    model, space = members.model, system.space
    require_starts_to_matter(space)
    require_free_names(members, [*tabulate.NAMES, *space.rate_names])
    given = {"infected": infected, "present": present, "absent": absent}
    infected, present, absent = (state_names(model, key, names) for key, names in given.items())
    require_no_tally(space, infected)
    if both := [name for name in present if name in absent]:
        raise InputError(f"{both[0]} is in both present and absent. Keep it in one.")
    if new_infections is not None and not infected:
        raise InputError("new_infections needs infected=[...], the states that they enter.")
    places = tuple(map(model.states.index, infected))
    split = Split.of(model, places, new_infections) if infected else None
    if effort is not None and (effort := checks.positive("effort", effort)) > 100:
        raise InputError(f"effort is at most 100, not {effort:g}.")
    if not isinstance(uninvadable, bool):
        raise InputError(f"uninvadable must be True or False, not {uninvadable!r}.")
    plan = make_whole_plan(
        system, present=present, absent=absent, effort=effort, uninvadable=uninvadable
    )
    settings = {"infected": infected, "present": present, "absent": absent, "effort": effort}
    settings |= {"uninvadable": True} if uninvadable else {}
    return EquilibriumSearch(members, plan, split, settings)


@dataclasses.dataclass(frozen=True, eq=False)
class EquilibriumSearch(Analysis):
    members: Members
    plan: Plan
    split: Split | None
    settings: dict[str, Any]

    ragged = "equilibrium"
    padding: ClassVar = {"invasion_group": -1}
    # These stay out of a table's columns.
    labels = "invasion_group", "conserved_weights"
    codes: ClassVar = {"status": flag_attrs(Outcome)}

    @property
    def bytes_per_member(self) -> int:
        most = np.bincount(self.plan.pilot_census.roots.member, minlength=1).max()
        return 24 + int(most) * (33 * len(self.members.model.states) + 20)

    @property
    def usual_chunk(self) -> int:
        return max(1, min(10**5, 2**26 // self.bytes_per_member))

    def in_words(self) -> str:
        return f"The equilibria of {self.members.size:,} members"

    def coords(self) -> dict[str, Any]:
        return {"state": np.array(self.members.model.states, object)}

    def warn(self) -> None:
        if self.split:
            self.split.warn(self.members.model)

    def result(self) -> xr.Dataset:
        _warn_if_long(self.plan)
        return super().result()

    def run(self, share: range) -> Piece:
        region, model = self.plan.region, self.members.model
        variables = joined(in_chunks(self.plan, share, self._variables), tabulate.PADDING)
        piece = tabulate.piece(self.plan, variables, self.settings)
        piece.attrs.update(self.split.attrs(model) if self.split else {})
        if self.members.size == 1 and region.size <= 2 and variables["ok"][1][0]:
            points = np.column_stack([variables[name][1][0] for name in region.model.states])
            piece.attrs["portrait"] = to_json(
                portrait(region, region.space.cases_of(np.zeros(1, int)), points)
            )
        return piece

    def merge(self, chunks: Chunks) -> Merged:
        return tabulate.merged(self.plan, chunks)

    def _variables(self, indices: np.ndarray) -> Variables:
        census, more = census_of(self.plan, indices), {}
        if self.split:
            more["reproduction_number"] = numbers_of(self.split, self.plan.region, indices, census)
        return tabulate.variables_of(self.plan, indices, census, more)


def bind_parameters(model: Model, ensemble: Any) -> Members:
    """Like `bind`, but the ensemble need not give a start, and may give part of one."""
    names = ensemble if isinstance(ensemble, Mapping) else getattr(ensemble, "names", ())
    states = (*require_model(model).states, *model._about.layout.states)
    starts = {*states, *(f"{state}_0" for state in states)}
    if isinstance(ensemble, Ensemble):
        # `bind` makes parameters of a fit's starts, whether or not they matter.
        names = set(names).difference(fitted_names(ensemble))
    if starts.difference(model.params).isdisjoint(names):
        return bind(model, ensemble, parameters_only=True)
    return bind(model.with_start({k: 0.0 for k in model.states if k not in model.start}), ensemble)


def require_starts_to_matter(space: StateSpace) -> None:
    model = space.members.model
    starts = [name for name in space.members.ensemble.names if name in model.states]
    if starts and not space.laws:
        raise InputError(
            f"{starts[0]!r} is a state of {model.name}, whose equilibria do not depend on the "
            "start. Give parameters only."
        )


def _warn_if_long(plan: Plan) -> None:
    size, rest = plan.members.size, plan.members.size - len(plan.pilots)
    if not (plan.lacks_faces or is_large(plan.region.model)) or rest < _MANY:
        return
    # The pilot study has compiled all that this needs.
    began = time.perf_counter()
    census_of(plan, plan.pilots)
    warn_if_long(
        (time.perf_counter() - began) * rest / len(plan.pilots) / worker_count(),
        f"The search of {size:,} members",
        "Narrow it with present=, absent= or uninvadable=True, or share it out with jaxeco batch.",
    )
