"""A baseline that looked ahead would bias every gradient, by too little for sampling to show."""

import jax
import numpy as np

from diffpop.gradients.baseline import _features, _products, predict


def test_a_replicates_future_never_reaches_its_own_prediction():
    total = np.exp(3 + 0.1 * np.random.default_rng(0).normal(size=(50, 256)).cumsum(0))
    predicted, settled = jax.jit(lambda *given: predict(*given, 256)), np.zeros((9, 256))
    before = predicted(total[-1], total, settled)
    assert np.std(total[-1] - before[40]) < 0.6 * np.std(total[-1])
    for step in (9, 10, 11):
        changed = total.copy()
        changed[step + 1 :, 0] *= 5
        after = predicted(changed[-1], changed, settled)
        np.testing.assert_array_equal(after[: step + 1, 0], before[: step + 1, 0])


def test_no_product_of_features_is_left_out():
    size, linear, settled, outcome = 2 * np.random.default_rng(0).normal(size=(4, 256))
    rows = np.stack([*jax.jit(_features)(size, linear, settled), outcome])
    np.testing.assert_allclose(jax.jit(_products)(rows), rows @ rows.T, atol=1e-3)
