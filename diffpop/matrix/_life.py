"""A cohort followed for as long as its life lasts, in a loop that can be differentiated.

Survivorship l(x) = e' U^x n may never reach 0, and its logarithm has no closed sum. So the ages are
taken a span at a time, and once the rest of a life cannot matter the spans are skipped.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from diffpop.matrix._ages import DOUBLINGS, MOST_AGES, Entropies, Shapes, ages_until
from diffpop.matrix._numerics import dot
from diffpop.matrix.inputs import spoiled_unless

_SPAN_DOUBLINGS = 7
# A loop within a loop covers `MOST_AGES` and one more, with few turns to skip in a short life.
_TURNS = math.isqrt(MOST_AGES >> _SPAN_DOUBLINGS) + 1


@custom_vmap
def _any(flag: Array) -> Array:
    """`flag`, or under `vmap` whether any is set, so that a `cond` on it can still skip work."""
    return flag


@_any.def_vmap
def _any_in_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any(flags.any()), False


def _repeated(work: Callable[[tuple], tuple]) -> Callable[[tuple], tuple]:
    """`work`, up to `_TURNS` times, while the first item of its state is true."""

    @jax.checkpoint  # pyright: ignore (it is public)
    def turn(state: tuple, _: None) -> tuple[tuple, None]:
        return lax.cond(_any(state[0]), work, lambda state: state, state), None

    return lambda state: lax.scan(turn, state, length=_TURNS)[0]


def _horizon(U: Array, weights: Array) -> tuple[Array, Array]:
    """U to the power `MOST_AGES`, and the sum of `weights` times every lower power."""

    def double(state: tuple[Array, Array], _: None) -> tuple[tuple, None]:
        power, total = state
        return (dot(power, power), total + dot(total, power)), None

    return lax.scan(double, (U, weights), length=DOUBLINGS)[0]


@functools.partial(jax.jit, static_argnames="kind")
def over_life(
    kind: type[Entropies | Shapes], U: Array, weights: Array, cohort: Array, threshold: Array
) -> dict[str, Array]:
    """The traits of that `kind`, where each stage has as many offspring as its `weights`.

    A `threshold` of 0 follows the cohort until the offspring still to come are lost in rounding.
    """
    dtype = jnp.result_type(U, weights, cohort)
    U, weights, cohort, threshold = (one.astype(dtype) for one in (U, weights, cohort, threshold))
    last_power, ahead = _horizon(*lax.stop_gradient((U, weights)))
    total, oldest = lax.stop_gradient((dot(ahead, cohort), dot(last_power, cohort)))

    def unfinished(animals: Array, alive: Array) -> Array:
        matter = dot(ahead, animals) > jnp.finfo(dtype).eps * total
        return jnp.where(threshold > 0, alive > threshold, matter)

    valid = jnp.isfinite(U.sum() + weights.sum() + cohort.sum() + threshold)
    valid &= ~unfinished(oldest, oldest.sum())

    # A span's rates are `by_age` times the animals at its start.
    by_age, leap = jnp.stack([jnp.ones_like(cohort), 1 - U.sum(0), weights])[:, None], U
    for _ in range(_SPAN_DOUBLINGS):
        by_age, leap = jnp.concatenate([by_age, dot(by_age, leap)], 1), dot(leap, leap)

    def add_span(state: tuple) -> tuple:
        _, before, animals, sums = state
        rates, later = dot(by_age, animals), dot(leap, animals)
        counted = ages_until(threshold, before, rates[0]) | (threshold == 0)
        scale = [jnp.where(total > 0, total, 1)] if kind is Entropies else []
        # The first age at or below a threshold counts too, so that test looks one age back.
        last = lax.stop_gradient(rates[0, -1])
        more = valid & unfinished(lax.stop_gradient(later), last)
        return more, last, later, sums.plus(rates, *scale, counted)

    zero = jnp.zeros((), dtype)
    state = (jnp.array(True), zero + 1, cohort, kind(*[zero] * len(kind._fields)))
    sums = _repeated(_repeated(add_span))(state)[-1]
    return {
        name: spoiled_unless(valid & defined, trait)
        for name, (trait, defined) in sums.traits().items()
    }
