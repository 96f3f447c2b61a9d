import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import InputError
from diffpop import matrix as m
from diffpop.data.stage_matrix import StageMatrix

CONTROL, TREATMENT = np.array([[0, 3], [0.6, 0.9]]), np.array([[0, 1], [0.35, 0.5]])


def growth(A):
    return np.linalg.eigvals(A).real.max(-1)


def test_exact_effects():
    effects = m.exact_ltre(StageMatrix(CONTROL, ["young", "old"]), TREATMENT)
    found = [effects["old", "young"], effects[0, 1], effects[(1, 0), (0, 1)]]
    assert_allclose(found, [-0.296, -0.519, 0.143], atol=5e-4)
    assert effects.values.sum() == pytest.approx(growth(TREATMENT) - growth(CONTROL))
    assert effects.table().loc["old → young × young → old", "effect"] == found[2]


def test_what_a_limit_on_order_leaves_out_is_the_remainder():
    def product(rates):
        return rates.prod()

    effects = m.exact_ltre([1, 1, 1], [2, 3, 4], response=product, order=2)
    assert effects.values.tolist() == [1, 2, 3, 2, 3, 6]
    assert (effects.remainder, effects[2]) == (6, 3)


def test_classical_contributions():
    # At the mean matrix the root is (p + sqrt(p^2 + 4 f s)) / 2.
    f, s, p = 2, 0.475, 0.7
    root = np.sqrt(p**2 + 4 * f * s)
    expected = (TREATMENT - CONTROL) * [[0, s / root], [f / root, (1 + p / root) / 2]]
    assert_allclose(m.ltre(CONTROL, TREATMENT), expected)


def test_random_designs():
    years = CONTROL * (1 + 1e-4 * np.random.default_rng(0).normal(size=(5, 2, 2)))
    exact, pairs = m.exact_random_ltre(years), np.asarray(m.random_ltre(years, pairs=True))
    assert exact.values.sum() == pytest.approx(growth(years).var(), rel=1e-8)
    assert_allclose(m.random_ltre(years), pairs.sum((2, 3)))
    # With so little variation, the linear analysis is nearly exact.
    for first, second in itertools.combinations([(0, 1), (1, 0), (1, 1)], 2):
        assert_allclose(exact[first], pairs[first + first], rtol=2e-3)
        assert_allclose(exact[first, second], 2 * pairs[first + second], rtol=2e-2)


def test_refusals():
    with pytest.raises(InputError, match="order=2"):
        m.exact_ltre(np.ones((6, 6)), np.zeros((6, 6)))
    with pytest.raises(InputError, match="list the entries"):
        jax.jit(m.exact_ltre)(CONTROL, TREATMENT)
    with pytest.raises(InputError, match="are not those of"):
        m.ltre(StageMatrix(CONTROL, ["a", "b"]), StageMatrix(TREATMENT, ["b", "a"]))
