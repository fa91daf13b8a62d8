"""The first round of a crowd on a device, which makes the starts and sends back only their labels.

Most of a crowd is captured in that round. The rest take it again in the ordinary way, and go on.
"""

import dataclasses
import functools
import json
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._attractors.find.catalogue import Catalogue
from jaxeco._attractors.find.plan import AttractorPlan
from jaxeco._attractors.verify.capture import capture
from jaxeco._core.ensemble import Draws, Factor, Rows
from jaxeco._core.members import Members
from jaxeco._core.shapes import Indices, States
from jaxeco._engines import coordinates
from jaxeco._engines.contract import Crowd, Task
from jaxeco._system.advance import outset

# A list of up to so many starts, or values on an axis, is sent whole.
_LONGEST_LIST = 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class CrowdStarts:
    """The same starts at each of some parameter points in turn, from the member `first` on."""

    members: Members
    first: int = 0

    def __call__(self, rows: Indices) -> tuple[Indices, States]:
        """The point and the start, with its tallies, of the members with these indices."""
        index, size = rows + self.first if self.first else rows, self.members.size
        if index.max(initial=0) < size:
            return np.broadcast_to(0, len(rows)), self.members.take(index)[0]
        point, start = np.divmod(index, size)
        return point, self.listed[start] if size <= _LONGEST_LIST else self.members.take(start)[0]

    @functools.cached_property
    def listed(self) -> States:
        return self.members.take(np.arange(self.members.size))[0]


def first_labels(
    plan: AttractorPlan, catalogue: Catalogue, starts: CrowdStarts, share: range, steps: int
) -> np.ndarray | None:
    """The trap that each of these members reaches, or -1. None if the engine has no use for this."""
    system, space = dataclasses.replace(catalogue.system, engine=plan.engine), plan.space
    # The host must see these runs at their start, or at their end.
    is_watched = any(event.at_start for event in system.model.events) or space.divisors.inside
    if is_watched or not catalogue.has_trap().any():
        return None
    seeds = system.seeds(np.ones((system.count, system.size)), np.arange(system.count), plan.phase)
    runs, limits = outset(
        system, seeds, steps, plan.rtol, memory=np.broadcast_to(-1.0, system.count)
    )
    first = starts.first + share.start
    crowd = Crowd(len(share), functools.partial(_recipe, plan, starts, first))
    task, traps = Task(watcher=capture(system)), catalogue.traps(is_lean=True)
    return plan.engine.verdicts(task, system.model, system.varied, runs, limits, traps, crowd)


def _recipe(
    plan: AttractorPlan, starts: CrowdStarts, first: int, share: slice, room: int
) -> tuple["_Maker", Any]:
    members, space, first = starts.members, plan.space, first + share.start
    factors, states = members.ensemble._factors, members.model.states
    sizes, offset, count = [own.size for own in factors], first, share.stop - share.start
    draws: tuple[_Drawn | None, ...] = (None,)
    if members.size <= _LONGEST_LIST:
        tables, sizes = [dict(zip(states, starts.listed.T, strict=True))], [members.size]
    elif not members.tied and all(map(_is_made, factors)):
        tables = [own.columns if isinstance(own, Rows) else {} for own in factors]
        draws = tuple(_Drawn.of(own) if isinstance(own, Draws) else None for own in factors)
    else:
        table = factors[0]
        if (
            len(factors) == 1
            and isinstance(table, Rows)
            and first + count <= table.size
            and not members.tied
        ):
            columns = {name: own[first : first + count] for name, own in table.columns.items()}
        else:
            x = starts(np.arange(first, first + count) - starts.first)[1]
            columns = dict(zip(states, x.T, strict=True))
        columns = {
            k: np.pad(v, (0, room - count)) if count < room else v for k, v in columns.items()
        }
        tables, sizes, offset = [columns], [room], 0
    logged = plan.system.logged
    # A start below zero may have tolerances of its own, or meet a pole, and is then left to the host.
    sign_matters = bool((space.non_negative & ~logged).any() or space.divisors.anywhere)
    flags = tuple(logged.tolist()), tuple((space.non_negative & sign_matters).tolist())
    numbers = np.array([first, members.size, offset, *sizes])
    fixed = {name: np.float64(value) for name, value in members.fixed_start.items()}
    return _Maker(space.model.states, *flags, draws), (numbers, fixed, tables)


def _is_made(factor: Factor) -> bool:
    """A Latin hypercube's shuffle takes a number of turns that is not known beforehand."""
    return factor.method != "lhs" if isinstance(factor, Draws) else factor.size <= _LONGEST_LIST


@dataclasses.dataclass(frozen=True)
class _Drawn:
    """Draws that are alike share a program."""

    key: str
    draws: Draws = dataclasses.field(compare=False)

    @classmethod
    def of(cls, draws: Draws) -> "_Drawn":
        return cls(json.dumps(draws.fields() | {"size": 0}), draws)


@dataclasses.dataclass(frozen=True)
class _Maker:
    states: tuple[str, ...]
    logged: tuple[bool, ...]
    non_negative: tuple[bool, ...]
    # For each factor of the ensemble; None where it has a table.
    drawn: tuple[_Drawn | None, ...]

    def __call__(self, arguments: Any, numbers: Any) -> tuple[Any, Any, Any]:
        (first, each, offset, *sizes), columns, tables = arguments
        index = offset + numbers
        for own, size, table in reversed(list(zip(self.drawn, sizes, tables, strict=True))):
            index, within = index // size, index % size
            taken = {name: column.at[within].get(mode="clip") for name, column in table.items()}
            columns = columns | (own.draws.take(within) if own else taken)
        x = jnp.stack([jnp.broadcast_to(columns[name], numbers.shape) for name in self.states])
        logged, non_negative = (np.array(own)[:, None] for own in (self.logged, self.non_negative))
        z, sign = coordinates.to_working_in_jax(x, logged)
        z = jnp.where(non_negative & (x < 0), jnp.nan, z)
        return (first + numbers) // each, z, sign
