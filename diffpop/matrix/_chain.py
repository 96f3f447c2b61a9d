"""One animal's life as a Markov chain that ends in death, or may never end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpop.matrix._elimination import reachable
from diffpop.matrix._numerics import dot
from diffpop.matrix._scaling import lifted
from diffpop.matrix.inputs import spoiled_unless


class Visits(NamedTuple):
    """The steps spent in stage `i` by an animal now in stage `j`, at `[i, j]`."""

    finite: Array  # means nothing where `endless`
    endless: Array


def mortal_part(U: Array) -> tuple[Array, Array]:
    """`U` without the stages in which animals stay for ever, and who can reach those."""
    reach = reachable(U > 0)
    # Survival that adds up to 1 may fall short of it by rounding.
    dies = U.sum(0) < 1 - 4 * jnp.finfo(U.dtype).eps
    trapped = ~(reach & (dies[:, None] | ~reach.T)).any(0)
    return U * ~trapped[None], reach & trapped[:, None]


@jax.jit
def visits(U: Array) -> Visits:
    mortal, endless = mortal_part(U)
    N = jnp.linalg.inv(jnp.eye(len(U), dtype=U.dtype) - mortal)
    # Pivoting may leave rounding error where there is no path. Its derivative is real, and stays.
    N = N - jax.lax.stop_gradient(jnp.where(reachable(U > 0), 0, N))
    return Visits(spoiled_unless((jnp.diagonal(N) > 0).all(), N), endless)


def rare_visits(U: Array, source: Array, stages: Array) -> tuple[Visits, Array]:
    """`visits`, in units that show animals from `source` reaching `stages`, however few do.

    Those stages all have the smallest unit.
    """
    N, endless = visits(U)
    N, units = lifted(mortal_part(U)[0], N, source, stages[None])
    return Visits(N, endless), units


def leads(*links: Array) -> Array:
    """The product of matrices of true and false: whether there is a path through them all."""
    return dot(*(link.astype(float) for link in links)) > 0
