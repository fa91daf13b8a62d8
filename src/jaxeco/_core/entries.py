"""An ensemble that names a model's arrays, as one that names the elements of its states."""

import dataclasses
import math
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError
from jaxeco._core.ensemble import Draws, Ensemble, Factor, Rows
from jaxeco._core.layout import Layout
from jaxeco._core.model import Model, described, entry_of, layout_with
from jaxeco._core.params import Params
from jaxeco._core.renaming import adapted, rewrapped, wrapped_by_name
from jaxeco._core.starts import Named


@dataclasses.dataclass(frozen=True)
class _WithEntries:
    """A function whose last argument is `p`, in which scalars stand in for entries of arrays."""

    function: Callable[..., Any]
    own: tuple[str, ...]
    # Each array, the flat indices of its entries that are set, and their names.
    entries: tuple[tuple[str, tuple[int, ...], tuple[str, ...]], ...]

    def __call__(self, *arguments: Any) -> Any:
        *rest, p = arguments
        values = {name: p[name] for name in self.own}
        for array, indices, names in self.entries:
            old, new = jnp.asarray(values[array]), jnp.stack([p[name] for name in names])
            is_whole = indices == tuple(range(old.size))
            values[array] = (
                new if is_whole else old.ravel().at[np.array(indices)].set(new)
            ).reshape(old.shape)
        return self.function(*rest, Params(values))


def with_entries(model: Model, names: Iterable[Any]) -> Model:
    """With a scalar parameter for each of these names that is an entry of an array parameter."""
    chosen: dict[str, dict[int, str]] = {}
    for name in names:
        if entry := entry_of(model, name):
            chosen.setdefault(entry[0], {})[entry[1]] = name
    if not chosen:
        return model
    entries = tuple((k, tuple(own), tuple(own.values())) for k, own in chosen.items())

    def wrapped(function: Any) -> Any:
        return (
            _WithEntries(function, tuple(model.params), entries) if callable(function) else function
        )

    scalars = {n: model.params[k].ravel()[i] for k, own in chosen.items() for i, n in own.items()}
    shapes = (*model._equations.parameter_shapes, *((name, ()) for name in scalars))
    equations = dataclasses.replace(rewrapped(model._equations, wrapped), parameter_shapes=shapes)
    layout = layout_with(model, chosen)
    return described(
        Model(Params({**model.params, **scalars}), equations, model._about),
        layout=dataclasses.replace(layout, states=layout.states or model.states),
        start=wrapped_by_name(model._about.start, wrapped),
    )


def start_name(state: str, taken: Container[str]) -> str:
    # A model may well have both `R` and `R_0`.
    name = f"{state}_0"
    while name in taken:
        name += "_"
    return name


def with_start_parameters(
    model: Model, values: Mapping[str, float]
) -> tuple[Model, dict[str, str]]:
    """With a parameter `<state>_0` of this value as each of these starts; and those names."""
    if not values:
        return model, {}
    taken = {*model.states, *model.params, *model.outputs}
    names = {state: start_name(state, taken) for state in values}
    equations = adapted(model._equations, {})
    shapes = (*equations.parameter_shapes, *((name, ()) for name in names.values()))
    params = Params({**model.params, **{names[k]: np.float64(v) for k, v in values.items()}})
    own = Model(params, dataclasses.replace(equations, parameter_shapes=shapes), model._about)
    starts = {state: Named(name) for state, name in names.items()}
    return described(own, start=dict(model._about.start) | starts), names


def known_names(model: Model, given: Iterable[str]) -> tuple[str, ...]:
    """The states and parameters, with the arrays, and any entries of them among those `given`."""
    entries = (name for name in given if entry_of(model, name))
    return tuple(
        dict.fromkeys((*model._about.layout.states, *model.states, *model.params, *entries))
    )


def alike(model: Model, name: str, values: Any) -> Any:
    """An axis that is given as text, which for an array sets all its elements alike."""
    return np.reshape(values, (-1, 1)) if name in model.dims and np.ndim(values) == 1 else values


