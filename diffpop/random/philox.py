"""Uniform numbers addressed by position, from the Philox-2x32-10 generator.

Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3". A number is a
pure function of a key and a counter, so it does not matter which thread or device asks for it, or
what else is drawn beside it. On a CPU it costs a fraction of JAX's default generator.
"""

import functools
import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, UInt32

from diffpop._errors import InputError

_MULTIPLIER = np.uint64(0xD256D193)
_WEYL = np.uint32(0x9E3779B9)
_WORD, _LOWER = np.uint64(32), np.uint64(2**32 - 1)


def _rounds(key: Array, left: Array, right: Array) -> Array:
    """Both words in one number. They stay 64 bits wide, which is quicker than narrowing."""
    left, right = left.astype(np.uint64), right.astype(np.uint64)
    for _ in range(10):
        product = (left & _LOWER) * _MULTIPLIER
        left, right = (product >> _WORD) ^ (right ^ key.astype(np.uint64)), product
        key = key + _WEYL
    return (left << _WORD) | (right & _LOWER)


def _stored(key: Array, left: Array, right: Array) -> Array:
    """On a CPU, XLA repeats the rounds for each use of a word, unless a branch stands between."""
    always = jnp.square(key.ravel()[0]) != 2
    return lax.cond(
        always, lambda: _rounds(key, left, right), lambda: (key ^ left ^ right).astype(np.uint64)
    )


def _words(*operands: Array, apart: bool) -> list[Array]:
    if apart and all(operand.size for operand in operands):
        both = lax.platform_dependent(*operands, cpu=_stored, default=_rounds)
    else:
        both = _rounds(*operands)
    return [(both >> _WORD).astype(np.uint32), both.astype(np.uint32)]


def _at_once(*operands: Any, apart: bool) -> list[Array]:
    with jax.enable_x64(True):
        return _compiled(*operands, apart=False)


def _lowered(context: Any, *operands: Any, apart: bool) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(_words, apart=apart))(context, *operands)


def _shapes(key: Any, left: Any, right: Any, apart: bool) -> list[Any]:
    return [left.update(shape=np.broadcast_shapes(key.shape, left.shape, right.shape))] * 2


def _batched(operands: Any, axes: Any, apart: bool) -> tuple[Any, list[int]]:
    pairs = zip(operands, axes, strict=True)
    last = (x[..., None] if axis is None else jnp.moveaxis(x, axis, -1) for x, axis in pairs)
    words = _philox.bind(*last, apart=apart)
    return words, [words[0].ndim - 1] * 2


# Only a primitive can use 64 bits whatever the caller's precision. Its operands have one rank.
_compiled = jax.jit(_words, static_argnames="apart")
_philox = Primitive("philox")
_philox.multiple_results = True
_philox.def_impl(_at_once)
_philox.def_abstract_eval(_shapes)
batching.primitive_batchers[_philox] = _batched
mlir.register_lowering(_philox, _lowered)


def philox(key: Any, left: Any, right: Any, apart: bool = False) -> tuple[Array, Array]:
    """The two random words for a one-word key and a two-word counter.

    `apart` says that the words are for different numbers, which changes only the speed.
    """
    operands = [jnp.asarray(x, jnp.uint32) for x in (key, left, right)]
    rank = max(x.ndim for x in operands)
    high, low = _philox.bind(*(lax.broadcast_to_rank(x, rank) for x in operands), apart=apart)
    return high, low


def key_words(key: Any) -> UInt32[Array, "2"]:
    """Two words that stand for a JAX key of any kind."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and key.shape == ():
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if dtype == np.uint32 and key.shape == (2,):
        return jnp.asarray(key)
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")


def streams(words: UInt32[Array, "2"], names: tuple[str, ...]) -> UInt32[Array, "name 3"]:
    """For each name, the key and the two counter origins of a stream of its own."""
    labels = np.array(
        [[zlib.crc32(f"{name}/{part}".encode()) for part in range(3)] for name in names], np.uint32
    )
    return philox(labels, words[0], words[1])[0]


def positions(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """A different counter for each entry of an array."""
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def uniform_at(key: Any, left: Any, right: Any) -> Float[Array, "..."]:
    """The uniform number at each counter, strictly between 0 and 1, in the caller's precision.

    Both precisions take their leading bits from the same word, so they draw the same numbers.
    """
    return _uniform(*philox(key, left, right))


def uniform_pairs(key: Any, left: Any, right: Any, apart: bool = True) -> tuple[Array, Array]:
    """Two numbers like those of `uniform_at` at each counter, one from each word.

    Double precision takes its further bits from 2³¹ counters later.
    """
    words = further = philox(key, left, right, apart)
    if jnp.result_type(float) != jnp.float32:
        further = philox(key, left, right + np.uint32(2**31), apart)
    return _uniform(words[0], further[0]), _uniform(words[1], further[1])


def _uniform(high: Array, low: Array) -> Array:
    leading = (high >> 9).astype(jnp.int32).astype(float)
    if leading.dtype == jnp.float32:
        return (leading + 0.5) * 2.0**-23
    return (leading + ((low >> 3).astype(jnp.int32).astype(float) + 0.5) * 2.0**-29) * 2.0**-23
