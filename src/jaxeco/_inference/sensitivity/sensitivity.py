"""How much each sampled parameter matters to a variable of a result."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core import InputError, checks
from jaxeco._core.progress import report_progress
from jaxeco._core.results import to_json, versions
from jaxeco._inference.sensitivity import indices
from jaxeco._inference.sensitivity.design import Design

# Those of a result that say which members have values to trust.
_FLAGS = ("done", "ok")
_NAMED_FAILURES, _CELLS_AT_ONCE = 3, 64
# Beyond the parameters, the members that a correlation needs; and the blocks that an index does.
_SPARE_MEMBERS, _FEWEST_BLOCKS = 4, 4
_ALL_BUT_ONE = 1 - 1e-12


def sensitivity(
    variable: xr.DataArray, *, result: xr.Dataset | None = None, seed: int = 0
) -> xr.Dataset:
    """Partial rank correlations, and on a Saltelli sample Sobol indices, with 95% intervals.

    Args:
        variable: Any variable of a result over a sample or a table, or one computed from it, such
            as `run["I"].max("t")`. Members at which it is not finite have failed.
        result: The result that it is from. It is needed only for the elements of a sampled array,
            and to count as failed the members whose `ok` or `done` is false.
        seed: That of the bootstrap.

    Returns:
        Over `parameter`, and any other dimensions of the variable: `prcc`, and on a Saltelli sample
        `first` and `total`; each with its `_low` and `_high`. `n_failed` counts the members that are
        left out, and `failed` has their values of each parameter, over `failed_member`.
    """
    require_numbers(variable, result)
    design, seed = Design.of(variable, result), checks.count("seed", seed, 0)
    cells = variable.isel({design.dim: 0}, drop=True)
    y = _values(variable, result, design.dim)
    is_sound = np.isfinite(y) & np.isfinite(design.values).all(axis=1, keepdims=True)
    if not (is_sound.sum(axis=0) >= len(design.names) + _SPARE_MEMBERS).any():
        raise InputError(
            f"{len(design.names)} parameters need at least {len(design.names) + _SPARE_MEMBERS} members "
            f"with a value, and there are {is_sound.sum(axis=0).max()}. Sample more, or see why they fail."
        )
    with np.errstate(all="ignore"):
        found = _indices(design, y, is_sound, np.random.default_rng(seed))
    lost = np.flatnonzero(~is_sound.all(axis=1))
    notes = _warnings(design, lost, found["prcc"])
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=2)
    # The variable's own dimensions yield their names to this result's.
    taken = {"parameter", "failed", "failed_member", "n_failed", *found}
    cells = cells.rename({k: f"{k}_" for k in taken & {*cells.dims, *cells.coords}})
    dims, shape = ("parameter", *cells.dims), (len(design.names), *cells.shape)
    variables: dict[str, Any] = {name: (dims, own.reshape(shape)) for name, own in found.items()}
    variables["n_failed"] = cells.dims, (~is_sound).sum(axis=0).reshape(cells.shape)
    variables["failed"] = ("failed_member", "parameter"), design.values[lost]
    coords = {name: own.variable for name, own in cells.coords.items() if own.ndim or name == "t"}
    source = (variable if result is None else result).attrs
    settings = {
        "members": len(y),
        "level": indices.LEVEL,
        "resamples": indices.RESAMPLES,
        "seed": seed,
    }
    attrs = {
        "analysis": "sensitivity",
        "variable": str(variable.name or "the variable"),
        **{key: source[key] for key in ("model", "meanings") if key in source},
        "settings": to_json(settings),
        "notes": to_json(notes),
        "versions": to_json(versions()),
    }
    labels = {"parameter": np.array(design.names, object), "failed_member": lost}
    return xr.Dataset(variables, coords | labels, attrs)


def require_numbers(variable: Any, result: Any) -> None:
    if not isinstance(variable, xr.DataArray):
        raise InputError(
            f'sensitivity takes one variable of a result, as in result["I"], not {type(variable).__name__}.'
        )
    if not isinstance(result, xr.Dataset | None):
        raise InputError(f"result must be a whole result, not {type(result).__name__}.")
    is_coded = "flag_meanings" in variable.attrs and variable.dtype.kind != "b"
    if variable.dtype.kind not in "biuf" or is_coded or variable.name in ("label", "track"):
        raise InputError(
            f"{variable.name or 'The variable'} does not hold real numbers with an order. Ask about one "
            "outcome, as in variable == value, or take a real part."
        )
    if not variable.size:
        raise InputError(f"{variable.name or 'The variable'} has no values.")


def _values(variable: xr.DataArray, result: xr.Dataset | None, dim: str) -> indices.Values:
    own = variable.variable.astype(float)
    for flag in (result[name] for name in _FLAGS if result is not None and name in result):
        if flag.dtype.kind == "b":
            own = own.where(flag.variable.all([d for d in flag.dims if d not in variable.dims]))
    return own.transpose(dim, *(d for d in variable.dims if d != dim)).values.reshape(
        own.sizes[dim], -1
    )


def _indices(
    design: Design, y: indices.Values, is_sound: np.ndarray, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Cells at which the same members have failed are done together."""
    kinds = ("prcc", "first", "total")[: 3 if design.places else 1]
    table = np.full((len(kinds), 3, len(design.names), y.shape[1]), np.nan)
    groups: dict[bytes, list[int]] = {}
    for cell, column in enumerate(is_sound.T):
        groups.setdefault(np.packbits(column).tobytes(), []).append(cell)
    shares = [
        own[i : i + _CELLS_AT_ONCE]
        for own in groups.values()
        for i in range(0, len(own), _CELLS_AT_ONCE)
    ]
    for done, cells in enumerate(shares):
        table[0][..., cells] = _correlations(design, y[:, cells], is_sound[:, cells[0]], random)
        if design.places:
            table[1:][..., cells] = _shares(design, y[:, cells], is_sound[:, cells[0]], random)
        report_progress(done + 1, len(shares))
    ends = ("", "_low", "_high")
    return {kind + end: table[i, j] for i, kind in enumerate(kinds) for j, end in enumerate(ends)}


