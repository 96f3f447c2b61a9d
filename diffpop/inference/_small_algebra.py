"""Linear algebra for small and tridiagonal matrices, in plain array operations.

Searches run in several host threads at once, where calls to LAPACK can deadlock XLA's CPU pool.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from diffpop._runtime.settings import broadcasting


@custom_vmap
@broadcasting()
def eigen(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues, in no order, and its eigenvectors as columns.

    Jacobi's method. Each round rotates every index against its mirror image, and then moves the
    indices round, as in a round-robin tournament. Axes after the first two make a batch.
    """
    n, batch = len(matrix), (1,) * (matrix.ndim - 2)
    side, moving = np.sign(n - 1 - 2 * np.arange(n)).reshape(n, *batch), n - 1 + n % 2
    size = jnp.maximum(jnp.abs(matrix).max(axis=(0, 1)), 1e-30)

    def diagonal(matrix: Array) -> Array:
        return matrix.reshape(n * n, *matrix.shape[2:])[:: n + 1]

    def one_round(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, rows = state
        own, shared = diagonal(matrix), diagonal(matrix[::-1]) * np.abs(side)
        gap, shared = own[::-1] - own, shared + shared[::-1]
        reach = jnp.abs(gap) + jnp.sqrt(gap**2 + shared**2)
        tangent = jnp.where(gap == 0, side, jnp.sign(gap)) * shared / jnp.where(reach > 0, reach, 1)
        cosine = 1 / jnp.sqrt(1 + tangent**2)

        def turn(rows: Array) -> Array:
            turned = cosine[:, None] * (rows - tangent[:, None] * rows[::-1])
            return jnp.concatenate([turned[1:moving], turned[:1], turned[moving:]])

        return turn(turn(matrix).swapaxes(0, 1)), turn(rows)

    rounds = (3 + (n - 1).bit_length()) * moving
    identity = jnp.zeros_like(matrix) + jnp.eye(n, dtype=matrix.dtype).reshape(n, n, *batch)
    matrix, rows = jax.lax.fori_loop(0, rounds, one_round, (matrix / size, identity))
    return size * diagonal(matrix), rows.swapaxes(0, 1)


@eigen.def_vmap
def _eigen_of_each(_size: int, _batched: list[bool], matrices: Array) -> tuple[tuple, tuple]:
    # With the batch on the last axis, each operation runs along it in vector instructions.
    parts = eigen(jnp.moveaxis(matrices, 0, -1))
    return tuple(jnp.moveaxis(part, -1, 0) for part in parts), (True, True)


def pivots_of(diagonal: Array, beside: Array) -> Array:
    """The pivots of a symmetric tridiagonal matrix, whose product is its determinant."""

    def step(pivot: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = row[0] - row[1] ** 2 / pivot
        return pivot, pivot

    later = jax.lax.scan(step, diagonal[0], (diagonal[1:], beside))[1]
    return jnp.concatenate([diagonal[:1], later])


def solve_tridiagonal(pivots: Array, beside: Array, right: Array) -> Array:
    """Solve a symmetric tridiagonal system, given its pivots."""

    def step(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        carried = row[0] - row[1] * carried
        return carried, carried

    ratios, none = beside / pivots[:-1], 0 * right[0]
    down = jax.lax.scan(step, none, (right, jnp.append(0.0, ratios)))[1]
    return jax.lax.scan(step, none, (down / pivots, jnp.append(ratios, 0.0)), reverse=True)[1]
