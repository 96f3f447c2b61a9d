"""Numbers too small or too large for their precision, counted in units that are powers of two.

Such a change of units is exact and is a constant, so it alters no digit and no derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop._parameters import Value
from diffpop.matrix._elimination import inverse, reachable
from diffpop.matrix._numerics import dot

LOST = (
    "A stage's share of the population became too small for this precision, although its "
    "descendants could matter later. So this result is NaN."
)


class Scaled(NamedTuple):
    """The numbers `digits * 2 ** power`."""

    digits: Array
    power: Array

    @property
    def value(self) -> Array:
        return scaled(*self)

    @property
    def log(self) -> Array:
        return jnp.log(self.digits) + self.power.astype(self.digits.dtype) * jnp.log(2)


@jax.jit
def exponent(x: Array) -> Array:
    """The least whole number k with x < 2 ** k, for a positive x."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{info.bits}")
    return jnp.where(x > 0, (bits >> info.nmant) + info.minexp, 0).astype(jnp.int32)


@jax.jit
def scaled(x: Array, power: Array) -> Array:
    """`x * 2 ** power`, in three factors, each of which is finite so that zero stays zero."""
    info = jnp.finfo(x.dtype)
    most = 3 * (info.maxexp - 4)
    power = jnp.clip(power, -most, most).astype(f"int{info.bits}")
    third = lax.div(power, jnp.full_like(power, 3))
    for part in (third, third, power - 2 * third):
        x = x * lax.bitcast_convert_type((part + info.maxexp - 1) << info.nmant, x.dtype)
    return x


def in_units(A: Array, units: Array, common: Value = 0) -> Array:
    """`A / 2 ** common`, with the animals of each stage counted in lots of `2 ** units`."""
    return scaled(A, units[None] - units[:, None] - common)


def stable_units(w: Array) -> Array:
    """Lots in which a stable structure is even. Elimination then has no reason to swap rows."""
    return lax.stop_gradient(jnp.maximum(w, jnp.finfo(w.dtype).tiny ** 0.5))


def advanced(A: Array, n: Scaled, shares: bool = False) -> Scaled:
    """`A n`, for a vector or for each column of a matrix.

    Small numbers are scaled up to near 1. Large ones are scaled down no further than they must be,
    which spares the small ones beside them, or to near 1 too if only `shares` matter.
    """
    shift = exponent(n.digits.max(0, keepdims=True))
    if not shares:
        gain = exponent(A.sum(0) + 1).reshape(-1, *[1] * (n.digits.ndim - 1))
        most = jnp.where(n.digits > 0, exponent(n.digits) + gain, 0).max(0, keepdims=True)
        excess = most + len(A).bit_length() - jnp.finfo(A.dtype).maxexp
        shift = jnp.maximum(jnp.minimum(shift, -n.power), excess)
    return Scaled(dot(A, scaled(n.digits, -shift)), n.power + shift)


def doubt_after(moved: Array, total: Array) -> Array:
    """The most that underflow has taken from each stage's share, in units of the least number.

    `moved` is the matrix times the doubt of the step before, and `total` that step's growth. At the
    start it is 1 for each stage that has animals.
    """
    return lax.stop_gradient(jnp.where(moved > 0, moved / total + 1, 0))


def unless_lost(doubt: Array) -> Array:
    """1, or NaN if animals lost to underflow could by now have descendants enough to matter."""
    info = jnp.finfo(doubt.dtype)
    return jnp.where(doubt.sum(-1) < float(info.eps) / float(info.tiny), 1.0, jnp.nan)


def is_faint(x: Array) -> Array:
    """Whether `x` is so small that its cube, as in a quotient's second derivative, underflows."""
    return x < 2.0 ** -_stride(x)


def _stride(x: Array) -> int:
    return -jnp.finfo(x.dtype).minexp // 3


def lifted(
    M: Array, N: Array, source: Array, groups: Array, divisor: Value = 1.0
) -> tuple[Array, Array]:
    """N = (I - M / divisor)^-1 in new units for the stages, and those units.

    Stages that are faint in `N source` get smaller units, until each of the `groups`, which are
    rows of true and false, has a stage that is not, or is never reached. Most matrices need no
    round of this, and keep the `N` that is given, with units of 0.
    """
    fixed, N, source, rate = lax.stop_gradient((M, N, source, divisor))
    groups = groups & (reachable(fixed > 0) & (source > 0)[None]).any(1)[None]
    stride = _stride(M)

    def faint(N: Array, units: Array) -> Array:
        return is_faint(dot(N, scaled(source, -units)))

    def unseen(state: tuple[Array, Array, Array]) -> Array:
        _, units, small = state
        hidden = groups.any(1) & ~(groups & ~small[None]).any(1)
        # One link spans six strides at most.
        return hidden.any() & (units.min() > -6 * stride * len(M))

    def lift(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        units = jnp.where(state[2], state[1] - stride, state[1])
        N = inverse((in_units(fixed, units) / rate)[..., None])[..., 0]
        return N, units, faint(N, units)

    units = jnp.zeros(len(M), jnp.int32)
    N, units, _ = lax.while_loop(unseen, lift, (N, units, faint(N, units)))
    return _known_inverse(in_units(M, units) / divisor, N), units


@jax.custom_jvp
def _known_inverse(B: Array, N: Array) -> Array:
    """`N`, with the derivatives of (I - B)^-1, which it equals."""
    return N


@_known_inverse.defjvp
def _known_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Value:
    N = _known_inverse(*primals)
    return N, dot(N, tangents[0], N)
