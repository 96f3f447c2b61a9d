"""Binomial and Poisson draws by inversion: one uniform number in, one count out.

With no rejection loop, every lane of a vector does the same work, and nearby parameters give
nearby draws. Below a variance of 10 the probabilities are summed from zero, which is exact to
rounding. From there up the count is a normal-asymptotic inverse of the distribution function
(Giles 2016, ACM Transactions on Mathematical Software 42: 7), within 1e-4 of it everywhere.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from diffpop._runtime.settings import broadcasting

_EXACT_BELOW = 10.0
_CHUNK = 8


@jax.jit
@broadcasting()
def binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    """The least count whose binomial distribution function reaches `u`.

    NaN unless `n` is a whole number, at least 0, and `p` is a probability.
    """
    u, n, p = lax.stop_gradient((u, n, p))
    good = (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    # Count the rarer outcome. Reflecting u as well keeps the draw increasing in p.
    reflect = p > 0.5
    u, p = jnp.where(reflect, 1 - u, u), jnp.where(reflect, 1 - p, p)
    count = jnp.minimum(_invert(u, n * p, p, good, -n * jnp.log1p(-p), p / (1 - p), n), n)
    return jnp.where(good, jnp.where(reflect, n - count, count), jnp.nan)


@jax.jit
@broadcasting()
def poisson_quantile(u: Array, rate: Array) -> Array:
    """The least count whose Poisson distribution function reaches `u`. NaN for a bad rate."""
    u, rate = lax.stop_gradient((u, rate))
    good = (rate >= 0) & (rate < jnp.inf)
    return jnp.where(good, _invert(u, rate, jnp.zeros_like(rate), good, rate, rate), jnp.nan)


# These broadcast their arguments, so the engine can hand them its arrays in any layout.
ELEMENTWISE = {"binomial_quantile": binomial_quantile, "poisson_quantile": poisson_quantile}


def normal_quantile(u: Array) -> Array:
    """The standard normal deviate whose distribution function is `u`."""
    return 2.0**0.5 * lax.erf_inv(2 * u - 1)


def _invert(u: Array, mean: Array, p: Array, good: Array, surprise: Array, *ratio: Array) -> Array:
    """Invert a binomial with `p` up to one half, or its Poisson limit, where `p` is 0.

    `surprise` is minus the log of the probability of 0, and `ratio` is as `_walk` takes it.
    """
    large = mean * (1 - p) >= _EXACT_BELOW
    # This is u / P(0) - 1, in a form that keeps its digits when P(0) is close to 1.
    left = jnp.maximum(u * _expm1(surprise) - (1 - u), 0.0)
    summed = _walk(jnp.where(good & ~large, left, 0.0), *ratio)
    return lax.cond(
        _anywhere(mean * (1 - p) - _EXACT_BELOW),
        lambda: jnp.where(large, _asymptotic(u, mean, p), summed),
        lambda: summed,
    )


def _expm1(x: Array) -> Array:
    """As `jnp.expm1` for x of at least 0, at less cost."""
    small = 0.06 if x.dtype == jnp.float32 else 5e-4
    return jnp.where(x < small, x * (1 + x * (1 / 2 + x * (1 / 6 + x / 24))), jnp.exp(x) - 1)


@custom_vmap
def _anywhere(x: Array) -> Array:
    """Whether any entry is at least 0. Under `vmap` it is one answer for the whole batch."""
    return jnp.any(x.ravel() >= 0)


@_anywhere.def_vmap
def _(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return _anywhere(x), False


@custom_vmap
@broadcasting()
def _walk(left: Array, odds: Array, *n: Array) -> Array:
    """Take each count's probability off what is left of u, until every lane is used up.

    P(k + 1) / P(k) is odds (n - k) / (k + 1), or odds / (k + 1) for a Poisson, which has no `n`.
    A lane holds what is left in units of the last probability, or, once it is used up, minus its
    count. XLA then makes one tight loop of a chunk, where more arrays would each get their own.
    """

    def chunk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, lanes = carry
        mass, left, count = 1.0, lanes, k
        for ahead in range(_CHUNK):
            count = count + (left > 0)
            ratio = odds * (1 / (k + ahead + 1))
            mass = mass * (ratio * (n[0] - (k + ahead)) if n else ratio)
            left = left - mass
        # In exact arithmetic a lane always falls. One that rises holds only a crumb of rounding.
        goes_on = (left > 0) & (left < lanes * mass)
        return k + _CHUNK, jnp.where(lanes > 0, jnp.where(goes_on, left / mass, -count), lanes)

    start = (jnp.zeros((), left.dtype), left)
    lanes = lax.while_loop(lambda carry: jnp.any(carry[1].ravel() > 0), chunk, start)[1]
    return jnp.abs(lanes)


@_walk.def_vmap
def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    # One loop serves the whole batch, where vmap would mask each lane's every iteration.
    shape = (size, *arrays[0].shape[batched[0] :])
    aligned = [
        lax.expand_dims(array, range(1, 1 + len(shape) - array.ndim)) if is_batched else array
        for array, is_batched in zip(arrays, batched, strict=True)
    ]
    return _walk(jnp.broadcast_to(aligned[0], shape), *aligned[1:]), True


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