def in_elements(model: Model, ensemble: Ensemble) -> tuple[Model, Ensemble]:
    """The values of arrays that all members share go into the model or become fixed starts."""
    layout = layout_with(model, ensemble.names)
    factors: list[Factor] = []
    fixed = dict(ensemble._fixed)
    for factor in ensemble._factors:
        names = list(factor.bounds())
        if (
            isinstance(factor, Rows)
            and factor.is_axis
            and factor.columns[names[0]].shape == layout.shape(names[0])
        ):
            fixed |= factor.columns
            continue
        if isinstance(factor, Rows):
            factors.append(_rows(model, layout, factor))
        else:
            factors.append(_draws(model, layout, factor) if isinstance(factor, Draws) else factor)
    arrays = {
        k: v for k, v in fixed.items() if entry_of(model, k) or np.ndim(model.params.get(k, 0))
    }
    fixed = layout.spread({k: v for k, v in fixed.items() if k not in arrays}, "The start")
    varied = [name for factor in factors for name in factor.bounds()]
    # A value for a whole array yields to those of its elements that vary.
    overridden = set(varied).difference(ensemble._fixed)
    fixed = {k: float(v) for k, v in fixed.items() if k not in overridden}
    model = model.with_params(arrays)
    if (layout := layout_with(model, varied)) != model._about.layout:
        layout = dataclasses.replace(layout, states=layout.states or model.states)
        model = described(model, layout=layout)
    return with_entries(model, varied), Ensemble(tuple(factors), fixed)


def as_coordinates(model: Model, columns: dict[str, np.ndarray]) -> list[tuple[str, np.ndarray]]:
    """Each member's array is a row, in which any entry that has a column of its own is put."""
    found = {k: v.reshape(len(v), -1) if v.ndim > 1 else v for k, v in columns.items()}
    layout = model._about.layout
    for name in columns if any(v.ndim > 1 for v in found.values()) else ():
        if (array := name.partition("[")[0]) != name and array in found:
            found[array] = found[array].copy()
            found[array][:, layout.index(array, name)] = found.pop(name)
    return list(found.items())


def _rows(model: Model, layout: Layout, rows: Rows) -> Rows:
    columns: dict[str, np.ndarray] = {}
    for name, values in rows.columns.items():
        shape = layout.shape(name)
        if not shape and values.ndim > 1:
            raise InputError(
                f"The values of {name!r} must be a flat sequence, not shape {values.shape}."
            )
        if not shape:
            columns[name] = values
            continue
        is_shared = values.size == len(values) and (values.ndim > 1 or not rows.is_axis)
        if values.shape[1:] != shape and not is_shared:
            raise InputError(
                f"The values of {name} have the shape {values.shape}, but {name} has the shape {shape}. "
                f"To try k values give the shape ({', '.join(map(str, ('k', *shape)))}), or (k, 1) "
                "to set all its elements alike."
            )
        each = np.broadcast_to(values.reshape(len(values), -1), (len(values), math.prod(shape)))
        if name in model.params:
            columns[name] = each.reshape(-1, *shape)
        else:
            columns = dict(zip(layout.elements(name), each.T, strict=True)) | columns
    if layout.arrays.keys().isdisjoint(rows.columns):
        return rows
    return dataclasses.replace(rows, columns=columns, is_axis=False)


def _draws(model: Model, layout: Layout, draws: Draws) -> Draws:
    if layout.arrays.keys().isdisjoint(draws.ranges):
        return draws
    if draws.order:
        array = next(name for name in draws.ranges if name in layout.arrays)
        raise InputError(
            f"{array} is an array, and Saltelli's design needs a range for each number that it "
            f"varies. Name the elements, such as {layout.elements(array)[0]!r}."
        )
    # An element's own range comes last, and so replaces its array's.
    names = sorted(draws.ranges, key=lambda name: name not in layout.arrays)
    shapes = {k: layout.shape(k) for k in names if k in model.params and k in layout.arrays}
    source = {own: k for k in names for own in ((k,) if k in shapes else layout.elements(k))}
    ranges = {element: draws.ranges[name] for element, name in source.items()}
    log = tuple(element for element, name in source.items() if name in draws.log)
    result = dataclasses.replace(draws, ranges=ranges, log=log, streams=(), shapes=shapes)
    result.require_drawable()
    return result
