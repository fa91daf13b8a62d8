"""What a report is about: the model, the code that gives it, and the user's choices."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxeco._bifurcation.request import require_scalar
from jaxeco._core import InputError, checks
from jaxeco._core.clashes import aliased, translated
from jaxeco._core.entries import known_names
from jaxeco._core.members import bind
from jaxeco._core.model import Model, entry_of, require_model, require_states, title
from jaxeco._engines.engine import choose_engine
from jaxeco._files.load_model import load_model
from jaxeco._report.given_fit import GivenFit, given_fit, with_values
from jaxeco._report.recipes import Made, rounded, source
from jaxeco._symbolic.structure import is_forced
from jaxeco._system.chart.build import state_space
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.traits import is_autonomous
from jaxeco._trajectories.coverage import own_span
from jaxeco.models._registry import CATALOGUE

MOST_VARIED = 8


@dataclasses.dataclass(frozen=True)
class Subject:
    """`where` holds the keywords `engine` and `device`, if they are not the defaults."""

    made: Made
    start: dict[str, float]
    vary: dict[str, tuple[float, float]]
    infected: list[str]
    sample: int
    max_steps: int
    where: dict[str, Any]
    # What an analysis of the rates must say of the events and pulses that it leaves out.
    caveat: str = ""
    # Whether events would go on changing the runs.
    lacks_events: bool = False
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)
    fit: GivenFit | None = None

    @property
    def t0(self) -> float:
        return own_span(self.model, self.fit and self.fit.t0)[0]

    @property
    def model(self) -> Model:
        return self.made.value

    @property
    def is_autonomous(self) -> bool:
        return is_autonomous(self.model)

    @property
    def is_forced(self) -> bool:
        return is_forced(self.model._equations) and not self.is_autonomous

    @functools.cached_property
    def space(self) -> StateSpace:
        is_own = self.start == self.model.start
        return state_space(bind(self.model, None if is_own else self.start))

    @property
    def states(self) -> tuple[str, ...]:
        """Without the tallies."""
        return self.space.model.states

    def with_aliases(self, names: Sequence[str]) -> "Subject":
        """Under other names for these, which a result needs for itself."""
        aliases = aliased(self.model, names)[1]
        code = f"model.with_names({source(aliases)})"
        made = Made(self.model.with_names(aliases), code, self.made.setup).named("model")
        own = {
            k: translated(getattr(self, k), self.model, aliases)
            for k in ("start", "vary", "infected")
        }
        return dataclasses.replace(self, made=made, aliases=self.aliases | aliases, **own)

    def range_of(self, state: str) -> tuple[Any, ...]:
        """Where starts are drawn: the state's range, or else six decades round its scale."""
        size = float(self.space.scale[self.states.index(state)])
        return self.model.ranges.get(state, (rounded(size / 1e3), rounded(size * 1e3), "log"))


def subject_of(
    given: Any,
    changes: Mapping[str, float],
    *,
    vary: Any,
    infected: str | Sequence[str],
    sample: int,
    max_steps: int,
    engine: str,
    device: str,
    fit: Any = None,
    forecast: Any = None,
    scenarios: Any = None,
) -> Subject:
    """Check a request. `changes` are new values of parameters and starts."""
    spec = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    base = require_model(given) if spec is None else load_model(spec)
    layout, known = base._about.layout, known_names(base, changes)
    for name in changes:
        if name not in known:
            raise InputError(
                f"{base.name} has no state or parameter {name!r}. {checks.suggestion(name, known)}"
            )
    fitted = None
    if fit is not None:
        made = _with_code(base, *((spec, base) if spec else _in_catalogue(base)))
        fitted, changes = given_fit(made, changes, fit, forecast, scenarios, engine, device)
    elif forecast is not None or scenarios:
        raise InputError("A forecast and its scenarios need a fit (--fit on the command line).")
    model = base.with_params(
        {k: v for k, v in changes.items() if k in base.params or entry_of(base, k)}
    )
    changes = layout.spread({k: v for k, v in changes.items() if k not in base.params}, "The start")
    if isinstance(vary, str | list | tuple | Mapping) and (
        entries := [k for k in ([vary] if isinstance(vary, str) else vary) if entry_of(base, k)]
    ):
        raise InputError(
            f"A report cannot vary the entry {entries[0]}. Use jaxeco.branches for it."
        )
    start = {name: changes.get(name, model.start.get(name, 1.0)) for name in model.states}
    infected = list(layout.flat([infected] if isinstance(infected, str) else infected))
    require_states(model, infected)
    choose_engine(model, engine, device)
    made = _with_code(model, *((spec, base) if spec else _in_catalogue(model)))
    made = with_values(fitted.model, dict(model.params)) if fitted else made
    is_new = start != {name: model.start[name] for name, _ in model._about.start}
    if is_new and state_space(bind(model.without_events(), start)).laws:
        # The start fixes the totals in every analysis.
        code = f"model.with_start({source(start)})"
        made = Made(made.value.with_start(start), code, made.setup).named("model")
    return Subject(
        made,
        start,
        _ranges(model, vary),
        infected,
        checks.count("sample", sample),
        checks.count("max_steps", max_steps),
        {k: v for k, v in {"engine": engine, "device": device}.items() if v != "auto"},
        fit=fitted,
    )


def around(model: Model, name: str) -> tuple[float, float]:
    """From half the parameter's value to twice it."""
    value = float(model.params[name])
    if value == 0 or not np.isfinite(value):
        raise InputError(f"{name} is {value:g}, so it needs a range: give its low and high ends.")
    return min(value / 2, value * 2), max(value / 2, value * 2)


def _ranges(model: Model, vary: Any) -> dict[str, tuple[float, float]]:
    if vary is None or isinstance(vary, str | list | tuple):
        vary = dict.fromkeys([vary] if isinstance(vary, str) else vary or ())
    if not isinstance(vary, Mapping):
        raise InputError(
            f"vary must name parameters, or map each to its range (low, high), not be {vary!r}."
        )
    if len(vary) > MOST_VARIED:
        raise InputError(f"A report varies at most {MOST_VARIED} parameters, not {len(vary)}.")
    for name in vary:
        require_scalar(model, name)
    return {
        name: around(model, name) if ends is None else checks.interval(name, ends)
        for name, ends in vary.items()
    }


def _in_catalogue(model: Model) -> tuple[str | None, Model | None]:
    entry = CATALOGUE.get(model.name)
    if entry and model._about.preset in entry.presets:
        base = entry(model._about.preset)
        if (base._equations, base._about) == (model._equations, model._about):
            return title(model), base
    return None, None


def _with_code(model: Model, spec: str | None, base: Model | None) -> Made:
    if spec is None or base is None:
        return Made(model, "model", ("# `model` is the model that was given to je.report.",))
    changed = {k: v for k, v in model.params.items() if not np.array_equal(v, base.params[k])}
    code = f"je.load_model({source(spec)})"
    return Made(model, code + f".with_params({source(changed)})" * bool(changed)).named("model")
