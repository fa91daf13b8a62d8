"""XLA's GPU compiler with no GPU: programs are compiled for the description of a card."""

import dataclasses
import functools
import re

import jax
from jax.experimental import topologies

from jaxeco._engines.xla.bodies import GraphBody

# NVIDIA's figures for the A100 SXM4 with 40 GB, and for the H100 SXM5.
CARDS = {
    "A100": {
        "cuda_compute_capability": "{ major: 8 minor: 0 }",
        "device_memory_size": 40 * 2**30,
        "memory_bandwidth": 1555 * 10**9,
        "l2_cache_size": 40 * 2**20,
        "clock_rate_ghz": 1.41,
        "core_count": 108,
        "fpus_per_core": 64,
        "shared_memory_per_block_optin": 163 * 1024,
        "shared_memory_per_core": 164 * 1024,
    },
    "H100": {
        "cuda_compute_capability": "{ major: 9 minor: 0 }",
        "device_memory_size": 80 * 2**30,
        "memory_bandwidth": 3352 * 10**9,
        "l2_cache_size": 50 * 2**20,
        "clock_rate_ghz": 1.98,
        "core_count": 132,
        "fpus_per_core": 128,
        "shared_memory_per_block_optin": 227 * 1024,
        "shared_memory_per_core": 228 * 1024,
    },
}
_COMMON = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 65536,
    "registers_per_core_limit": 65536,
    "shared_memory_per_block": 48 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
}
# In a compiled program, these launch nothing.
_FREE = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast", "after-all"}


@functools.cache
def _device(card):
    fields = " ".join(
        f"{key}{'' if isinstance(value, str) else ':'} {value}"
        for key, value in (CARDS[card] | _COMMON).items()
    )
    description = (
        f'platform_name: "CUDA" device_description_str: "{card}" gpu_device_info {{ {fields} }}'
    )
    return topologies.get_topology_desc(
        card.lower(), "cuda", target_config=description, topology="1x1x1"
    ).devices[0]


def traced_for(card, program, static, read, own):
    """A program that ran on the CPU, as it would be for the card. Arrays give only their shapes."""
    if isinstance(body := getattr(static, "body", None), GraphBody):
        static = dataclasses.replace(static, body=dataclasses.replace(body, is_for_cpu=False))
    return program.trace(static, *on(card, (read, own)))


def on(card, arrays):
    sharding = jax.sharding.SingleDeviceSharding(_device(card))
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arrays)


def memory_of(card):
    return CARDS[card]["device_memory_size"]


def kernels_in_loop(compiled):
    """The launches and copies in one turn of a program's only loop, its test included."""
    text = compiled.as_text()
    (loop,) = re.findall(r" while\(.*", text)
    count = 0
    for part in ("condition", "body"):
        name = re.search(rf"{part}=(%?[\w.-]+)", loop)[1]
        block = re.search(rf"^{re.escape(name)} \(.*?\n(.*?)^}}", text, re.M | re.S)[1]
        operations = re.findall(r"^.*? = .*? ([a-z][\w-]*)\(", block, re.M)
        count += sum(operation not in _FREE for operation in operations)
    return count
