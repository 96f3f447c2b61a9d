import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import InputError
from diffpop import matrix as m

WAVY = np.array([[0, 1, 5], [0.3, 0, 0], [0, 0.5, 0.1]])


def numpy_ratio(A):
    moduli = np.sort(abs(np.linalg.eigvals(A)))
    return moduli[-1] / moduli[-2]


@pytest.mark.parametrize(
    ("name", "ratios", "half_lives"),
    [("mm1", [1.064, 1.274], [11.17, 2.86]), ("mm2", [1.064, 1.179], [11.18, 4.21])],
)
def test_great_fish_river(great_fish, name, ratios, half_lives):
    A = getattr(great_fish, name)
    assert_allclose([m.damping_ratio(A, rank) for rank in (2, 3)], ratios, atol=5e-4)
    assert_allclose([m.half_life(A, rank) for rank in (2, 3)], half_lives, atol=5e-3)
    assert m.oscillation_period(A) == np.inf


@pytest.mark.parametrize("A", [WAVY, np.array([[0, 1, 0], [0.5, 0.6, 0], [0, 0.2, 0.9]])])
def test_gradient_at_complex_and_real_roots(A):
    assert m.damping_ratio(A) == pytest.approx(numpy_ratio(A), rel=1e-12)
    nudges = 1e-6 * np.eye(9).reshape(9, 3, 3)
    differences = [(numpy_ratio(A + h) - numpy_ratio(A - h)) / 2e-6 for h in nudges]
    assert_allclose(np.ravel(jax.grad(m.damping_ratio)(A)), differences, rtol=1e-6, atol=1e-8)


def test_a_periodic_matrix_never_settles():
    A = [[0, 0, 2], [0.3, 0, 0], [0, 0.6, 0]]
    assert m.damping_ratio(A) == pytest.approx(1)
    assert m.half_life(A) == np.inf
    assert m.oscillation_period(A) == pytest.approx(3)


@pytest.mark.parametrize(
    "A", [[[1.0, 0, 0], [1, 0.5, 0], [0, 1, 0.5]], [[0.5, 1, 0], [0.5, 0, 0], [0, 1, 0.5]]]
)
def test_no_derivative_at_a_repeated_root_or_a_tie_in_modulus(A):
    value, gradient = jax.value_and_grad(m.damping_ratio)(np.array(A))
    assert value == pytest.approx(2)
    assert np.isnan(gradient).all()


def test_no_derivative_at_a_defective_root_that_rounding_splits():
    axes = np.linalg.qr(np.array([[1.0, 2, 0], [1, -1, 3], [1, 0, -1]]))[0]
    A = 1 + axes @ np.array([[0, 0, 0], [0, 0.5, 0.3], [0, 0, 0.5]]) @ axes.T
    value, gradient = jax.value_and_grad(m.damping_ratio)(A)
    assert value == pytest.approx(6)
    assert np.isnan(gradient).all()


def test_a_second_root_of_zero():
    assert m.damping_ratio(np.full((3, 3), 0.3)) == np.inf
    assert m.half_life(np.full((3, 3), 0.3)) == 0


def test_rank_is_checked():
    with pytest.raises(InputError, match="has 3 roots"):
        m.damping_ratio(WAVY, 4)
