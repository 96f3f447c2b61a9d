"""Correlations between normal deviates, by Cholesky's factor.

It is worked out here, since the library's refuses perfect correlation.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import Value
from diffpop.demography.rates import known
from diffpop.simulation.tangents import no_derivative

# A larger matrix is factored this many columns at a time, which turns the work into products.
_PANEL = 64


class Factor(eqx.Module):
    """Stands for a matrix of correlations that has been factored."""

    columns: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.shape


def with_factor(process: Any, field: str) -> Any:
    """`process`, with a field factored if it is one matrix for all steps."""
    matrix = getattr(process, field)
    if not (eqx.is_array(matrix) and matrix.ndim == 2 and len(matrix) == matrix.shape[1]):
        return process
    return eqx.tree_at(lambda p: getattr(p, field), process, _factored(jnp.asarray(matrix)))


def correlated(name: str, correlation: Any, z: Array, what: str) -> Array:
    """Independent deviates, given a correlation along their first axis. NaN if it is impossible."""
    size = len(z)
    if correlation.shape not in ((), (size, size)):
        raise InputError(
            f"{name} must be one number or a {size} by {size} matrix, for {size} {what}, not of "
            f"shape {correlation.shape}."
        )
    if not correlation.shape and size > _PANEL:
        return _evenly(correlation, z)
    if not isinstance(correlation, Factor):
        correlation = _factored(jnp.broadcast_to(correlation, (size, size)))
    return jnp.tensordot(correlation.columns, z, (0, 0), precision="highest")


def _factored(correlation: Array) -> Factor:
    size = len(correlation)
    width = min(size, _PANEL)
    matrix = jnp.pad((correlation + correlation.T) / 2, (0, -size % width))
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), 1.0, matrix)

    def panel(left: Array, first: Array) -> tuple[Array, Array]:
        def column(rows: Array, index: Array) -> tuple[Array, Array]:
            entries = _over_root(rows[index], rows[index, first + index], size)
            return rows - jnp.outer(
                lax.dynamic_slice(entries, (first,), (width,)), entries
            ), entries

        rows = lax.dynamic_slice_in_dim(left, first, width)
        columns = lax.scan(column, rows, jnp.arange(width))[1]
        return left - jnp.matmul(columns.T, columns, precision="highest"), columns

    left, columns = lax.scan(panel, matrix, jnp.arange(0, len(matrix), width))
    possible = jnp.all(jnp.abs(left) <= _rounding(left, size) ** 0.5)
    return Factor(jnp.where(possible, columns.reshape(matrix.shape)[:size, :size], jnp.nan))


def _evenly(correlation: Array, z: Array) -> Array:
    """With one correlation for every pair, each column of the factor has just two values."""
    size = len(z)
    before = jnp.arange(size, dtype=z.dtype).reshape(-1, *[1] * (z.ndim - 1))
    pool = 1 + (before - 1) * correlation
    left = jnp.where(before > 0, (1 - correlation) / jnp.where(pool > 0, pool, 1.0), 1.0)
    pivots = left * (1 + before * correlation)
    own, later = (_over_root(x, pivots, size) * z for x in (pivots, left * correlation))
    possible = 1 + (size - 1) * correlation >= -_rounding(z, size)
    return jnp.where(possible, own + (jnp.cumsum(later, 0) - later), jnp.nan)


def _over_root(entries: Array, pivot: Array, size: int) -> Array:
    """A deviate that the earlier ones decide adds nothing, and has no derivative."""
    free = pivot > _rounding(pivot, size)
    scaled = jnp.where(free, entries * lax.rsqrt(jnp.where(free, pivot, 1.0)), 0.0)
    return scaled + no_derivative(jnp.where(free, 0.0, pivot))


def _rounding(like: Array, size: int) -> float:
    return 8 * size * float(jnp.finfo(like.dtype).eps)


def check_correlation(name: str, value: Value) -> None:
    """Refuse a matrix that no set of variables can have as its correlations."""
    matrix = known(name, value)
    if matrix is None or matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        return
    ones = np.allclose(np.diagonal(matrix, axis1=-2, axis2=-1), 1)
    if not (ones and np.allclose(matrix, np.swapaxes(matrix, -1, -2))):
        raise InputError(f"{name} must be symmetric, with 1 all along its diagonal.")
    if (least := np.linalg.eigvalsh(matrix).min()) < -1e-7:
        raise InputError(
            f"{name} holds correlations that contradict each other: the matrix has the negative "
            f"eigenvalue {least:.3g}."
        )
