import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from diffpop import InputError, datasets
from diffpop import matrix as m
from diffpop.data.stage_matrix import StageMatrix

A = StageMatrix([[0, 1], [0.5, 0.8]], ["calf", "cow"])


def test_great_fish_river(great_fish):
    mm1, herd, groups = great_fish.mm1, great_fish.herd, great_fish.groups
    assert m.transient_growth(mm1, herd, steps=2) == pytest.approx(1.10777, abs=5e-6)
    assert m.transient_elasticity(mm1, herd, 2)[8, 8] == pytest.approx(0.40498, abs=5e-6)
    counts = np.loadtxt(datasets.path("great_fish_stage_counts"), delimiter=",", skiprows=1)[:, 1:]
    projected = np.asarray(m.sum_stages(m.project(mm1, herd, 20), groups, mm1))[2::2]
    distances = [m.keyfitz_distance(*pair) for pair in zip(projected, counts[1:], strict=True)]
    published = [1059, 774, 879, 372, 703, 743, 276, 628, 604, 521]
    assert_allclose(np.array(distances) * 1e4, published, atol=0.5)
    for matrix, distance in ((mm1, 0.2275), (great_fish.mm2, 0.2083)):
        stable = m.sum_stages(m.stable_structure(matrix), groups, matrix)
        assert m.keyfitz_distance(counts[0], stable) == pytest.approx(distance, abs=5e-5)


@given(st.integers(0, 2**32 - 1))
def test_two_step_sensitivities_follow_equation_44(seed):
    random = np.random.default_rng(seed)
    A, n = random.random((2, 2)), random.random(2)
    expected = (A @ n + np.outer(A.sum(0), n)) / n.sum()
    assert_allclose(m.transient_sensitivity(A, n, 2), expected)
    assert np.sum(m.transient_elasticity(A, n, 2)) == pytest.approx(2)
    assert np.sum(m.transient_elasticity(A, n, 2, "step")) == pytest.approx(1)


def test_growth_at_a_step():
    assert m.growth_at_step(A, [0, 10], 2) == pytest.approx(19.4 / 18)
    assert m.growth_at_step(A, [0, 10], 10_000) == pytest.approx(m.growth_rate(A))


def test_counts_by_name():
    for n in ({"cow": 10}, pd.Series({"cow": 10, "calf": 0})):
        assert m.transient_growth(A, n) == pytest.approx(1.8)


def test_removal_check():
    cows = m.removal_check(A, [10, 20], {"cow": 10}, steps=1)
    growth = 0.4 + np.sqrt(0.66)
    assert_allclose(cows[:3], [41 / 30, 23 / 20, growth])
    assert cows.below
    # A cow is worth growth / 0.5 calves.
    assert cows.value_removed == pytest.approx(20 * growth / (10 + 40 * growth))
    assert not m.removal_check(A, [10, 20], [5, 0], steps=1).below
    assert not m.removal_check(A, m.stable_structure(A), [0, 0], steps=2).below


@pytest.mark.parametrize(
    ("n", "removed", "message"),
    [
        ([10, 2], [0, 3], "3 animals cannot be removed from 'cow', which has 2"),
        ([1, 2], [1, 2], "leaves no animals"),
        ([0, 0], [0, 0], "n holds no animals"),
        ([1, -2], [0, 0], r"n\[1\] must be"),
        ([1, 2, 3], [0, 0], "each of 2 stages"),
        ({"cows": 2}, [0, 0], "Did you mean 'cow'"),
    ],
)
def test_bad_counts(n, removed, message):
    with pytest.raises(InputError, match=message):
        m.removal_check(A, n, removed, steps=1)
