"""Uniform numbers addressed by position, from the Philox-2x32-10 generator.

Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3". A number is a
pure function of a key and a counter, so it does not matter which thread or device asks for it, or
what else is drawn beside it. On a CPU it costs a fraction of JAX's default generator.
"""

import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, UInt32

from diffpop._errors import InputError

_MULTIPLIER = np.uint32(0xD256D193)
_WEYL = np.uint32(0x9E3779B9)


def _widened(word: Array) -> Array:
    return ((word.astype(np.uint64) * np.uint64(_MULTIPLIER)) >> np.uint64(32)).astype(np.uint32)


def _at_once(word: Array) -> Array:
    with jax.enable_x64(True):
        return _widened(jnp.asarray(word))


def _lowered(context: Any, word: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_widened, multiple_results=False)(context, word)


# The upper half of a word times the multiplier. JAX 0.10 cannot compile `lax.mulhi` for several
# devices, and only a primitive can use 64 bits whatever the caller's precision.
_high_word = Primitive("philox_high_word")
_high_word.def_impl(_at_once)
_high_word.def_abstract_eval(lambda word: word)
batching.defvectorized(_high_word)
mlir.register_lowering(_high_word, _lowered)


def philox(key: Any, left: Any, right: Any) -> tuple[Array, Array]:
    """The two random words for a one-word key and a two-word counter."""
    for _ in range(10):
        left, right = _high_word.bind(left) ^ right ^ key, left * _MULTIPLIER
        key = key + _WEYL
    return left, right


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
    left, right = (jnp.broadcast_to(word, labels.shape) for word in words)
    return philox(jnp.asarray(labels), left, right)[0]


def positions(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """A different counter for each entry of an array."""
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def uniform_at(key: Any, left: Any, right: Any) -> Float[Array, "..."]:
    """The uniform number at each counter, strictly between 0 and 1, in the caller's precision.

    Both precisions take their leading bits from the same word, so they draw the same numbers.
    """
    high, low = philox(key, *jnp.broadcast_arrays(left, right))
    leading = (high >> 9).astype(jnp.int32).astype(float)
    if leading.dtype == jnp.float32:
        return (leading + 0.5) * 2.0**-23
    return (leading + ((low >> 3).astype(jnp.int32).astype(float) + 0.5) * 2.0**-29) * 2.0**-23
