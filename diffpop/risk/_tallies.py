"""Running totals over blocks of replicates, whose size does not grow with the replicates."""

import math

import numpy as np

from diffpop.results.estimate import Estimate, average, deviation, order_statistic, quantile_ranks

# A histogram spans 2^-20 to 2^44. Its bins are the leading bits of a single-precision number.
_LEAST, _OCTAVES = np.float32(2.0**-20), 64
_MOST_BINS = 2**24


class Moments:
    """Sums of powers, taken about the first replicate so that no digits cancel."""

    def __init__(self, fourth: bool = False) -> None:
        self._count = 0
        self._origin = np.zeros(())
        self._sums = [np.zeros(()) for _ in range(4 if fourth else 2)]

    def add(self, values: np.ndarray) -> None:
        if not self._count:
            self._origin = np.array(values[0], np.float64)
        away = values - self._origin
        sums = [away.sum(0), np.einsum("i...,i...->...", away, away)]
        sums += [(away**power).sum(0) for power in range(3, len(self._sums) + 1)]
        self._sums = [old + new for old, new in zip(self._sums, sums, strict=True)]
        self._count += len(values)

    def mean(self) -> Estimate:
        first, second = (one / self._count for one in self._sums[:2])
        return average(self._origin + first, np.maximum(second - first**2, 0), self._count)

    def sd(self) -> Estimate:
        first, second, third, fourth = (one / self._count for one in self._sums)
        central = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        return deviation(np.maximum(second - first**2, 0), central, self._count)


class Histogram:
    """How often each abundance is met, in each cell of an array such as (region, time).

    Bins are a fixed fraction `resolution` wide, and each is known by its upper edge. So whole
    numbers up to 2 / `resolution` have a bin each, and their quantiles are exact.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        cells = math.prod(shape)
        bits = int(np.clip(math.log2(_MOST_BINS / _OCTAVES / cells), 3, 11))
        self.resolution = 2.0**-bits
        self._shift = 23 - bits
        self._first = int(_LEAST.view(np.int32)) >> self._shift
        self._counts = np.zeros((cells, (_OCTAVES << bits) + 1), np.uint32)
        self._starts = (np.arange(cells) * self._counts.shape[1] - self._first).reshape(shape)

    def add(self, values: np.ndarray) -> None:
        pattern = np.clip(values, _LEAST, _LEAST * 2.0**_OCTAVES).astype(np.float32, copy=False)
        pattern = pattern.view(np.int32)
        pattern += (1 << self._shift) - 1
        pattern >>= self._shift
        np.add.at(self._counts.reshape(-1), (pattern + self._starts).ravel(), np.uint32(1))

    def quantiles(self, levels: np.ndarray) -> Estimate:
        ranks = quantile_ranks(levels, int(self._counts[0].sum()))
        bins = np.stack([np.searchsorted(np.cumsum(row), ranks) for row in self._counts], axis=-1)
        edges = ((bins + self._first) << self._shift).astype(np.int32).view(np.float32)
        edges = np.where(bins == self._counts.shape[1] - 1, np.nan, edges.astype(np.float64))
        return order_statistic(*(edges * (bins > 0)).reshape(*ranks.shape, *self._starts.shape))


def first_times(fallen: np.ndarray) -> np.ndarray:
    """The first true index on the last axis, or its length if there is none."""
    first = fallen.argmax(-1).astype(np.int32)
    return np.where((first > 0) | fallen[..., 0], first, fallen.shape[-1])


def reached_by(first: np.ndarray, size: int) -> np.ndarray:
    """How many of these indices, along the first axis, are at most 0, 1, ..., `size` - 1."""
    columns = first.reshape(len(first), -1).T
    counts = np.stack([np.bincount(column, minlength=size + 1)[:size] for column in columns])
    return counts.cumsum(-1).reshape(*first.shape[1:], size)
