"""Ensembles: sets of starts and parameter values, generated from a member's index."""

import dataclasses
import functools
import math
import reprlib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxeco._core import InputError, checks, sampling

MAX_MEMBERS = 2**62
_DRAWN_AT_ONCE = 2**15
CANNOT_BE_TRACED = (
    "simulate and the other analyses of ensembles take plain numbers, and cannot be traced by jit, "
    "grad or vmap. For a trajectory that can, use jaxeco.solve(model, y0, ts)."
)


class Factor(Protocol):
    """One dimension of an ensemble."""

    @property
    def size(self) -> int: ...

    def take(self, indices: np.ndarray) -> dict[str, np.ndarray]: ...

    def whole(self) -> dict[str, np.ndarray]:
        """A copy of every member's values."""
        ...

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each name's least and greatest value; NaN if it has a NaN."""
        ...

    def describe(self) -> dict[str, Any]: ...


class FitRecord(NamedTuple):
    """What goes with a fit's draws: the values that it took as known, and its clock."""

    held: Mapping[str, Any]
    t0: float
    # As `Calendar` prints it, if the data had dates.
    calendar: str | None


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Listed values: a table's rows, or with `is_axis` one axis of a grid.

    A table read from a file has an `origin`, a sentence for messages about its header. `remarks`
    names the columns that were left out because they have no numbers. The draws of a fit have
    `fit`; if a scenario overrides them all, they are one member with no columns.
    """

    columns: dict[str, np.ndarray]
    is_axis: bool = False
    origin: str = ""
    remarks: tuple[str, ...] = ()
    fit: FitRecord | None = None

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values()), [0]))

    def take(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        return {name: column[indices] for name, column in self.columns.items()}

    def whole(self) -> dict[str, np.ndarray]:
        return {name: column.copy() for name, column in self.columns.items()}

    def bounds(self) -> dict[str, tuple[float, float]]:
        return dict(self._bounds)

    @functools.cached_property
    def _bounds(self) -> dict[str, tuple[float, float]]:
        return {name: (float(c.min()), float(c.max())) for name, c in self.columns.items()}

    def describe(self) -> dict[str, Any]:
        kind = "grid" if self.is_axis else "table"
        origin = {} if self.fit is None else {"from": "fit"}
        return {"kind": kind, "size": self.size, "names": list(self.columns), **origin}


@dataclasses.dataclass(frozen=True, eq=False)
class Draws:
    """Values drawn within ranges; those named in `log` are uniform in their logarithm."""

    size: int
    ranges: dict[str, tuple[float, float]]
    seed: int
    method: str = "random"
    log: tuple[str, ...] = ()
    # The names that the values are drawn by, in the order of `ranges`, if those have been renamed.
    streams: tuple[str, ...] = ()
    # Those of array parameters, each entry of which is drawn by itself.
    shapes: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    # For Saltelli's design, the streams in the order in which a block changes them.
    order: tuple[str, ...] = ()

    @property
    def _counts(self) -> dict[str, int]:
        return {self.stream(name): math.prod(self.shapes.get(name, ())) for name in self.ranges}

    def require_drawable(self) -> None:
        width = sum(self._counts.values()) * (2 if self.order else 1)
        is_large = self.size > 2**sampling.SOBOL_BITS or width > sampling.SOBOL_MAX_DIMENSIONS
        if self.method in ("sobol", "saltelli") and is_large:
            raise InputError(
                f"A Sobol sample has at most 2**{sampling.SOBOL_BITS} members and "
                f"{sampling.SOBOL_MAX_DIMENSIONS:,} ranges, and Saltelli's design half as many "
                "ranges. Use method='lhs'."
            )

    def stream(self, name: str) -> str:
        return self.streams[list(self.ranges).index(name)] if self.streams else name

    def take(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        columns, xp = {}, indices.__array_namespace__()
        for name, (low, high) in self.ranges.items():
            unit = self._units(indices, self.stream(name), self.shapes.get(name, ()))
            if name in self.log:
                logarithm = math.log(low) + (math.log(high) - math.log(low)) * unit
                columns[name] = xp.exp(logarithm).clip(low, high)
            else:
                columns[name] = low + (high - low) * unit
        return columns

    def whole(self) -> dict[str, np.ndarray]:
        columns = {name: np.empty((self.size, *self.shapes.get(name, ()))) for name in self.ranges}
        # A few at a time stay in the cache.
        for first in range(0, self.size, _DRAWN_AT_ONCE):
            indices = np.arange(first, min(first + _DRAWN_AT_ONCE, self.size))
            for name, values in self.take(indices).items():
                columns[name][first : first + len(indices)] = values
        return columns

    def _units(self, indices: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
        entries = range(math.prod(shape))
        if self.method == "sobol":
            # By sorted name, so that the order in which the ranges are written changes nothing.
            first = sum(count for other, count in self._counts.items() if other < name)
            columns = [sampling.sobol(indices, first + i, self.seed) for i in entries]
        elif self.method == "saltelli":
            columns = [
                sampling.saltelli(indices, self.order.index(name), len(self.order), self.seed)
            ]
        elif self.method == "lhs":
            streams = [f"{name}[{i}]" for i in entries] if shape else [name]
            columns = [sampling.latin(indices, self.size, self.seed, own) for own in streams]
        else:
            return sampling.uniform_arrays(indices, shape, self.seed, name)
        return indices.__array_namespace__().stack(columns, axis=1).reshape(len(indices), *shape)

    def bounds(self) -> dict[str, tuple[float, float]]:
        return dict(self.ranges)

    def describe(self) -> dict[str, Any]:
        return {"kind": "sample", **self.fields()}

    def fields(self) -> dict[str, Any]:
        optional = "streams", "shapes", "order"
        return {k: v for k, v in dataclasses.asdict(self).items() if k not in optional or v}


class Ensemble:
    """Starts and parameter values from `grid`, `sample` or `table`; `a * b` is their product.

    In a product with the draws of a fit, the other's values take the place of any that were fitted.
    """

    def __init__(self, factors: tuple[Factor, ...], fixed: Mapping[str, float]) -> None:
        self._factors = factors
        self._fixed = dict(fixed)
        names = self.names
        if twice := sorted(name for name, count in Counter(names).items() if count > 1):
            raise InputError(f"{', '.join(twice)} is set by both ensembles. Keep it in one.")
        if self.size > MAX_MEMBERS:
            raise InputError(f"{self.size:.3g} members are too many; the limit is 2**62.")

    @property
    def names(self) -> tuple[str, ...]:
        """The states and parameters that the ensemble sets."""
        return (*(name for factor in self._factors for name in factor.bounds()), *self._fixed)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(factor.size for factor in self._factors)

    @property
    def size(self) -> int:
        """The number of members."""
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.size

    def __mul__(self, other: "Ensemble") -> "Ensemble":
        if not isinstance(other, Ensemble):
            return NotImplemented
        if twice := [name for name in self._fixed if name in other._fixed]:
            raise InputError(f"{', '.join(twice)} is set by both ensembles. Keep it in one.")
        first, second = (
            overridden(a, set(b.names).difference(fitted_names(b)))
            for a, b in ((self, other), (other, self))
        )
        return Ensemble(first._factors + second._factors, self._fixed | other._fixed)

    def __repr__(self) -> str:
        return f"<Ensemble of {self.size:,} members over {', '.join(self.names) or 'nothing'}>"


def grid(values: Mapping[str, Any]) -> Ensemble:
    """Every combination of the values: one dimension for each name that is given a sequence."""
    arrays = {name: as_floats(name, value) for name, value in named(values, "grid").items()}
    axes = tuple(Rows({name: a}, is_axis=True) for name, a in arrays.items() if a.ndim)
    return Ensemble(axes, {name: float(a) for name, a in arrays.items() if not a.ndim})


def sample(n: int, ranges: Mapping[str, Any], seed: int = 0, *, method: str = "random") -> Ensemble:
    """`n` members drawn from ranges. Member `i` is computed from `i`, so none is stored.

    Args:
        n: The number of members.
        ranges: For each name, `(low, high)`, `(low, high, "log")` to be uniform in the logarithm,
            or a fixed value.
        seed: The same seed gives the same members.
        method: "random" for independent draws; "sobol" for a scrambled Sobol sequence, which is
            most even when `n` is a power of 2; "lhs" for a Latin hypercube, which puts one
            member in each of `n` equal parts of every range; or "saltelli", the design from which
            `sensitivity` gives Sobol indices. With d ranges it has `n * (d + 2)` members.
    """
    size, seed = checks.count("n", n), checks.count("seed", seed, 0)
    method = checks.one_of("method", method, ("random", "sobol", "lhs", "saltelli"))
    drawn, fixed, log = {}, {}, []
    for name, value in named(ranges, "sample").items():
        if isinstance(value, str) or not np.iterable(value):
            fixed[name] = checks.number(f"The value of {name!r}", value)
            continue
        drawn[name], is_log = scaled_range(name, value)
        log += [name] * is_log
    draws = Draws(size, drawn, seed, method, tuple(log))
    if method == "saltelli":
        draws = dataclasses.replace(draws, size=size * (len(drawn) + 2), order=tuple(drawn))
    draws.require_drawable()
    return Ensemble((draws,), fixed)


def scaled_range(name: str, value: Any) -> tuple[tuple[float, float], bool]:
    if not (isinstance(value, tuple | list) and len(value) == 3 and isinstance(value[2], str)):
        return checks.interval(name, value), False
    is_log = checks.one_of("scale", value[2], ("linear", "log")) == "log"
    low, high = checks.interval(name, value[:2])
    if is_log and low <= 0:
        raise InputError(f"A log-scaled range of {name!r} must start above 0, not at {low:g}.")
    return (low, high), is_log


def from_columns(
    columns: Mapping[str, Any], origin: str = "", remarks: tuple[str, ...] = ()
) -> Ensemble:
    """One member for each row of equally long columns; a scalar is the same in every row."""
    arrays = {name: as_floats(name, value) for name, value in named(columns, "table").items()}
    rows = {name: array for name, array in arrays.items() if array.ndim}
    if len({len(column) for column in rows.values()}) != 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in rows.items())
        raise InputError(f"A table needs columns of one length, but {lengths or 'it has none'}.")
    fixed = {name: float(array) for name, array in arrays.items() if not array.ndim}
    return Ensemble((Rows(rows, origin=origin, remarks=remarks),), fixed)


def _fits(ensemble: Ensemble) -> list[Rows]:
    return [own for own in ensemble._factors if isinstance(own, Rows) and own.fit]


def fitted_names(ensemble: Ensemble) -> list[str]:
    return [name for own in _fits(ensemble) for name in own.columns]


def fit_of(ensemble: Ensemble | None) -> FitRecord | None:
    records = [own.fit for own in _fits(ensemble) if own.fit] if ensemble else []
    if len({(own.t0, own.calendar) for own in records}) > 1:
        raise InputError(
            "These fits differ in their t0 or their calendar. Fit them with the same t0."
        )
    return records[0] if records else None


def overridden(ensemble: Ensemble, names: Iterable[str]) -> Ensemble:
    """Without a fit's draws of these names, or of their elements."""
    gone, fits = set(names), _fits(ensemble)

    def rest(own: Any) -> Factor:
        kept = {k: v for k, v in own.columns.items() if gone.isdisjoint((k, k.partition("[")[0]))}
        return dataclasses.replace(own, columns=kept)

    return Ensemble(tuple(rest(k) if k in fits else k for k in ensemble._factors), ensemble._fixed)


def named(values: Any, maker: str) -> Mapping[str, Any]:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise InputError(
            f"{maker} needs a mapping from names to values, not {reprlib.repr(values)}."
        )
    return values


def as_floats(name: str, values: Any) -> np.ndarray:
    """A private copy of a number or an array of them."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or values is None:
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        if type(error).__name__ == "TracerArrayConversionError":
            raise InputError(CANNOT_BE_TRACED) from None
        shown = reprlib.repr(values)
        raise InputError(f"The values of {name!r} must be real numbers, not {shown}.") from None
    if array.size == 0:
        raise InputError(f"The range of {name!r} is empty. Give it at least one value.")
    return array
