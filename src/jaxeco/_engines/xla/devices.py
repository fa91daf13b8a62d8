"""Which devices run an ensemble, and how many members they take at once."""

import math
from typing import Any

import jax

from jaxeco._core import checks

# One fixed shape, so that no ensemble size recompiles. On a CPU this much stays in the cache.
CPU_LANES = 256
# A GPU is busy well before this, and more would only lengthen the wait for the slowest member.
MAX_GPU_LANES = 2**18
# Pools that take turns on a device, so that one is copied to the host while the other runs.
POOLS_PER_GPU = 2


def find_devices(device: str) -> tuple[Any, ...]:
    checks.one_of("device", device, ("auto", "cpu", "gpu"))
    try:
        return tuple(jax.local_devices(backend=None if device == "auto" else device))
    except RuntimeError as error:
        if device != "gpu":
            raise
        raise ValueError(
            'JAX finds no GPU. For an NVIDIA card, run pip install ".[cuda]" in the jaxeco folder '
            '(or pip install "jax[cuda13]"), and check with `jaxeco doctor`. Or use device="cpu".'
        ) from error


def bytes_per_member(own: Any, states: int, recorded: int) -> int:
    """A bound on the device memory that one member takes in a program.

    `own` has the arguments, with the members last. They are held as input, as the loop's
    carry and as output, beside a solver's stages, a Jacobian's worth of temporaries, and `recorded`
    values.
    """
    values = sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(own))
    return 8 * (8 * values + 8 * states**2 + 2 * recorded + 64)


def lanes_for(device: Any, member_bytes: int) -> int:
    """How many members one device takes at once: a power of two, so that shapes recur."""
    if device.platform == "cpu":
        return CPU_LANES
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)
    return lanes_within(memory, member_bytes)


def lanes_within(memory: int, member_bytes: int) -> int:
    fit = memory // (2 * POOLS_PER_GPU * member_bytes)
    return min(MAX_GPU_LANES, 1 << max(0, fit.bit_length() - 1))
