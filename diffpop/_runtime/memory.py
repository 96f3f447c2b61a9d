"""Room for an ensemble's record."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from diffpop._errors import InputError

_ALIGNMENT = 64


def check_fits(shapes: Any, replicates: int) -> None:
    """Refuse at once a record that memory cannot hold, given the shapes of one replicate's."""
    each = sum(math.prod(one.shape) * one.dtype.itemsize for one in jax.tree.leaves(shapes))
    room = _memory() if each * replicates > 2**27 else math.inf
    if each * replicates > room:
        raise InputError(
            f"Keeping {replicates:,} replicates would take {each * replicates / 1e9:,.1f} GB, and "
            f"{room / 1e9:,.1f} GB are free. At most {int(room // each):,} would fit. "
            "diffpop.risk.summarise gives risk curves and bands without keeping the paths."
        )


def blocks_that_fit(numbers: int) -> int | None:
    """How many blocks that hold so many numbers may run at once. None if they are small.

    Large ones share a sixteenth of the free memory.
    """
    each = numbers * jax.dtypes.canonicalize_dtype(float).itemsize
    if numbers <= 2**26 or (room := _memory()) == math.inf:
        return None
    return max(int(room / 16 // each), 1)


def empty_aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array aligned so that JAX on a CPU can take it over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def _memory() -> float:
    """Bytes that can be had, by the least of what the system, a container and the device say."""
    limits = [math.inf]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for line in _lines("/proc/meminfo"):
        if line.startswith("MemAvailable:"):
            limits.append(int(line.split()[1]) * 1024)
    limits += [int(line) for line in _lines("/sys/fs/cgroup/memory.max") if line.isdigit()]
    device = jax.local_devices()[0].memory_stats() or {}
    limits.append(device.get("bytes_limit", math.inf) - device.get("bytes_in_use", 0))
    return min(limits)


def _lines(path: str) -> list[str]:
    try:
        return Path(path).read_text().splitlines()
    except OSError:
        return []
