"""The options of a run with noise, checked against each other and against the model."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxeco._core import InputError, checks, noise
from jaxeco._core.members import Members
from jaxeco._core.model import Model
from jaxeco._core.results import to_json
from jaxeco._engines.steppers.noise.diffusing import FINENESS, Diffusing
from jaxeco._engines.steppers.noise.exact import Exact
from jaxeco._engines.steppers.noise.leaping import Leaping
from jaxeco._symbolic.diffusion import signs
from jaxeco._symbolic.flows import network_of
from jaxeco._system.system import System
from jaxeco._trajectories.noise import individuals, statistics, step_choice
from jaxeco._trajectories.noise.walks import Walks

MAX_REPLICATES = 2**40
_BUDGET = {"demographic": 10**8, "environmental": 10**7}
_CHECKED_STARTS = 4096
# A run takes at least so many steps; and a forced one so many in a period.
_FEWEST_STEPS, _STEPS_IN_A_PERIOD = 32, 24
# Steps follow the relative changes of a population down to this share of its scale.
_RAREST = 1e-6
# diffrax's solvers are of weak order 1, and begin with steps so many times as short.
_FIRST_ORDER = 4


@dataclasses.dataclass(frozen=True)
class Noise:
    kind: str
    replicates: int
    seed: int
    size: float
    step: float | None
    # None for every run, and not a summary.
    quantiles: tuple[float, ...] | None
    # "auto", "exact", "tau", or one of diffrax's.
    solver: Any

    @classmethod
    def of(cls, kind: Any, model: Model, solver: Any = "auto", **given: Any) -> "Noise | None":
        """`given` has those of the other options that the verb takes, and any `rtol` and `atol`."""
        given = {k: v for k, v in given.items() if v is not None and v is not False}
        if kind is None:
            noise.require_none_of(given | {"rtol": None, "atol": None})
            return None
        kind = checks.one_of("noise", kind, noise.KINDS)
        for name in given.keys() & {"rtol", "atol", "step" if kind == "demographic" else "size"}:
            raise InputError(f"{name} does not apply to {kind} noise. Leave it out.")
        _require_noise(model, kind)
        replicates = checks.count("replicates", given.get("replicates", 1))
        if replicates > MAX_REPLICATES:
            raise InputError(f"replicates may be at most {MAX_REPLICATES:,}, not {replicates:,}.")
        return cls(
            kind,
            replicates,
            checks.count("seed", given.get("seed", 0), 0),
            checks.positive("size", given.get("size", 1)),
            checks.positive("step", given["step"]) if "step" in given else None,
            _quantiles(given["summary"]) if "summary" in given else None,
            _solver(kind, solver),
        )

    @property
    def obstacle(self) -> str | None:
        """To the fused engine."""
        is_own = isinstance(self.solver, str)
        return None if is_own else f"{type(self.solver).__name__} is a diffrax solver"


def _require_noise(model: Model, kind: str) -> None:
    if kind == "environmental" and not noise.diffusions(model):
        raise InputError(
            f"{model.name} has no environmental noise. Give it diffusion= ([diffusion] in TOML, "
            'wiener in XPP), or ask for noise="demographic".'
        )
    if kind == "demographic" and not network_of(model._equations).channels:
        raise InputError(f"{model.name} has no demographic noise: its rates are all zero.")


def _quantiles(summary: Any) -> tuple[float, ...]:
    if summary is True:
        return statistics.USUAL_QUANTILES
    shares = [
        checks.number("Each quantile of summary", q) for q in np.ravel(np.array(summary, object))
    ]
    if not all(0 < share < 1 for share in shares):
        raise InputError(f"summary must be True, or quantiles between 0 and 1, not {summary!r}.")
    return tuple(sorted(set(shares)))


def _solver(kind: str, solver: Any) -> Any:
    names = ("auto", "exact", "tau") if kind == "demographic" else ("auto",)
    if isinstance(solver, str) or kind == "demographic":
        return checks.one_of(f"solver for {kind} noise", solver, names)
    import diffrax

    kinds = diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver
    if not isinstance(solver, kinds) or isinstance(solver, diffrax.AbstractSRK):
        raise InputError(
            'solver must be "auto", or a diffrax solver of stochastic equations that needs no Lévy '
            f"area, such as diffrax.Heun(), not {solver!r}."
        )
    return solver


class Planned(NamedTuple):
    walks: Walks
    settings: dict[str, Any]
    attrs: dict[str, Any]
    notes: list[str]


def planned(
    asked: Noise, members: Members, system: System, max_steps: Any, h_max: float, **when: Any
) -> Planned:
    """`when` has the `times`, `is_timed` and `legs` of `Walks`."""
    model, t0, t_end = system.model, when["legs"][0].nominal, float(when["times"][-1])
    if system.engine.attrs["precision"] != "float64":
        raise InputError('Runs with noise need precision="float64".')
    is_counted = asked.kind == "demographic"
    is_forced = h_max < math.inf or (is_counted and network_of(model._equations).uses_time)
    h_max = (t_end - t0) / (100 if is_forced else 1 if is_counted else _FEWEST_STEPS) or 1.0
    if is_forced and model.period is not None:
        h_max = min(h_max, float(model.period) / _STEPS_IN_A_PERIOD)
    budget = _BUDGET[asked.kind] if max_steps is None else checks.count("max_steps", max_steps)
    parts = {"system": system, "max_steps": budget, "h_max": h_max, **when}
    plan = (_demographic if is_counted else _environmental)(asked, members, parts)
    own = {"noise": asked.kind, "replicates": asked.replicates, "seed": asked.seed}
    return plan._replace(settings=own | plan.settings | {"max_steps": budget})


def _demographic(asked: Noise, members: Members, parts: dict[str, Any]) -> Planned:
    system: System = parts["system"]
    model, network = system.model, network_of(system.model._equations)
    starts, varied = members.take(members.spread(_CHECKED_STARTS))
    individuals.counts(model, starts, individuals.units(model, varied, asked.size), asked.size)
    if network.is_given:
        span = parts["legs"][0].nominal, parts["times"][-1]
        individuals.require_flows_add_up(system, members, *span)
    kind = Leaping if asked.solver == "tau" else Exact
    method = kind(network.may_be_negative(model, members.bounds), asked.size != 1)
    switches = asked.solver == "auto"
    walks = Walks(method=method, switches=switches, size=asked.size, floor=system.scales, **parts)
    names = {"auto": "exact, and tau-leaping where leaped", "exact": "exact", "tau": "tau-leaping"}
    reverses = enumerate(method.is_signed(network).tolist())
    flows = to_json([network.describe(i) | {"reverses": own} for i, own in reverses])
    notes = [] if network.is_given else individuals.broken_totals(system)
    attrs = {"method": names[asked.solver], "flows": flows}
    return Planned(walks, {"solver": asked.solver, "size": asked.size}, attrs, notes)


def _environmental(asked: Noise, members: Members, parts: dict[str, Any]) -> Planned:
    system: System = parts["system"]
    solver = None if asked.solver == "auto" else asked.solver
    if solver is None and system.engine.attrs["engine"] == "diffrax":
        import diffrax

        solver = diffrax.Heun()
    starts = members.take(members.spread(_CHECKED_STARTS))[0]
    is_inside = not any(members.bounds.get(k, (0,))[0] < 0 for k in _kept(system))
    is_inside &= not (starts[:, system.space.non_negative] < 0).any()
    own = signs(system.model, system.space.non_negative & is_inside, members.bounds)
    walks = Walks(
        method=Diffusing(own, asked.step is not None, solver),
        switches=False,
        size=asked.step or FINENESS / (1 if solver is None else _FIRST_ORDER),
        floor=system.scales * np.where(own.floored, _RAREST, 1),
        **(parts | {"h_max": max(parts["h_max"], asked.step)} if asked.step else parts),
    )
    walks, error, notes = step_choice.checked(walks, members)
    name = "weak order 2" if solver is None else type(solver).__name__
    settings = {
        "solver": name,
        "step": asked.step,
        "step_times_rate": not asked.step and walks.size,
    }
    calculus = "Stratonovich" if members.model._equations.is_stratonovich else "Itô"
    return Planned(
        walks, settings, {"method": name, "calculus": calculus, "step_error": error}, notes
    )


def _kept(system: System) -> list[str]:
    return [
        name
        for name, kept in zip(system.model.states, system.space.non_negative, strict=True)
        if kept
    ]
