"""Smooth stand-ins for whole-number draws, with the same mean, variance and bounds."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array

from diffpop.random.quantiles import normal_quantile

# On continuous abundance, a ramp spans this share of the threshold.
RAMP_WIDTH = 0.04
# A population crosses a cut-off again and again. Each crossing of a ramp much narrower than the
# change that it switches multiplies the path's slope, until the gradient is all noise.
_CUTOFF_WIDTH = 0.1
# Nearer than this to 0 or 1, a probability gives its mean: a stand-in's slope is all in its tail.
_CERTAIN = 1e-5
# The variance of a single animal needs an all-or-nothing step, which would have no useful slope.
_WIDEST = float(np.arcsin(0.8))
_NODES, _WEIGHTS = (np.array([0.1127016654, 0.5, 0.8872983346]), np.array([5, 8, 5]) / 18)


def ramp(margin: Array) -> Array:
    """0 up to a margin of 0, and 1 from a margin of 1."""
    return jnp.where(margin <= 0, 0.0, jnp.where(margin >= 1, 1.0, margin))


def smooth_below(value: Array, limit: Array, whole_animals: bool) -> Array:
    """How far `value` is below `limit`, from 0 to 1.

    With whole animals the ramp is centred between the two whole numbers either side of the limit,
    and spans at least those. Otherwise it is centred on the limit, unless that is zero.
    """
    if whole_animals:
        # The minimum and the clip keep an infinite limit from spoiling the slope.
        width = jnp.maximum(_CUTOFF_WIDTH * jnp.minimum(jnp.abs(value), jnp.abs(limit)), 1.0)
        return ramp(jnp.clip(limit - value - 0.5, -width, width) / width + 0.5)
    width = RAMP_WIDTH * jnp.maximum(jnp.abs(value), jnp.abs(limit))
    margin = (limit - value) / lax.stop_gradient(jnp.where(width > 0, width, 1.0))
    return ramp(margin + jnp.where(width > 0, 0.5, 0.0))


def smooth_binomial(u: Array, n: Array, p: Array) -> Array:
    """n Φ((h + z √ρ) / √(1 - ρ)) with Φ(h) = p, which has mean n p and lies between 0 and n.

    Its variance is n² / 2π times the integral of exp(-h² / (1 + sin t)) up to t = arcsin ρ, and ρ
    is set to make that n p (1 - p). With fewer than about two animals the variance falls short.
    """
    varies = (jnp.minimum(p, 1 - p) > _CERTAIN) & (n > _CERTAIN)
    size, share = jnp.where(varies, n, 1.0), jnp.where(varies, p, 0.5)
    h = normal_quantile(share)
    square = h * h
    target = 2 * jnp.pi * share * (1 - share) * jnp.exp(square) / size
    steepness = 0.75 * square + 1e-3
    angle = jnp.minimum(jnp.log1p(steepness * target) / steepness, _WIDEST)

    def integrand(t: Array) -> Array:
        return jnp.exp(square * jnp.sin(t) / (1 + jnp.sin(t)))

    terms = (float(w) * integrand(float(x) * angle) for x, w in zip(_NODES, _WEIGHTS, strict=True))
    area = angle * sum(terms)
    angle = jnp.minimum(angle + jnp.log(target / area) * area / integrand(angle), _WIDEST)
    rho = jnp.sin(angle)
    drawn = size * ndtr((h + jnp.sqrt(rho) * normal_quantile(u)) / jnp.sqrt(1 - rho))
    return jnp.where((p >= 0) & (p <= 1), jnp.where(varies, drawn, n * p), jnp.nan)


def smooth_poisson(u: Array, rate: Array) -> Array:
    """A lognormal with mean and variance `rate`. Below a rate of 0.05 the variance falls short."""
    variance = jnp.log1p(1 / jnp.maximum(rate, 0.05))
    drawn = rate * jnp.exp(jnp.sqrt(variance) * normal_quantile(u) - variance / 2)
    return jnp.where(rate >= 0, drawn, jnp.nan)
