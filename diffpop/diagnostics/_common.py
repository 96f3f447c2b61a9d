"""What intervals and checks share: their arguments, and the allowance for few surveys."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import stats

from diffpop._errors import InputError
from diffpop.inference.problem import Problem
from diffpop.inference.result import Fit

NOISES = ("process_sd", "survey_sd", "dispersion")


def checked_level(level: Any) -> float:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def checked_fit(fit: Any) -> Problem:
    """The problem of a fit that has converged."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a result of dp.fit, not {type(fit).__name__}.")
    if not fit.converged:
        raise InputError(f"The fit of {fit.name} did not converge: {fit.failure}.")
    return fit.problem


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator that depends on the key alone."""
    try:
        data = np.asarray(jax.random.key_data(key))
        if data.ndim == 1:
            return np.random.default_rng(data)
    except (TypeError, AttributeError):
        pass
    raise InputError(f"key must be one key from jax.random.key, not {key!r}.")


def central(draws: np.ndarray, level: float) -> tuple[Any, Any]:
    """The ends of the interval that leaves equal tails of the draws, along their first axis."""
    level = checked_level(level)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high


def is_noise(problem: Problem) -> np.ndarray:
    """Which entries of the vector measure noise."""
    return np.array([slot.name in NOISES for slot in problem.form.entries])


def spare_surveys(problem: Problem) -> float:
    """The degrees of freedom with which noise is estimated. Infinite if it is all known."""
    if not np.any(problem.free & is_noise(problem)):
        return np.inf
    return max(problem.n_observations - int(np.sum(problem.free & ~is_noise(problem))), 1)


def cutoff(problem: Problem, level: float, parameters: int = 1) -> float:
    """How far the log-likelihood falls at the edge of a confidence region.

    When noise is estimated it comes from the F distribution, which is exact for a linear model.
    """
    spare = spare_surveys(problem)
    if np.isinf(spare):
        return float(stats.chi2.ppf(level, parameters) / 2)
    excess = parameters / spare * stats.f.ppf(level, parameters, spare)
    return float(problem.n_observations / 2 * np.log1p(excess))


def with_warnings(lines: Sequence[str], warnings: Sequence[str]) -> str:
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in warnings)])
