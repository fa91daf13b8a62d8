"""Label a grid from coarse to fine, running only the cells near a boundary."""

from collections.abc import Callable

import numpy as np

from jaxeco._core import InputError
from jaxeco._core.members import Members
from jaxeco._core.status import Reason

Labeller = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def require_grid(members: Members, of: str) -> None:
    if not members.shape or any(factor["kind"] != "grid" for factor in members.describe()):
        raise InputError(f"refine=True needs a grid of {of}. Make one with jaxeco.grid.")


def refined(
    shape: tuple[int, ...], run: Labeller, coarsest: int = 32
) -> tuple[np.ndarray, np.ndarray]:
    """Flat labels and reasons. A cell is inferred if the coarser cells two deep around it agree.

    The first pass has at least `coarsest` cells along its longest axis.
    """
    label, reason = np.full(shape, -1, np.int32), np.zeros(shape, np.int8)
    stride, coarse = 1 << max(0, (max(shape) // coarsest).bit_length() - 1), None
    while stride:
        axes = [np.unique([*range(0, size, stride), size - 1]) for size in shape]
        cells = np.ix_(*axes)
        own_label, own_reason = label[cells], reason[cells]
        if coarse:
            low, high = (
                _around(label[np.ix_(*coarse)], coarse, axes, f) for f in (np.minimum, np.maximum)
            )
            is_inferred = (own_reason == Reason.NOT_RUN) & (low == high) & (low >= 0)
            own_label[is_inferred], own_reason[is_inferred] = low[is_inferred], Reason.INFERRED
        is_open = own_reason == Reason.NOT_RUN
        indices = [axis[places] for axis, places in zip(axes, np.nonzero(is_open), strict=True)]
        own_label[is_open], own_reason[is_open] = run(np.ravel_multi_index(indices, shape))
        label[cells], reason[cells] = own_label, own_reason
        stride, coarse = stride // 2, axes
    return label.ravel(), reason.ravel()


def _around(
    values: np.ndarray, coarse: list[np.ndarray], fine: list[np.ndarray], combine: np.ufunc
) -> np.ndarray:
    for axis, (known, wanted) in enumerate(zip(coarse, fine, strict=True)):
        before = np.searchsorted(known, wanted, side="right") - 1
        neighbours = [values.take(before + shift, axis, mode="clip") for shift in (-1, 0, 1, 2)]
        values = combine.reduce(neighbours)
    return values
