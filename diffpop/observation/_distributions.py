"""NumPyro's distributions of counts, with our samplers, and with derivatives at a mean of 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array

from diffpop._parameters import Value
from diffpop.random import samplers
from diffpop.random.densities import count_log_mass


def _log_mass(count: Value, mean: Value, dispersion: Value = None) -> Array:
    empty = mean <= 0
    mass = count_log_mass(count, jnp.log(jnp.where(empty, 1.0, mean)), dispersion)
    return jnp.where(empty, jnp.where(count == 0, -mean, -jnp.inf), mass)


def _times_log(count: Value, chance: Value) -> Array:
    """count log(chance), which is 0 for a count of 0."""
    product = count * jnp.log(jnp.where(chance <= 0, 1.0, chance))
    return jnp.where((chance <= 0) & (count != 0), -jnp.inf, product)


class Poisson(dist.Poisson):
    def log_prob(self, value: Any) -> Any:
        return _log_mass(value, self.rate)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return samplers.poisson(key, self.rate, self.shape(sample_shape))


class NegativeBinomial(dist.Distribution):
    """With variance mean + (dispersion mean)². NumPyro's loses its digits as that nears Poisson."""

    support = dist.constraints.nonnegative_integer  # pyright: ignore
    pytree_data_fields = ("rate", "dispersion")

    def __init__(self, rate: Array, dispersion: Array) -> None:
        self.rate, self.dispersion = rate, dispersion
        super().__init__(rate.shape, validate_args=False)

    @property
    def mean(self) -> Any:
        return self.rate

    @property
    def variance(self) -> Any:
        return self.rate + (self.dispersion * self.rate) ** 2

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        return _log_mass(value, self.rate, self.dispersion)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        (first, second), size = jax.random.split(key), self.dispersion**-2
        factor = jax.random.gamma(first, size, self.shape(sample_shape)) / size
        return samplers.poisson(second, self.rate * factor)


class Binomial(dist.BinomialProbs):
    """It is continuous in the number of trials, which a Kalman filter does not keep whole."""

    probs: Any
    total_count: Any

    def log_prob(self, value: Any) -> Any:
        short = self.total_count - value <= -1
        missed = jnp.where(short, 0.0, self.total_count - value)
        ways = gammaln(value + missed + 1) - gammaln(value + 1) - gammaln(missed + 1)
        mass = ways + _times_log(value, self.probs) + _times_log(missed, 1 - self.probs)
        return jnp.where(short, -jnp.inf, mass)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        trials = jnp.round(self.total_count)
        return samplers.binomial(key, trials, self.probs, self.shape(sample_shape))


class Multinomial(dist.MultinomialProbs):
    total_count: Any

    def log_prob(self, value: Any) -> Any:
        each = _times_log(value, self.probs) - gammaln(value + 1)
        return gammaln(self.total_count + 1) + each.sum(-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        shape = (*sample_shape, *self.batch_shape)
        return samplers.multinomial(key, self.total_count, self.probs, shape)
