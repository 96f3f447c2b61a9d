import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import InputError
from diffpop import matrix as m
from diffpop.data.stage_matrix import StageMatrix

U, F = np.array([[0, 0], [0.5, 0.8]]), np.array([[0, 1.0], [0, 0]])


def test_lifespans():
    assert_allclose(m.fundamental_matrix(U), [[1, 0], [2.5, 5]])
    assert_allclose(m.life_expectancy(U), [3.5, 5])
    assert_allclose(m.lifespan_variance(U), [16.25, 20])


def test_a_mixed_cohort_adds_the_variance_between_stages():
    A = StageMatrix.from_parts(U, F, ["calf", "cow"])
    assert m.life_expectancy(A, "cow") == pytest.approx(5)
    assert m.lifespan_variance(A, {"calf": 2, "cow": 2}) == pytest.approx(18.125 + 0.75**2)


def test_animals_that_never_die():
    assert m.life_expectancy([[0, 0], [0.5, 1]]).tolist() == [np.inf, np.inf]
    assert m.fundamental_matrix([[0, 0], [0.5, 1]]).tolist() == [[1, 0], [np.inf, np.inf]]
    assert m.lifespan_variance([[0.5, 0], [0, 1]]).tolist() == [2, np.inf]
    assert m.life_expectancy([[0.7, 0.1], [0.3, 0.2 + 0.7]]).tolist() == [np.inf, np.inf]
    assert m.longevity([[0, 0], [0.5, 1]]) == np.inf
    slopes = jax.grad(lambda U: m.life_expectancy(U)[0])(np.array([[0, 0], [0.5, 1]]))
    assert np.isnan(slopes).all()


def test_survival_above_one_is_refused():
    too_high = np.array([[0.6, 0.3], [0.6, 0.8]])
    with pytest.raises(InputError, match="adds up to more than 1"):
        m.life_expectancy(too_high)
    assert np.isnan(jax.jit(m.life_expectancy)(too_high)).all()
    assert np.isnan(jax.jit(m.longevity)(too_high))


def test_longevity_is_a_whole_number_without_a_derivative():
    # 0.5 * 0.8 ** 17 = 0.0113 are alive at 18, and 0.0090 at 19.
    assert m.longevity(U) == 19
    assert m.longevity(U, threshold=0.6) == 1
    assert np.isnan(jax.grad(m.longevity)(U)).all()


def test_rates_by_age():
    assert_allclose(m.survivorship(U, steps=3), [1, 0.5, 0.4, 0.32])
    assert_allclose(m.fertility_by_age(U, F, steps=3), [0, 1, 1, 1])
    assert_allclose(m.fertility_by_age(np.tril(U, -1), F, steps=3), [0, 1, 0, 0])
    assert_allclose(m.fertility_by_age(U * 1e-200, F, steps=3), [0, 1, 1, 1])


def test_maturity():
    """Calves stay with chance 0.5, and mature into two stages with chances 0.3 and 0.1."""
    U = [[0.5, 0, 0], [0.3, 0.5, 0], [0.1, 0.4, 1]]
    F = [[0, 1, 2], [0, 0, 0], [0, 0, 0]]
    assert m.maturity_probability(U, F) == pytest.approx(0.8)
    assert m.age_at_maturity(U, F) == pytest.approx(3)
    assert m.age_at_maturity(U, F, start=1) == pytest.approx(1)
    assert_allclose(m.stage_at_maturity(U, F), [0, 0.75, 0.25])
    assert m.maturity_probability(U, np.zeros((3, 3))) == 0
    assert np.isnan(m.age_at_maturity(U, np.zeros((3, 3))))
