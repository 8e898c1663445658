"""Refuses a run that cannot fit in memory, before it starts."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_ASSUMED_BYTES = 64 * 10**9  # where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """In bytes: the physical memory, or the container's limit if that is lower."""
    found = []
    with suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            found.append(int(Path(path).read_text()))
    return min(found, default=_ASSUMED_BYTES)


def check_memory(bytes_each: int, sizes: Mapping[str, int]) -> None:
    """Raise ValueError unless `bytes_each` times the product of `sizes` fits in this machine's memory.

    `sizes` maps configuration keys to their values. The message names them all, and how far the largest must fall.
    """
    needed, memory = bytes_each * math.prod(sizes.values()), machine_memory()
    if needed <= memory:
        return
    largest = max(sizes, key=lambda key: sizes[key])
    most = sizes[largest] * memory // needed
    given = ", ".join(f"{key}={value}" for key, value in sizes.items())
    advice = f"lower {largest} to {most} or less" if most > 1 else f"lower {' and '.join(sizes)}"
    raise ValueError(
        f"{given} would need about {needed // 10**9:,} GB of memory, and this machine has {memory / 1e9:.0f}; {advice}"
    )
