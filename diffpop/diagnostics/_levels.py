"""The level of an interval."""

from typing import Any

import numpy as np

from diffpop._errors import InputError


def checked_level(level: Any) -> float:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def central(draws: np.ndarray, level: float) -> tuple[Any, Any]:
    """The ends of the interval that leaves equal tails of the draws, along their first axis."""
    level = checked_level(level)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return low, high
