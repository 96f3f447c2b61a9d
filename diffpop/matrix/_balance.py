"""The units for the stages in which a general eigensolver finds the right roots.

They make each row as large as its column (Osborne, Journal of the ACM 7, 1960). LAPACK seeks them
too, but stops when neighbours agree within a factor of two, which along a chain of 100 ages can
leave its roots wrong many times over. Newton's method on the logarithms takes a few steps.
"""

from typing import Any

import jax
import numpy as np

from diffpop._parameters import Value

_MOST_STEPS = 30


def balanced(A: Value) -> Value:
    """A NumPy or JAX matrix with the same roots as `A`, which has no links between classes."""
    xp = A.__array_namespace__()
    identity = xp.eye(len(A), dtype=A.dtype)
    links = (A > 0) & (identity == 0)
    logs = 2 * xp.log2(xp.where(links, A, 1))

    def totals(logs: Value, links: Value) -> tuple[Value, Value]:
        """The logarithm of each row's sum, and each entry's share in it."""
        any_link = links.any(1, keepdims=True)
        logs = xp.where(links, logs, -xp.inf)
        top = xp.where(any_link, logs.max(1, keepdims=True), 0)
        terms = xp.exp2(logs - top)
        total = xp.where(any_link, terms.sum(1, keepdims=True), 1)
        return (top + xp.log2(total))[:, 0], terms / total

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, units, kept, least = state
        squares = logs + 2 * (units[None] - units[:, None])
        (rows, across), (columns, down) = totals(squares, links), totals(squares.T, links.T)
        # A step can overshoot, so the last units that did not raise the norm are the ones kept.
        norm = xp.where(links, squares, -xp.inf).max()
        kept = xp.where(norm < least + 2 + len(A).bit_length(), units, kept)
        slopes = (2 + 100 * xp.finfo(A.dtype).eps) * identity - across - down
        step = xp.linalg.solve(slopes, rows - columns) / 2
        # Adding the same to every unit of a class changes nothing.
        change = abs(xp.where(links, step[None] - step[:, None], 0)).max()
        return count + 1, change, units + step - step.mean(), kept, xp.minimum(least, norm)

    def moving(state: tuple[Any, ...]) -> Value:
        return (state[0] < _MOST_STEPS) & (state[1] > 0.05)

    far, same = xp.asarray(xp.inf, dtype=A.dtype), xp.zeros(len(A), dtype=A.dtype)
    state = (xp.asarray(0), far, same, same, far)
    if isinstance(A, np.ndarray):
        while moving(state):
            state = improve(state)
    else:
        state = jax.lax.while_loop(moving, improve, state)
    units = xp.round(state[3])
    return xp.ldexp(A, xp.where(links, units[None] - units[:, None], 0).astype(xp.int32))
