import jax
import numpy as np
import pytest

import diffpop as dp


@pytest.fixture(scope="session")
def herd():
    """Nine surveys with gaps, and no losses."""
    years = [2000, 2001, 2002, 2004, 2005, 2008, 2009, 2010, 2012]
    return dp.Surveys(years, [100, 118, 109, 141, 135, 190, 171, 214, 230])


@pytest.fixture(scope="module")
def dennis(herd):
    """Its posterior under exponential growth with process noise."""
    return dp.sample(dp.growth.Exponential, herd, "process", "log", key=jax.random.key(0))


@pytest.fixture(scope="session")
def agrees():
    """Asserts that draws follow a density given on a grid, within their Monte Carlo error."""

    def agrees(posterior, name, values, log_density, index=()):
        weights = np.exp(log_density - log_density.max())
        weights /= weights.sum()
        # The share of the mass below a quantile of the draws has a binomial error.
        levels, place = np.unique(np.broadcast_to(values, weights.shape), return_inverse=True)
        mass = np.bincount(place.ravel(), weights.ravel())
        shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
        quantiles = np.quantile(posterior.draws[name][:, *index], shares)
        below = np.interp(quantiles, levels, np.cumsum(mass) - mass / 2)
        errors = np.sqrt(shares * (1 - shares) / np.asarray(posterior.ess[name])[index])
        assert np.abs((below - shares) / errors).max() < 4, (name, below)

    return agrees
