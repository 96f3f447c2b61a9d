"""The short run: growth from the animals that are there now, which are seldom at stable structure.

`n` is a vector of counts by stage, or a mapping from stage names to counts.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffpop._errors import InputError, check_choice
from diffpop._parameters import Value, is_traced, whole_number
from diffpop.matrix._noda import TIE
from diffpop.matrix._numerics import dot
from diffpop.matrix._perron import perron
from diffpop.matrix.inputs import (
    as_counts,
    as_matrix,
    as_numbers,
    names_of,
    require,
    spoiled_unless,
)


def project(A: Value, n: Value, steps: int) -> Float[Array, "time stage"]:
    """The animals in each stage now and after each of `steps` steps, with n(t + 1) = A n(t)."""
    return _project(as_matrix(A), as_counts(n, A, empty=True), whole_number("steps", steps))


@functools.partial(jax.jit, static_argnames="steps")
def _project(A: Array, n: Array, steps: int) -> Array:
    return jax.lax.scan(lambda n, _: (dot(A, n), n), n, length=steps + 1)[1]


def transient_growth(A: Value, n: Value, steps: int = 1) -> Float[Array, ""]:
    """The total after `steps` steps over the total now: e' A^steps n / e' n.

    With two half-year steps this is equation 42 of Law, Fike and Lent.

    >>> float(transient_growth([[0, 1], [0.5, 0.75]], [0, 10], steps=2))
    1.8125
    """
    return _total_growth(as_matrix(A), as_counts(n, A), whole_number("steps", steps))


def growth_at_step(A: Value, n: Value, step: int) -> Float[Array, ""]:
    """The growth during one step alone, the first being 1: e' A^step n / e' A^(step - 1) n.

    It tends to the growth rate unless the matrix is periodic, and is NaN once no animal is left.
    Source: Koons, Grand, Zinner and Rockwell (2005), as given by Law, Fike and Lent, equation 43.
    """
    return _step_growth(as_matrix(A), as_counts(n, A), whole_number("step", step, at_least=1))


@functools.partial(jax.jit, static_argnames="steps")
def _total_growth(A: Array, n: Array, steps: int) -> Array:
    return _project(A, n / n.sum(), steps)[-1].sum()


@functools.partial(jax.jit, static_argnames="step")
def _step_growth(A: Array, n: Array, step: int) -> Array:
    def advance(n: Array, _: None) -> tuple[Array, None]:
        return dot(A, n / n.sum()), None

    return jax.lax.scan(advance, n, length=step)[0].sum()


def transient_sensitivity(
    A: Value, n: Value, steps: int = 1, kind: str = "total"
) -> Float[Array, "to from"]:
    """How much transient growth changes for each unit of change in an entry, with `n` fixed.

    Args:
        kind: `"total"` differentiates `transient_growth`, and `"step"` does `growth_at_step`.
    """
    return _growth_and_gradient(A, n, steps, kind)[1]


def transient_elasticity(
    A: Value, n: Value, steps: int = 1, kind: str = "total"
) -> Float[Array, "to from"]:
    """`transient_sensitivity` in proportions. They sum to `steps`, or to 1 for `kind="step"`."""
    growth, gradient = _growth_and_gradient(A, n, steps, kind)
    return gradient * as_matrix(A) / growth


def _growth_and_gradient(A: Value, n: Value, steps: int, kind: str) -> tuple[Array, Array]:
    check_choice("kind", kind, ("total", "step"))
    growth = _total_growth if kind == "total" else _step_growth
    steps = whole_number("steps", steps, at_least=1)
    A, n = as_matrix(A), as_counts(n, A)
    value, gradient = jax.value_and_grad(growth)(A, n, steps)
    return value, spoiled_unless(~jnp.isnan(value), gradient)


def keyfitz_distance(first: Value, second: Value) -> Float[Array, ""]:
    """How different two stage structures are, from 0 for the same to 1 for no stage in common.

    Half the sum of the differences in shares, which is the share of animals that would have to
    change stage. Either argument can be counts or shares. It has a kink where two shares are equal.
    """
    shares = []
    for name, counts in (("first", first), ("second", second)):
        counts = as_numbers(name, counts)
        if counts.ndim != 1:
            raise InputError(f"{name} must be a vector of counts, not of shape {counts.shape}.")
        counts = require(counts.sum() > 0, counts, f"{name} holds no animals.")
        shares.append(counts / counts.sum())
    if len(shares[0]) != len(shares[1]):
        raise InputError(f"first has {len(shares[0])} stages, but second has {len(shares[1])}.")
    return jnp.abs(shares[0] - shares[1]).sum() / 2


class RemovalCheck(NamedTuple):
    """What a removal does to coming growth. Each growth is a factor over the steps asked for."""

    before: Array  # with no removal
    after: Array  # of the animals that remain, from their own smaller total
    asymptotic: Array  # at the stable structure
    below: Array  # whether `after` is under `asymptotic`; true, as the safe side, if either is NaN
    value_removed: Array  # the share of reproductive value taken, and so of the long-run population


def removal_check(A: Value, n: Value, removed: Value, *, steps: int) -> RemovalCheck:
    """Whether removing these animals leaves a population that grows slower than its long-run rate.

    Law, Fike and Lent propose growth below the asymptotic rate as a warning to managers. It is a
    warning about structure only: passing it does not show that the removal can be sustained.

    Args:
        n: The animals before the removal.
        removed: The animals to take from each stage. No stage can lose more than it has.
        steps: How far to look ahead: 2 for a year, if a step is half a year.
    """
    stages = names_of(A)
    matrix, n, removed = as_matrix(A), as_counts(n, A), as_counts(removed, A, "removed", empty=True)
    steps = whole_number("steps", steps, at_least=1)
    left = n - removed
    if not is_traced(left):
        for stage in np.flatnonzero(left < 0):
            raise InputError(
                f"{removed[stage]:g} animals cannot be removed from {stages[stage]!r}, "
                f"which has {n[stage]:g}."
            )
    left = require((left >= 0).all() & (left.sum() > 0), left, "The removal leaves no animals.")
    root, _, v, _ = perron(matrix)
    after, asymptotic = _total_growth(matrix, left, steps), root**steps
    return RemovalCheck(
        before=_total_growth(matrix, n, steps),
        after=after,
        asymptotic=asymptotic,
        below=~(after >= asymptotic * (1 - steps * TIE * jnp.finfo(root.dtype).eps)),
        value_removed=spoiled_unless(~jnp.isnan(after), dot(v, removed) / dot(v, n)),
    )
