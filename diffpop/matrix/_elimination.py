"""Sums over all paths of a life cycle, by eliminating its stages one after another.

Arrays have the axes (to, from, ...), so that a processor works on many matrices at once. A large
matrix loses a block of stages at a time, which turns the work into matrix products.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# A matrix of more stages than this is eliminated in blocks of at most this many.
LARGE = 128


def reachable(links: Array) -> Array:
    """Whether stage `j` leads to stage `i` in any number of steps, none included, at `[i, j]`."""
    if len(links) <= LARGE:
        return _reachable(links)

    def within(block: Array) -> Array:
        return _reachable(block > 0).astype(block.dtype)

    return _by_blocks(links.astype(jnp.float32), within, jnp.sign) > 0


def inverse(B: Array) -> Array:
    """The inverse of I - B, for a non-negative B whose root is at most 1.

    Gauss-Jordan elimination needs no pivoting here and subtracts only to form a pivot, so small
    entries keep their digits and zeros stay zeros. A pivot lost to rounding is kept positive.
    """
    return _inverse(B) if len(B) <= LARGE else _by_blocks(B, _inverse, lambda paths: paths)


def product(a: Array, b: Array) -> Array:
    """Each matrix times its own. One alone sheds the last axis, which is far faster on a CPU."""
    if a.shape[2:] == (1,):
        return product(a[..., 0], b[..., 0])[..., None]
    return jnp.einsum("ik...,kj...->ij...", a, b, precision="highest")


def _slice(array: Array, k: Array, axis: int, size: int = 1) -> Array:
    return lax.dynamic_slice_in_dim(array, k, size, axis, allow_negative_indices=False)


def _identity(like: Array) -> Array:
    size = len(like)
    return jnp.eye(size, dtype=like.dtype).reshape(size, size, *[1] * (like.ndim - 2))


def _reachable(links: Array) -> Array:
    def through(k: Array, reach: Array) -> Array:
        return reach | (_slice(reach, k, 1) & _slice(reach, k, 0))

    return lax.fori_loop(0, len(links), through, links | _identity(links))


def _inverse(B: Array) -> Array:
    position = jnp.arange(len(B))

    def factors(B: Array, k: Array) -> tuple[Array, Array]:
        row, column = _slice(B, k, 0), _slice(B, k, 1)
        pivot = jnp.maximum(1 - _slice(row, k, 1), jnp.finfo(B.dtype).eps)
        row = jnp.where((position == k)[None, :, None], 1, row) * (1 / pivot)
        return row, jnp.where((position == k)[:, None, None], 1, column)

    # Carrying the next row and column lets the matrix be updated in place, with no copy.
    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        B, row, column = state
        crossed = (position == k)[:, None, None] | (position == k)[None, :, None]
        B = jnp.where(crossed, 0, B) + column * row
        return B, *factors(B, k + 1)

    return lax.fori_loop(0, len(B), eliminate, (B, *factors(B, jnp.array(0))))[0]


def _by_blocks(B: Array, within: Callable[[Array], Array], tidy: Callable[[Array], Array]) -> Array:
    """The same elimination, where `within` sums the paths inside a block."""
    if B.shape[2:] == (1,):
        return _by_blocks(B[..., 0], lambda x: within(x[..., None])[..., 0], tidy)[..., None]
    size, rest = len(B), B.ndim - 2
    blocks = -(-size // LARGE)
    width = -(-size // (8 * blocks)) * 8
    B = jnp.pad(B, [(0, blocks * width - size)] * 2 + [(0, 0)] * rest)
    owner = (jnp.arange(len(B)) // width).reshape(-1, *[1] * rest)

    def eliminate(k: Array, B: Array) -> Array:
        first = k * width
        rows, columns = _slice(B, first, 0, width), _slice(B, first, 1, width)
        block = _slice(rows, first, 1, width)
        identity = jnp.broadcast_to(_identity(block), block.shape)
        rows = product(within(block), lax.dynamic_update_slice_in_dim(rows, identity, first, 1))
        columns = lax.dynamic_update_slice_in_dim(columns, identity, first, 0)
        crossed = (owner == k)[:, None] | (owner == k)[None]
        return tidy(jnp.where(crossed, 0, B) + product(columns, rows))

    return lax.fori_loop(0, blocks, eliminate, B)[:size, :size]
