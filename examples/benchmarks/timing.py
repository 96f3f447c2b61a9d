"""What the benchmarks share: a stopwatch, a gauge of memory, and a test of agreement."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np


def timed(call: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the seconds of the first call, and the least seconds of the later ones."""
    seconds, result = [], None
    for _ in range(repeats + 1):
        result = None  # Free the last result before the next is made.
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], min(seconds[1:])


def alone(function: Callable[..., Any], *args: Any) -> Any:
    """Call it in a new process, which has compiled nothing and holds no memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *args).result()


def same_mean(ours: Any, theirs: Any) -> bool:
    """Whether two independent samples have the same mean, within four standard errors."""
    ours, theirs = np.asarray(ours, np.float64), np.asarray(theirs, np.float64)
    error = np.sqrt(ours.var() / ours.size + theirs.var() / theirs.size)
    return bool(abs(ours.mean() - theirs.mean()) <= 4 * error)


def peak_gigabytes() -> float:
    """The most memory that this process has held. A GPU's own is not counted."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
