import jax
import numpy as np
import pytest

import diffpop as dp


@pytest.fixture
def key():
    return jax.random.key(4)


@pytest.fixture
def assert_mean():
    """Check that samples on the first axis have this mean, to within four standard errors."""

    def check(samples, expected, also=0.0):
        samples = np.asarray(samples, float)
        error = np.hypot(samples.std(0) / np.sqrt(len(samples)), also)
        gap = np.abs(samples.mean(0) - expected)
        assert np.all(gap <= 4 * error + 1e-5 * (1 + np.abs(expected))), (samples.mean(0), expected)

    return check


@pytest.fixture
def after():
    """The projected counts after one step of some processes."""

    def step(initial, *processes):
        model = dp.Model(**{f"p{at}": process for at, process in enumerate(processes)})
        return np.asarray(dp.project(model, initial, 1).counts[-1])

    return step
