"""Runs that a first try within the program cannot finish are made again on the host, as by `simulate`.

These are the stiff ones, those in which a population reaches zero, and any that may have met a pole.
So what they need is compiled only when it is needed.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core.ensemble import Ensemble, Rows
from jaxeco._core.equations import About, Equations
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.params import Params
from jaxeco._core.status import Status
from jaxeco._engines import coordinates
from jaxeco._engines.contract import PER_STATE_LIMITS, Limits, Runs, Task, assign, select
from jaxeco._engines.engine import on_the_cpu
from jaxeco._engines.threads import in_this_thread
from jaxeco._engines.traced import Batch
from jaxeco._engines.whole_arrays import is_large
from jaxeco._symbolic.evaluation import in_jax
from jaxeco._symbolic.structure import analyse
from jaxeco._system import poles
from jaxeco._system.advance import in_rounds
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.system import System


def finished(retry: "Retry", batch: Batch, runs: Runs, records: Any) -> tuple[Runs, Any]:
    """`records` is over (run, time, value)."""
    is_open = (runs.status == Status.STEP_TOO_SMALL) | _may_be_past_a_pole(
        retry.equations, batch, runs
    )
    is_open |= (runs.status == Status.MAX_STEPS) & retry.switches
    size, n = runs.sign.shape
    whole = {
        k: jnp.broadcast_to(jnp.asarray(v, runs.t.dtype), (size, n)[: 1 + (k in PER_STATE_LIMITS)])
        for k, v in batch.limits._asdict().items()
    }
    batch = batch._replace(limits=Limits(**whole))

    def again(found: Any) -> Any:
        shapes = jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.shape, own.dtype), found)
        return jax.pure_callback(retry, shapes, is_open, batch, found)

    return jax.lax.cond(is_open.any(), again, lambda found: found, (runs, records))


def _may_be_past_a_pole(equations: Equations, batch: Batch, runs: Runs) -> Any:
    structure = analyse(equations)
    if not (divisors := poles.factors_of(equations)):
        return False

    def signs(params: Params, t: Any, z: Any, sign: Any) -> Any:
        x = coordinates.states(z[: len(sign)], sign, structure.logged)
        own = structure.parameters_of(Model(params, equations))
        return jnp.sign(jnp.stack(in_jax(divisors, (structure.t, t), (structure.x, x), *own)))

    params, axes = batch.params_and_axes()
    each = jax.vmap(signs, (axes, 0, 0, 0))
    first, last = (each(params, own.t, own.z, own.sign) for own in (batch.runs, runs))
    return (first * last < 0).any(axis=1)


@dataclasses.dataclass(frozen=True)
class Retry:
    equations: Equations
    about: About
    task: Task
    # Whether stiff runs go to the implicit method.
    switches: bool
    atol: float | None
    is_fused: bool

    def __call__(self, is_open: Any, batch: Batch, found: Any) -> Any:
        dtype = found[1].dtype
        batch, (runs, records) = jax.tree.map(lambda own: np.array(own, float), (batch, found))
        rows, cursors = np.flatnonzero(is_open), batch.runs.cursor
        # Runs with the same output times go together.
        for first in np.unique(cursors[rows]):
            own = rows[cursors[rows] == first]
            times = batch.times[int(first) :][: records.shape[1]]
            ends, records[own] = self._made_again(batch, own, times, records.shape[2])
            assign(runs, own, ends._replace(cursor=ends.cursor + first))
        return jax.tree.map(lambda own: own.astype(dtype), (runs, records))

    def _made_again(
        self, batch: Batch, rows: np.ndarray, times: np.ndarray, width: int
    ) -> tuple[Runs, np.ndarray]:
        varied = {name: own[rows] for name, own in batch.params.items() if len(own) > 1}
        model = Model(
            Params({k: own[0] for k, own in batch.params.items()}), self.equations, self.about
        )
        runs, limits, data = select((batch.runs, batch.limits, batch.data), rows)
        members, scales = (
            Members(model, Ensemble((Rows(varied),) * bool(varied), {})),
            limits.unit[0],
        )
        space = StateSpace(
            members, model, scales, scales < 0, may_start_before_zero=runs.t.min() < 0
        )
        system = System.on(space, on_the_cpu(model, "auto" if self.is_fused else "diffrax"))
        limits = limits._replace(first_row=np.arange(len(rows)) * len(times), rows=len(times))
        records = np.full((len(rows) * len(times), width), np.nan)
        # XLA runs a program at once only in the thread that it has called back. In another, that
        # program could wait for ever behind the caller's.
        needs_xla = system.engine.attrs["engine"] != "fused" or is_large(model)
        with in_this_thread() if needs_xla else contextlib.nullcontext(), np.errstate(all="ignore"):
            ends = in_rounds(
                system, self.task, varied, runs._replace(cursor=0 * runs.cursor), limits, data, times,
                records, switches=self.switches, allows_for_rounding=self.atol is None,
            )  # fmt: skip
        return ends, records.reshape(len(rows), len(times), width)
