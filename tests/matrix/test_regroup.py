import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import InputError
from diffpop import matrix as m


def test_collapsing_keeps_growth_and_structure(great_fish):
    A, groups = m.split(great_fish.mm1, ["FC1a", "MC1a"]), great_fish.groups
    small = m.collapse(A, groups)
    assert small.stages == ("FC", "FS", "FA", "MC", "MS", "MA")
    assert small.F[0, 2] == pytest.approx(0.1025)
    assert m.growth_rate(small) == pytest.approx(float(m.growth_rate(A)), rel=1e-13)
    assert_allclose(m.stable_structure(small), m.sum_stages(m.stable_structure(A), groups, A))


@pytest.mark.parametrize(
    ("groups", "message"),
    [({"a": [0, 1]}, "'stage 3' .* 0 times"), ({"a": [0, 1], "b": [1, 2]}, "'stage 2' .* 2 times")],
)
def test_no_animal_is_lost_or_counted_twice(groups, message):
    with pytest.raises(InputError, match=message):
        m.sum_stages([1, 2, 3], groups)


def test_a_group_with_no_stable_share_is_refused():
    with pytest.raises(InputError, match="empty at the stable structure"):
        m.collapse([[0, 1, 0], [0.5, 0.3, 0], [0, 0.2, 0.95]], {"a": [0, 1], "b": 2})


def test_split_asks_about_an_entry_that_could_be_either():
    A = np.array([[0.25, 1], [0.5, 0.75]])
    with pytest.raises(InputError, match="could be survival or reproduction"):
        m.split(A, 0)
    assert m.split(A, 0, "survival").F.tolist() == [[0, 1], [0, 0]]
    assert m.split(A, 0, "reproduction").U.tolist() == [[0, 0], [0.5, 0.75]]
