"""Colours for classes, which stay apart for readers with any common colour blindness."""

import functools

import numpy as np

# The palette of Okabe and Ito, "Color Universal Design" (2008).
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
UNRESOLVED = "#BBBBBB"
INK = "#222222"
CYCLE_COLOURS = tuple(PALETTE[i] for i in (0, 5, 2, 3, 1, 4))

MOST = 64  # No eye tells more apart, so the colours then repeat.

# Normal vision, protanopia, deuteranopia and tritanopia (Machado, Oliveira and Fernandes 2009).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ]
)
# Linear RGB to Oklab (Ottosson 2020), where distance is close to perceived difference.
_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_OKLAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])


def colours(n: int) -> list[str]:
    """`n` colours, none of them grey. Class `i` has the same colour whatever `n` is."""
    known = PALETTE if n <= len(PALETTE) else _extended()
    return [known[i % len(known)] for i in range(n)]


def cycle_look(periods: int) -> tuple[str, str]:
    """The colour and the name of a cycle that takes this many periods of the forcing."""
    if periods > len(CYCLE_COLOURS):
        return PALETTE[6], f"cycle of {len(CYCLE_COLOURS) + 1} or more periods"
    return CYCLE_COLOURS[periods - 1], f"cycle of {periods} period{'s' * (periods > 1)}"


@functools.cache
def _extended() -> tuple[str, ...]:
    """The palette, then again and again the colour farthest from all so far in the worst vision."""
    levels = range(0, 256, 17)
    pool = [f"#{r:02X}{g:02X}{b:02X}" for r in levels for g in levels for b in levels]
    seen = _as_seen(pool)
    lightness, chroma = seen[0, :, 0], np.hypot(seen[0, :, 1], seen[0, :, 2])
    gap = np.where((lightness > 0.3) & (lightness < 0.92) & (chroma > 0.06), np.inf, -1.0)
    chosen, new = list(PALETTE), [*PALETTE, UNRESOLVED, INK, "#FFFFFF"]
    while len(chosen) < MOST:
        apart = np.linalg.norm(seen[:, :, None] - _as_seen(new)[:, None], axis=-1)
        gap = np.minimum(gap, apart.min(axis=(0, 2)))
        new = [pool[gap.argmax()]]
        chosen += new
    return tuple(chosen)


def _as_seen(codes: list[str]) -> np.ndarray:
    """Oklab coordinates, of shape (visions, colours, 3)."""
    rgb = np.array([list(bytes.fromhex(code[1:])) for code in codes]) / 255
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    return np.cbrt(np.clip(linear @ _VISIONS.transpose(0, 2, 1), 0, 1) @ _CONES.T) @ _OKLAB.T
