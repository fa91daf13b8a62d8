"""Which devices run an ensemble, and how many members they take at once."""

from typing import Any

import jax

from jaxeco._core import InputError, checks
from jaxeco._core.machine import usable_cores
from jaxeco._engines.xla.programs import STEPS_PER_ROUND

# One fixed shape, so that no ensemble size recompiles. On a CPU this much stays in the cache.
CPU_LANES = 512
# A GPU is busy well before this, and more would only lengthen the wait for the slowest member.
MAX_GPU_LANES = 2**16
# Each width is a program to compile, and one narrower than this would take as long over a step.
SMALL_POOLS = (2**12,)
# The members that wait on a device for one pool. Lanes idle only as the last of them finish.
MAX_CPU_BATCH, MAX_GPU_BATCH = 2**15, 2**20
# The members that one thread prepares at a time.
CPU_CHUNK = 2**16
# Shorter batches are padded to a power of 4, and longer ones to a power of 2.
_LONG_BATCH = 2**14
# The one length of a batch, where no other is to be compiled for.
USUAL_ROOM = 2**12
# For fewer members than this, a program that makes them does not repay its compiling.
FEWEST_MADE = 2**12
# Pools that take turns on a device, so that one's members travel while the other's run.
POOLS_PER_GPU = 2
# What the pools on a CPU may take, and on a card that does not tell its memory.
_USUAL_MEMORY = 2**30


def accelerators() -> tuple[Any, ...]:
    """JAX's default devices, unless they are the CPU."""
    return tuple(device for device in jax.local_devices() if device.platform != "cpu")


def find_devices(device: str) -> tuple[Any, ...]:
    checks.one_of("device", device, ("auto", "cpu", "gpu"))
    try:
        return tuple(jax.local_devices(backend=None if device == "auto" else device))
    except RuntimeError as error:
        if device != "gpu":
            raise
        raise InputError(
            'JAX finds no GPU. For an NVIDIA card, run pip install ".[cuda]" in the jaxeco folder '
            '(or pip install "jax[cuda13]"), and check with `jaxeco doctor`. Or use device="cpu".'
        ) from error


def bytes_per_lane(inputs: int, states: int, recorded: int) -> int:
    """A bound on the device memory that one lane takes in a program.

    Its inputs are held as given, as the loop's carry and as output, beside a solver's stages, a
    Jacobian's worth of temporaries, and a round of `recorded` values.
    """
    return 8 * (8 * inputs + 8 * states**2 + 2 * STEPS_PER_ROUND * (recorded + 1) + 64)


def pools_on(device: Any) -> int:
    return usable_cores() if device.platform == "cpu" else POOLS_PER_GPU


def sizes_for(device: Any, lane_bytes: int, member_bytes: int, members: int) -> tuple[int, int]:
    """A pool's lanes and the members in its batch: powers of two, so that shapes recur."""
    if device.platform == "cpu":
        return CPU_LANES, _whole_room(min(MAX_CPU_BATCH, _fitting(_USUAL_MEMORY, member_bytes)))
    memory = (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return card_sizes(memory, lane_bytes, member_bytes, members)


def card_sizes(memory: int, lane_bytes: int, member_bytes: int, members: int) -> tuple[int, int]:
    lanes = lanes_within(memory, lane_bytes)
    # Few members need not pay for a full pool.
    lanes = min([lanes, *(own for own in SMALL_POOLS if own >= members)])
    return lanes, _whole_room(min(MAX_GPU_BATCH, _fitting(memory, member_bytes)))


def room_for(members: int) -> int:
    """The length to which a batch is padded: one of few, each of which is compiled for."""
    bits = (members - 1).bit_length()
    return max(64, 1 << bits + bits % 2 * (members < _LONG_BATCH))


def _whole_room(most: int) -> int:
    """The longest batch within this that needs no padding."""
    return most if room_for(most) == most else max(1, most // 2)


def lanes_within(memory: int, lane_bytes: int) -> int:
    return min(MAX_GPU_LANES, _fitting(memory, lane_bytes))


def _fitting(memory: int, each: int) -> int:
    """The lanes and the batch of each pool get an equal part, and a part is left over."""
    return 1 << max(0, (memory // (3 * POOLS_PER_GPU * each)).bit_length() - 1)
