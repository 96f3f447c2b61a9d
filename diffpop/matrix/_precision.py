"""Input that single precision would spoil before any work began."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from diffpop._parameters import is_traced
from diffpop._runtime.settings import float64, is_transformed
from diffpop.data.stage_matrix import StageMatrix

P = ParamSpec("P")
T = TypeVar("T")

# Two numbers beyond this power of two from 1 have a product that float32 cannot hold.
_SPAN = 63
# Rounding survival to float32 leaves a mortality under this with fewer than five digits.
_LEAST_MORTALITY = 2.0**-9


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, worked in float64 and then rounded, if float32 is too coarse for its arguments.

    They must be concrete, and hold no function, which could bring in a traced value.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        given = [*args, *kwargs.values()]
        if (
            jnp.result_type(float) == jnp.float64
            or any(map(callable, given))
            or is_traced(given)
            or not any(map(_strains, given))
            or is_transformed(given)
        ):
            return function(*args, **kwargs)
        with float64():
            result = function(*args, **kwargs)
        # A concrete StageMatrix keeps float64 in any case.
        if not isinstance(result, StageMatrix):
            result = jax.tree.map(_rounded, result)
        return cast(T, result)

    return call


def _strains(value: Any) -> bool:
    if isinstance(value, StageMatrix):
        return any(map(_strains, jax.tree.leaves(value)))
    if isinstance(value, Mapping):
        return any(map(_strains, value.values()))
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return False
    if array.dtype.kind != "f" or not array.size:
        return False
    array = abs(array.astype(np.float64))
    spans = abs(np.log2(np.where(array > 0, array, 1)))
    # A path through a matrix takes one entry at most from each column.
    if ((spans.max(-2).sum(-1) if array.ndim > 1 else spans) > _SPAN).any():
        return True
    mortality = 1 - (np.append(array, array.sum(-2)) if array.ndim > 1 else array)
    slight = (mortality > 1e-15) & (mortality < _LEAST_MORTALITY)
    # In numbers that float32 has already rounded, a slight mortality may be only that rounding.
    return bool(slight.any() and (array != array.astype(np.float32)).any())


def _rounded(result: Any) -> Any:
    with np.errstate(over="ignore"):
        return jnp.asarray(np.asarray(result).astype(jax.dtypes.canonicalize_dtype(result.dtype)))
