"""A process as a user would write it, and its likelihood by a forward recursion in NumPy."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp


class Shrikes(dp.Process):
    """Yearlings are Poisson, and adults are the binomial survivors of both classes."""

    recruitment: float = dp.parameter(at_least=0)
    survival: float = dp.parameter(at_least=0, at_most=1)

    def __call__(self, state, chance):
        young = chance.poisson(self.recruitment * state.total)
        return state.replace(jnp.stack([young, chance.binomial(state.total, self.survival)]))


def recursion(moves, start, fits):
    """The log-likelihood, and the filtered and smoothed distributions of a chain on 0, 1, ..."""
    filtered, loglik, ahead = [], 0.0, start
    for fit in fits:
        loglik += np.log(ahead @ fit)
        filtered.append(ahead * fit / (ahead @ fit))
        ahead = filtered[-1] @ moves
    smoothed = [filtered[-1]]
    for now in filtered[-2::-1]:
        smoothed.append(now * (moves @ (smoothed[-1] / np.maximum(now @ moves, 1e-300))))
    return SimpleNamespace(
        loglik=loglik, filtered=np.array(filtered), smoothed=np.array(smoothed[::-1])
    )


def exact(recruitment, survival, density, values, start=60, size=220):
    """`density(value, totals)` is the chance of a value given each total."""
    n = np.arange(size)
    young = stats.poisson.pmf(n, recruitment * n[:, None])
    old = stats.binom.pmf(n, n[:, None], survival)
    moves = np.array([np.convolve(a, b)[:size] for a, b in zip(young, old, strict=True)])
    fits = [np.ones(size) if np.isnan(value) else density(value, n) for value in values]
    return recursion(moves, 1.0 * (n == start) if np.ndim(start) == 0 else start, fits)


@pytest.fixture(scope="session")
def shrikes():
    counts = np.array([57, 66, 61, np.nan, 78, 72, 85, 70, 81, 94, 88, 101.0])

    def truth(recruitment=0.5, survival=0.55, sd=6.0):
        return exact(recruitment, survival, lambda y, n: stats.norm.pdf(y, n, sd), counts)

    return SimpleNamespace(
        process=Shrikes,
        model=dp.Model(life=Shrikes(0.5, 0.55)),
        start=[25, 35],
        counts=counts,
        data={"census": dp.observation.Normal(counts, sd=6.0)},
        truth=truth,
        exact=exact,
        recursion=recursion,
    )


@pytest.fixture(scope="session")
def by_hand():
    """The shrikes' Kalman likelihood, with each step's variance at the filtered mean."""

    def loglik(counts, recruitment, survival, sd, start=60.0):
        mean, variance, terms = start, 0.0, []
        for count in counts:
            if not np.isnan(count):
                spread = variance + sd**2
                terms.append(-((count - mean) ** 2) / spread / 2 - np.log(2 * np.pi * spread) / 2)
                mean, variance = (
                    mean + variance / spread * (count - mean),
                    variance * sd**2 / spread,
                )
            noise = mean * (recruitment + survival * (1 - survival))
            mean, variance = (
                (recruitment + survival) * mean,
                (recruitment + survival) ** 2 * variance + noise,
            )
        return sum(terms)

    return loglik
