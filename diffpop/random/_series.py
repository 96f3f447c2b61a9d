"""Elementary functions on the ranges that the samplers need, as a few products and sums.

They join the loop around them, on any device. XLA's own cost two to ten times as much on a CPU,
where some are calls that take one number at a time.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# A minimax fit of z / (2u - 1), as a ratio of polynomials in -log(4u (1 - u)).
_ABOVE = (1.25331627, 0.48158878, 0.099176547, 0.0135330015, 1.21128269e-3, 2.65655138e-5)
_BELOW = (1.0, 0.1224711, 0.033987991, 2.9931975e-3, 1.75568144e-4, 8.1511012e-7)
_ROOT_HALF_BITS = 0x3F3504F3


def minus_log1m(p: Array) -> Array:
    """-log(1 - p) for p from 0 to one half, to rounding."""
    return _twice_atanh(p / (2 - p), 7 if p.dtype == jnp.float32 else 16)


def expm1(x: Array) -> Array:
    """exp(x) - 1 for x from 0 to 80, to the rounding of x."""
    twos = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - twos * math.log(2)
    powers = range(1, 8 if x.dtype == jnp.float32 else 14)
    scale = lax.bitcast_convert_type((twos + 127).astype(jnp.int32) << 23, jnp.float32)
    scale = scale.astype(x.dtype)
    return scale * rest * _polynomial(rest, [1 / math.factorial(k) for k in powers]) + (scale - 1)


def rough_normal_quantile(u: Array) -> Array:
    """The standard normal deviate: within 3e-6 up to 4, and within 2e-4 up to 8."""
    bits = lax.bitcast_convert_type((4 * u * (1 - u)).astype(jnp.float32), jnp.int32)
    twos = (bits - _ROOT_HALF_BITS) >> 23
    rest = lax.bitcast_convert_type(bits - (twos << 23), jnp.float32)
    depth = _twice_atanh((1 - rest) / (1 + rest), 4) - twos.astype(jnp.float32) * math.log(2)
    return (2 * u - 1) * (_polynomial(depth, _ABOVE) / _polynomial(depth, _BELOW)).astype(u.dtype)


def _twice_atanh(s: Array, terms: int) -> Array:
    return s * _polynomial(s * s, [2 / (2 * k + 1) for k in range(terms)])


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """From the constant up, by Estrin's scheme, whose products need not wait for each other."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
