"""What a phase portrait needs, kept with the result so that it can be drawn without the model."""

from typing import Any

import numpy as np

from jaxeco._equilibria.find.faces import Probe
from jaxeco._equilibria.find.region import Region
from jaxeco._system.chart.space import Cases

_FINE, _COARSE = 241, 31


def window_of(region: Region, points: np.ndarray) -> np.ndarray:
    """For each state, ends that hold its range, and the equilibria unless they are far outside."""
    ends = []
    for low, high, signed, usual, values in zip(
        *region.box, region.signed, region.centre, points.T, strict=True
    ):
        if np.isnan(low):
            ends.append(
                (0.0, (1.2 if len(points.T) == 1 else 1.5) * values.max(initial=0) or usual)
            )
            continue
        width = high - low
        near = values[(values > low - 3 * width) & (values < high + 3 * width)]
        beyond = near[(near < low) | (near > high)]
        low = (beyond - 0.1 * width).min(initial=low) if signed else 0.0
        ends.append((low, (beyond + 0.1 * width).max(initial=high)))
    return np.array(ends)


def _rounded(values: np.ndarray) -> list[Any]:
    if values.ndim > 1:
        return [_rounded(row) for row in values]
    return [float(f"{value:.5g}") if np.isfinite(value) else None for value in values]


def portrait(region: Region, cases: Cases, points: np.ndarray) -> dict[str, Any]:
    """For one member with one or two states: the `window`, the `flow`, and any `nullclines`."""
    window = window_of(region, points)

    def rates(x: np.ndarray) -> np.ndarray:
        return Probe(region.engine, region.model, cases.varied, 1).rates(x)[0]

    def lattice(count: int) -> np.ndarray:
        # Just inside zero, where a state's rate has the sign that it has beside the axis.
        axes = [np.linspace(low or 1e-9 * high, high, count) for low, high in window]
        return np.stack(np.meshgrid(*axes), axis=-1)

    if len(window) == 1:
        return {"window": window, "flow": _rounded(rates(lattice(_FINE))[:, 0])}

    import contourpy

    grid = lattice(_FINE)
    nullclines = []
    for i, rate in enumerate(np.moveaxis(rates(grid), -1, 0)):
        lines: list[Any] = []
        if not (region.fed[i] or region.signed[i]):
            lines.append(np.where(np.arange(2) == i, 0.0, window.T))
            rate = rate / grid[..., i]
        field = np.ma.masked_invalid(rate)
        usual = np.ma.median(np.abs(field))
        for line in contourpy.contour_generator(grid[..., 0], grid[..., 1], field).lines(0):
            line = np.asarray(line)
            left = np.abs(rates(line)[:, i]) / (
                1 if region.fed[i] or region.signed[i] else line[:, i]
            )
            # A rate also changes sign at a pole, which is no nullcline.
            lines.append(np.where((left <= usual)[:, None], line, np.nan))
        nullclines.append([_rounded(line) for line in lines])
    return {"window": window, "flow": _rounded(rates(lattice(_COARSE))), "nullclines": nullclines}
