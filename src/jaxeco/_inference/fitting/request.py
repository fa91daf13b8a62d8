"""A checked request to fit a model, which one data set after another can be given to."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError, checks
from jaxeco._core.ensemble import named
from jaxeco._core.members import bind
from jaxeco._core.model import Model, require_model
from jaxeco._core.progress import as_part
from jaxeco._core.results import result_attrs, to_json
from jaxeco._engines.engine import choose_engine
from jaxeco._inference.fitting import tabulate
from jaxeco._inference.fitting.box import Box, boxed
from jaxeco._inference.fitting.estimate import estimate
from jaxeco._inference.fitting.posing import posed
from jaxeco._inference.fitting.priors import bounds_or_prior
from jaxeco._inference.fitting.problem import FINAL_RTOL, SEARCH_RTOL, FitProblem
from jaxeco._inference.fitting.profiles import LEVEL
from jaxeco._inference.fitting.search import MAX_EFFORT, search

MAX_DRAWS = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class FitRequest:
    given: Model
    # With the unknowns as parameters.
    model: Model
    box: Box
    # All the other arguments of `fit`, but the data.
    arguments: Mapping[str, Any]
    draws: int
    seed: int

    @classmethod
    def of(cls, model: Model, params: Any, arguments: Mapping[str, Any]) -> "FitRequest":
        seed, draws = (checks.count(name, arguments[name], 0) for name in ("seed", "draws"))
        if draws > MAX_DRAWS or checks.positive("effort", arguments["effort"]) > MAX_EFFORT:
            raise InputError(f"draws may be up to {MAX_DRAWS:,}, and effort up to {MAX_EFFORT:,}.")
        sought = {name: bounds_or_prior(name, own) for name, own in named(params, "params").items()}
        return cls(model, *boxed(require_model(model), sought), arguments, draws, seed)

    def problem(self, data: Any) -> FitProblem:
        options = {name: self.arguments[name] for name in ("max_steps", "engine", "device")}
        with np.errstate(all="ignore"):
            return posed(self.model, self.box, data, self.arguments, options)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that do not depend on the data."""
        box = self.box
        return {
            "level": LEVEL,
            "log": [name for name, is_log in zip(box.names, box.is_log, strict=True) if is_log],
            "priors": {box.names[i]: str(prior) for i, prior in box.priors.items()},
            "seed": self.seed,
            "effort": self.arguments["effort"],
            "rtol": FINAL_RTOL,
            "max_steps": self.arguments["max_steps"],
            "gradients": "exact",
        }

    @functools.cached_property
    def engine_attrs(self) -> dict[str, str]:
        where = self.arguments["engine"], self.arguments["device"]
        return choose_engine(self.model, *where, size=self.box.ensemble.size).attrs

    def attrs(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        attrs = result_attrs("fit", bind(self.given, None, parameters_only=True), settings)
        # Arrays are fitted by element, so there is nothing to lay out.
        attrs.pop("layout", None)
        return attrs | {"held": to_json(_held(self.given, self.box.names))}

    def result(self, data: Any) -> xr.Dataset:
        problem = self.problem(data)
        # Most of the box is far from any fit, where overflows and NaN are expected.
        with np.errstate(all="ignore"):
            quick, exact = problem.likelihood(SEARCH_RTOL), problem.likelihood(FINAL_RTOL)
            solvers = exact.predictions.solvers
            _warn(early := problem.warnings + solvers.doubts)
            with as_part(0, 600, 1000):
                searched = search(quick, self.seed, self.arguments["effort"])
            if not len(searched.found.loss):
                raise problem.why_nothing_fits(quick)
            with as_part(600, 400, 1000):
                found = estimate(exact, searched.found, self.draws, self.seed)
            result = tabulate.dataset(problem, exact, found)
            notes = problem.notes + tabulate.notes_on(problem, result, searched, found)
        _warn(
            doubts := tabulate.doubts_of_search(searched, found) + tabulate.doubts_of_draws(found)
        )
        settings = {
            "t0": problem.options["t0"],
            "clock": problem.calendar and str(problem.calendar),
            **self.settings,
            "values": problem.count,
            "screened": searched.screened,
            "confirmations": searched.confirmations,
            "effective_draws": found.draws and round(found.draws.effective),
        }
        attrs = self.attrs(settings) | solvers.plain.trajectories.system.engine.attrs
        return result.assign_attrs(
            attrs, notes=to_json(early + doubts + notes), doubts=to_json(doubts)
        )


def _held(model: Model, fitted: Sequence[str]) -> dict[str, float]:
    """The scalars, and the starts that are plain numbers, which were taken as known."""
    tied = [name for name, start in model._about.start if callable(start)]
    known = {**model.params, **model.start}
    return {k: float(v) for k, v in known.items() if not np.ndim(v) and k not in (*fitted, *tied)}


def _warn(doubts: list[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, UserWarning, stacklevel=4)
