import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from diffpop import DiffpopWarning
from diffpop import matrix as m

A = np.array([[0, 1, 5], [0.3, 0, 0], [0, 0.5, 0.1]])
LAST = np.diag([0, 0, 1])
N = np.array([0.2, 0.1, 0.7])


def standardised(A):
    return A / np.linalg.eigvals(A).real.max()


TOTALS = np.array([np.linalg.matrix_power(standardised(A), t).sum(0) for t in range(400)])


def scipy_kreiss(A, sign):
    def column(r, stage):
        return -sign * (r - 1) * np.linalg.inv(r * np.eye(3) - standardised(A)).sum(0)[stage]

    options = {"bounds": (1 + 1e-7, 20), "options": {"xatol": 1e-10}}
    return -sign * min(minimize_scalar(column, args=(j,), **options).fun for j in range(3))


def test_indices_against_matrix_powers():
    path = TOTALS @ N
    ours = [f(A, N) for f in (m.reactivity, m.inertia, m.max_amplification, m.max_attenuation)]
    assert_allclose(ours, [path[1], path[-1], path.max(), path.min()])


def test_bounds_against_matrix_powers():
    assert_allclose(m.reactivity_bounds(A), [TOTALS[1].min(), TOTALS[1].max()])
    assert_allclose(m.inertia_bounds(A), [TOTALS[-1].min(), TOTALS[-1].max()])
    assert_allclose(m.amplification_bounds(A), [TOTALS.min(), TOTALS.max()])
    assert_allclose(m.transient_envelope(A, 5), [TOTALS[:6].min(1), TOTALS[:6].max(1)])


def numpy_inertia(A, sign):
    (roots, right), (same, left) = np.linalg.eig(A), np.linalg.eig(A.T)
    w, v = right[:, roots.real.argmax()].real, left[:, same.real.argmax()].real
    return sign * np.max(sign * v * w.sum() / (v @ w))


@jax.jit
def kreiss_and_two_derivatives(A):
    def slope(t):
        return jax.jvp(lambda t: m.kreiss_bounds(A + t * LAST), (t,), (1.0,))

    (value, _), (first, second) = jax.jvp(slope, (0.0,), (1.0,))
    return value, first, second


@pytest.mark.parametrize(
    ("matrix", "sign", "oracle"),
    [
        # The extreme is at a discount above 1 in these, and in the limit, the inertia, after them.
        ([[0, 3, 0.2], [0.3, 0, 0], [0, 0.5, 0.91]], -1, scipy_kreiss),
        ([[0.1, 4, 0.3], [0.1, 0.2, 0.5], [0.3, 0.1, 0.61]], 1, scipy_kreiss),
        (A, -1, numpy_inertia),
        (A, 1, numpy_inertia),
    ],
)
def test_kreiss_bounds_and_their_curvature(matrix, sign, oracle):
    matrix = np.array(matrix)
    value, first, second = (both[sign > 0] for both in kreiss_and_two_derivatives(matrix))
    low, mid, high = (oracle(matrix + t * LAST, sign) for t in (-1e-3, 0, 1e-3))
    assert value == pytest.approx(mid, rel=1e-7)
    assert first == pytest.approx((high - low) / 2e-3, rel=2e-4)
    assert second == pytest.approx((high - 2 * mid + low) / 1e-6, rel=1e-3)
    assert (sign * (value - numpy_inertia(matrix, sign)) > 1e-5) == (oracle is scipy_kreiss)


def test_a_slow_rise_ends_at_the_inertia():
    slow = [[1, 0, 0], [0.001, 0.9999, 0], [0, 0, 0.5]]
    assert m.max_amplification(slow, [1, 0, 0]) == pytest.approx(11)


def test_a_peak_beyond_the_horizon_is_not_guessed():
    late = [[1, 0, 0], [0, 0.9999, 0], [0, 1, 0.9998]]
    with pytest.warns(DiffpopWarning, match="horizon"):
        assert np.isnan(m.max_amplification(late, [0, 1, 0]))


def test_a_periodic_matrix_repeats_its_extremes():
    assert_allclose(m.amplification_bounds([[0, 0, 4], [0.5, 0, 0], [0, 0.5, 0]]), [0.25, 4])
