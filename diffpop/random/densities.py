"""Log densities that keep their digits with large counts and slight overdispersion."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from diffpop._parameters import Value
from diffpop._runtime.settings import broadcasting


def normal_log_density(error: Value, variance: Value) -> Array:
    return -0.5 * (error**2 / variance + jnp.log(2 * np.pi * variance))


def count_log_mass(count: Value, log_mean: Value, dispersion: Value = None) -> Array:
    """The log-probability of a Poisson count or, given a `dispersion`, a negative binomial one.

    The variance is mean + (dispersion * mean)².
    """
    mean = jnp.exp(log_mean)
    # Each term is measured from the saturated fit, so large counts cancel before any rounding.
    some = jnp.maximum(count, 1.0)
    ratio = count * (log_mean - jnp.log(some))
    saturated = count * jnp.log(some) - count - gammaln(count + 1)
    if dispersion is None:
        return ratio - (mean - count) + saturated
    size = dispersion**-2
    excess = _stirling_error(count + size) - _stirling_error(size) - 0.5 * jnp.log1p(count / size)
    return ratio - (count + size) * jnp.log1p((mean - count) / (count + size)) + saturated + excess


@broadcasting()
def _stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's formula. The gamma function's recurrence lifts x above 8."""
    z = x + 8
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * z**2)) / z**2) / z**2) / z
    lifted = jnp.log1p(jnp.arange(8.0) / x[..., None]).sum(axis=-1)
    return series + (x + 7.5) * jnp.log1p(8 / x) - 8 - lifted
