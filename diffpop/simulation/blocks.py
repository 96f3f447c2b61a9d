"""Cut an ensemble into blocks of replicates, and work through them on every core."""

import collections
import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

# A CPU is fastest when a block's working arrays stay in cache. An accelerator wants every
# replicate at once, so there only memory limits a block.
_CPU_CELLS = 2**15
_CPU_REPLICATES = 4096
_CPU_RECORD = 2**23
_ACCELERATOR_RECORD = 2**28
_PROGRESS_AFTER_SECONDS = 2.0


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` jitted for calls outside any transformation, which alone may set XLA's options."""
    options = {"xla_cpu_prefer_vector_width": 512} if on_cpu() else None
    # Equinox hands other keywords on to `jax.jit`, though its signature does not say so.
    jit: Any = eqx.filter_jit
    return jit(function, compiler_options=options)


def block_size(cells: int, recorded: int) -> int:
    """Replicates in a block, for a population of `cells` classes and a path of `recorded` numbers.

    It does not depend on the number of replicates, so a new number needs no new compilation.
    """
    if on_cpu():
        most = min(_CPU_REPLICATES, max(_CPU_CELLS // cells, 32), _CPU_RECORD // recorded)
    else:
        most = min(2**17, _ACCELERATOR_RECORD // (recorded + 64 * cells))
    return 1 << max(most, 1).bit_length() - 1


def workers() -> int:
    """Host threads to keep the device busy. XLA alone makes poor use of a CPU's cores."""
    if not on_cpu():
        return 2
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def each_block(work: Callable[[int], Any], replicates: int, size: int) -> Iterator[Any]:
    """`work(first)` for the first index of each block, in order, computed on several threads.

    Only a few blocks are ahead at any time, which bounds memory and lets Ctrl-C act at once.
    """
    double = jnp.result_type(float) == jnp.float64

    def in_thread(first: int) -> Any:
        # The precision is a setting of each thread.
        with jax.enable_x64(double):
            return jax.block_until_ready(work(first))

    if replicates <= size:
        yield work(0)
        return
    threads = workers()
    pool = ThreadPoolExecutor(threads)
    ahead: collections.deque[Any] = collections.deque()
    starts = range(0, replicates, size)
    try:
        with _progress(len(starts)) as advance:
            for first in starts:
                ahead.append(pool.submit(in_thread, first))
                if len(ahead) > 2 * threads:
                    yield ahead.popleft().result()
                    advance()
            while ahead:
                yield ahead.popleft().result()
                advance()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _progress(blocks: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal, which appears only once the work has proved to be long."""
    began, done, bar = None, 0, None

    with contextlib.ExitStack() as stack:

        def advance() -> None:
            nonlocal began, done, bar
            done += 1
            began = began or time.monotonic()
            if bar is None and time.monotonic() - began > _PROGRESS_AFTER_SECONDS:
                bar = stack.enter_context(progress_bar("Simulating", blocks))
            if bar is not None:
                bar(done)

        yield advance


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """A function that shows how much is done, if standard error is a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(title, total=total)
        yield lambda done: progress.update(task, completed=done)
