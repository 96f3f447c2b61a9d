import jax
import numpy as np
import pytest
from scipy import special

from diffpop.random._series import expm1, minus_log1m, rough_normal_quantile


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_they_are_as_close_as_they_say(dtype):
    eps = np.finfo(dtype).eps
    p, x = (np.geomspace(1e-12, most, 2000).astype(dtype) for most in (0.5, 80))
    u = np.geomspace(eps / 2, 0.5, 2000).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        ours = jax.jit(minus_log1m)(p), jax.jit(expm1)(x), jax.jit(rough_normal_quantile)(u)
    p, x, u = (np.float64(values) for values in (p, x, u))
    np.testing.assert_allclose(ours[0], -np.log1p(-p), rtol=3 * eps)
    assert np.all(np.abs(np.float64(ours[1]) / np.expm1(x) - 1) < 3 * eps * np.maximum(x, 1))
    z = special.ndtri(u)
    assert np.all(np.abs(np.float64(ours[2]) - z) < np.where(z > -4, 3e-6, 2e-4))
