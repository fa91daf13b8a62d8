"""Every equilibrium of a model, for one set of parameters or an ensemble of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import checks
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.machine import require_memory
from jaxeco._core.members import bind
from jaxeco._core.model import Model
from jaxeco._core.progress import report_progress
from jaxeco._core.results import require_free_names
from jaxeco._engines.engine import choose_engine
from jaxeco._local import tabulate
from jaxeco._local.plan import make_plan
from jaxeco._local.space import require_autonomous


def equilibria(
    model: Model,
    ensemble: Ensemble | dict[str, Any] | None = None,
    *,
    present: Sequence[str] = (),
    absent: Sequence[str] = (),
    effort: float | None = None,
    engine: str = "auto",
    device: str = "auto",
) -> xr.Dataset:
    """Every equilibrium, with its eigenvalues, its kind and the rates at which it is invaded."""
    members = bind(model, ensemble, parameters_only=True)
    require_autonomous(model)
    require_free_names(members, tabulate.NAMES)
    effort = None if effort is None else checks.positive("effort", effort)
    require_memory(members.size * 33 * len(model.states), "These equilibria")
    runner = choose_engine(members.model, engine, device)
    plan = make_plan(members, runner, present=present, absent=absent, effort=effort)
    arrays: dict[str, np.ndarray] = {}
    for first in range(0, members.size, plan.chunk_size):
        last = min(first + plan.chunk_size, members.size)
        part = tabulate.arrays_of(plan, np.arange(first, last))
        tabulate.store(arrays, members.size, slice(first, last), part)
        report_progress(last, members.size)
    return tabulate.dataset(plan, arrays, {"present": present, "absent": absent, "effort": effort})
