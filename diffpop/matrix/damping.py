"""How fast, and with what oscillation, a population settles to its stable structure."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffpop._errors import InputError
from diffpop._parameters import Value, whole_number
from diffpop.matrix._balance import balanced
from diffpop.matrix._elimination import reachable
from diffpop.matrix._noda import TIE
from diffpop.matrix._numerics import dot, replaced
from diffpop.matrix._perron import perron
from diffpop.matrix._precision import precise
from diffpop.matrix.inputs import as_matrix, spoiled_unless


@precise
def subdominant_root(A: Value, rank: int = 2) -> Complex[Array, ""]:
    """The eigenvalue that is `rank`-th in modulus, counting the growth rate as the first.

    A complex pair takes two places, and both give the member above the real axis. Derivatives are
    NaN if the root is repeated, or if another that is not its conjugate has the same modulus.
    """
    A = as_matrix(A)
    rank = whole_number("rank", rank, at_least=2)
    if len(A) == 1 and rank == 2:
        return 0j * A[0, 0]
    if rank > len(A):
        raise InputError(f"rank is {rank}, but a matrix of {len(A)} stages has {len(A)} roots.")
    return _root(A, jnp.asarray(rank - 1))


@precise
def damping_ratio(A: Value, rank: int = 2) -> Float[Array, ""]:
    """The factor by which a departure from the stable structure shrinks at each step.

    The growth rate over the modulus of `subdominant_root(A, rank)`. It is 1 for a periodic matrix,
    which never settles, and infinite if that root is zero or there is only one stage.

    >>> round(float(damping_ratio([[0.5, 1.0], [0.5, 0.0]])), 4)
    2.0
    """
    return _ratio(perron(as_matrix(A)).root, subdominant_root(A, rank))


@precise
def half_life(A: Value, rank: int = 2) -> Float[Array, ""]:
    """The steps in which a departure from the stable structure halves: log 2 / log damping ratio.

    It is in the matrix's own steps, which need not be years, and infinite if the ratio is 1.
    """
    return _half_life(damping_ratio(A, rank))


@precise
def oscillation_period(A: Value, rank: int = 2) -> Float[Array, ""]:
    """The steps from one peak to the next while the population settles.

    2 pi over the angle of `subdominant_root(A, rank)`. It is 2 for a negative root, and infinite
    for a positive or zero one, which does not oscillate.
    """
    return _period(subdominant_root(A, rank))


@jax.jit
def _ratio(growth: Array, root: Array) -> Array:
    ratio = growth / abs(jnp.where(root == 0, 1, root))
    # Rounding must not make the second root the larger.
    ratio = ratio + jax.lax.stop_gradient(jnp.maximum(1 - ratio, 0))
    return spoiled_unless(growth > 0, replaced(root == 0, jnp.inf, ratio))


@jax.jit
def _half_life(ratio: Array) -> Array:
    never = ratio <= 1 + TIE * jnp.finfo(ratio.dtype).eps
    return replaced(never, jnp.inf, jnp.log(2) / jnp.log(jnp.where(never, 2, ratio)))


@jax.jit
def _period(root: Array) -> Array:
    angle = abs(jnp.angle(root))
    return replaced(angle == 0, jnp.inf, 2 * jnp.pi / jnp.where(angle == 0, 1, angle))


@jax.jit
def _search(A: Array, position: Array) -> tuple[Array, Array, Array]:
    """A root, the stage with most weight in it, and whether it is smooth in the entries."""
    eps = jnp.finfo(A.dtype).eps
    valid = jnp.isfinite(A).all()
    reach = reachable(A > 0)
    # Links between classes change no root, but would blur those that two classes share.
    A = balanced(jnp.where(valid & reach & reach.T, A, 0))
    roots, left, right = jax.lax.linalg.eig(A)
    first = roots.real.argmax()
    roots = jnp.where(abs(roots) < TIE * eps * roots.real.max(), 0, roots)
    chosen = jnp.argsort(-abs(roots).at[first].set(jnp.inf))[position]
    root, v, w = roots[chosen], left[:, chosen].conj(), right[:, chosen]
    error = TIE * eps * dot(abs(v), A, abs(w)) / abs(dot(v, w))
    repeats = (abs(roots - root) <= error).sum()
    rivals = (abs(abs(roots) - abs(root)) <= error).at[first].set(False).sum()
    smooth = (repeats == 1) & (rivals == jnp.where(root.imag == 0, 1, 2))
    root = jax.lax.complex(root.real, abs(root.imag))
    return spoiled_unless(valid, root), abs(v * w).argmax(), smooth


@jax.custom_jvp
def _root(A: Array, position: Array) -> Array:
    return _search(A, position)[0]


@_root.defjvp
def _root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    A, position = primals
    root = _root(A, position)
    _, stage, smooth = _search(jax.lax.stop_gradient(A), position)
    return root, (_gradient(A, root, stage, smooth) * tangents[0]).sum()


@jax.jit
def _gradient(A: Array, root: Array, stage: Array, smooth: Array) -> Array:
    """v w' / v . w, with the vectors solved for so that they can be differentiated in turn."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    fixed = jnp.arange(len(A)) == stage
    shifted = root * identity - A
    systems = jnp.where(fixed[:, None], identity, jnp.stack([shifted, shifted.T]))
    w, v = jax.vmap(jnp.linalg.solve, (0, None))(systems, fixed.astype(root.dtype))
    return spoiled_unless(smooth, v[:, None] * w[None] / dot(v, w))
