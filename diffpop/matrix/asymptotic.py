"""The long run of a projection n(t + 1) = A n(t): its growth, its structure and their causes."""

import jax
from jaxtyping import Array, Float

from diffpop._parameters import Value
from diffpop.matrix._perron import REPEATED, perron
from diffpop.matrix._precision import precise
from diffpop.matrix.inputs import as_matrix, explained

_BEYOND_RANGE = (
    "The entries of the matrix span more than this precision can hold, so its growth rate is NaN."
)


@precise
def growth_rate(A: Value) -> Float[Array, ""]:
    """The factor by which the population is multiplied at each step, in the long run.

    This is the Perron root, the eigenvalue of `A` with the largest real part. It is right for
    periodic and reducible matrices too. If it is a repeated root, its derivatives are NaN. In a
    reducible matrix it may belong to stages that never breed: `diagnose` says so.

    >>> round(float(growth_rate([[0, 0, 2], [0.3, 0, 0], [0, 0.6, 0]])), 4)
    0.7114
    """
    return explained(perron(as_matrix(A)).root, _BEYOND_RANGE)


@precise
def stable_structure(A: Value) -> Float[Array, " stage"]:
    """The share of the population in each stage, in the long run.

    The right eigenvector w of the growth rate, which sums to 1. A periodic population cycles
    around it. It is NaN if separate groups of stages grow equally fast, so that the outcome
    depends on the start.
    """
    return explained(perron(as_matrix(A)).right, REPEATED)


@precise
def reproductive_value(A: Value) -> Float[Array, " stage"]:
    """What one animal of each stage adds to the future population, against an average animal.

    The left eigenvector v of the growth rate, scaled so that v . w = 1 for the stable structure
    w. Divide by `v[0]` to count in newborns. It is NaN if the growth rate is a repeated root.
    """
    return explained(perron(as_matrix(A)).left, REPEATED)


@precise
def sensitivity(A: Value) -> Float[Array, "to from"]:
    """How much the growth rate changes for each unit of change in an entry.

    The gradient of `growth_rate`, which equals v[i] w[j]. Entries that are zero have one too. It is
    NaN if the growth rate is a repeated root. For the sensitivity of another result, or to the
    vital rates behind the entries, use `diffpop.sensitivity`.
    """
    return explained(_sensitivity(as_matrix(A)), REPEATED)


@precise
def elasticity(A: Value) -> Float[Array, "to from"]:
    """The proportional change in the growth rate for a proportional change in an entry.

    The sensitivity times A[i, j] over the growth rate. Elasticities sum to 1, so each is a share
    of the growth rate. They are NaN if the growth rate is a repeated root, or zero.
    """
    return explained(_elasticity(as_matrix(A)), REPEATED)


_root_and_gradient = jax.value_and_grad(lambda A: perron(A).root)


def _sensitivity(A: Array) -> Array:
    return _root_and_gradient(A)[1]


def _elasticity(A: Array) -> Array:
    root, gradient = _root_and_gradient(A)
    return gradient * A / root
