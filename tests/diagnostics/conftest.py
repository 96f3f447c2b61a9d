from types import SimpleNamespace

import numpy as np
import pytest

import diffpop as dp

YEARS = np.array([0, 1, 2, 4, 5, 8, 9, 10, 12, 13, 14, 15])
COUNTS = np.array([100, 118, 109, 141, 135, 190, 171, 214, 230, 221, 262, 270])


@pytest.fixture(scope="session")
def line():
    """A fit that is a regression of log count on time, and that regression by least squares."""
    design, logs = np.column_stack([np.ones(12), YEARS]), np.log(COUNTS)
    best, (squares,), *_ = np.linalg.lstsq(design, logs)
    errors = np.sqrt(squares / 10 * np.diag(np.linalg.inv(design.T @ design)))
    fit = dp.fit(dp.growth.Exponential, dp.Surveys(YEARS, COUNTS), scale="log")
    return SimpleNamespace(
        fit=fit, design=design, logs=logs, best=best, squares=squares, errors=errors
    )


@pytest.fixture(scope="session")
def walk():
    """The same counts as a random walk with drift."""
    return dp.fit(dp.growth.Exponential, dp.Surveys(YEARS, COUNTS), "process", "log")
