"""Two probes of differentiation itself, which keep a missing derivative from passing as zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


@jax.custom_jvp
def no_derivative(x: Array) -> Array:
    """Zeros like `x`, whose derivative is NaN along `x` and zero in every other direction."""
    return jnp.zeros_like(x)


@no_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Multiplying by NaN would spoil the directions in which x stays still. A linear solve is the
    # one public way to give JAX such a map together with its transpose.
    def mark(_: Any, direction: Array) -> Array:
        return jnp.where(direction == 0, 0.0, jnp.nan).astype(direction.dtype)

    marked = lax.custom_linear_solve(lambda v: v, tangents[0], mark, symmetric=True)
    return jnp.zeros_like(primals[0]), marked


@jax.custom_jvp
def differentiated(x: Array) -> Array:
    """1 if `x` depends on something that is being differentiated, and otherwise 0."""
    return jnp.zeros((), x.dtype)


@differentiated.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)
