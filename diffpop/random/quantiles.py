"""Binomial and Poisson draws by inversion: one uniform number in, one count out.

With no rejection loop, every lane of a vector does the same work, and nearby parameters give
nearby draws. Below a variance of 10 the probabilities are summed from zero, which is exact to
rounding. From there up the count is a normal-asymptotic inverse of the distribution function
(Giles 2016, ACM Transactions on Mathematical Software 42: 7), within 1e-4 of it everywhere.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

_EXACT_BELOW = 10.0
_CHUNK = 8


def binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    """The least count whose binomial distribution function reaches `u`.

    NaN unless `n` is a whole number, at least 0, and `p` is a probability.
    """
    return _binomial(*lax.stop_gradient(jnp.broadcast_arrays(u, n, p)))


def poisson_quantile(u: Array, rate: Array) -> Array:
    """The least count whose Poisson distribution function reaches `u`. NaN for a bad rate."""
    return _poisson(*lax.stop_gradient(jnp.broadcast_arrays(u, rate)))


def normal_quantile(u: Array) -> Array:
    """The standard normal deviate whose distribution function is `u`."""
    return 2.0**0.5 * lax.erf_inv(2 * u - 1)


def _over_all_lanes(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make `vmap` hand an elementwise function the whole batch, so that one loop serves it."""

    @custom_vmap
    def flat(*arrays: Array) -> Array:
        return function(*(array.ravel() for array in arrays)).reshape(arrays[0].shape)

    @flat.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        whole = (
            array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            for array, is_batched in zip(arrays, batched, strict=True)
        )
        return flat(*whole), True

    return jax.jit(flat)


@_over_all_lanes
def _binomial(u: Array, n: Array, p: Array) -> Array:
    good = (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    # Count the rarer outcome. Reflecting u as well keeps the draw increasing in p.
    reflect = p > 0.5
    u, p = jnp.where(reflect, 1 - u, u), jnp.where(reflect, 1 - p, p)
    count = _invert(u, n * p, p, good, lambda: n * jnp.log1p(-p), n)
    count = jnp.minimum(count, n)
    return jnp.where(good, jnp.where(reflect, n - count, count), jnp.nan)


@_over_all_lanes
def _poisson(u: Array, rate: Array) -> Array:
    good = (rate >= 0) & (rate < jnp.inf)
    return jnp.where(good, _invert(u, rate, 0.0, good, lambda: -rate, None), jnp.nan)


def _invert(
    u: Array, mean: Array, p: Any, good: Array, log_zero: Callable[[], Array], n: Array | None
) -> Array:
    """Invert a binomial with `p` up to one half, or its Poisson limit, where `p` is 0."""
    large = mean * (1 - p) >= _EXACT_BELOW
    summed = _walk(jnp.where(good & ~large, u, 0.0), jnp.exp(log_zero()), mean, p, n)
    return lax.cond(
        jnp.any(large), lambda: jnp.where(large, _asymptotic(u, mean, p), summed), lambda: summed
    )


def _walk(u: Array, at_zero: Array, mean: Array, p: Any, n: Array | None) -> Array:
    """Take each count's probability off `u`, a chunk at a time, until every lane is used up."""
    odds = p / (1 - p)
    # Rounding can leave a crumb of u, which must not carry a draw far into the tail.
    negligible = jnp.finfo(u.dtype).eps / 64

    def chunk(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left, count = carry
        for _ in range(_CHUNK):
            mass = mass * ((mean if n is None else (n - k) * odds) * (1 / (k + 1)))
            count = jnp.where((left > 0) & ((mass > negligible) | (k < mean)), k + 1, count)
            left = left - mass
            k = k + 1
        return k, mass, left, count

    def unfinished(carry: tuple[Array, ...]) -> Array:
        k, _, left, count = carry
        return jnp.any((left > 0) & (count == k))

    start = (jnp.zeros((), u.dtype), at_zero, u - at_zero, jnp.zeros_like(u))
    return lax.while_loop(unfinished, chunk, start)[-1]


def _asymptotic(u: Array, mean: Array, p: Any) -> Array:
    q = 1 - p
    sd = jnp.sqrt(mean * q)
    # The series turns back on itself far in the tails, where next to no probability lies.
    w = jnp.clip(normal_quantile(u), -2 * sd, 3 * sd)
    w2 = w * w
    first = (2 + 2 * p + (q - p) * w2) * (1 / 6)
    second = w * (14 * p * q - 2 - (1 + 2 * p * q) * w2) * (1 / 72)
    third = (p - q) * (2 + p * q) * (16 - w2 * (7 + 3 * w2)) * (1 / 1620)
    whole = jnp.floor(mean)
    offset = (mean - whole) + sd * w + first + (second + third / sd) / sd
    return jnp.maximum(whole + jnp.floor(offset), 0.0)
