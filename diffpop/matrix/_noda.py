"""The numerical search for the Perron root and its vectors. Nothing here is differentiated.

The stages are first sorted into classes that reach one another, because the root of the matrix is
the largest root of a class, and the root of a class is simple. Noda's iteration (Numerische
Mathematik 17, 1971) then rescales each class until its row sums agree. The root lies between the
smallest and the largest row sum, so the stopping rule is a proof, whatever the period, the scaling
or the distance to the next root.

Arrays have the axes (to, from, matrix), so that a processor works on many matrices at once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from diffpop._runtime.settings import broadcasting
from diffpop.matrix import _elimination
from diffpop.matrix._elimination import LARGE, reachable

# Roots closer than this many rounding errors cannot be told apart, and count as repeated.
TIE = 32
_MOST_ITERATIONS = 5000
# Longer sums are not written out, since they would be slow to compile.
_MOST_TERMS = 24
# A block of this many entries stays in a CPU's cache.
_BLOCK_ENTRIES = 10_368


class Perron(NamedTuple):
    """The dominant root of a matrix A, with what its derivatives need."""

    root: Array
    right: Array  # sums to 1; NaN if there is more than one
    left: Array  # left . right = 1; NaN if the root is repeated
    resolvent: Array  # inverse of (root I - A) without one stage, whose row and column are zero


def _times(B: Array, x: Array) -> Array:
    """Each matrix times its vector. A short sum is written out, which spares a library call."""
    if len(B) > _MOST_TERMS:
        return _summed(B, x, 1)
    return functools.reduce(jnp.add, (B[:, j] * x[j] for j in range(len(B))))


def _summed(B: Array, x: Array, axis: int) -> Array:
    """`B x` along axis 1, or `x B` along axis 0. A large matrix alone needs a true product."""
    if len(B) <= _MOST_TERMS or B.shape[2] > 1:
        return (B * (x if axis else x[:, None])).sum(axis)
    x = x.astype(B.dtype)
    return (
        _elimination.product(B, x[:, None])[:, 0] if axis else _elimination.product(x[None], B)[0]
    )


def _balanced(B: Array, high: Array) -> Array:
    """B rescaled by a few steps of the power method, which cost less than the inverse they spare.

    No row of B sums to more than `high`. The shift damps cycles, and keeps the scale positive.
    """
    shrunk, steps = B / jnp.where(high > 0, high, 1)[:, None], 8 if len(B) <= LARGE else 24
    scale = lax.fori_loop(0, steps, lambda _, x: _times(shrunk, x) + x / 8, jnp.ones_like(high))
    return B * (scale / scale[:, None])


def _diagonal(B: Array) -> Array:
    return B.reshape(len(B) ** 2, B.shape[-1])[:: len(B) + 1]


def _class_roots(A: Array, together: Array) -> tuple[Array, Array]:
    """For each stage, the root of its class and its share in that root.

    A class is abandoned once it is known not to lead, and then has only an estimate.
    """
    eps = jnp.finfo(A.dtype).eps
    # One inverse serves for several steps. Each can multiply by 1 / eps, and none may overflow.
    solves = 6 if A.dtype == jnp.float64 else 4
    tolerance = (8 + len(A) / 2) * eps

    def bounds(B: Array) -> tuple[Array, Array, Array]:
        sums = B.sum(1)
        low = jnp.where(together, sums, jnp.inf).min(1)
        high = jnp.where(together, sums, 0).max(1)
        leading = high >= low.max(0) * (1 - 2 * TIE * eps)
        return low, high, leading & (high - low > tolerance * high)

    def rescale(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, B, share, high, unsettled = state
        inverse = _elimination.inverse(
            B / jnp.where(high > 0, high * (1 + tolerance / 2), 1)[:, None]
        )
        start = jnp.full_like(high, eps ** (solves / 2))
        scale = lax.fori_loop(0, solves, lambda _, x: _times(inverse, x), start)
        B = jnp.where(unsettled[:, None] & together, B * (scale / scale[:, None]), B)
        share = jnp.where(unsettled, _diagonal(inverse), share)
        return count + 1, B, share, *bounds(B)[1:]

    B = jnp.where(together, A, 0)
    B = lax.fori_loop(0, 1 + len(B) // LARGE, lambda _, B: _balanced(B, bounds(B)[1]), B)
    high = bounds(B)[1]
    _, B, share, high, unsettled = lax.while_loop(
        lambda state: state[-1].any() & (state[0] < _MOST_ITERATIONS),
        rescale,
        (jnp.array(0), B, jnp.ones_like(high), high, jnp.ones(high.shape, bool)),
    )
    weights = jnp.where(together, share, 0)
    shortfall = (weights * (high - B.sum(1))).sum(1) / weights.sum(1)
    return jnp.where(unsettled, jnp.nan, high - shortfall), share


@broadcasting()
def _solve(A: Array) -> Perron:
    eps = jnp.finfo(A.dtype).eps
    valid = ((A >= 0) & (jnp.inf > A)).all((0, 1))
    A = jnp.where(valid, A, 0)
    reach = reachable(A > 0)
    together = reach & reach.swapaxes(0, 1)
    roots, share = _class_roots(A, together)
    root = jnp.where(valid, roots.max(0), jnp.nan)

    # Fix one stage of the last leading class at 1, and solve for the others.
    leading = roots >= root * (1 - TIE * eps)
    last = leading & ~(reach & ~together & leading[:, None]).any(0)
    fixed = jnp.arange(len(A))[:, None] == jnp.where(last, share, 0).argmax(0)
    downstream, upstream = (reach & fixed).any(1), (reach & fixed[:, None]).any(0)
    tied = (leading & ~(downstream & upstream)).any(0)
    free = ~fixed & (downstream | ~tied)
    unit = jnp.where(root > 0, root, 1)
    B = A / unit
    inverse = jnp.where(
        free & free[:, None], _elimination.inverse(jnp.where(free & free[:, None], B, 0)), 0
    )
    right = fixed + _summed(inverse, _summed(B, fixed, 1), 1)
    left = fixed + _summed(inverse, _summed(B, fixed, 0), 0)
    right = right / right.sum(0)
    left = left / (left * right).sum(0)

    resolved = (_diagonal(inverse).max(0) * (TIE * eps) < 1) & (root < jnp.inf)
    resolved &= right.sum(0) > 0
    unique = resolved & ~(leading & ~upstream).any(0)
    simple = resolved & ~tied
    return Perron(
        root,
        jnp.where(unique, right, jnp.nan),
        jnp.where(simple, left, jnp.nan),
        jnp.where(simple, inverse / unit, jnp.nan),
    )


def _in_blocks(stack: Array) -> Perron:
    count, size, _ = stack.shape
    blocks = -(-count // max(1, _BLOCK_ENTRIES // size**2))
    width = -(-count // blocks)
    width = width if blocks == 1 or width < 8 else -(-width // 8) * 8

    def solve_block(block: Array, solved: Array) -> Array:
        # The last block overlaps the one before it, so nothing is padded.
        start = jnp.minimum(block * width, count - width)
        parts = _solve(jnp.moveaxis(lax.dynamic_slice_in_dim(stack, start, width), 0, -1))
        # One output, from which nothing can be pruned, lets XLA see that two questions about the
        # same matrices are the same search, and run it once.
        packed = jnp.concatenate([part.reshape(-1, width) for part in parts])
        return lax.dynamic_update_slice_in_dim(solved, packed, start, 1)

    solved = lax.fori_loop(0, blocks, solve_block, jnp.zeros(((1 + size) ** 2, count), stack.dtype))
    root, right, left, resolvent = jnp.split(solved.T, [1, 1 + size, 1 + 2 * size], axis=1)
    return Perron(root[:, 0], right, left, resolvent.reshape(stack.shape))


def _at_once(stack: Array) -> Perron:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), _solve(jnp.moveaxis(stack, 0, -1)))


@custom_vmap
def solve_stack(stack: Array) -> Perron:
    """`Perron` of each matrix along the first axis. Bad entries give NaN for their own matrix."""
    if stack.size <= _BLOCK_ENTRIES:
        return _at_once(stack)
    return lax.platform_dependent(stack, cpu=_in_blocks, default=_at_once)


@solve_stack.def_vmap
def _merge_axes(_size: int, _batched: list[bool], stacks: Array) -> tuple[Perron, Perron]:
    solved = solve_stack(lax.collapse(stacks, 0, 2))
    parted = jax.tree.map(lambda x: x.reshape(*stacks.shape[:2], *x.shape[1:]), solved)
    return parted, jax.tree.map(lambda _: True, parted)
