"""The Perron root and its vectors, differentiated implicitly.

Differentiating A w = root w gives (root I - A) dw = (dA - droot) w. That system is singular, but
not once one stage of w is held fixed, and `resolvent` is the inverse of what remains. Each
derivative is written in terms of the same four results, so the rule applies to itself, to any
order. At a repeated root `left` is NaN, and therefore so is every derivative.
"""

import jax
from jaxtyping import Array

from diffpop.matrix._noda import Perron, solve_stack
from diffpop.matrix._numerics import dot

REPEATED = (
    "The growth rate is a repeated root of the matrix, as when two groups of stages grow at the "
    "same rate or nothing breeds. Or this precision cannot tell it from another root, or hold the "
    "range of the stable structure. So this result is NaN. diffpop.matrix.diagnose names the "
    "stages."
)


@jax.custom_jvp
def perron(A: Array) -> Perron:
    return _solved(A)


@perron.defjvp
def _perron_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Perron, Perron]:
    solution = perron(*primals)
    return solution, _tangents(solution, *tangents)


# The two halves are compiled apart, so that values and all derivatives share one search.
@jax.jit
def _solved(A: Array) -> Perron:
    return jax.tree.map(lambda x: x[0], solve_stack(A[None]))


@jax.jit
def _tangents(solution: Perron, dA: Array) -> Perron:
    _, w, v, G = solution
    droot = (v[:, None] * w[None] * dA).sum()
    dw = dot(G, dot(dA, w) - droot * w)
    dw = dw - w * dw.sum()
    dv = dot(dot(v, dA) - droot * v, G)
    dv = dv - v * (dot(dv, w) + dot(v, dw))
    return Perron(droot, dw, dv, dot(G, dot(dA, G) - droot * G))
