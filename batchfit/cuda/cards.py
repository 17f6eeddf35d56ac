"""Compile for a card that is absent, with NVRTC and with XLA's own GPU compiler."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from batchfit.cuda.emit import Source
from batchfit.cuda.loaders import Loaded
from batchfit.errors import UnavailableError


class Card(NamedTuple):
    """Nominal figures, for the estimate."""

    name: str
    cores: int  # streaming multiprocessors
    gigahertz: float
    single: int  # operations in float32, for each core and cycle
    double: int
    bandwidth: float  # bytes per second
    gibibytes: int
    threads: int  # that a core holds
    shared: int  # kibibytes of a core


CARDS = {
    "sm_80": Card("A100 40 GB", 108, 1.41, 64, 32, 1555e9, 40, 2048, 164),
    "sm_86": Card("RTX A6000", 84, 1.8, 128, 2, 768e9, 48, 1536, 100),
    "sm_89": Card("RTX 6000 Ada", 142, 2.505, 128, 2, 960e9, 48, 1536, 100),
    "sm_90": Card("H100 SXM", 132, 1.98, 128, 64, 3350e9, 80, 2048, 228),
    "sm_120": Card("RTX 5090", 170, 2.407, 128, 2, 1792e9, 32, 1536, 100),
}


@dataclass(frozen=True)
class Collected:
    """A loader that only keeps the sources. What is traced with it cannot run."""

    sources: list[Source] = field(default_factory=list)
    name: str = "cuda"

    def load(self, source: Source) -> Loaded:
        self.sources.append(source)
        return Loaded(0, [0] * len(source.kernels))

    def __repr__(self) -> str:
        return f"Collected at {id(self)}"


def compiled_for(target: str, function: Callable, *examples: object) -> jax.stages.Compiled:
    """Call it in float64, in a process that has JAX_PLATFORMS=cpu."""
    from jax.experimental import topologies

    card = CARDS[target]
    description = f"""
    gpu_device_info {{
      threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: {card.threads}
      shared_memory_per_block: 49152  shared_memory_per_core: {card.shared * 1024}
      shared_memory_per_block_optin: {(card.shared - 1) * 1024}
      core_count: {card.cores}  fpus_per_core: {card.single}  clock_rate_ghz: {card.gigahertz}
      block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
      memory_bandwidth: {int(card.bandwidth)}  device_memory_size: {card.gibibytes * 2**30}
      l2_cache_size: {6 * 2**20}  registers_per_core_limit: 65536  registers_per_block_limit: 65536
      cuda_compute_capability {{ major: {target[3:-1]} minor: {target[-1]} }}
    }}
    platform_name: "CUDA"
    device_description_str: "{card.name}"
    """
    try:
        absent = topologies.get_topology_desc(
            "card", "cuda", target_config=description, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise UnavailableError(
            'JAX has no compiler for CUDA here. Run: pip install "batchfit[cuda-compile]"'
        ) from error
    there = jax.sharding.SingleDeviceSharding(absent.devices[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there),
        jax.eval_shape(lambda *arguments: arguments, *examples),
    )
    return jax.jit(lambda *arguments: function(*arguments)).lower(*shapes).compile()
