"""Lifetime reproduction, the length of a generation, and the chance in births and deaths.

`U` is survival and movement between stages, and `F` is reproduction. A `StageMatrix` that is split
can stand for both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffpop._errors import InputError, check_choice
from diffpop._parameters import Value, is_traced
from diffpop.data.stage_matrix import SURVIVAL_SLACK
from diffpop.matrix._chain import Visits, leads, rare_visits, visits
from diffpop.matrix._elimination import reachable
from diffpop.matrix._noda import TIE, Perron
from diffpop.matrix._numerics import dot, logarithmic_mean, relative_expm1, replaced
from diffpop.matrix._perron import REPEATED, perron
from diffpop.matrix._precision import precise
from diffpop.matrix._scaling import Scaled, exponent, in_units, scaled
from diffpop.matrix.inputs import as_matrix, as_parts, explained, require, spoiled_unless


@precise
def net_reproductive_rate(U: Value, F: Value | None = None) -> Float[Array, ""]:
    """The factor by which the population grows in a generation, R0.

    The Perron root of F (I - U)^-1. With one kind of newborn it is the offspring that one can
    expect in its life. It is infinite if some animals breed for ever.

    >>> float(net_reproductive_rate([[0, 0], [0.5, 0.5]], [[0, 1], [0, 1]]))
    3.0
    """
    U, F = as_parts(U, F)
    generation, endless = _next_generation(F, visits(U))
    return replaced(endless, jnp.inf, perron(generation).root)


@precise
def newborn_structure(U: Value, F: Value | None = None) -> Float[Array, " stage"]:
    """The share of offspring that enter each stage, at the stable structure: F w / e' F w.

    It is the `start` of a cohort when there are many kinds of newborn, as in an integral
    projection model. It is NaN if nothing breeds at the stable structure.

    >>> newborn_structure([[0, 0], [0.5, 0.5]], [[0, 3], [0, 1]]).tolist()
    [0.75, 0.25]
    """
    U, F = as_parts(U, F)
    newborns = dot(F, perron(U + F).right)
    reason = f"There are no newborns if nothing breeds. Otherwise: {REPEATED}"
    return explained(newborns / newborns.sum(), reason)


@precise
def generation_time(U: Value, F: Value | None = None, kind: str = "renewal") -> Float[Array, ""]:
    """The length of a generation, in steps. The three kinds agree if the growth rate is 1.

    Args:
        kind: `"renewal"` is the time to grow by the net reproductive rate, log R0 / log growth
            rate, taken smoothly through a growth rate of 1. `"parent_age"` is the mean age of
            newborns' parents at the stable structure, growth rate / (v' F w). `"cohort"` is the
            mean age at which a cohort has its offspring. Offspring of several kinds are weighted
            by their reproductive value.

    It is NaN if nothing breeds. If stages that never breed set the growth rate, `"parent_age"` is
    infinite, and `"renewal"` describes those stages and not a generation.
    """
    check_choice("kind", kind, ("renewal", "parent_age", "cohort"))
    U, F = as_parts(U, F)
    if kind == "parent_age":
        time = _parent_age(F, perron(U + F))
    else:
        generation, endless, N, units, common = _scaled_generation(U, F)
        lifetime = perron(generation)
        if kind == "cohort":
            time = _cohort(N, lifetime)
        else:
            time = _renewal(F, N, lifetime, perron(U + F), units, common)
        time = replaced(endless, jnp.inf, time)
    return explained(time, f"There is no generation time if nothing breeds. Otherwise: {REPEATED}")


@jax.jit
def _next_generation(F: Array, life: Visits) -> tuple[Array, Array]:
    """Lifetime offspring by kind, and whether a line of descent has an endless breeder."""
    generation = dot(F, life.finite)
    endless = leads(F > 0, life.endless)
    return generation, (endless & reachable(endless | (generation > 0)).T).any()


@jax.jit
def _scaled_generation(U: Array, F: Array) -> tuple[Array, Array, Array, Array, Array]:
    """`_next_generation` over `2 ** common`, and N, in `units` that show the rarest breeders."""
    life, units = rare_visits(U, F.any(1).astype(F.dtype), F.any(0))
    common = units.min() + exponent(F.max())
    return *_next_generation(in_units(F, units, common), life), life.finite, units, common


@jax.jit
def _parent_age(F: Array, step: Perron) -> Array:
    return spoiled_unless(F.sum() > 0, step.root / dot(step.left, F, step.right))


@jax.jit
def _cohort(N: Array, lifetime: Perron) -> Array:
    return spoiled_unless(lifetime.root > 0, dot(lifetime.left, N, lifetime.right))


@jax.jit
def _renewal(
    F: Array, N: Array, lifetime: Perron, step: Perron, units: Array, common: Array
) -> Array:
    log_R0, growth, newborns = Scaled(lifetime.root, common).log, step.root, lifetime.right
    v = scaled(step.left, units)
    # (R0 - 1) / (growth - 1) is exactly v' N newborns / v' newborns, which has no 0 / 0.
    near = (abs(log_R0) < 0.5) & (dot(step.left, F, step.right) > 0) & (dot(v, newborns) > 0)
    ratio = dot(v, N, newborns) / jnp.where(near, dot(v, newborns), 1)
    smooth = ratio * logarithmic_mean(growth, 1.0) / relative_expm1(jnp.where(near, log_R0, 0))
    # A growth rate within rounding of 1 leaves its logarithm with no digits to divide by.
    eps, log_growth = jnp.finfo(growth.dtype).eps, jnp.log(jnp.where(near, 2, growth))
    lost = abs(log_growth) < 1000 * eps
    endless = (abs(log_growth) <= TIE * eps) & (abs(log_R0) > eps**0.5)
    direct = abs(log_R0 / jnp.where(lost, 1, log_growth))
    direct = replaced(endless, jnp.inf, spoiled_unless(~lost | endless, direct))
    return spoiled_unless(lifetime.root > 0, jnp.where(near, smooth, direct))


@precise
def demographic_variance(
    A: Value, F: Value | None = None, *, kind: str = "independent", births: str = "single"
) -> Float[Array, ""]:
    """The variance that one animal's luck adds to the log growth rate in a step.

    In a population of N, near its stable structure, log growth has this variance over N. It is
    the variance of the reproductive value that an animal leaves to the next step, averaged over
    the stable structure and divided by the squared growth rate.

    Args:
        A: The whole matrix, or `U` if `F` is given.
        kind: `"independent"` treats every entry as a coin of its own, which is equation 45 of
            Law, Fike and Lent: the sum of v[i]^2 w[j] A[i, j] (1 - A[i, j]). `"multinomial"`
            gives an animal just one fate, so that staying excludes advancing. It needs survival
            and reproduction apart.
        births: `"single"` for at most one offspring a step, or `"poisson"` for litters.

    Births are independent of the parent's survival. With single births, more than one offspring
    a step is refused.
    """
    check_choice("kind", kind, ("independent", "multinomial"))
    check_choice("births", births, ("single", "poisson"))
    advice = "For litters, give U and F apart and use births='poisson'."
    if kind == "independent" and births == "single":
        coins = as_matrix(A) if F is None else jnp.add(*as_parts(A, F))
        if not is_traced(coins):
            for row, column in np.argwhere(coins > 1):
                raise InputError(f"A[{row}, {column}] is above 1, so it is not a chance. {advice}")
        fates, young = spoiled_unless((coins <= 1).all(), coins), jnp.zeros_like(coins)
    else:
        fates, young = as_parts(A, F)
        if births == "single":
            message = f"A column of F adds up to more than one offspring. {advice}"
            young = require(young.sum(0) <= 1 + SURVIVAL_SLACK, young, message)
    root, w, v, _ = perron(fates + young)
    # A squared reproductive value may overflow, so a stable share comes between its factors.
    survivors, offspring = v[:, None] / root * fates, v[:, None] / root * young
    squares = ((survivors + offspring) * w[None] * (v[:, None] / root)).sum()
    means = survivors.sum(0, keepdims=True) if kind == "multinomial" else survivors
    if births == "single":
        means = jnp.vstack([means, offspring.sum(0)])
    return explained(squares - (means * w[None] * means).sum(), REPEATED)
