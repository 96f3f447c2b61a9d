"""Probes of differentiation itself, which keep a missing derivative from passing as zero."""

import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import is_traced


@jax.custom_jvp
def no_derivative(x: Array) -> Array:
    """Zeros like `x`, whose derivative is NaN along `x` and zero in every other direction."""
    return _zeros(x)


@no_derivative.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _zeros(primals[0]), _nan_unless_zero(tangents[0])


@jax.custom_jvp
def no_derivatives(x: Array) -> Array:
    """One zero, whose derivatives of every order are NaN along `x`."""
    return _zeros(x).sum()


@no_derivatives.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    zero = no_derivatives(primals[0])
    return zero, _nan_unless_zero(tangents[0]).sum() * (1 + zero)


def _zeros(x: Array) -> Array:
    # Under vmap a custom derivative must be batched as its value is, which zeros_like would not be.
    return jnp.where(jnp.isnan(x), jnp.zeros_like(x), 0.0)


def along(gradient: Array, direction: Array) -> Array:
    """`gradient @ direction`, where a NaN entry spoils only the directions that move it."""
    missing = ~jnp.isfinite(gradient)
    known = jnp.where(missing, 0.0, gradient) * direction[None]
    return (known + _nan_unless_zero(jnp.where(missing, direction, 0.0))).sum(-1)


def _nan_unless_zero(direction: Array) -> Array:
    # Multiplying by NaN would spoil zeros too. A linear solve is the one public way to give JAX a
    # linear map of one's own together with its transpose.
    def mark(_: Any, direction: Array) -> Array:
        return jnp.where(direction == 0, 0.0, jnp.nan).astype(direction.dtype)

    return lax.custom_linear_solve(lambda v: v, direction, mark, symmetric=True)


@jax.custom_jvp
def differentiated(x: Array) -> Array:
    """1 if `x` depends on something that is being differentiated, and otherwise 0."""
    return jnp.zeros((), x.dtype)


@differentiated.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivative(message: str, x: Array) -> Array:
    """Zero. Raises `InputError` with `message` if `x` is being differentiated."""
    return jnp.zeros((), x.dtype)


@refuse_derivative.defjvp
def _(message: str, primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise InputError(message)


def refusing_derivatives(message: str, tree: Any) -> Any:
    """`tree`, but differentiating anything in it raises `InputError` with `message`."""

    def guarded(leaf: Any) -> Any:
        if not (eqx.is_inexact_array(leaf) and is_traced(leaf)):
            return leaf
        return lax.stop_gradient(leaf) + refuse_derivative(message, leaf)

    return jax.tree.map(guarded, tree)


def no_derivative_where_nan(results: Any, inputs: Any) -> Any:
    """`results`, whose NaN entries have a NaN derivative for all `inputs`, and not one of zero."""
    leaves = [x for x in jax.tree.leaves(inputs) if eqx.is_inexact_array(x) and is_traced(x)]
    every = sum(leaf.sum() for leaf in leaves)

    def marked(x: Any) -> Any:
        if not (leaves and eqx.is_inexact_array(x)):
            return x
        return x + no_derivative(jnp.where(jnp.isnan(x), every, 0.0)).astype(x.dtype)

    return jax.tree.map(marked, results)


def moving_leaves(primals: Any, tangents: Any) -> tuple[Any, list[Array]]:
    """For a custom derivative: a tree that marks the leaves that move, and their directions."""
    structure = jax.tree.structure(primals)
    directions = structure.flatten_up_to(tangents)
    moving = jax.tree.unflatten(structure, [one is not None for one in directions])
    return moving, [one for one in directions if one is not None]
