"""Points in the unit cube, each computed from its index alone."""

import hashlib

import numpy as np


def uniform(indices: np.ndarray, seed: int, stream: str) -> np.ndarray:
    """Element `indices` of a SplitMix64 sequence (Steele, Lea and Flood 2014), in [0, 1)."""
    key = hashlib.blake2b(f"{seed}:{stream}".encode(), digest_size=8).digest()
    bits = indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += np.uint64(int.from_bytes(key, "little"))
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits ^= bits >> np.uint64(31)
    return (bits >> np.uint64(11)) * 2.0**-53
