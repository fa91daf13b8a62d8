"""An ensemble bound to a model: checked names, chunks of members, and a result's coordinates."""

import dataclasses
import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxeco._core import InputError, sampling
from jaxeco._core.dates import Calendar
from jaxeco._core.ensemble import Ensemble, Rows, fit_of, grid
from jaxeco._core.entries import as_coordinates, in_elements, start_name, with_start_parameters
from jaxeco._core.layout import VARIED_ARRAYS, entries_dim
from jaxeco._core.model import Model, described, entry_of, hint, require_model, require_parameter
from jaxeco._core.model_calls import parameter_column, parameters_read
from jaxeco._core.params import Params
from jaxeco._core.starts import Named, followed, linked
from jaxeco._core.varied import Varied


@dataclasses.dataclass(frozen=True, eq=False)
class Members:
    """Made by `bind`. `model` has the ensemble's fixed parameter values already set."""

    model: Model
    ensemble: Ensemble

    @property
    def size(self) -> int:
        return self.ensemble.size

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ensemble.shape

    @property
    def dims(self) -> tuple[str, ...]:
        dims, listed = [], 0
        for factor in self.ensemble._factors:
            if isinstance(factor, Rows) and factor.is_axis:
                dims.append(self.coordinate(next(iter(factor.columns))))
            else:
                listed += 1
                dims.append("member" if listed == 1 else f"member_{listed}")
        return tuple(dims)

    @functools.cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each name that varies."""
        return {k: v for factor in self.ensemble._factors for k, v in factor.bounds().items()}

    @property
    def t0(self) -> float | None:
        """When runs start, if the members are the draws of a fit."""
        return fit.t0 if (fit := fit_of(self.ensemble)) else None

    @property
    def fixed_start(self) -> dict[str, float]:
        """The starting values that all members share."""
        start, varying = self.model.start | self.ensemble._fixed, self.bounds
        return {k: start[k] for k in self.model.states if k in start and k not in varying}

    @functools.cached_property
    def _start_functions(self) -> tuple[dict[str, Any], Params]:
        """With what they read: the parameters, and as such any starts that vary and are followed."""
        model, given = self.model, self.ensemble.names
        moving = {
            name: Named(name) for name in sorted(followed(model._about.start) & self.bounds.keys())
        }
        starts = linked(dict(model._about.start) | moving)
        params = Params({**model.params, **dict.fromkeys(moving, np.float64(0))})
        return {k: own for k, own in starts.items() if callable(own) and k not in given}, params

    @functools.cached_property
    def tied(self) -> dict[str, frozenset[str]]:
        """The starts that follow from parameters or other starts, each with those that it reads."""
        starts, params = self._start_functions
        return {name: parameters_read(start, params) for name, start in starts.items()}

    def tied_starts(self, columns: Varied) -> dict[str, np.ndarray]:
        """Those of them that differ between the members with these columns."""
        starts, params = self._start_functions
        varied = {name: column for name, column in columns.items() if name in params}
        moved = [name for name, read in self.tied.items() if read & varied.keys()] if varied else ()
        return {name: parameter_column(starts[name], params, varied) for name in moved}

    @functools.cached_property
    def _taken(self) -> tuple[set[str], set[str]]:
        """The states, and all the names that a start's coordinate must avoid."""
        states = set(self.model.states)
        return states, {*states, *self.model.outputs, *self.ensemble.names}

    def coordinate(self, name: str) -> str:
        states, taken = self._taken
        return start_name(name, taken) if name in states else name

    def columns(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """The values that vary, for the members with these flat (row-major) indices."""
        columns: dict[str, np.ndarray] = {}
        for factor in reversed(self.ensemble._factors[1:]):
            indices, within = np.divmod(indices, factor.size)
            columns |= factor.take(within)
        for factor in self.ensemble._factors[:1]:
            columns |= factor.take(indices)
        return columns

    def spread(self, count: int) -> np.ndarray:
        """The indices of about `count` members from all over the ensemble, with its first and last."""
        if self.size <= count:
            return np.arange(self.size)
        draws = sampling.uniform(np.arange(count - 2), 0, "pilot")
        evenly = (np.arange(count - 2) + draws) / (count - 2) * (self.size - 1)
        return np.unique([0, *evenly.astype(np.int64), self.size - 1])

    def take(self, indices: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The starts, of shape (members, states), and the varied parameters."""
        columns, fixed = self.columns(indices), self.fixed_start
        columns |= self.tied_starts(columns)
        starts = np.empty((len(indices), len(self.model.states)), order="F")
        for i, name in enumerate(self.model.states):
            starts[:, i] = columns.pop(name) if name in columns else fixed[name]
        return starts, columns

    def coords(self, *, starts: bool = True) -> dict[str, Any]:
        """A result's coordinates, for `xarray.Dataset(coords=)`; `starts` adds the shared ones."""
        coords: dict[str, Any] = {}
        for dim, factor in zip(self.dims, self.ensemble._factors, strict=True):
            for name, column in as_coordinates(self.model, factor.whole()):
                coords[self.coordinate(name)] = ((dim, entries_dim(name))[: column.ndim], column)
        shared, varying = self.fixed_start if starts else {}, self.bounds.keys()
        if varying and shared:
            shared = {k: v for k, v in shared.items() if varying.isdisjoint(self.tied.get(k, ()))}
        fixed = self.ensemble._fixed | shared
        return coords | {self.coordinate(name): value for name, value in fixed.items()}

    def flat_coords(self) -> dict[str, Any]:
        """Those for a `DataArray`, which has no place for the dimensions of an array parameter."""
        coords = self.coords(starts=False)
        arrays = [k for k, v in coords.items() if isinstance(v, tuple) and v[1].ndim > 1]
        named = {VARIED_ARRAYS: ", ".join(arrays)} if arrays else {}
        return {k: v for k, v in coords.items() if k not in arrays} | named

    @property
    def coords_bytes(self) -> int:
        return sum(8 * own.size * self.numbers_in(own.bounds()) for own in self.ensemble._factors)

    def numbers_in(self, names: Iterable[str]) -> int:
        """An array parameter has one for each entry."""
        params = self.model.params
        return sum(params[name].size if name in params else 1 for name in names)

    def describe(self) -> list[dict[str, Any]]:
        return [factor.describe() for factor in self.ensemble._factors]


def bind(model: Any, ensemble: Any, *, parameters_only: bool = False) -> Members:
    """Check an ensemble against a model. A mapping is read as a grid, and None as one member."""
    model = require_model(model)
    if ensemble is None or isinstance(ensemble, Mapping):
        ensemble = grid(ensemble or {})
    if not isinstance(ensemble, Ensemble):
        raise InputError(
            f"Expected an ensemble, not {type(ensemble).__name__}. "
            "Make one with jaxeco.grid, jaxeco.sample or jaxeco.table."
        )
    model, ensemble = in_elements(model, respelled(model, ensemble))
    model = _on_the_fits_calendar(model, ensemble)
    if parameters_only:
        model, ensemble = _without_fitted_starts(model, ensemble)
    known = dict.fromkeys((*model.states, *model.params))
    for name in ensemble.names:
        if name not in known:
            raise InputError(
                f"{model.name} has no state or parameter {name!r}. {hint(model, name, known)}"
            )
        if parameters_only:
            require_parameter(model, name)
    fixed = {name: value for name, value in ensemble._fixed.items() if name in model.params}
    if leading := followed(model._about.start) & ensemble._fixed.keys():
        model = described(
            model, start=dict(model._about.start) | {k: ensemble._fixed[k] for k in leading}
        )
    members = Members(model.with_params(fixed), ensemble)
    bounds = members.bounds
    for name in bounds.keys() & model.params.keys():
        if not all(map(math.isfinite, bounds[name])):
            raise InputError(f"Parameter {name!r} has a NaN or infinite value. Remove that member.")
    given = bounds.keys() | members.fixed_start
    missing = model._about.layout.gathered(k for k in model.states if k not in given)
    if missing and not parameters_only:
        raise InputError(
            f"There is no start for {', '.join(missing)}. Set it in the ensemble, "
            "or give the model start= or a range for it."
        )
    return members


def _on_the_fits_calendar(model: Model, ensemble: Ensemble) -> Model:
    fit, meanings = fit_of(ensemble), dict(model._about.meanings)
    if not (fit and fit.calendar) or meanings.get("t") == fit.calendar:
        return model
    if Calendar.described_by(meanings.get("t", "")):
        raise InputError(
            f"The time of {model.name} is in {meanings['t']}, and that of the fit in {fit.calendar}. "
            "Give the model's series the fit's origin and unit, or fit again."
        )
    return described(model, meanings=meanings | {"t": fit.calendar})


def _without_fitted_starts(model: Model, ensemble: Ensemble) -> tuple[Model, Ensemble]:
    """A start that was fitted becomes a parameter, since it may set a conserved total."""
    factors = []
    for factor in ensemble._factors:
        if isinstance(factor, Rows) and factor.fit:
            starts = {k: np.median(v) for k, v in factor.columns.items() if k in model.states}
            model, names = with_start_parameters(model, {k: float(v) for k, v in starts.items()})
            columns = {names.get(name, name): column for name, column in factor.columns.items()}
            factor = dataclasses.replace(factor, columns=columns)
        factors.append(factor)
    return model, Ensemble(tuple(factors), ensemble._fixed)


def respelled(model: Model, ensemble: Ensemble) -> Ensemble:
    """The ensemble with the headers of its tables in the model's own spelling.

    A header may be in another letter case, or be `<state>_0` as in a saved result, where that can
    mean only one name.
    """
    factors = []
    for factor in ensemble._factors:
        if isinstance(factor, Rows) and not factor.is_axis:
            _require_unneeded(factor, model)
            headers: dict[str, str] = {}
            for header in factor.columns:
                name = _meaning(header, model, factor.origin)
                if name in headers:
                    raise InputError(
                        f"The columns {headers[name]!r} and {header!r} both set {name}. "
                        f"Keep one. {factor.origin}".strip()
                    )
                headers[name] = header
            columns = {name: factor.columns[header] for name, header in headers.items()}
            factor = dataclasses.replace(factor, columns=columns)
        factors.append(factor)
    return Ensemble(tuple(factors), ensemble._fixed)


def _require_unneeded(table: Rows, model: Model) -> None:
    """A column of text such as "1.5 kg" must not be passed over if it was meant for the model."""
    for header in table.remarks:
        without_unit = re.split(r"[(\[]", header)[0].strip()
        if names := [name for name in _matches(without_unit, model) if name not in table.columns]:
            raise InputError(
                f"The column {header!r} would set {names[0]}, but it has no numbers. "
                f"Give plain numbers, or remove it. {table.origin}".strip()
            )


def _matches(header: str, model: Model) -> list[str]:
    states = (*model.states, *model._about.layout.states)
    if header in model.params or header in states or entry_of(model, header):
        return [header]
    spellings = {f"{state}_0": state for state in states}
    spellings |= {name: name for name in (*states, *model.params)}
    if header in spellings:
        return [spellings[header]]
    return sorted(
        {name for text, name in spellings.items() if folded_name(text) == folded_name(header)}
    )


def _meaning(header: str, model: Model, origin: str) -> str:
    matches = _matches(header, model)
    if len(matches) == 1:
        return matches[0]
    problem = f"The column {header!r} could be {' or '.join(matches)}. Spell it as the model does."
    if not matches:
        meant = hint(model, header, (*model.states, *model.params))
        problem = f"{model.name} has no state or parameter {header!r}. {meant}"
    raise InputError(f"{problem} {origin}".strip())


def folded_name(name: str) -> str:
    # NFKC also makes the micro sign, which keyboards have, the Greek letter mu.
    return unicodedata.normalize("NFKC", name).casefold().strip()
