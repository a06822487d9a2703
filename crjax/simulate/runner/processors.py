"""The devices that a study runs on, and how much of each it may use."""

import os
from typing import Any, NamedTuple

import jax

from crjax.core.targets import targeting
from crjax.runtime.programs import cores

_GPU_REPLICATES = 4096  # at once, on all of a machine's cards together
_UNKNOWN_MEMORY = 2**32  # bytes, for a device that does not say


class Processor(NamedTuple):
    """One device."""

    device: Any
    platform: str  # whose algorithms it runs
    memory: int  # the bytes that one batch may take, off the CPU
    replicates: int  # the most in one batch, off the CPU

    @classmethod
    def of(cls, device: Any, limit: int, *, devices: int = 1, sharers: int = 1) -> "Processor":
        """One of so many `devices`, on which JAX may take `limit` bytes, in each of so many processes.

        Two batches are under way at once, and a fifth of the memory is left for the allocator's waste.
        """
        platform = targeting.value or device.platform
        return cls(device, platform, int(0.4 * limit / sharers), max(1, _GPU_REPLICATES // devices))


def local_processors(sharers: int = 1) -> list[Processor]:
    """This thread's default device if one has been set, and otherwise all of this process's."""
    chosen: Any = jax.default_device.value
    devices = jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    limits = [(device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for device in devices]
    return [Processor.of(*each, devices=len(devices), sharers=sharers) for each in zip(devices, limits, strict=True)]


def threads(processors: list[Processor]) -> int:
    """A batch of small fits keeps one core busy. An accelerator gets a second thread, to have the next batch ready."""
    return max(len(processors), cores()) if processors[0].device.platform == "cpu" else 2 * len(processors)


def take_memory_as_needed() -> None:
    """By default JAX reserves three quarters of every card when it starts, which would leave none for other workers."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
