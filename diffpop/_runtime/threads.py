"""Threads that keep every core busy. XLA alone makes poor use of a CPU's cores."""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from diffpop._runtime.progress import checkpoint
from diffpop._runtime.settings import carried, on_cpu

T = TypeVar("T")
_numbers = itertools.count()


def workers() -> int:
    """How many threads keep the device busy."""
    if not on_cpu():
        return 2
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class Pool(ThreadPoolExecutor):
    """Up to `most` threads with their caller's JAX settings. Use it in a `with` block."""

    def __init__(self, most: int | None = None) -> None:
        self._size = min(workers(), most or workers())
        super().__init__(self._size, "diffpop")

    def __exit__(self, *_: Any) -> None:
        self.shutdown(wait=False, cancel_futures=True)

    def submit(self, work: Callable[..., T], /, *arguments: Any) -> Any:  # pyright: ignore
        return super().submit(carried(work), *arguments)

    def each(self, work: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """`work(item)` for each item, in order.

        Only a few are ahead at any time, which bounds memory and lets Ctrl-C act at once.
        """
        items = list(items)

        def checked(item: Any) -> T:
            checkpoint()
            return work(item)

        if len(items) < 2 or not self._can_share:
            yield from map(checked, items)
            return
        ahead: collections.deque[Any] = collections.deque()
        for item in items:
            ahead.append(self.submit(checked, item))
            if len(ahead) > 2 * self._size:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()

    @functools.cached_property
    def _can_share(self) -> bool:
        """False if the caller is in a context that `carried` cannot copy, such as a mesh's."""
        return self.submit(_context).result() == _context()


@jax.jit
def _numbered() -> jax.Array:
    return jax.numpy.zeros((0, next(_numbers)), bool)


def _context() -> int:
    """A number that two threads share only if JAX would give both the same compiled programs."""
    return _numbered.eval_shape().shape[1]
