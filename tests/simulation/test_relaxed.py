"""The smooth stand-ins keep the moments of the draws that they replace."""

import jax
import numpy as np
import pytest

from diffpop.simulation.relaxed import smooth_binomial, smooth_poisson

LEVELS = (np.arange(200_000) + 0.5) / 200_000


@pytest.mark.parametrize(("n", "p"), [(3, 0.5), (10, 0.08), (35, 0.14), (20, 0.97), (5000, 0.3)])
def test_binomial(n, p):
    drawn = np.asarray(jax.jit(smooth_binomial)(LEVELS, float(n), p), float)
    assert drawn.mean() == pytest.approx(n * p, rel=1e-3)
    assert drawn.var() == pytest.approx(n * p * (1 - p), rel=0.02)
    assert 0 <= drawn.min() <= drawn.max() <= n


@pytest.mark.parametrize("rate", [1.0, 7.0, 400.0])
def test_poisson(rate):
    drawn = np.asarray(jax.jit(smooth_poisson)(LEVELS, rate), float)
    assert (drawn.mean(), drawn.var()) == pytest.approx((rate, rate), rel=0.01)
