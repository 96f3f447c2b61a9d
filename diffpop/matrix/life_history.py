"""What a matrix implies for one animal's life: its length, its maturity and its rates by age.

`U` is survival and movement between stages, and `F` is reproduction. A `StageMatrix` that is split
can stand for both. `start` is a stage, by name or position, or a cohort's counts by stage. Times
are in the matrix's own steps.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffpop._errors import InputError, warn
from diffpop._parameters import PROBABILITY, Domain, Value, whole_number
from diffpop.matrix._chain import leads, mortal_part, rare_visits, visits
from diffpop.matrix._numerics import dot, no_derivative, replaced
from diffpop.matrix._precision import precise
from diffpop.matrix._scaling import scaled
from diffpop.matrix.inputs import (
    as_numbers,
    as_parts,
    as_start,
    as_survival,
    readable,
    spoiled_unless,
)

# Longevity beyond 2 ** _DOUBLINGS steps counts as infinite.
_DOUBLINGS = 20


@precise
def fundamental_matrix(U: Value) -> Float[Array, "visited start"]:
    """The steps that an animal now in stage `j` can expect to spend in stage `i`, at `[i, j]`.

    N = (I - U)^-1, which counts the present step. It is infinite for a stage that can be reached
    and that animals never leave or die in.
    """
    N, endless = visits(as_survival(U))
    return replaced(endless, jnp.inf, N)


@precise
def life_expectancy(U: Value, start: Value | None = None) -> Float[Array, "*stage"]:
    """The mean number of censuses at which an animal is alive, counting the present one.

    The column sums of the fundamental matrix: one for each stage, or one number given a `start`.
    It is infinite if some animals never die.

    >>> life_expectancy([[0, 0], [0.5, 0.75]]).tolist()
    [3.0, 4.0]
    """
    return _lifespan(as_survival(U), None if start is None else as_start(start, U))[0]


@precise
def lifespan_variance(U: Value, start: Value | None = None) -> Float[Array, "*stage"]:
    """The variance among animals of the lifespan whose mean is `life_expectancy`.

    e'N(2N - I) less the squared mean. For a mixed `start` it includes the differences between the
    stages. It is infinite if some animals never die.
    """
    return _lifespan(as_survival(U), None if start is None else as_start(start, U))[1]


@jax.jit
def _lifespan(U: Array, cohort: Array | None) -> tuple[Array, Array]:
    N, endless = visits(U)
    U, mean, endless = mortal_part(U)[0], N.sum(0), endless.any(0)
    # Each step adds the variance of the time then left. Unlike a mean square, that cancels nothing.
    left, deaths = dot(mean, U), 1 - U.sum(0)
    deaths = deaths - jax.lax.stop_gradient(jnp.minimum(deaths, 0))
    variance = dot((U * (mean[:, None] - left[None]) ** 2).sum(0) + deaths * left**2, N)
    if cohort is not None:
        overall = dot(mean, cohort)
        variance = dot(variance + (mean - overall) ** 2, cohort)
        mean, endless = overall, leads(endless, cohort > 0)
    return replaced(endless, jnp.inf, mean), replaced(endless, jnp.inf, variance)


@precise
def longevity(U: Value, start: Value = 0, threshold: Value = 0.01) -> Float[Array, ""]:
    """The first age at which less than the share `threshold` of a cohort is alive.

    A whole number, whose derivative is NaN. It is infinite if survivorship is still not below
    `threshold` after a million steps.
    """
    threshold = as_numbers("threshold", threshold, Domain(0, 1, open=True))
    return _longevity(as_survival(U), as_start(start, U), threshold)


@jax.jit
def _longevity(U: Array, cohort: Array, threshold: Array) -> Array:
    def leap(state: tuple[Array, Array], jump: tuple[Array, Array]) -> tuple[tuple, None]:
        (age, alive), (steps, power) = state, jump
        later = dot(power, alive)
        enough = later.sum() >= threshold
        return (age + enough * steps, jnp.where(enough, later, alive)), None

    _, powers = jax.lax.scan(lambda P, _: (dot(P, P), P), U, length=_DOUBLINGS)
    jumps = (2 ** jnp.arange(_DOUBLINGS), powers)
    (age, _), _ = jax.lax.scan(leap, (jnp.array(1), cohort), jumps, reverse=True)
    inputs = no_derivative(U.sum() + cohort.sum() + threshold, True)
    return jnp.where(age < 2**_DOUBLINGS, age, jnp.inf) + 0 * inputs


@precise
def survivorship(U: Value, *, steps: int, start: Value = 0) -> Float[Array, " age"]:
    """The share of a cohort that is alive at ages 0 to `steps`: l(x) = e' U^x start."""
    survival = as_survival(U)
    return _by_age(survival, survival, as_start(start, U), whole_number("steps", steps))[0]


