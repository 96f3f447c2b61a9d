"""The inverses themselves against SciPy, so no sampling error hides a fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from diffpop.random.quantiles import binomial_quantile, poisson_quantile

SIZES = [1, 2, 5, 17, 35, 39, 40, 41, 60, 100, 137, 1000, 10**4, 10**6, 2**24]
RATES = [1e-9, 1e-6, 1e-3, 0.01, 0.08, 0.1, 0.3, 0.5, 0.51, 0.9, 0.95, 0.999]
MEANS = [1e-8, 1e-3, 0.1, 1, 5, 9.99, 10, 10.5, 12, 16, 25, 100, 1e4, 1e6]


def implied_cdf(quantile, counts, dtype):
    """The share of uniform numbers that give each count or less, by bisection."""
    low, high = np.zeros(counts.shape), np.ones(counts.shape)
    edge = np.finfo(dtype).epsneg
    for _ in range(26 if dtype == np.float32 else 52):
        middle = (low + high) / 2
        at_most = np.asarray(quantile(np.clip(middle, edge, 1 - edge).astype(dtype))) <= counts
        low, high = np.where(at_most, middle, low), np.where(at_most, high, middle)
    return (low + high) / 2


def counts_around(mean, variance):
    spread = np.maximum(np.sqrt(variance) / 5, 1.0)
    return np.floor(mean)[:, None] + np.round(np.arange(-40, 41) * spread[:, None])


def assert_accurate(error, variance, dtype):
    assert error.max() < 1e-4
    assert error[variance < 9.995].max() < (4e-6 if dtype == np.float32 else 1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_binomial_distribution_function(dtype):
    n, p = (grid.ravel() for grid in np.meshgrid(SIZES, RATES))
    # Either side of the variance at which the method changes, for every skew.
    skews = np.tile(np.linspace(0.01, 0.99, 25), 3)
    n = np.append(n, np.round(np.repeat([9.7, 10.3, 12], 25) / (skews * (1 - skews))))
    p = np.append(p, skews).astype(dtype).astype(float)
    counts = counts_around(n * p, n * p * (1 - p))
    n, p = n[:, None], p[:, None]
    with jax.enable_x64(dtype == np.float64):
        ours = implied_cdf(
            lambda u: binomial_quantile(u, n.astype(dtype), p.astype(dtype)), counts, dtype
        )
    error = np.abs(ours - stats.binom.cdf(counts, n, p)).max(axis=1)
    assert_accurate(error, (n * p * (1 - p))[:, 0], dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_poisson_distribution_function(dtype):
    rate = np.array(MEANS, dtype).astype(float)
    counts = counts_around(rate, rate)
    with jax.enable_x64(dtype == np.float64):
        ours = implied_cdf(
            lambda u: poisson_quantile(u, rate[:, None].astype(dtype)), counts, dtype
        )
    assert_accurate(np.abs(ours - stats.poisson.cdf(counts, rate[:, None])).max(1), rate, dtype)


def test_the_most_extreme_uniforms_stay_in_the_tails():
    u = np.float32([2.0**-24, 1 - 2.0**-24])[:, None]
    n, p = np.float32([1e6, 10, 40, 100, 1e4]), np.float32([1e-9, 1e-3, 0.45, 0.2, 0.5])
    ours = np.asarray(binomial_quantile(u, n, p))
    assert np.all(ours >= stats.binom.ppf(1e-9, n, p.astype(float)))
    assert np.all(ours <= stats.binom.isf(1e-14, n, p.astype(float)))


def test_edges_are_exact_and_bad_values_give_nan():
    u = jnp.array([2.0**-24, 0.5, 1 - 2.0**-24])[:, None]
    n = jnp.array([7, 7, 7, 0, 7, 7, 7, -1, 2.5, jnp.inf, jnp.nan])
    p = jnp.array([0, -0.0, 1, 0.3, -0.1, 1.1, jnp.nan, 0.5, 0.5, 0.5, 0.5])
    expected = np.tile([0, 0, 7, 0, *[np.nan] * 7], (3, 1))
    np.testing.assert_array_equal(binomial_quantile(u, n, p), expected)
    rates = jnp.array([0, -1, jnp.inf, jnp.nan])
    np.testing.assert_array_equal(poisson_quantile(u, rates), np.tile([0, *[np.nan] * 3], (3, 1)))
