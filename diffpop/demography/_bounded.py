"""Probabilities that vary with a given mean and standard deviation, and stay from 0 to 1."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from diffpop._runtime.settings import broadcasting


@broadcasting()
def varied_probability(mean: Array, sd: Array, z: Array) -> Array:
    """A probit-normal probability for the standard deviate `z`. NaN if none has these moments.

    With a = ndtri(mean), the variable ndtr((a + z sqrt(sin t)) / sqrt(1 - sin t)) has that mean for
    every angle t, and its variance is the integral of exp(-a² / (1 + sin u)) / 2π from 0 to t. So
    only the angle has to be found.
    """
    inside = (mean > 0) & (mean < 1) & (sd**2 < mean * (1 - mean))
    a, spread = ndtri(jnp.where(inside, mean, 0.5)), jnp.where(inside, sd, 0.0)
    angle = _angle(a, spread**2)
    # sqrt(sin t), in a form that keeps its derivative when sd is 0.
    loading = spread * jnp.sqrt(jnp.sinc(angle / np.pi) / _mean_slope(a, angle))
    rest = jnp.sqrt(2.0) * jnp.sin(np.pi / 4 - angle / 2)
    varied = ndtr((a + loading * z) / rest)
    return jnp.where(inside, varied, jnp.where(sd == 0, mean, jnp.nan))


def _slope(a: Array, angle: Array) -> Array:
    return jnp.exp(-(a**2) / (1 + jnp.sin(angle))) / (2 * np.pi)


def _mean_slope(a: Array, angle: Array) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(16)
    return (_slope(a[..., None], angle[..., None] * (nodes + 1) / 2) * weights / 2).sum(-1)


def _angle(a: Array, variance: Array) -> Array:
    """Newton's method. The variance is convex in the angle, so it never fails from above."""

    def improve(angle: Array, a: Array, variance: Array) -> Array:
        return angle - (angle * _mean_slope(a, angle) - variance) / _slope(a, angle)

    fixed = lax.stop_gradient((a, variance))
    above = jnp.minimum(fixed[1] / _slope(fixed[0], jnp.zeros(())), np.pi / 2)
    angle = lax.fori_loop(0, 24, lambda _, angle: improve(angle, *fixed), above)
    # One more step, from the answer, carries its derivative.
    return improve(angle, a, variance)
