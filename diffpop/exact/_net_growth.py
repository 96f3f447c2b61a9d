"""The distribution of the whole-number step that `Growth` takes with a demographic variance."""

import jax.numpy as jnp
from jaxtyping import Array

from diffpop.exact.odds import Odds, Outcomes


def net_growth(n: Array, mean: Array, variance: Array, odds: Odds) -> Outcomes:
    """The sum of `n` contributions, each with this mean and variance.

    It is survivors plus Poisson recruits while that can give the variance. For more, it is litters
    of two neighbouring sizes. For less, it is shrunk toward its mean and rounded at random.
    """
    certain = jnp.minimum(mean, 1.0)
    least = mean - certain**2
    calm, clumped = variance < least, (variance > mean) & (mean > 0)
    survival = jnp.where(calm, certain, _root(mean - variance))
    clumping = jnp.where(clumped, variance / jnp.where(clumped, mean, 1.0), 1.0)
    size = jnp.floor(clumping)
    recruits, larger = n * jnp.maximum(mean - survival, 0.0), clumping - size

    small = odds.poisson(recruits * (1 - larger) / size).map(lambda litters: litters * size)
    large = odds.poisson(recruits * larger / (size + 1)).map(lambda litters: litters * (size + 1))
    width = small.values.shape[1]
    other = odds.either(clumped, large, odds.binomial(n, survival))
    drawn = _consecutive(small, width) + _consecutive(other, width)

    shrink = jnp.where(calm, _root(variance / jnp.where(calm, least, 1.0)), 1.0)
    pull = (1 - shrink[:, None]) * ((n * mean)[:, None] - drawn.values)
    amount = jnp.maximum(drawn.values + pull, 0.0)
    whole, chances = jnp.floor(amount), drawn.probabilities
    return Outcomes(
        jnp.concatenate([whole, whole + 1], axis=1),
        jnp.concatenate([chances * (1 - (amount - whole)), chances * (amount - whole)], axis=1),
    )


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def _consecutive(outcomes: Outcomes, width: int) -> Outcomes:
    """The same counts on a window around their mean. NaN if it is too narrow for them."""
    size = len(outcomes.probabilities)
    first = jnp.maximum(jnp.floor(outcomes.mean) - width // 2, 0.0)[:, None]
    places = outcomes.values - first
    # What is past max_size is lost, however far past it is.
    cut_off = ((places < 0) | (places >= width)) & (first + width < size)
    chances = jnp.zeros((size, width))
    at = (jnp.arange(size)[:, None], jnp.clip(places, 0, width - 1).astype(int))
    chances = chances.at[at].add(outcomes.probabilities)
    good = (outcomes.probabilities * cut_off).sum(1, keepdims=True) < 1e-5
    return Outcomes(first + jnp.arange(width), jnp.where(good, chances, jnp.nan), consecutive=True)