def _correlations(design: Design, y: np.ndarray, is_sound: np.ndarray, random: Any) -> Any:
    """The members of one of Saltelli's blocks are not independent, and so are resampled together."""
    x, members = design.values, np.arange(len(y)).reshape(-1, design.block)
    members = members[is_sound[members].any(axis=1)]
    if is_sound.sum() < x.shape[1] + _SPARE_MEMBERS or len(members) < _FEWEST_BLOCKS:
        return np.nan

    def fishers(rows: Any) -> np.ndarray:
        used = members[rows][is_sound[members[rows]]]
        own = indices.partial_rank_correlations(x[used], y[used])
        return np.arctanh(own.clip(-_ALL_BUT_ONE, _ALL_BUT_ONE))

    middle, width = fishers(slice(None)), design.block * (x.shape[1] + y.shape[1])
    half = indices.margin(fishers, len(members), width, random)
    return np.tanh([middle, middle - half, middle + half])


def _shares(design: Design, y: np.ndarray, is_sound: np.ndarray, random: Any) -> Any:
    """A block is of use only if it is whole."""
    blocks = y.reshape(-1, design.block, y.shape[1])[is_sound.reshape(-1, design.block).all(axis=1)]
    if len(blocks) < _FEWEST_BLOCKS:
        return np.nan

    def of(rows: Any) -> np.ndarray:
        return indices.sobol_indices(blocks[rows], design.places)

    middle, half = of(slice(None)), indices.margin(of, len(blocks), blocks[0].size, random)
    return np.stack([middle, middle - half, middle + half], axis=1)


def _warnings(design: Design, lost: np.ndarray, correlations: np.ndarray) -> list[str]:
    notes = []
    if len(lost):
        named = "; ".join(map(design.describe, lost[:_NAMED_FAILURES].tolist()))
        blocks = f", with {len(np.unique(lost // design.block)):,} whole blocks" * bool(
            design.places
        )
        notes.append(
            f"{len(lost):,} of {len(design.values):,} members have no value and are left out{blocks}: "
            f"{named}{'; ...' * (len(lost) > _NAMED_FAILURES)}. `failed` lists them all. The indices "
            "describe only the rest, and may mislead if failures depend on the parameters."
        )
    if design.unseen:
        notes.append(
            f"{design.unseen} of the sample's parameters are not among the variable's coordinates, and "
            "so have no indices. Give the whole result too, as result=."
        )
    if np.isnan(correlations).all():
        notes.append(
            "There are no indices: the variable is constant, or its parameters move as one."
        )
    return notes
