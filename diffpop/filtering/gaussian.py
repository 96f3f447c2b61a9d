"""An observation as the Kalman filter sees it: values with a mean and independent errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import Value
from diffpop._runtime.settings import broadcasting

_SHARES = (dist.MultinomialProbs, dist.MultinomialLogits, dist.DirichletMultinomial, dist.Dirichlet)
_SMALL = 1000
_NORMAL = (dist.Normal, dist.LogNormal, dist.MultivariateNormal, dist.Delta)


class Moments(NamedTuple):
    """Values on the scale where their errors are nearest to normal, in their own shape."""

    values: Array
    mean: Array
    variance: Array
    # What turns their normal log density into that of the values as given, for each term.
    offset: Value


class Update(NamedTuple):
    """Of each value: the variance of its error, and of itself given the values before it; and how
    far it still is from its mean after the update.
    """

    error: Array
    pivot: Array
    miss: Array


def product(a: Value, b: Value) -> Array:
    """`a @ b`. A small one is written out, so that it joins the loop around it."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    if b.ndim == 1:
        return (a * jnp.broadcast_to(b, a.shape)).sum(-1)
    if a.ndim == 1 or a.size * b.shape[1] <= _SMALL:
        return (a[..., None] * jnp.broadcast_to(b, (*a.shape, b.shape[1]))).sum(-2)
    return jnp.matmul(a, b, precision="highest")


@broadcasting()
def moments(name: str, law: Any, values: Array) -> Moments:
    if isinstance(law, dist.LogNormal):
        logs = jnp.log(values)
        found = Moments(logs, law.loc, law.scale**2, -logs)
    elif isinstance(law, dist.MultivariateNormal):
        inverse, pivots = eliminate(law.covariance_matrix, jnp.zeros(len(values)))
        found = Moments(product(inverse, values), product(inverse, law.loc), pivots, 0.0)
    elif isinstance(law, _SHARES):
        # Counts with a fixed sum are independent ones, given that sum.
        shares = law.mean / jnp.maximum(values.sum(-1, keepdims=True), 1e-9)
        if isinstance(law, _SHARES[:2]):
            size = values.sum(-1)
        else:
            size = law.variance.sum(-1) / (1 - (shares**2).sum(-1))
        offset = 0.5 * jnp.log(2 * np.pi * at_least_one_wide(size, law.is_discrete))
        found = Moments(values, law.mean, size[..., None] * shares, offset)
    else:
        try:
            if law.event_shape and not isinstance(law, dist.Independent):
                raise NotImplementedError
            found = Moments(values, law.mean, law.variance, 0.0)
        except NotImplementedError:
            raise InputError(
                f"{name}: the Kalman filter has no mean and variance for {type(law).__name__}. "
                'Use method="particle".'
            ) from None
    mean, variance = (jnp.broadcast_to(part, values.shape) for part in found[1:3])
    return found._replace(mean=mean, variance=variance)


def is_normal(law: dist.Distribution) -> bool:
    """Whether its moments say all that there is to say."""
    return isinstance(law, _NORMAL)


def at_least_one_wide(variance: Array, whole: Value) -> Array:
    """A variance, but for whole numbers at least that whose density never passes 1."""
    floor = 1 / (2 * np.pi)
    larger, smaller = jnp.maximum(variance, floor), jnp.minimum(variance, floor)
    return jnp.where(whole, larger * jnp.sqrt(jnp.sqrt(1 + (smaller / larger) ** 4)), variance)


def by_term(law: Any, each: Array) -> Array:
    """Numbers for each value, added up for each independent part of a distribution."""
    return each.reshape(*law.batch_shape, -1).sum(-1)


def correction(law: Any, values: Array, filtered: Moments, update: Update, whole: bool) -> Array:
    """What turns a normal log density into Laplace's approximation about the filtered state.

    That is exact when the state is known. The normal density keeps a little weight otherwise, since
    the filtered state may be one at which the values are impossible.
    """
    noisy = update.error > 0
    error, pivot = (jnp.where(noisy, x, 1.0) for x in (update.error, update.pivot))
    hidden, now = jnp.maximum(pivot - error, 0.0), filtered.variance.ravel()
    error, pivot, now, after = (
        at_least_one_wide(x, whole) for x in (error, pivot, now, hidden + now)
    )
    normal = -0.5 * (update.miss**2 / error + jnp.log(2 * np.pi * now * pivot / after))
    normal = by_term(law, jnp.where(noisy, normal, 0.0)) + filtered.offset
    with broadcasting():
        exact = law.log_prob(values)
    whole_variance = by_term(law, update.pivot)
    share = by_term(law, jnp.where(noisy, hidden, update.pivot)) * reciprocal(whole_variance)
    doubt = share**4
    counts, doubted = (doubt < 1) & (exact > -jnp.inf), doubt > 1e-12
    ratio = jnp.where(counts, exact - normal, 0.0) + jnp.log1p(-jnp.where(counts, doubt, 0.0))
    rest = jnp.log(jnp.where(doubted, doubt, 1.0))
    mixed = jnp.where(counts, jnp.logaddexp(ratio, rest), rest)
    return jnp.where(doubted, mixed, jnp.where(counts, ratio, -jnp.inf))


@jax.custom_jvp
def eliminate(matrix: Array, least: Array) -> tuple[Array, Array]:
    """The inverse of L, and the diagonal of D, for a covariance matrix L D Lᵀ.

    D is the variance of each value given those before it. One that is not above `least` is made 0,
    and informs no later value. LAPACK would refuse that, and may deadlock in several threads.
    """
    size = len(matrix)
    places = jnp.arange(size)

    def clear(row: Value, rows: Array) -> Array:
        pivot = rows[row, row]
        factor = jnp.where((places > row) & (pivot > least[row]), rows[row, :size] / pivot, 0.0)
        return rows - factor[:, None] * rows[row][None]

    rows = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], 1)
    rows = lax.fori_loop(0, size - 1, clear, rows, unroll=size <= 4)
    pivots = jnp.diagonal(rows)
    return rows[:, size:], jnp.where(pivots <= least, 0.0, pivots)


@eliminate.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    inverse, pivots = eliminate(*primals)
    change = product(product(inverse, tangents[0]), inverse.T)
    lower = jnp.tril(change, -1) * reciprocal(pivots)[None]
    return (inverse, pivots), (-product(lower, inverse), jnp.diagonal(change) * (pivots != 0))


def reciprocal(x: Array) -> Array:
    """1 / x, and 0 for 0."""
    return jnp.where(x == 0, 0.0, 1 / jnp.where(x == 0, 1.0, x))