@precise
def fertility_by_age(
    U: Value, F: Value | None = None, *, steps: int, start: Value = 0
) -> Float[Array, " age"]:
    """The mean offspring, counted at the next census, of a survivor aged 0 to `steps`.

    m(x) = e' F U^x start / l(x). It is 0 at ages that no animal reaches, so that the sum of
    l(x) m(x) is lifetime offspring.
    """
    return _by_age(*as_parts(U, F), as_start(start, U), whole_number("steps", steps))[1]


@functools.partial(jax.jit, static_argnames="steps")
def _by_age(U: Array, F: Array, cohort: Array, steps: int) -> tuple[Array, Array]:
    def age(state: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        # The cohort is kept near a total of 1, so that its structure outlasts underflow.
        scale, alive = state
        total = alive.sum()
        unit = jnp.where(total == 0, 1, total)
        births = no_derivative(dot(F, alive).sum() / unit, total == 0)
        unit = jax.lax.stop_gradient(unit)
        return (scale * unit, dot(U, alive / unit)), (scale * total, births)

    return jax.lax.scan(age, (1 + 0 * U.sum(), cohort), length=steps + 1)[1]


@precise
def maturity_probability(
    U: Value, F: Value | None = None, *, start: Value = 0, breeding: Value = None
) -> Float[Array, ""]:
    """The chance of living to enter a stage that breeds, which is any with an entry in `F`.

    Args:
        breeding: The chance of breeding in a step, for each stage. Maturity is then the first step
            in which an animal does breed. An integral projection model usually needs it.
    """
    return _maturing(*_until_maturity(U, F, start, breeding))


@precise
def age_at_maturity(
    U: Value, F: Value | None = None, *, start: Value = 0, breeding: Value = None
) -> Float[Array, ""]:
    """The mean age of first entering a stage that breeds, among the animals that do.

    The first census counts as 1, as it does in `life_expectancy`, so an animal that starts mature
    has age 1, and ages in `survivorship` are one less. It is NaN if no animal matures.
    `breeding` is as in `maturity_probability`.
    Source: Caswell (2001), Matrix Population Models, section 5.3.3.
    """
    return _maturity(*_until_maturity(U, F, start, breeding))[0]


@precise
def stage_at_maturity(
    U: Value, F: Value | None = None, *, start: Value = 0, breeding: Value = None
) -> Float[Array, " stage"]:
    """The share of maturing animals that first breed in each stage. NaN if none matures."""
    return _maturity(*_until_maturity(U, F, start, breeding))[1]


@jax.jit
def _maturing(immature: Array, breeds: Array, cohort: Array) -> Array:
    return (breeds * dot(visits(immature).finite, cohort)).sum()


@jax.jit
def _maturity(immature: Array, breeds: Array, cohort: Array) -> tuple[Array, Array]:
    (N, _), units = rare_visits(immature, cohort, breeds > 0)
    time = dot(N, scaled(cohort, -units))
    first = breeds * time
    return (breeds * dot(N, time)).sum() / first.sum(), first / first.sum()


def _until_maturity(matrix: Value, F: Value, start: Value, breeding: Value) -> tuple[Array, ...]:
    """A chain that ends at maturity, the chance of maturing in each stage, and the cohort."""
    (U, births), cohort = as_parts(matrix, F), as_start(start, matrix)
    if breeding is not None:
        breeding = jnp.asarray(as_numbers("breeding", breeding, PROBABILITY))
        if breeding.shape != cohort.shape:
            raise InputError(
                f"breeding needs a chance for each of {len(U)} stages: {breeding.shape}."
            )
    immature, breeds = _immature(U, births, breeding)
    if breeding is None and (mesh := getattr(matrix, "mesh", None)) is not None:
        mature = readable(breeds)
        if mature is not None and mature[mesh.sized].all():
            warn(
                "Every size has some offspring, so every size counts as mature. Give the chance of "
                "breeding at each size as breeding=."
            )
    return immature, breeds, cohort


@jax.jit
def _immature(U: Array, F: Array, breeding: Array | None) -> tuple[Array, Array]:
    breeds = (F.sum(0) > 0).astype(U.dtype) if breeding is None else breeding
    return spoiled_unless(jnp.isfinite(F).all(), U * (1 - breeds[None])), breeds
