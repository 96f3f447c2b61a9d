"""Work cut into blocks of one size, so that any amount of it shares one compilation."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from diffpop._runtime.progress import progress
from diffpop._runtime.settings import float64
from diffpop._runtime.threads import Pool

_PROGRESS_AFTER_SECONDS = 2.0
# Small kernels spend much of their time in Python, which more threads would only queue for.
KERNEL_THREADS = 8


def each_block(
    work: Callable[[int], Any], replicates: int, size: int, threads: int | None = None
) -> Iterator[Any]:
    """`work(first)` for the first index of each block, in order, on every core or so many."""
    firsts = range(0, replicates, size)
    bar = progress("Simulating", len(firsts), after=_PROGRESS_AFTER_SECONDS)
    with Pool(threads) as pool, bar as advance:
        results = pool.each(lambda first: jax.block_until_ready(work(first)), firsts)
        for done, result in enumerate(results, 1):
            yield result
            advance(done)


def by_blocks(kernel: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`kernel(rows)` as NumPy arrays, in float64. The last block is padded with its last row.

    Both `rows` and the result are pytrees, with the rows on the first axis of each array.
    """
    count = len(jax.tree.leaves(rows)[0])

    def run(first: int) -> Any:
        block = take(rows, np.minimum(np.arange(first, first + size), count - 1))
        return jax.tree.map(np.asarray, kernel(block))

    with float64(), Pool(KERNEL_THREADS) as pool:
        # The first block runs alone, so that only one thread ever compiles.
        blocks = [run(0), *pool.each(run, range(size, count, size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)
