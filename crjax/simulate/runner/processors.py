"""The devices that a study runs on, and how much of each it may use."""

import os
from typing import Any, NamedTuple

import jax

from crjax.core.devices.targets import targeting
from crjax.runtime.programs import cores

_GPU_REPLICATES = 4096  # the most replicates at once, on all of a machine's GPUs together
_UNKNOWN_MEMORY = 2**32  # the bytes that are assumed for a device that does not report its memory


class Processor(NamedTuple):
    """One device, and the limits on a batch of replicates there. A CPU's batches have other limits, in `Program`."""

    device: Any
    platform: str  # the kind of device whose algorithms it runs, which `targeting` may make another than its own
    memory: int  # the most bytes that one batch may take
    replicates: int  # the most replicates in one batch

    @classmethod
    def of(cls, device: Any, limit: int, *, devices: int = 1, sharers: int = 1) -> "Processor":
        """The limits for a device on which JAX may take `limit` bytes.

        It is one of a machine's `devices`, and `sharers` processes use it. A batch gets 0.4 of a process's part of the
        memory, because two batches are under way at once, and a fifth is left for the allocator's waste.
        """
        platform = targeting.value or device.platform
        return cls(device, platform, int(0.4 * limit / sharers), max(1, _GPU_REPLICATES // devices))


def local_processors(sharers: int = 1) -> list[Processor]:
    """This thread's default device if one has been set, and otherwise all of this process's devices."""
    chosen: Any = jax.default_device.value
    devices = jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    limits = [(device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for device in devices]
    return [
        Processor.of(*device_and_limit, devices=len(devices), sharers=sharers)
        for device_and_limit in zip(devices, limits, strict=True)
    ]


def threads(processors: list[Processor]) -> int:
    """How many threads run batches.

    A batch of small fits keeps one CPU core busy. An accelerator gets a second thread, to have the next batch ready.
    """
    return max(len(processors), cores()) if processors[0].device.platform == "cpu" else 2 * len(processors)


def take_memory_as_needed() -> None:
    """Stop JAX from reserving three quarters of every GPU when it starts, which would leave none for other workers."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
