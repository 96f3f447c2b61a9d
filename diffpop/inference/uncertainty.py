"""What the curvature of the likelihood says about the parameters, and draws that follow it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from diffpop._errors import InputError, warn
from diffpop._parameters import REAL
from diffpop.growth import Exponential
from diffpop.inference._kernels import in_blocks
from diffpop.inference.form import Form
from diffpop.inference.likelihood import Description, describe, objective
from diffpop.inference.problem import Problem
from diffpop.inference.series import Series
from diffpop.results.interval import tails

NOISES = ("process_sd", "survey_sd", "dispersion")
# A standard error this large, on the log scale, spans more than any population could.
_HOPELESS = 10.0


class Abundance(NamedTuple):
    """The number of animals at each step of a fit, with an interval."""

    time: np.ndarray
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Curvature(NamedTuple):
    """The inverse Hessian, unconstrained, with enough parameters held to make it exist."""

    covariance: np.ndarray  # zero for entries that are fixed or held
    unidentified: np.ndarray


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator that depends on the key alone."""
    try:
        data = np.asarray(jax.random.key_data(key))
        if data.ndim == 1:
            return np.random.default_rng(data)
    except (TypeError, AttributeError):
        pass
    raise InputError(f"key must be one key from jax.random.key, not {key!r}.")


def is_noise(problem: Problem) -> np.ndarray:
    """Which entries of the vector measure noise."""
    return np.array([slot.name in NOISES for slot in problem.form.entries])


def spare_surveys(problem: Problem) -> float:
    """The degrees of freedom with which noise is estimated. Infinite if it is all known."""
    if not np.any(problem.free & is_noise(problem)):
        return np.inf
    return max(problem.n_observations - int(np.sum(problem.free & ~is_noise(problem))), 1)


def curvature_at(problem: Problem, point: np.ndarray, hessian: np.ndarray) -> Curvature:
    box, entries = problem.box, problem.form.entries
    # A rate's unit is a large move for a search, but far from a hopeless standard error.
    unit = box.unit * [100.0 if slot.domain == REAL else 1.0 for slot in entries]
    unit = np.where(np.isnan(unit), np.where(point == 0, 1.0, np.abs(point)), unit)
    scaled = hessian * np.outer(unit, unit)

    def inverse(among: np.ndarray) -> np.ndarray:
        block = scaled[np.ix_(among, among)]
        size = np.sqrt(np.maximum(np.diag(block), 1.0))
        bends, axes = np.linalg.eigh(block / np.outer(size, size))
        whole = np.zeros_like(scaled)
        whole[np.ix_(among, among)] = (
            axes / np.maximum(bends, 1e-13) @ axes.T / np.outer(size, size)
        )
        return whole

    at_edge = box.free & ((point <= box.low + 1e-6) | (point >= box.high - 1e-6))
    unidentified = at_edge | (np.diag(inverse(box.free)) > _HOPELESS**2)
    moving = box.free & ~at_edge
    # Of the parameters on a ridge, the shape is held first and the growth rate last.
    order = np.array([{"r": 1, "K": 2, "initial": 1}.get(slot.name, 3) for slot in entries])
    while (loose := np.diag(covariance := inverse(moving)) > _HOPELESS**2).any():
        moving[np.argmax(loose * order)] = False
        unidentified |= loose
    return Curvature(covariance * np.outer(unit, unit), unidentified)


def natural_errors(form: Form, point: np.ndarray, curvature: Curvature) -> np.ndarray:
    """Standard errors on the natural scale, by the delta method. Infinite if unidentified."""
    slopes = np.ones(len(point))
    for entry, slot in enumerate(form.entries):
        low, high = slot.domain.low, slot.domain.high
        if np.isfinite(high - low):
            slopes[entry] = (high - low) * (1 - np.tanh(point[entry] / 2) ** 2) / 4
        elif slot.domain != REAL:
            slopes[entry] = np.exp(point[entry] if np.isfinite(low) else -point[entry])
    errors = slopes * np.sqrt(np.diag(curvature.covariance))
    return np.where(curvature.unidentified, np.inf, errors)


def _describe(vector: Any, series: Series, form: Form) -> Description:
    return describe(form.constrain(vector), series, form)


def describe_each(problem: Problem, vectors: np.ndarray) -> Description:
    """`describe` for rows of unconstrained parameters, in NumPy and without the padding."""
    found = in_blocks(_describe, vectors, problem.series, form=problem.form)
    return Description(*(part[:, : len(problem.steps.time)] for part in found))


def abundance_state(problem: Problem, vectors: np.ndarray) -> tuple[Any, Any]:
    """The mean and variance of the number of animals at each node, on the fit's scale."""
    described = describe_each(problem, vectors)
    share = np.reshape(problem.form.constrain(vectors, np).get("catchability", 1.0), (-1, 1))
    if problem.form.scale == "log":
        return described.state - np.log(share), described.state_variance
    return described.state / share, described.state_variance / share**2


def widening(problem: Problem, level: float) -> float:
    """How many standard errors an interval reaches, given how well the noise is known."""
    spare, tail = spare_surveys(problem), tails(level)[1]
    if np.isinf(spare):
        return float(special.ndtri(tail))
    return float(special.stdtrit(spare, tail) * np.sqrt(problem.n_observations / spare))


def draw_vectors(
    problem: Problem,
    point: np.ndarray,
    loglik: float,
    covariance: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Unconstrained draws about the optimum, without those that the data refute."""
    form, box = problem.form, problem.box
    entry = form.slot[form.lone_sd].first if form.lone_sd else -1
    estimate_sd = bool(form.lone_sd and box.free[entry])
    studentised = estimate_sd and not problem.steps.variance.any()
    moving = np.diag(covariance) > 0
    moving[entry] &= not studentised
    size = np.sqrt(np.diag(covariance)[moving])
    spreads, axes = np.linalg.eigh(covariance[np.ix_(moving, moving)] / np.outer(size, size))
    root = size[:, None] * axes * np.sqrt(np.maximum(spreads, 0.0))
    n, p = problem.n_observations, max(int(moving.sum()), 1)
    spare = max(n - p, 1)
    if studentised:
        worst = n / 2 * np.log1p(p / spare * special.fdtri(p, spare, 0.999))
    else:
        worst = special.chdtri(p, 0.001) / 2

    def propose(count: int) -> np.ndarray:
        vectors, widen = np.tile(point, (count, 1)), np.ones((count, 1))
        if studentised:
            widen = np.sqrt(n / random.chisquare(spare, (count, 1)))
            vectors[:, entry] += np.log(widen[:, 0])
        vectors[:, moving] += widen * random.standard_normal((count, moving.sum())) @ root.T
        return np.where(box.free, np.clip(vectors, box.low, box.high), point)

    if form.law is Exponential and studentised and "catchability" not in form.slot:
        return propose(count)
    kept, inputs = np.empty((0, len(point))), (estimate_sd, box.low[entry], problem.series)
    tried = 0
    while len(kept) < count and tried < (20 if len(kept) >= 200 else 60) * count:
        wanted = min(int(1.2 * (count - len(kept)) * (tried + 1) / (len(kept) + 1)) + 16, count)
        vectors, tried = propose(wanted), tried + wanted
        heights = -in_blocks(objective, vectors, *inputs, form=form)[0]
        kept = np.concatenate([kept, vectors[heights > loglik - worst]])
    if len(kept) < min(count, 50):
        warn(
            f"Only {len(kept)} of {tried} draws about the estimates fit the counts, so they "
            "understate the uncertainty. The likelihood is far from normal: use dp.sample."
        )
    return np.resize(kept if len(kept) else point, (count, len(point)))
