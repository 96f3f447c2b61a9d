"""What intervals and checks share: tails of draws, the allowance for few surveys, and summaries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from diffpop.inference._uncertainty import checked_level, spare_surveys
from diffpop.inference.problem import Problem
from diffpop.inference.result import Fit


def central(draws: np.ndarray, level: float) -> tuple[Any, Any]:
    """The ends of the interval that leaves equal tails of the draws, along their first axis."""
    level = checked_level(level)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high


def cutoff(problem: Problem, level: float, parameters: int = 1) -> float:
    """How far the log-likelihood falls at the edge of a confidence region.

    When noise is estimated it comes from the F distribution, which is exact for a linear model.
    """
    spare = spare_surveys(problem)
    if np.isinf(spare):
        return float(stats.chi2.ppf(level, parameters) / 2)
    excess = parameters / spare * stats.f.ppf(level, parameters, spare)
    return float(problem.n_observations / 2 * np.log1p(excess))


def understated(fit: Fit) -> tuple[str, ...]:
    """A warning, if the fit may have mistaken process noise for survey error."""
    if "process_sd" not in fit.doubtful_noises:
        return ()
    return (
        "Process noise might be zero here. Maximum likelihood then tends to understate it, which "
        "makes intervals too narrow. Use dp.sample for them.",
    )


def with_warnings(lines: Sequence[str], warnings: Sequence[str]) -> str:
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in warnings)])
