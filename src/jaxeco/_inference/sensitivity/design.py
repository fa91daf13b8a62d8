"""The sample behind a variable, read from its coordinates, since arithmetic drops all else."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxeco._core import InputError
from jaxeco._core.folding import unfolded
from jaxeco._core.layout import VARIED_ARRAYS
from jaxeco._core.machine import require_memory


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    dim: str
    names: list[str]
    values: Float[np.ndarray, "member parameter"]
    # In Saltelli's design: the length of a block, and the place in it at which each parameter changes.
    block: int = 1
    places: tuple[int, ...] = ()

    @classmethod
    def of(cls, variable: xr.DataArray, result: xr.Dataset | None) -> "Design":
        dims = [str(dim) for dim in variable.dims if str(dim).startswith("member")]
        if not dims:
            raise InputError(
                f"The variable is over ({', '.join(map(str, variable.dims))}), and sensitivity needs "
                "the dimension member of a sample. Run jaxeco.sample, or a table, and not a grid."
            )
        dim, source = dims[0], variable if result is None else unfolded(result)
        if source.sizes.get(dim) != variable.sizes[dim]:
            raise InputError(
                "The variable and the result differ in their members. Give both whole."
            )
        coords = {
            str(name): own
            for name, own in source.coords.items()
            if own.dims == (dim,) and own.dtype.kind in "fiu" and name != dim
        }
        size = variable.sizes[dim]
        require_memory(24 * (variable.size + size * len(coords)), "This sensitivity analysis")
        columns = {name: np.asarray(own.values, float) for name, own in coords.items()}
        columns = {name: own for name, own in columns.items() if (own != own[:1]).any()}
        values = np.stack([*columns.values()] or [np.zeros(size)], axis=1)
        blocks = _blocks(values)
        # In Saltelli's design, what is left out is not blamed on the rest.
        if VARIED_ARRAYS in source.coords and not blocks:
            raise InputError(
                f"The members also differ in {source[VARIED_ARRAYS].values}, whose elements one variable "
                "does not carry. Give the whole result too, as result=."
            )
        if not columns:
            raise InputError(
                "The variable has no coordinates that vary over its members. Keep them, or give the "
                "whole result too, as result=."
            )
        return cls(dim, list(columns), values, *blocks)

    @property
    def unseen(self) -> int:
        """How many of the parameters that a Saltelli design varies are not among the coordinates."""
        return self.block - 2 - len(self.places) if self.places else 0

    def describe(self, member: int) -> str:
        pairs = zip(self.names[:6], self.values[member], strict=False)
        values = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
        return f"{member} ({values}{', ...' * (len(self.names) > 6)})"


def _blocks(values: np.ndarray) -> tuple[Any, ...]:
    """Each column must be A's throughout a block, but for B's at one place of its own and at the end."""
    first = values[:, 0]
    changes = np.flatnonzero(first != first[0])
    if len(changes) < 2 or (block := int(changes[1]) + 1) < 3 or len(values) % block:
        return ()
    blocks = values.reshape(-1, block, values.shape[1])
    places = (blocks[0] != blocks[0, 0]).argmax(axis=0)
    is_of_b = np.arange(block)[:, None] == places
    is_of_b[-1] = True
    is_alike = (blocks == np.where(is_of_b, blocks[:, -1:], blocks[:, :1])).all()
    is_distinct = len(set(places)) == len(places) and places.min() > 0 and places.max() < block - 1
    return (block, tuple(places.tolist())) if is_alike and is_distinct else ()
