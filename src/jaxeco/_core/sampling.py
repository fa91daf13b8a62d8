"""Points in the unit cube, each computed from its index alone.

`uniform`, `sobol` and `saltelli` take JAX's arrays too, so that a device can make its own members.
"""

import functools
import hashlib
import operator
from importlib import resources

import numpy as np

SOBOL_BITS = 52
SOBOL_MAX_DIMENSIONS = 21201  # As many as Joe and Kuo (2008) give direction numbers for.


def uniform(indices: np.ndarray, seed: int, stream: str) -> np.ndarray:
    """Element `indices` of a SplitMix64 sequence (Steele, Lea and Flood 2014), in [0, 1)."""
    return (_random_bits(indices, _key(seed, stream)) >> np.uint64(11)) * 2.0**-53


def uniform_arrays(
    indices: np.ndarray, shape: tuple[int, ...], seed: int, stream: str
) -> np.ndarray:
    """An array of consecutive elements for each index."""
    if not shape:
        return uniform(indices, seed, stream)
    entries = np.arange(np.prod(shape), dtype=np.uint64)
    result = np.empty((len(indices), len(entries)))
    # A few at a time stay in the cache.
    step = max(1, 2**14 // len(entries))
    for rows in (slice(first, first + step) for first in range(0, len(indices), step)):
        firsts = indices[rows, None].astype(np.uint64) * np.uint64(len(entries))
        result[rows] = uniform(firsts + entries, seed, stream)
    return result.reshape(len(indices), *shape)


@functools.lru_cache(maxsize=256)
def irregular(shape: tuple[int, ...], stream: str) -> np.ndarray:
    """Fixed numbers of either sign and of size 0.5 to 1, in no pattern that a model shares."""
    draws = uniform(np.arange(np.prod(shape, dtype=int)), 0, stream).reshape(shape)
    numbers = np.where(draws < 0.5, draws - 1, draws)
    numbers.flags.writeable = False
    return numbers


def latin(indices: np.ndarray, size: int, seed: int, stream: str) -> np.ndarray:
    """One coordinate of a Latin hypercube: of `size` equal strata, each holds one point."""
    strata = _shuffled(indices, size, seed, stream)
    return (strata + uniform(indices, seed, f"{stream}:within")) / size


def sobol(indices: np.ndarray, dimension: int, seed: int) -> np.ndarray:
    """One coordinate of Sobol's sequence, with Matoušek's (1998) linear scramble and a shift."""
    indices, xp = indices.astype(np.uint64), indices.__array_namespace__()
    tables, shift = _sobol_tables(dimension, seed)
    bits = xp.full(indices.shape, shift)
    length = int(indices.max(initial=0)).bit_length() if xp is np else SOBOL_BITS
    for byte in range(-(-length // 8)):
        bits ^= xp.asarray(tables[byte])[(indices >> np.uint64(8 * byte)).astype(np.uint8)]
    return bits * 2.0**-SOBOL_BITS


def saltelli(indices: np.ndarray, dimension: int, count: int, seed: int) -> np.ndarray:
    """One of `count` coordinates of Saltelli's (2010) design, in blocks as SALib lays them out.

    A block is a point A; then A with each coordinate in turn taken from another point B; then B.
    """
    (block, place), xp = divmod(indices, count + 2), indices.__array_namespace__()
    is_of_b = (place == dimension + 1) | (place == count + 1)
    return xp.where(is_of_b, sobol(block, count + dimension, seed), sobol(block, dimension, seed))


def _key(seed: int, stream: str) -> np.uint64:
    digest = hashlib.blake2b(f"{seed}:{stream}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def _random_bits(indices: np.ndarray, key: np.uint64) -> np.ndarray:
    bits = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += key
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(31)
    return bits


def _shuffled(indices: np.ndarray, size: int, seed: int, stream: str) -> np.ndarray:
    """A random permutation of `range(size)` that is never stored.

    A Feistel network permutes a power of two, and is applied again to what lands beyond `size`
    (cycle walking: Black and Rogaway 2002).
    """
    width = max((size - 1).bit_length(), 6)
    keys = [_key(seed, f"{stream}:round {i}") for i in range(6)]
    values = indices.astype(np.uint64)
    pending = np.arange(len(values))
    while pending.size:
        moved = values[pending]
        high, low = width // 2, width - width // 2
        for key in keys:
            left, right = moved >> np.uint64(low), moved & np.uint64(2**low - 1)
            left ^= _random_bits(right, key) >> np.uint64(64 - high)
            moved, high, low = (right << np.uint64(high)) | left, low, high
        values[pending] = moved
        pending = pending[moved >= size]
    return values


@functools.lru_cache(maxsize=256)
def _sobol_tables(dimension: int, seed: int) -> tuple[np.ndarray, np.uint64]:
    """For each byte of an index, what each of its values adds to the point; and the shift."""
    directions = _directions(dimension)
    noise = _random_bits(np.arange(SOBOL_BITS + 1), _key(seed, f"sobol {dimension}"))
    scrambled = np.zeros(64, np.uint64)
    for bit in range(SOBOL_BITS):
        # Each digit flips a random set of the less significant ones.
        column = np.uint64(1 << bit | int(noise[bit]) & (1 << bit) - 1)
        scrambled[:SOBOL_BITS] ^= (directions >> np.uint64(bit) & np.uint64(1)) * column
    tables = np.zeros((8, 1), np.uint64)
    for bit in range(8):
        tables = np.hstack([tables, tables ^ scrambled[bit::8, None]])
    return tables, noise[-1] >> np.uint64(64 - SOBOL_BITS)


def _directions(dimension: int) -> np.ndarray:
    """Its direction numbers, by the recurrence of Bratley and Fox (1988)."""
    polynomial, *first = _joe_and_kuo()[:, dimension].tolist()
    degree = polynomial.bit_length() - 1
    odd = first[:degree] if degree else [1] * SOBOL_BITS
    while len(odd) < SOBOL_BITS:
        terms = (odd[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1)
        odd.append(functools.reduce(operator.xor, terms, odd[-degree]))
    return np.array([m << (SOBOL_BITS - 1 - bit) for bit, m in enumerate(odd)], np.uint64)


@functools.cache
def _joe_and_kuo() -> np.ndarray:
    """Their table new-joe-kuo-6.21201: in each column, a polynomial and its first numbers.

    SciPy's sequence reaches point i only through all before it, and takes a second to import.
    """
    table = resources.files("jaxeco._core") / "sobol_directions.npz"
    with table.open("rb") as file, np.load(file) as arrays:
        return arrays["table"]
